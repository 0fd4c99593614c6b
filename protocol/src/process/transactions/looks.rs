//! Shows a controller what its operations would give, and locks their keys if it asks.

use bytes::Bytes;
use itertools::Itertools;

use super::{Waiter, check, plausible};
use crate::Fault;
use crate::base::limits::MAX_LOCK_HOLD;
use crate::base::time::Moment;
use crate::format::{Command, Keyspace, Locking, Look, Mode, Op, Rejection, Reply, Ticket};
use crate::group::replica::{Context, Effect, Served};
use crate::keyspace::{Output, locks_for};
use crate::process::core::Core;
use crate::process::locks::{Purpose, Scope};
use crate::process::queue::{Job, rank_of_request};
use crate::storage::service::Stamp;

pub(in crate::process) struct Looker {
    ticket: Ticket,
    look: Look,
    size: usize,
    since: Moment,
}

impl Look {
    fn all_keys(&self) -> impl Iterator<Item = &Bytes> {
        self.keys.iter().map(|(key, _)| key).chain(self.ops.iter().flat_map(Op::keys))
    }
}

pub(in crate::process) fn on_look(
    cx: &mut Context<'_>,
    core: &mut Core,
    ticket: Ticket,
    mut look: Look,
) -> Result<(), Fault> {
    let mut size = match check(cx, core, &look.ops, look.keys.iter().map(|(key, _)| key)) {
        Ok(size) => size,
        Err(rejection) => {
            cx.respond(ticket, Err(rejection));
            return Ok(());
        }
    };
    if look.ops.iter().any(Op::writes) {
        size += core.group.service().weigh_part(core.group.table(), &look.ops, 0, 0)?.bytes;
    }
    look.wall = plausible(cx, look.wall);
    let looker =
        |look| Waiter::Look(Box::new(Looker { ticket, look, size, since: cx.now.mono })).into();
    if let Locking::Take(rank, hold) = look.locking {
        let scope = Scope::Keys(locks_for(look.keys.iter().map(|(key, mode)| (key, *mode))));
        let job = Job { command: None, size, waiter: looker(look), sees_earlier_writes: true };
        core.note_transaction(cx.now.mono);
        core.claim(cx, rank, Purpose::Lock(hold.min(MAX_LOCK_HOLD)), scope, job);
    } else {
        core.group.read(cx, size, looker(look));
    }
    Ok(())
}

/// Called once the process is sure that it still led after the look arrived.
pub(super) fn resolve(
    cx: &mut Context<'_>,
    core: &mut Core,
    it: Box<Looker>,
    result: Result<Output, Rejection>,
) -> Result<(), Fault> {
    let (keyspace, table) = (core.group.service(), core.group.table());
    let Looker { ticket, size, since, ref look } = *it;
    let foreign = keyspace
        .tenure()
        .iter()
        .flat_map(|own| look.all_keys().filter(|it| !own.owns(it)))
        .collect_vec();
    let answer = match result {
        Err(rejection) => Err(rejection),
        Ok(Output::Locked) => Err(Rejection::Locked),
        // What it has locked stays so, which keeps the other keys from leaving too.
        Ok(_) if !foreign.is_empty() => {
            let owners =
                foreign.into_iter().unique().map(|key| (key.clone(), core.owner_of(cx, key)));
            Ok(Reply::Moved(owners.collect()))
        }
        Ok(_) if look.all_keys().any(|key| keyspace.ledger.may_change(key)) => {
            let scope = Scope::Keys(locks_for(look.all_keys().map(|key| (key, Mode::Shared))));
            core.read_after(cx, scope, since, size, Waiter::Look(it).into());
            return Ok(());
        }
        Ok(_) => {
            table.prefetch(Keyspace::rows_of(look.ops.iter()));
            let may_be_large = Keyspace::may_read_much(table, &look.ops);
            let bytes = if may_be_large {
                keyspace.weigh_part(table, &look.ops, look.allowed, 0)?.bytes
            } else {
                0
            };
            let Some(_room) = cx.room_for_reply(ticket.controller, bytes) else {
                cx.respond(ticket, Err(Rejection::Busy));
                return Ok(());
            };
            let stamp = Stamp { index: core.group.applied(), wall: cx.now.wall };
            let (keyspace, table) = core.group.state();
            match keyspace.look(table, stamp, look)? {
                Ok(looked) => {
                    if !look.ops.iter().any(Op::writes) {
                        let (operations, took) =
                            (looked.outcomes.len() as u64, cx.now.mono.saturating_sub(since));
                        cx.effects.push(Effect::Count(Served {
                            writes: false,
                            operations,
                            hops: 0,
                            took,
                        }));
                    }
                    Ok(Reply::Looked(Box::new(looked)))
                }
                Err(overdue) => {
                    remove_expired(cx, core, it, overdue);
                    return Ok(());
                }
            }
        }
    };
    if let (Ok(_), Locking::Release(rank)) = (&answer, look.locking) {
        core.queue.locks.unlock(rank);
    }
    cx.respond(ticket, answer);
    Ok(())
}

/// It is looked at again afterwards.
fn remove_expired(cx: &mut Context<'_>, core: &mut Core, it: Box<Looker>, keys: Vec<Bytes>) {
    let rank = match it.look.locking {
        Locking::Take(rank, _) | Locking::Release(rank) => rank,
        Locking::None => rank_of_request(cx, it.ticket.attempt.saturating_sub(1)),
    };
    let scope = Scope::Keys(locks_for(keys.iter().map(|key| (key, Mode::Exclusive))));
    let command = (Command::RemoveExpired(keys, it.look.wall.unwrap_or(cx.now.wall)), it.size);
    core.write_in_turn(cx, rank, command, Waiter::Look(it).into(), |_| scope);
}
