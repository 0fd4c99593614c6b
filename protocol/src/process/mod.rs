//! A replica of a storage process: it routes requests, serves its own keys, and answers questions.

mod cut;
mod gather;
mod own_part;
mod question;
mod route;
mod views;

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) use self::cut::COORDINATOR;
use self::cut::Cuts;
use self::gather::{Gathering, Origin};
use self::own_part::{Red, Releases};
use self::question::Wave;
pub use self::question::{Answer, Ask, Findings, Question, Tally, Task};
use self::views::Views;
use crate::disk::Stored;
use crate::group::{Group, Resolved};
use crate::keyspace::{Command, Keyspace, Op, Outcome, check_ops};
use crate::limits::{MAX_UNSENT_REPLY_BYTES, REAP_EVERY};
use crate::message::{Keyed, Message, Rejection, Reply, Request, Ticket, Work};
use crate::replica::{Context, Input, Replica, Summary};
use crate::service::Stamp;
use crate::time::{Moment, earliest};
use crate::{Error, Fault, GroupId, ProcessId, ReplicaId};

enum Waiter {
    Read { ticket: Ticket, path: Vec<ProcessId>, ops: Vec<Op> },
    Write { ticket: Ticket, path: Vec<ProcessId> },
    Question(Wave),
    Reap,
}

pub(crate) struct StorageProcess {
    id: ProcessId,
    group: Group<Keyspace, Waiter>,
    gatherings: BTreeMap<Wave, Gathering>,
    red: Option<Red>,
    releases: Releases,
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
            views: Views::default(),
            cuts: Cuts::default(),
            written_at: None,
            reap_at: None,
            reaping: false,
        })
    }

    fn on_keyed(&mut self, cx: &mut Context<'_>, ticket: Ticket, mut keyed: Keyed) {
        keyed.path.push(self.id);
        if keyed.owner != self.id {
            return route::forward(
                cx,
                self.id,
                (keyed.owner, keyed.leader),
                ticket,
                Work::Keyed(keyed),
            );
        }
        let Keyed { ops, path, .. } = keyed;
        if let Err(error) = self.check_own(cx, &ops) {
            return cx.respond(ticket, Err(Rejection::Failed(error)));
        }
        if ops.iter().any(Op::writes) {
            self.write(cx, ticket, path, ops);
        } else {
            self.group.read(cx, ops.iter().map(Op::size).sum(), Waiter::Read { ticket, path, ops });
        }
    }

    fn check_own(&self, cx: &Context<'_>, ops: &[Op]) -> Result<(), Error> {
        let settings = &cx.view.map().settings;
        if ops.iter().flat_map(Op::keys).any(|key| settings.process_of(key) != self.id) {
            return Err(Error::Invalid(
                "the keys of one request belong to several processes".into(),
            ));
        }
        check_ops(ops)
    }

    fn write(&mut self, cx: &Context<'_>, ticket: Ticket, path: Vec<ProcessId>, ops: Vec<Op>) {
        let size = ops.iter().map(Op::size).sum();
        self.written_at = Some(cx.now.mono);
        self.group.write(cx, Command::Ops(ops), size, Waiter::Write { ticket, path });
    }

    fn resolve(
        &mut self,
        cx: &mut Context<'_>,
        resolved: Resolved<Waiter, Vec<Outcome>>,
    ) -> Result<(), Fault> {
        match resolved {
            // A request's size says nothing about that of its answer, so this is the only bound.
            Resolved::Readable(Waiter::Read { ticket, .. })
                if cx.unsent_reply_bytes >= MAX_UNSENT_REPLY_BYTES =>
            {
                cx.respond(ticket, Err(Rejection::Busy));
            }
            Resolved::Readable(Waiter::Read { ticket, path, ops }) => {
                let stamp = Stamp { index: self.group.applied(), wall: cx.now.wall };
                let (keyspace, table) = self.group.state();
                match keyspace.read(table, stamp, &ops)? {
                    Some(outcomes) => cx.respond(ticket, Ok(Reply::Outcomes { outcomes, path })),
                    None => self.write(cx, ticket, path, ops),
                }
            }
            Resolved::Applied(Waiter::Write { ticket, path }, outcomes) => {
                cx.respond(ticket, Ok(Reply::Outcomes { outcomes, path }));
            }
            Resolved::Readable(Waiter::Question(wave))
            | Resolved::Applied(Waiter::Question(wave), _) => self.finish_own_part(cx, wave)?,
            Resolved::Rejected(waiter, rejection) => self.reject(cx, waiter, rejection),
            Resolved::Readable(_) | Resolved::Applied(..) => self.reaping = false,
        }
        Ok(())
    }

    fn reject(&mut self, cx: &mut Context<'_>, waiter: Waiter, rejection: Rejection) {
        match waiter {
            Waiter::Read { ticket, .. } | Waiter::Write { ticket, .. } => {
                cx.respond(ticket, Err(rejection));
            }
            Waiter::Question(wave) => self.end_gathering(cx, wave, Err(rejection)),
            Waiter::Reap => {
                self.reaping = false;
                self.reap_at = Some(cx.now.mono + REAP_EVERY);
            }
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
            other => self.group.handle(cx, other)?,
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        let (applied, now) = (self.group.applied(), cx.now.mono);
        self.turn_white(|red| red.until <= now);
        self.views.release_abandoned(now);
        loop {
            let resolved = self.group.flush(cx)?;
            let idle = resolved.is_empty();
            resolved.into_iter().try_for_each(|resolved| self.resolve(cx, resolved))?;
            if idle && !self.reap_if_due(cx)? {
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
        ])
    }

    fn summary(&self) -> Summary {
        Summary {
            keys: self.group.service().count(),
            open_views: self.views.len(),
            ..self.group.summary()
        }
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
    }
}
