//! A replica of a storage process. It routes requests, and hands each to the feature that serves it.

mod core;
mod keys;
mod ordered;
mod questions;
mod route;
mod upgrade;
mod views;

use self::core::{Core, Waiter};
use self::keys::Reaper;
use self::ordered::Ordered;
use self::questions::Questions;
use self::upgrade::Upgrade;
use crate::base::time::{Moment, earliest};
use crate::format::{COORDINATOR, Message, Rejection, Request, Summary, Tenure, Ticket, Work};
use crate::group::replica::{Context, Flushed, Input, Replica};
use crate::group::{Group, Resolved};
use crate::keyspace::Output;
use crate::storage::disk::Stored;
use crate::{Fault, GroupId, ProcessId, ReplicaId};

pub(crate) struct StorageProcess {
    core: Core,
    reaper: Reaper,
    questions: Questions,
    ordered: Ordered,
    upgrade: Upgrade,
}

impl StorageProcess {
    pub fn new(
        cx: &mut Context<'_>,
        id: ProcessId,
        replica: ReplicaId,
        stored: Stored,
    ) -> Result<Self, Fault> {
        Ok(Self {
            core: Core::new(id, Group::new(cx, GroupId::Process(id), replica, stored)?),
            reaper: Reaper::default(),
            questions: Questions::default(),
            ordered: Ordered::default(),
            upgrade: Upgrade::default(),
        })
    }

    fn on_request(
        &mut self,
        cx: &mut Context<'_>,
        ticket: Ticket,
        work: Work,
    ) -> Result<(), Fault> {
        let Self { core, questions, ordered, .. } = self;
        match work {
            Work::Keyed(keyed) => keys::on_request(cx, core, ticket, keyed, None)?,
            Work::Once(keyed, once) => keys::on_request(cx, core, ticket, keyed, Some(once))?,
            Work::Question { question, patience } => {
                questions.waves.on_question(cx, core, ticket, question, patience);
            }
            Work::Cut { question, patience, .. } if core.id == COORDINATOR => {
                questions.cuts.enqueue(cx, ticket, question, patience);
            }
            Work::Cut { leader, .. } => {
                route::forward(cx, core.id, (COORDINATOR, leader), ticket, work)
            }
            Work::Visit { visit, owner, .. } if owner == core.id => {
                ordered::on_visit(cx, core, ticket, *visit)
            }
            Work::Visit { owner, leader, .. } => {
                route::forward(cx, core.id, (owner, leader), ticket, work)
            }
            Work::LetGo { proof } => ordered.visits.let_go(cx, core, ticket, proof),
            Work::Admin(_) => cx.respond(ticket, Err(Rejection::NotHere)),
        }
        Ok(())
    }

    fn resolve(
        &mut self,
        cx: &mut Context<'_>,
        resolved: Resolved<Waiter, Output>,
    ) -> Result<(), Fault> {
        let (waiter, result) = match resolved {
            Resolved::Readable(waiter) => (waiter, Ok(Output::Nothing)),
            Resolved::Applied(waiter, output) => (waiter, Ok(output)),
            Resolved::Rejected(waiter, rejection) => (waiter, Err(rejection)),
        };
        let core = &mut self.core;
        match waiter {
            Waiter::Keys(waiter) => keys::resolve(cx, core, &mut self.reaper, waiter, result),
            Waiter::Question(wave) => {
                self.questions.waves.resolve(cx, core, wave, result.map(drop))
            }
            Waiter::Ordered(waiter) => self.ordered.resolve(cx, core, waiter, result),
            Waiter::Upgrade => {
                self.upgrade.logged(cx.now.mono, result.is_ok());
                Ok(())
            }
        }
    }

    /// Says whether some feature gave the group something to do.
    fn tend(&mut self, cx: &mut Context<'_>) -> Result<bool, Fault> {
        let core = &mut self.core;
        Ok(self.ordered.visits.resume_parked(cx, core)
            || self.upgrade.tend(cx, core)
            || self.reaper.tend(cx, core)?
            || self.ordered.handovers.tend(cx, core)?
            || self.questions.tend(cx, core))
    }
}

impl Replica for StorageProcess {
    fn handle(&mut self, cx: &mut Context<'_>, input: Input) -> Result<(), Fault> {
        let Self { core, questions, ordered, .. } = self;
        match input {
            Input::Message(_, Message::Request(Request { ticket, work, .. })) => {
                self.on_request(cx, ticket, work)?
            }
            Input::Message(node, Message::Ask(ask)) => questions.waves.on_ask(cx, core, node, ask),
            Input::Message(_, Message::Answer(answer)) => {
                questions.waves.on_answer(cx, core.id, answer)
            }
            Input::Message(reader, Message::View(view, request)) => {
                core.views.serve(cx, reader, view.number, request)?;
            }
            Input::Message(node, Message::Offer(_, parcel)) => {
                ordered.handovers.on_offer(cx, core, node, parcel)
            }
            Input::Message(_, Message::Verdict(verdict)) => {
                ordered.handovers.on_verdict(cx, core, verdict)
            }
            other => core.group.handle(cx, other)?,
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context<'_>) -> Result<Flushed, Fault> {
        let (applied, now) = (self.core.group.applied(), cx.now.mono);
        self.questions.waves.colour.end_if_lapsed(&mut self.core, now);
        self.ordered.visits.end_lapsed_holds(cx, &mut self.core);
        self.core.views.release_abandoned(cx);
        self.core.group.begin_turn();
        loop {
            let resolved = self.core.group.flush(cx)?;
            let idle = resolved.is_empty();
            keys::prefetch(&self.core, &resolved);
            resolved.into_iter().try_for_each(|resolved| self.resolve(cx, resolved))?;
            if idle && !self.tend(cx)? {
                break;
            }
        }
        if self.core.group.applied() != applied && self.core.group.is_serving() {
            self.reaper.look_soon(now);
        }
        Ok(Flushed::Fully)
    }

    fn wake_at(&self) -> Option<Moment> {
        earliest([
            self.core.group.wake_at(),
            self.core.views.wake_at(),
            self.reaper.wake_at(),
            self.questions.wake_at(),
            self.ordered.wake_at(),
            self.upgrade.wake_at(),
        ])
    }

    fn summary(&self) -> Summary {
        let group = self.core.group.summary();
        Summary {
            keys: self.core.group.service().count(),
            open_views: self.core.views.len(),
            copied_bytes: group.copied_bytes + self.ordered.handovers.offered_bytes,
            ..group
        }
    }

    fn tenure(&self) -> Option<&Tenure> {
        self.core.group.service().tenure()
    }

    fn has_long_work(&self) -> bool {
        self.core.group.has_backlog() || self.reaper.has_backlog()
    }

    fn pulse(&self, cx: &mut Context<'_>) {
        self.core.group.pulse(cx);
    }

    fn abandon(&mut self, cx: &mut Context<'_>) {
        for resolved in self.core.group.abandon() {
            if matches!(resolved, Resolved::Rejected(..)) {
                // A rejection reads nothing, and so meets no fault.
                let _ = self.resolve(cx, resolved);
            }
        }
        self.questions.abandon(cx, self.core.id);
        self.ordered.visits.reject_parked(cx);
    }
}
