//! Operations on a process's own keys.

use super::{StorageProcess, Waiter, route};
use crate::keyspace::{Command, Op, Outcome, Output};
use crate::limits::MAX_UNSENT_REPLY_BYTES;
use crate::message::{Keyed, Rejection, Reply, Ticket, Work};
use crate::range::Range;
use crate::replica::{Context, Effect, Served};
use crate::service::Stamp;
use crate::time::Moment;
use crate::{Error, Fault, ProcessId};

/// Who waits for a request's outcomes.
pub(super) struct Caller {
    pub ticket: Ticket,
    path: Vec<ProcessId>,
    since: Moment,
    /// How many of its operations only bound or bind the others.
    framing: usize,
}

impl Caller {
    fn answer(self, cx: &mut Context<'_>, writes: bool, outcomes: Vec<Outcome>) {
        let Self { ticket, path, since, framing } = self;
        let operations = outcomes.len().saturating_sub(framing) as u64;
        let (hops, took) = (path.len().saturating_sub(1), cx.now.mono.saturating_sub(since));
        cx.effects.push(Effect::Count(Served { writes, operations, hops, took }));
        cx.respond(ticket, Ok(Reply::Outcomes { outcomes, path }));
    }
}

impl StorageProcess {
    pub(super) fn on_keyed(&mut self, cx: &mut Context<'_>, ticket: Ticket, mut keyed: Keyed) {
        keyed.path.push(self.id);
        if keyed.owner != self.id {
            let owner = (keyed.owner, keyed.leader);
            return route::forward(cx, self.id, owner, ticket, Work::Keyed(keyed));
        }
        let Keyed { ops, path, .. } = keyed;
        let is_framing = |op: &&Op| matches!(op, Op::Allow { .. } | Op::Begin { .. });
        let framing = ops.iter().filter(is_framing).count();
        let caller = Caller { ticket, path, since: cx.now.mono, framing };
        if let Err(rejection) = self.check_own(cx, &ops) {
            cx.respond(ticket, Err(rejection));
        } else if ops.iter().any(Op::writes) {
            self.write(cx, caller, ops);
        } else {
            self.group.read(cx, ops.iter().map(Op::size).sum(), Waiter::Read(caller, ops));
        }
    }

    /// On an ordered ring this only spares the log. What counts is the check when they run.
    fn check_own(&self, cx: &Context<'_>, ops: &[Op]) -> Result<(), Rejection> {
        let map = cx.view.map();
        map.settings.check_ops(ops).map_err(Rejection::Failed)?;
        if map.settings.is_ordered() {
            let foreign = self.group.service().foreign_key(ops).filter(|_| self.group.is_serving());
            return foreign.map_or(Ok(()), |key| Err(self.elsewhere(cx, key)));
        }
        if ops.iter().flat_map(Op::keys).any(|key| map.process_of(key) != self.id) {
            let cause = "the keys of one request belong to several processes";
            return Err(Rejection::Failed(Error::Invalid(cause.into())));
        }
        Ok(())
    }

    fn elsewhere(&self, cx: &Context<'_>, key: &[u8]) -> Rejection {
        Rejection::Elsewhere(self.whereabouts(cx, &Range::all().from(key)))
    }

    fn write(&mut self, cx: &Context<'_>, caller: Caller, ops: Vec<Op>) {
        let size = ops.iter().map(Op::size).sum();
        self.written_at = Some(cx.now.mono);
        self.group.write(cx, Command::Ops(ops), size, Waiter::Write(caller));
    }

    pub(super) fn answer_write(&self, cx: &mut Context<'_>, caller: Caller, output: Output) {
        let rejection = match output {
            Output::Outcomes(outcomes) => return caller.answer(cx, true, outcomes),
            Output::Elsewhere(key) => self.elsewhere(cx, &key),
            Output::Decided(_) | Output::Nothing => Rejection::Unknown,
        };
        cx.respond(caller.ticket, Err(rejection));
    }

    /// Called once the process is sure that it still led after the request arrived.
    pub(super) fn read(
        &mut self,
        cx: &mut Context<'_>,
        caller: Caller,
        ops: Vec<Op>,
    ) -> Result<(), Fault> {
        // A request's size says nothing about that of its answer, so this is the only bound.
        if cx.unsent_reply_bytes >= MAX_UNSENT_REPLY_BYTES {
            cx.respond(caller.ticket, Err(Rejection::Busy));
        } else if let Some(key) = self.group.service().foreign_key(&ops) {
            cx.respond(caller.ticket, Err(self.elsewhere(cx, key)));
        } else {
            let stamp = Stamp { index: self.group.applied(), wall: cx.now.wall };
            let (keyspace, table) = self.group.state();
            match keyspace.read(table, stamp, &ops)? {
                Some(outcomes) => caller.answer(cx, false, outcomes),
                None => self.write(cx, caller, ops),
            }
        }
        Ok(())
    }
}
