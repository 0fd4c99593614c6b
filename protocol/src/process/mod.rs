//! A replica of a storage process. It routes requests, and hands each to the feature that serves it.

mod core;
mod keys;
mod locks;
mod ordered;
mod questions;
mod queue;
mod route;
mod transactions;
mod upgrade;
mod views;
mod waits;
mod watches;

use self::core::{Core, Waiter};
use self::keys::Reaper;
use self::ordered::Ordered;
use self::questions::Questions;
use self::transactions::Transactions;
use self::upgrade::Upgrade;
use self::waits::Waits;
use self::watches::Watches;
use crate::base::time::{Moment, Now, earliest};
use crate::format::{
    COORDINATOR, Keyspace, Locking, Message, Op, Outcome, Rejection, Request, Summary, Ticket, Work,
};
use crate::group::replica::{Context, Flushed, Input, Replica};
use crate::group::{Group, Resolved};
use crate::keyspace::Output;
use crate::storage::disk::Stored;
use crate::storage::table::Table;
use crate::{Fault, GroupId, ProcessId, ReplicaId};

pub(crate) struct StorageProcess {
    core: Core,
    reaper: Reaper,
    questions: Questions,
    ordered: Ordered,
    transactions: Transactions,
    upgrade: Upgrade,
    waits: Waits,
    watches: Watches,
    /// As of the last full turn.
    applied: u64,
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
            transactions: Transactions::default(),
            upgrade: Upgrade::default(),
            waits: Waits::default(),
            watches: Watches::default(),
            applied: 0,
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
            Work::Look(look) => transactions::on_look(cx, core, ticket, *look)?,
            Work::Prepare { prepare, rank, is_repeat } => {
                transactions::on_prepare(cx, core, ticket, (prepare, rank), is_repeat)?
            }
            Work::Wait(wait) => self.waits.on_wait(cx, core, ticket, *wait),
            Work::Watch(work) => self.watches.on_request(cx, core, ticket, *work)?,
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
            Waiter::Transaction(waiter) => self.transactions.resolve(cx, core, waiter, result),
            Waiter::Concluded(conclusions) => {
                core.on_concluded(cx, conclusions, result.is_ok());
                Ok(())
            }
            Waiter::Watch(waiter) => self.watches.resolve(cx, core, *waiter, result.map(drop)),
            Waiter::Upgrade => {
                self.upgrade.logged(cx.now.mono, result.is_ok());
                Ok(())
            }
        }
    }

    /// Says whether that was enough.
    fn flush_routinely(&mut self, cx: &mut Context<'_>) -> Result<bool, Fault> {
        while self.core.group.flush_routinely(cx)? {
            let resolved = self.core.group.resolved();
            if resolved.is_empty() {
                return Ok(true);
            }
            if !resolved.iter().all(keys::is_for_caller) {
                break;
            }
            let mut resolved = std::mem::take(resolved);
            keys::prefetch(&self.core, &resolved);
            resolved.drain(..).try_for_each(|resolved| self.resolve(cx, resolved))?;
            self.core.dispatch(cx);
            // Its room serves the next turn.
            resolved.append(self.core.group.resolved());
            *self.core.group.resolved() = resolved;
        }
        Ok(false)
    }

    /// Says whether some feature gave the group something to do.
    fn tend(&mut self, cx: &mut Context<'_>) -> Result<bool, Fault> {
        let core = &mut self.core;
        Ok(self.transactions.tend(cx, core)
            || self.ordered.visits.resume_parked(cx, core)
            || self.upgrade.tend(cx, core)
            || self.watches.tend(cx, core)
            || self.reaper.tend(cx, core)?
            || self.ordered.handovers.tend(cx, core)?
            || self.questions.tend(cx, core))
    }

    /// An input that may need a timer needs a full turn, unless a tick is coming anyway.
    fn keeps_routine(&self, input: &Input) -> bool {
        let Input::Message(_, message) = input else { return true };
        match message {
            Message::Packet(..) => true,
            Message::Request(Request { work, .. }) => match work {
                Work::Keyed(_) | Work::Once(..) => true,
                Work::Look(look) if !matches!(look.locking, Locking::Take(..)) => true,
                Work::Look(_) | Work::Prepare { .. } => self.transactions.is_ticking(),
                _ => false,
            },
            Message::Notice(..) | Message::Inquiry(_) => self.transactions.is_ticking(),
            _ => false,
        }
    }
}

