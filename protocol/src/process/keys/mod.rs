//! Operations on a process's own keys.

mod reaper;

use std::mem::replace;

pub(super) use self::reaper::Reaper;
use super::core::{self, Core};
use super::locks::Scope;
use super::queue::rank_of_request;
use super::route;
use crate::base::time::{Moment, Now};
use crate::format::{
    Command, Keyed, Keyspace, Ledger, Mode, Once, Op, Outcome, Rejection, Reply, Tag, Ticket,
};
use crate::group::Resolved;
use crate::group::replica::{Context, Effect, Served};
use crate::keyspace::{Output, locks_for};
use crate::storage::service::Stamp;
use crate::{Error, Fault, ProcessId};

pub(super) enum Waiter {
    Read(Caller, Vec<Op>),
    Write(Caller),
    Reap,
}

impl From<Waiter> for core::Waiter {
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
    is_tagged: bool,
    /// Whether it has let the transactions end that were prepared when it came.
    has_waited: bool,
}

impl Caller {
    fn answer(self, cx: &mut Context<'_>, writes: bool, outcomes: Vec<Outcome>) {
        let Self { ticket, path, since, framing, .. } = self;
        let operations = outcomes.len().saturating_sub(framing) as u64;
        let (hops, took) = (path.len().saturating_sub(1), cx.now.mono.saturating_sub(since));
        cx.effects.push(Effect::Count(Served { writes, operations, hops, took }));
        cx.respond(ticket, Ok(Reply::Outcomes { outcomes, path }));
    }
}

pub(super) fn on_request(
    cx: &mut Context<'_>,
    core: &mut Core,
    ticket: Ticket,
    mut keyed: Keyed,
    once: Option<Once>,
) -> Result<(), Fault> {
    keyed.path.push(core.id);
    if keyed.owner != core.id {
        let owner = (keyed.owner, keyed.leader);
        route::forward(cx, core.id, owner, ticket, keyed.into_work(once));
        return Ok(());
    }
    let Keyed { ops, path, .. } = keyed;
    let is_framing = |op: &&Op| matches!(op, Op::Allow { .. } | Op::Begin { .. });
    let framing = ops.iter().filter(is_framing).count();
    let caller = Caller {
        ticket,
        path,
        since: cx.now.mono,
        framing,
        is_tagged: once.is_some(),
        has_waited: false,
    };
    if let Err(rejection) = check_own(cx, core, &ops, once.is_some_and(|it| it.is_repeat)) {
        cx.respond(ticket, Err(rejection));
    } else if once.is_some()
        && core.group.is_leader()
        && !core.group.service().rules().keeps_sessions
    {
        // It is about to switch to the ring's version.
        cx.respond(ticket, Err(Rejection::NoLeader));
    } else if once.is_some() || ops.iter().any(Op::writes) {
        write(cx, core, caller, once.map(|it| it.tag), ops)?;
    } else {
        core.group.read(cx, ops.iter().map(Op::size).sum(), Waiter::Read(caller, ops).into());
    }
    Ok(())
}

pub(super) fn is_for_caller(resolved: &Resolved<core::Waiter, Output>) -> bool {
    let (Resolved::Readable(waiter) | Resolved::Applied(waiter, _) | Resolved::Rejected(waiter, _)) =
        resolved;
    matches!(
        waiter,
        core::Waiter::Keys(Waiter::Read(..) | Waiter::Write(_))
            | core::Waiter::Transaction(_)
            | core::Waiter::Concluded(_)
    )
}

pub(super) fn read_at_once(core: &mut Core, now: Now, op: &Op) -> Result<Option<Outcome>, Fault> {
    if !core.group.may_read_at_once(now.mono) {
        return Ok(None);
    }
    let stamp = Stamp { index: core.group.applied(), wall: now.wall };
    let (keyspace, table) = core.group.state();
    keyspace.read_small(table, stamp, op)
}

/// For the reads that are about to be answered.
pub(super) fn prefetch(core: &Core, resolved: &[Resolved<core::Waiter, Output>]) {
    let reads = resolved.iter().flat_map(|it| match it {
        Resolved::Readable(core::Waiter::Keys(Waiter::Read(_, ops))) => &ops[..],
        _ => &[],
    });
    core.group.table().prefetch(Keyspace::rows_of(reads));
}

pub(super) fn resolve(
    cx: &mut Context<'_>,
    core: &mut Core,
    reaper: &mut Reaper,
    waiter: Waiter,
    result: Result<Output, Rejection>,
) -> Result<(), Fault> {
    core.queue.plain_writes -= usize::from(matches!(waiter, Waiter::Write(_)));
    match (waiter, result) {
        (Waiter::Read(caller, ops), Ok(_)) => read(cx, core, caller, ops)?,
        (Waiter::Write(caller), Ok(output)) => {
            if let Output::Outcomes(outcomes) = &output {
                reaper.count_writes(
                    outcomes.len(),
                    core.group.service().rules().reap_keys,
                    cx.now.mono,
                );
            }
            answer_write(cx, core, caller, output)
        }
        (Waiter::Read(caller, _) | Waiter::Write(caller), Err(rejection)) => {
            cx.respond(caller.ticket, Err(rejection))
        }
        (Waiter::Reap, result) => reaper.logged(cx, result.is_ok()),
    }
    Ok(())
}

