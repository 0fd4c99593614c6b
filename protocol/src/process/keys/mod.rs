//! Operations on a process's own keys.

mod reaper;

pub(super) use self::reaper::Reaper;
use super::core::Core;
use super::route;
use crate::base::limits::MAX_UNSENT_REPLY_BYTES;
use crate::base::range::Range;
use crate::base::time::Moment;
use crate::format::{Command, Keyed, Op, Outcome, Rejection, Reply, Ticket, Work};
use crate::group::replica::{Context, Effect, Served};
use crate::keyspace::Output;
use crate::storage::service::Stamp;
use crate::{Error, Fault, ProcessId};

pub(super) enum Waiter {
    Read(Caller, Vec<Op>),
    Write(Caller),
    Reap,
}

impl From<Waiter> for super::core::Waiter {
    fn from(waiter: Waiter) -> Self {
        Self::Keys(waiter)
    }
}

/// Who waits for a request's outcomes.
pub(super) struct Caller {
    ticket: Ticket,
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

pub(super) fn on_request(cx: &mut Context<'_>, core: &mut Core, ticket: Ticket, mut keyed: Keyed) {
    keyed.path.push(core.id);
    if keyed.owner != core.id {
        let owner = (keyed.owner, keyed.leader);
        return route::forward(cx, core.id, owner, ticket, Work::Keyed(keyed));
    }
    let Keyed { ops, path, .. } = keyed;
    let is_framing = |op: &&Op| matches!(op, Op::Allow { .. } | Op::Begin { .. });
    let framing = ops.iter().filter(is_framing).count();
    let caller = Caller { ticket, path, since: cx.now.mono, framing };
    if let Err(rejection) = check_own(cx, core, &ops) {
        cx.respond(ticket, Err(rejection));
    } else if ops.iter().any(Op::writes) {
        write(cx, core, caller, ops);
    } else {
        core.group.read(cx, ops.iter().map(Op::size).sum(), Waiter::Read(caller, ops).into());
    }
}

pub(super) fn resolve(
    cx: &mut Context<'_>,
    core: &mut Core,
    reaper: &mut Reaper,
    waiter: Waiter,
    result: Result<Output, Rejection>,
) -> Result<(), Fault> {
    match (waiter, result) {
        (Waiter::Read(caller, ops), Ok(_)) => read(cx, core, caller, ops)?,
        (Waiter::Write(caller), Ok(output)) => answer_write(cx, core, caller, output),
        (Waiter::Read(caller, _) | Waiter::Write(caller), Err(rejection)) => {
            cx.respond(caller.ticket, Err(rejection))
        }
        (Waiter::Reap, result) => reaper.logged(cx.now.mono, result.is_ok()),
    }
    Ok(())
}

/// On an ordered ring this only spares the log. What counts is the check when they run.
fn check_own(cx: &Context<'_>, core: &Core, ops: &[Op]) -> Result<(), Rejection> {
    let map = cx.view.map();
    map.settings.check_ops(ops).map_err(Rejection::Failed)?;
    if map.settings.is_ordered() {
        let foreign = core.group.service().foreign_key(ops).filter(|_| core.group.is_serving());
        return foreign.map_or(Ok(()), |key| Err(elsewhere(cx, core, key)));
    }
    if ops.iter().flat_map(Op::keys).any(|key| map.process_of(key) != core.id) {
        let cause = "the keys of one request belong to several processes";
        return Err(Rejection::Failed(Error::Invalid(cause.into())));
    }
    Ok(())
}

fn elsewhere(cx: &Context<'_>, core: &Core, key: &[u8]) -> Rejection {
    Rejection::Elsewhere(core.whereabouts(cx, &Range::all().from(key)))
}

fn write(cx: &Context<'_>, core: &mut Core, caller: Caller, ops: Vec<Op>) {
    let size = ops.iter().map(Op::size).sum();
    core.written_at = Some(cx.now.mono);
    core.group.write(cx, Command::Ops(ops), size, Waiter::Write(caller).into());
}

fn answer_write(cx: &mut Context<'_>, core: &Core, caller: Caller, output: Output) {
    let rejection = match output {
        Output::Outcomes(outcomes) => return caller.answer(cx, true, outcomes),
        Output::Elsewhere(key) => elsewhere(cx, core, &key),
        Output::Decided(_) | Output::Nothing => Rejection::Unknown,
    };
    cx.respond(caller.ticket, Err(rejection));
}

/// Called once the process is sure that it still led after the request arrived.
fn read(cx: &mut Context<'_>, core: &mut Core, caller: Caller, ops: Vec<Op>) -> Result<(), Fault> {
    // A request's size says nothing about that of its answer, so this is the only bound.
    if cx.unsent_reply_bytes >= MAX_UNSENT_REPLY_BYTES {
        cx.respond(caller.ticket, Err(Rejection::Busy));
    } else if let Some(key) = core.group.service().foreign_key(&ops) {
        cx.respond(caller.ticket, Err(elsewhere(cx, core, key)));
    } else {
        let stamp = Stamp { index: core.group.applied(), wall: cx.now.wall };
        let (keyspace, table) = core.group.state();
        match keyspace.read(table, stamp, &ops)? {
            Some(outcomes) => caller.answer(cx, false, outcomes),
            None => write(cx, core, caller, ops),
        }
    }
    Ok(())
}