impl Replica for StorageProcess {
    fn handle(&mut self, cx: &mut Context<'_>, input: Input) -> Result<(), Fault> {
        if !self.keeps_routine(&input) {
            self.core.group.end_routine();
        }
        let Self { core, questions, ordered, transactions, .. } = self;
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
                ordered.handovers.on_offer(cx, core, node, parcel, Box::default())
            }
            Input::Message(node, Message::OfferWith(_, parcel, enclosure)) => {
                ordered.handovers.on_offer(cx, core, node, parcel, enclosure)
            }
            Input::Message(node, Message::Shipment(_, shipment)) => {
                ordered.handovers.on_shipment(cx, core, node, shipment)
            }
            Input::Message(node, Message::Staged(_, id, after)) => {
                ordered.handovers.on_staged(cx, core, node, id, after)
            }
            Input::Message(node, Message::EndWait(_, id)) => self.waits.end((node, id)),
            Input::Message(node, Message::EndFeed(_, id)) => self.watches.end_feed((node, id)),
            Input::Message(_, Message::Notice(_, notice)) => {
                transactions.on_notice(cx, core, notice)
            }
            Input::Message(node, Message::Inquiry(inquiry)) => {
                transactions.on_inquiry(cx, core, node, inquiry)
            }
            Input::Message(_, Message::Verdict(verdict)) => {
                ordered.handovers.on_verdict(cx, core, verdict)
            }
            other => core.group.handle(cx, other)?,
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context<'_>) -> Result<Flushed, Fault> {
        self.core.group.begin_turn();
        for waiter in std::mem::take(&mut self.core.long_reads) {
            self.core.group.end_routine();
            self.resolve(cx, Resolved::Readable(waiter.into()))?;
        }
        if self.flush_routinely(cx)? {
            if !self.core.group.table().has_touched() {
                return self.watches.serve(cx, &self.core).map(|()| Flushed::Routinely);
            }
            self.core.group.end_routine();
        }
        let now = cx.now.mono;
        self.questions.waves.colour.end_if_lapsed(&mut self.core, now);
        self.ordered.visits.end_lapsed_holds(cx, &mut self.core);
        self.core.views.release_abandoned(cx);
        loop {
            let resolved = self.core.group.flush(cx)?;
            let idle = resolved.is_empty();
            keys::prefetch(&self.core, &resolved);
            resolved.into_iter().try_for_each(|resolved| self.resolve(cx, resolved))?;
            if idle && !self.tend(cx)? {
                break;
            }
        }
        self.waits.tend(cx, &mut self.core)?;
        self.watches.serve(cx, &self.core)?;
        let applied = self.core.group.applied();
        if std::mem::replace(&mut self.applied, applied) != applied && self.core.group.is_serving()
        {
            self.reaper.look_soon(now);
        }
        let is_busy = self.questions.wake_at().or(self.ordered.wake_at()).is_some();
        if !is_busy && !self.reaper.has_backlog() {
            self.core.group.begin_routine(cx, self.wake_at());
        }
        Ok(Flushed::Fully)
    }

    fn read_at_once(&mut self, now: Now, op: &Op) -> Result<Option<Outcome>, Fault> {
        keys::read_at_once(&mut self.core, now, op)
    }

    fn wake_at(&self) -> Option<Moment> {
        earliest([
            self.core.group.wake_at(),
            self.core.views.wake_at(),
            self.reaper.wake_at(),
            self.questions.wake_at(),
            self.ordered.wake_at(),
            self.transactions.wake_at(),
            self.upgrade.wake_at(),
            self.waits.wake_at(),
            self.watches.wake_at(),
        ])
    }

    fn summary(&self) -> Summary {
        let group = self.core.group.summary();
        Summary {
            keys: self.core.group.service().count(),
            open_views: self.core.views.len(),
            copied_bytes: group.copied_bytes + self.ordered.handovers.offered_bytes,
            owes_answers: group.owes_answers || self.core.queue.locks.has_waiters(),
            ..group
        }
    }

    fn state(&mut self) -> Option<(&mut Keyspace, &mut Table)> {
        Some(self.core.group.state())
    }

    fn has_long_work(&self) -> bool {
        self.core.group.has_backlog() || self.reaper.has_backlog()
    }

    fn pulse(&self, cx: &mut Context<'_>) {
        self.core.group.pulse(cx);
    }

    fn abandon(&mut self, cx: &mut Context<'_>) {
        self.core.queue.locks.clear(cx.now.mono);
        self.core.dispatch(cx);
        for resolved in self.core.group.abandon() {
            if matches!(resolved, Resolved::Rejected(..)) {
                // A rejection reads nothing, and so meets no fault.
                let _ = self.resolve(cx, resolved);
            }
        }
        self.questions.abandon(cx, self.core.id);
        self.ordered.visits.reject_parked(cx);
        self.waits.abandon(cx);
        self.watches.turn_away(cx, &Rejection::NotHere);
        for waiter in std::mem::take(&mut self.core.long_reads) {
            let _ = self.resolve(cx, Resolved::Rejected(waiter.into(), Rejection::NotHere));
        }
    }
}
