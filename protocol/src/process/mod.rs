//! A replica of a storage process: it routes requests, serves its own keys, and answers questions.

mod claim;
mod cut;
mod gather;
mod handover;
mod keyed;
mod own_part;
mod question;
mod route;
mod views;
mod visit;

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) use self::cut::COORDINATOR;
use self::cut::Cuts;
use self::gather::{Gathering, Origin};
use self::handover::Courier;
pub use self::handover::Verdict;
use self::keyed::Caller;
use self::own_part::{Red, Releases};
use self::question::Wave;
pub use self::question::{Answer, Ask, Findings, Question, Tally, Task};
use self::views::Views;
pub use self::visit::{Hold, Piece, Visit, Visited};
use self::visit::{Holds, Visitor};
use crate::disk::Stored;
use crate::group::{Group, Resolved};
use crate::keyspace::{Command, Keyspace, Op, Output, ParcelId, Tenure};
use crate::limits::REAP_EVERY;
use crate::message::{Message, Rejection, Reply, Request, Ticket, Work};
use crate::replica::{Context, Input, Replica, Summary};
use crate::time::{Moment, earliest};
use crate::{Fault, GroupId, PeerId, ProcessId, ReplicaId};

enum Waiter {
    Read(Caller, Vec<Op>),
    Write(Caller),
    Question(Wave),
    Reap,
    Visit(Box<Visitor>),
    LetGo {
        ticket: Ticket,
        term: u64,
    },
    /// A step of the giver.
    Handover,
    /// The node and process of the giver, and its parcel.
    Offer((PeerId, ProcessId, ParcelId)),
}

pub(crate) struct StorageProcess {
    id: ProcessId,
    group: Group<Keyspace, Waiter>,
    gatherings: BTreeMap<Wave, Gathering>,
    red: Option<Red>,
    releases: Releases,
    holds: Holds,
    courier: Courier,
    views: Views,
    cuts: Cuts,
    written_at: Option<Moment>,
    /// When to look for expired keys. Only a leader does, and only while some key has a deadline.
    reap_at: Option<Moment>,
    reaping: bool,
}

impl StorageProcess {
    pub fn new(
        cx: &mut Context<'_>,
        id: ProcessId,
        replica: ReplicaId,
        stored: Stored,
    ) -> Result<Self, Fault> {
        let group = Group::new(cx, GroupId::Process(id), replica, stored)?;
        Ok(Self {
            id,
            group,
            gatherings: BTreeMap::new(),
            red: None,
            releases: Releases::default(),
            holds: Holds::default(),
            courier: Courier::default(),
            views: Views::default(),
            cuts: Cuts::default(),
            written_at: None,
            reap_at: None,
            reaping: false,
        })
    }

    fn resolve(
        &mut self,
        cx: &mut Context<'_>,
        resolved: Resolved<Waiter, Output>,
    ) -> Result<(), Fault> {
        let (waiter, output) = match resolved {
            Resolved::Readable(waiter) => (waiter, Output::Nothing),
            Resolved::Applied(waiter, output) => (waiter, output),
            Resolved::Rejected(waiter, rejection) => {
                self.reject(cx, waiter, rejection);
                return Ok(());
            }
        };
        match (waiter, output) {
            (Waiter::Read(caller, ops), _) => self.read(cx, caller, ops)?,
            (Waiter::Write(caller), output) => self.answer_write(cx, caller, output),
            (Waiter::Question(wave), _) => self.finish_own_part(cx, wave)?,
            (Waiter::Reap, _) => self.reaping = false,
            (Waiter::Visit(visitor), _) => self.serve_visit(cx, visitor)?,
            (Waiter::LetGo { ticket, term }, _) => {
                let has_led = term == self.group.term();
                cx.respond(
                    ticket,
                    has_led.then_some(Reply::HeldStill).ok_or_else(|| self.lapsed()),
                );
            }
            (Waiter::Handover, _) => self.courier.logged(cx.now.mono, true),
            (Waiter::Offer(giver), Output::Decided(it)) => self.answer_offer(cx, giver, Ok(it)),
            (Waiter::Offer(_), _) => {}
        }
        Ok(())
    }

    fn reject(&mut self, cx: &mut Context<'_>, waiter: Waiter, rejection: Rejection) {
        match waiter {
            Waiter::Read(caller, _) | Waiter::Write(caller) => {
                cx.respond(caller.ticket, Err(rejection))
            }
            Waiter::Question(wave) => self.end_gathering(cx, wave, Err(rejection)),
            Waiter::Reap => {
                self.reaping = false;
                self.reap_at = Some(cx.now.mono + REAP_EVERY);
            }
            Waiter::Visit(visitor) => cx.respond(visitor.ticket, Err(rejection)),
            Waiter::LetGo { ticket, .. } => cx.respond(ticket, Err(self.lapsed())),
            Waiter::Handover => self.courier.logged(cx.now.mono, false),
            Waiter::Offer(giver) => self.answer_offer(cx, giver, Err(rejection)),
        }
    }

