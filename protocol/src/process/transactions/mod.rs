//! A leader's part in transactions: it shows keys, locks them, votes, and logs what was decided.

mod inquiries;
mod looks;
mod votes;

use self::inquiries::Inquiries;
use self::looks::Looker;
pub(super) use self::looks::on_look;
use self::votes::Voter;
pub(super) use self::votes::on_prepare;
use super::core::{self, Core};
use crate::base::limits::{CLOCKS_AGREE_WITHIN, TEND_TRANSACTIONS_EVERY, TEND_TRANSACTIONS_FOR};
use crate::base::time::{Moment, WallMillis};
use crate::format::Op;
use crate::format::{Conclusion, Inquiry, Notice, Rejection, TransactionId};
use crate::group::replica::Context;
use crate::keyspace::Output;
use crate::{Error, Fault, PeerId, ProcessId};
use bytes::Bytes;

pub(super) enum Waiter {
    Look(Box<Looker>),
    Vote(Voter),
    /// With the node and the process that wait to hear of it, if any do.
    Fence(TransactionId, Option<(PeerId, ProcessId)>),
}

impl From<Waiter> for core::Waiter {
    fn from(waiter: Waiter) -> Self {
        Self::Transaction(waiter)
    }
}

/// All its timers are looked at together, at ticks, so that a transaction's inputs need set none
/// and can be taken in a routine.
#[derive(Default)]
pub(super) struct Transactions {
    inquiries: Inquiries,
    tick_at: Option<Moment>,
    /// Whether the next tick is soon enough for any timer.
    is_ticking: bool,
    term: Option<u64>,
}

impl Transactions {
    pub fn wake_at(&self) -> Option<Moment> {
        self.tick_at
    }

    pub fn is_ticking(&self) -> bool {
        self.is_ticking
    }

    pub fn on_notice(&mut self, cx: &mut Context<'_>, core: &mut Core, notice: Notice) {
        core.follow_term(cx);
        match notice {
            _ if !core.group.is_serving() => {}
            Notice::Commit(id) => votes::conclude(cx, core, id, Conclusion::Commit),
            Notice::Abort(id) => votes::conclude(cx, core, id, Conclusion::Abort),
            Notice::Alive(id) => self.inquiries.postpone(id, cx.now.mono),
            Notice::Unlock(rank) => core.queue.locks.unlock(rank),
        }
        core.dispatch(cx);
    }

    pub fn on_inquiry(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        node: PeerId,
        inquiry: Inquiry,
    ) {
        core.follow_term(cx);
        // A follower may have applied a vote that its leader, red for a cut, has not.
        if core.group.is_serving() {
            self.inquiries.hear(cx, core, node, inquiry);
            core.dispatch(cx);
        }
    }

    pub fn resolve(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        waiter: Waiter,
        result: Result<Output, Rejection>,
    ) -> Result<(), Fault> {
        match waiter {
            Waiter::Look(looker) => looks::resolve(cx, core, looker, result)?,
            Waiter::Vote(voter) => {
                let id = voter.id;
                votes::resolve(cx, core, voter, result);
                if core.group.is_serving() && core.group.service().ledger.prepared.contains_key(&id)
                {
                    self.inquiries.open(id, cx.now.mono);
                }
            }
            Waiter::Fence(id, Some((node, process)))
                if result.is_ok() && core.group.is_serving() =>
            {
                inquiries::answer(cx, core, (node, process), [id]);
            }
            Waiter::Fence(..) => {}
        }
        Ok(())
    }

    /// Says whether it gave the group something to do.
    pub fn tend(&mut self, cx: &mut Context<'_>, core: &mut Core) -> bool {
        let now = cx.now.mono;
        core.follow_term(cx);
        let term = core.group.is_serving().then(|| core.group.term());
        let is_new_term = std::mem::replace(&mut self.term, term) != term;
        if is_new_term {
            self.inquiries = Inquiries::inheriting(core, now);
        }
        let mut has_work = false;
        if self.tick_at.take_if(|at| *at <= now).is_some() || is_new_term {
            core.queue.locks.end_lapsed(now);
            self.inquiries.tend(cx, core);
            has_work = core.log_due_conclusions(cx);
            self.is_ticking = false;
        }
        let is_busy = !core.queue.is_idle()
            || core.transacted_at.is_some_and(|at| now < at + TEND_TRANSACTIONS_FOR);
        if term.is_none() {
            (self.tick_at, self.is_ticking) = (None, false);
        } else if !self.is_ticking {
            self.is_ticking = is_busy;
            self.tick_at = if is_busy {
                Some(now + TEND_TRANSACTIONS_EVERY)
            } else {
                self.inquiries.wake_at(core)
            };
        }
        core.dispatch(cx) || has_work
    }
}

/// A transaction's time, unless that would make keys expire much too early or too late.
fn plausible(cx: &Context<'_>, wall: Option<WallMillis>) -> Option<WallMillis> {
    wall.filter(|wall| u128::from(wall.abs_diff(cx.now.wall)) <= CLOCKS_AGREE_WITHIN.as_millis())
}

/// Gives the size of a part that this replica can take. On an ordered ring its keys may be elsewhere.
fn check<'a>(
    cx: &Context<'_>,
    core: &Core,
    ops: &'a [Op],
    keys: impl Iterator<Item = &'a Bytes> + Clone,
) -> Result<usize, Rejection> {
    let map = cx.view.map();
    let size = map.settings.check_transaction(ops, keys.clone()).map_err(Rejection::Failed)?;
    let mut all_keys = ops.iter().flat_map(Op::keys).chain(keys);
    if !map.settings.is_ordered() && all_keys.any(|key| map.process_of(key) != core.id) {
        let cause = "a part of a transaction has keys of another process";
        Err(Rejection::Failed(Error::Invalid(cause.into())))
    } else if !core.group.is_serving() {
        Err(core.group.redirect(cx.view))
    } else if !core.group.service().rules().has_transactions {
        // It is about to switch to the ring's version.
        Err(Rejection::NoLeader)
    } else {
        Ok(size)
    }
}