/// On an ordered ring this only spares the log. What counts is the check when they run, and a
/// repeat needs that one, since an earlier copy may have run before the keys left.
fn check_own(cx: &Context<'_>, core: &Core, ops: &[Op], is_repeat: bool) -> Result<(), Rejection> {
    let map = cx.view.map();
    map.settings.check_ops(ops).map_err(Rejection::Failed)?;
    if map.settings.is_ordered() {
        let foreign = core.group.service().foreign_key(ops);
        let foreign = foreign.filter(|_| core.group.is_serving() && !is_repeat);
        return foreign.map_or(Ok(()), |key| Err(Rejection::Elsewhere(core.owner_of(cx, key))));
    }
    if ops.iter().flat_map(Op::keys).any(|key| map.process_of(key) != core.id) {
        let cause = "the keys of one request belong to several processes";
        return Err(Rejection::Failed(Error::Invalid(cause.into())));
    }
    Ok(())
}

fn write(
    cx: &mut Context<'_>,
    core: &mut Core,
    caller: Caller,
    tag: Option<Tag>,
    ops: Vec<Op>,
) -> Result<(), Fault> {
    let in_flight = core.largest_write_under_way(cx.now.mono);
    let weight = core.group.service().weigh(core.group.table(), &ops, in_flight)?;
    if !core.admits_write(cx, caller.ticket, weight) {
        cx.respond(caller.ticket, Err(Rejection::Busy));
        return Ok(());
    }
    let size = weight.bytes + ops.iter().map(Op::size).sum::<usize>();
    let command = match tag {
        Some(tag) => Command::Once(tag, ops),
        None => Command::Ops(ops),
    };
    let rank = rank_of_request(cx, caller.ticket.attempt.saturating_sub(1));
    core.queue.plain_writes += 1;
    core.write_in_turn(cx, rank, (command, size), Waiter::Write(caller).into(), |command| {
        match command.ops().iter().any(Op::removes_unnamed_keys) {
            true => Scope::All,
            false => scope_of(command.ops(), Mode::Exclusive),
        }
    });
    Ok(())
}

fn scope_of(ops: &[Op], mode: Mode) -> Scope {
    Scope::Keys(locks_for(ops.iter().flat_map(Op::keys).map(|key| (key, mode))))
}

/// What a read must wait for. A transaction that is prepared here may have been answered already.
fn awaited_by(caller: &mut Caller, ledger: &Ledger, ops: &[Op]) -> Option<Scope> {
    if ledger.prepared.is_empty() {
        None
    } else if ops.iter().any(Op::reads_unnamed_keys) && !replace(&mut caller.has_waited, true) {
        Some(Scope::Earlier)
    } else {
        let is_locked = ops.iter().flat_map(Op::keys).any(|key| ledger.may_change(key));
        is_locked.then(|| scope_of(ops, Mode::Shared))
    }
}

fn answer_write(cx: &mut Context<'_>, core: &Core, caller: Caller, output: Output) {
    let rejection = match output {
        Output::Outcomes(outcomes) => return caller.answer(cx, true, outcomes),
        Output::Elsewhere(key) if caller.is_tagged => {
            Rejection::ElsewhereForGood(core.owner_of(cx, &key))
        }
        Output::Elsewhere(key) => Rejection::Elsewhere(core.owner_of(cx, &key)),
        Output::Forgotten(through) => Rejection::Forgotten(through),
        Output::Busy => Rejection::Busy,
        Output::Locked => Rejection::Locked,
        Output::Decided(_) | Output::Vote(_) | Output::Staged(_) | Output::Nothing => {
            Rejection::Unknown
        }
    };
    cx.respond(caller.ticket, Err(rejection));
}

/// Called once the process is sure that it still led after the request arrived.
fn read(
    cx: &mut Context<'_>,
    core: &mut Core,
    mut caller: Caller,
    ops: Vec<Op>,
) -> Result<(), Fault> {
    let (keyspace, table) = (core.group.service(), core.group.table());
    if let Some(scope) = awaited_by(&mut caller, &keyspace.ledger, &ops) {
        let (since, size) = (caller.since, ops.iter().map(Op::size).sum());
        core.read_after(cx, scope, since, size, Waiter::Read(caller, ops).into());
        return Ok(());
    }
    let may_read_much = Keyspace::may_read_much(table, &ops);
    let bytes = if may_read_much { keyspace.weigh(table, &ops, 0)?.bytes } else { 0 };
    if may_read_much && Keyspace::may_scan_long(table, &ops)? && !core.group.claim_long_turn() {
        core.long_reads.push(Waiter::Read(caller, ops));
        return Ok(());
    }
    let room = cx.room_for_reply(caller.ticket.controller, bytes);
    if room.is_none() {
        cx.respond(caller.ticket, Err(Rejection::Busy));
    } else if let Some(key) = core.group.service().foreign_key(&ops) {
        cx.respond(caller.ticket, Err(Rejection::Elsewhere(core.owner_of(cx, key))));
    } else {
        let stamp = Stamp { index: core.group.applied(), wall: cx.now.wall };
        let (keyspace, table) = core.group.state();
        match keyspace.read(table, stamp, &ops)? {
            Some(outcomes) => caller.answer(cx, false, outcomes),
            None => write(cx, core, caller, None, ops)?,
        }
    }
    Ok(())
}