    /// Says whether it gave the group something to do.
    fn reap_if_due(&mut self, cx: &Context<'_>) -> Result<bool, Fault> {
        if self.reap_at.take_if(|at| *at <= cx.now.mono).is_none() || !self.group.is_serving() {
            return Ok(false);
        }
        let Some(deadline) = Keyspace::next_deadline(self.group.table())? else { return Ok(false) };
        let wait = Duration::from_millis(deadline.saturating_sub(cx.now.wall));
        // The wall clock may be set forward meanwhile, so no sleep is long.
        self.reap_at = Some(cx.now.mono + wait.clamp(REAP_EVERY, 10 * REAP_EVERY));
        let due = wait.is_zero() && !self.reaping;
        if due {
            self.reaping = true;
            self.group.write(cx, Command::Reap, 0, Waiter::Reap);
        }
        Ok(due)
    }
}

impl Replica for StorageProcess {
    fn handle(&mut self, cx: &mut Context<'_>, input: Input) -> Result<(), Fault> {
        match input {
            Input::Message(_, Message::Request(Request { ticket, work, .. })) => match work {
                Work::Keyed(keyed) => self.on_keyed(cx, ticket, keyed),
                Work::Question { question, patience } => {
                    let (wave, level) =
                        ((ticket.controller, ticket.call), cx.view.map().settings.m);
                    let task = Task::Answer([question].into());
                    self.gather(cx, wave, Origin::Controller(ticket), task, level, patience);
                }
                Work::Cut { question, patience, .. } if self.id == COORDINATOR => {
                    self.cuts.enqueue(cx, ticket, question, patience);
                }
                Work::Cut { leader, .. } => {
                    route::forward(cx, self.id, (COORDINATOR, leader), ticket, work)
                }
                Work::Visit { visit, owner, .. } if owner == self.id => {
                    self.on_visit(cx, ticket, *visit)
                }
                Work::Visit { owner, leader, .. } => {
                    route::forward(cx, self.id, (owner, leader), ticket, work)
                }
                Work::LetGo { proof } => self.let_go(cx, ticket, proof),
                Work::Admin(_) => cx.respond(ticket, Err(Rejection::NotHere)),
            },
            Input::Message(node, Message::Ask(ask)) => {
                let Ask { wave, task, from, level, patience, .. } = ask;
                self.gather(cx, wave, Origin::Process(node, from), task, level, patience);
            }
            Input::Message(reader, Message::View(view, request)) => {
                self.views.serve(cx, reader, view.number, request)?;
            }
            Input::Message(_, Message::Answer(answer)) => self.on_answer(cx, answer),
            Input::Message(node, Message::Offer(_, parcel)) => self.on_offer(cx, node, parcel),
            Input::Message(_, Message::Verdict(verdict)) => self.on_verdict(cx, verdict),
            other => self.group.handle(cx, other)?,
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        let (applied, now) = (self.group.applied(), cx.now.mono);
        self.turn_white(|red| red.until <= now);
        self.end_lapsed_holds(cx);
        self.views.release_abandoned(now);
        loop {
            let resolved = self.group.flush(cx)?;
            let idle = resolved.is_empty();
            resolved.into_iter().try_for_each(|resolved| self.resolve(cx, resolved))?;
            if idle
                && !self.resume_parked(cx)
                && !self.reap_if_due(cx)?
                && !self.tend_handover(cx)?
            {
                self.tend_gatherings(cx);
                if !self.tend_cuts(cx) {
                    break;
                }
            }
        }
        if self.group.applied() != applied && self.group.is_serving() {
            self.reap_at = earliest([self.reap_at, Some(cx.now.mono + REAP_EVERY)]);
        }
        Ok(())
    }

    fn wake_at(&self) -> Option<Moment> {
        let gatherings = self.gatherings.values().map(Gathering::wake_at).min();
        let white_at = self.red.map(|red| red.until);
        earliest([
            self.group.wake_at(),
            self.reap_at,
            gatherings,
            white_at,
            self.views.wake_at(),
            self.cuts.wake_at(),
            self.holds.wake_at(),
            self.courier.wake_at,
        ])
    }

    fn summary(&self) -> Summary {
        let group = self.group.summary();
        Summary {
            keys: self.group.service().count(),
            open_views: self.views.len(),
            copied_bytes: group.copied_bytes + self.courier.offered_bytes,
            ..group
        }
    }

    fn tenure(&self) -> Option<&Tenure> {
        self.group.service().tenure()
    }

    fn abandon(&mut self, cx: &mut Context<'_>) {
        for resolved in self.group.abandon() {
            if let Resolved::Rejected(waiter, rejection) = resolved {
                self.reject(cx, waiter, rejection);
            }
        }
        while let Some(&wave) = self.gatherings.keys().next() {
            self.end_gathering(cx, wave, Err(Rejection::NotHere));
        }
        self.cuts.reject_all(cx, &Rejection::NotHere);
        self.holds.reject_parked(cx);
    }
}
