//! Operations on a process's own keys.

use super::{StorageProcess, Waiter, route};
use crate::keyspace::{Command, Op, Output};
use crate::limits::MAX_UNSENT_REPLY_BYTES;
use crate::message::{Keyed, Rejection, Reply, Ticket, Work};
use crate::range::Range;
use crate::replica::Context;
use crate::service::Stamp;
use crate::{Error, Fault, ProcessId};

impl StorageProcess {
    pub(super) fn on_keyed(&mut self, cx: &mut Context<'_>, ticket: Ticket, mut keyed: Keyed) {
        keyed.path.push(self.id);
        if keyed.owner != self.id {
            let owner = (keyed.owner, keyed.leader);
            return route::forward(cx, self.id, owner, ticket, Work::Keyed(keyed));
        }
        let Keyed { ops, path, .. } = keyed;
        if let Err(rejection) = self.check_own(cx, &ops) {
            cx.respond(ticket, Err(rejection));
        } else if ops.iter().any(Op::writes) {
            self.write(cx, ticket, path, ops);
        } else {
            self.group.read(cx, ops.iter().map(Op::size).sum(), Waiter::Read { ticket, path, ops });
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

    fn write(&mut self, cx: &Context<'_>, ticket: Ticket, path: Vec<ProcessId>, ops: Vec<Op>) {
        let size = ops.iter().map(Op::size).sum();
        self.written_at = Some(cx.now.mono);
        self.group.write(cx, Command::Ops(ops), size, Waiter::Write { ticket, path });
    }

    pub(super) fn answer_write(
        &self,
        cx: &mut Context<'_>,
        ticket: Ticket,
        path: Vec<ProcessId>,
        output: Output,
    ) {
        let result = match output {
            Output::Outcomes(outcomes) => Ok(Reply::Outcomes { outcomes, path }),
            Output::Elsewhere(key) => Err(self.elsewhere(cx, &key)),
            Output::Decided(_) | Output::Nothing => Err(Rejection::Unknown),
        };
        cx.respond(ticket, result);
    }

    /// Called once the process is sure that it still led after the request arrived.
    pub(super) fn read(
        &mut self,
        cx: &mut Context<'_>,
        ticket: Ticket,
        path: Vec<ProcessId>,
        ops: Vec<Op>,
    ) -> Result<(), Fault> {
        // A request's size says nothing about that of its answer, so this is the only bound.
        if cx.unsent_reply_bytes >= MAX_UNSENT_REPLY_BYTES {
            cx.respond(ticket, Err(Rejection::Busy));
        } else if let Some(key) = self.group.service().foreign_key(&ops) {
            cx.respond(ticket, Err(self.elsewhere(cx, key)));
        } else {
            let stamp = Stamp { index: self.group.applied(), wall: cx.now.wall };
            let (keyspace, table) = self.group.state();
            match keyspace.read(table, stamp, &ops)? {
                Some(outcomes) => cx.respond(ticket, Ok(Reply::Outcomes { outcomes, path })),
                None => self.write(cx, ticket, path, ops),
            }
        }
        Ok(())
    }
}
