//! Removes the rows of expired and flushed keys, and the receipts of lapsed sessions. Only a leader
//! looks for them, and only while something has a deadline.

use std::time::Duration;

use super::Waiter;
use crate::Fault;
use crate::base::limits::{MANY_KEYS_DUE, REAP_EVERY};
use crate::base::time::{Moment, earliest};
use crate::format::Command;
use crate::group::replica::Context;
use crate::process::core::Core;

#[derive(Default)]
pub(in crate::process) struct Reaper {
    look_at: Option<Moment>,
    is_logging: bool,
    /// Whether many keys were due at the last look.
    has_backlog: bool,
    /// The operations that callers have written since, less the keys that those have paid for.
    credit: usize,
    /// When it took its node's turn, if it has it.
    turn_began: Option<Moment>,
}

impl Reaper {
    pub fn wake_at(&self) -> Option<Moment> {
        self.look_at
    }

    /// For when entries have been applied, which may have set a deadline.
    pub fn look_soon(&mut self, now: Moment) {
        self.look_at = earliest([self.look_at, Some(now + REAP_EVERY)]);
    }

    pub fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    /// Each write pays for one key to be reaped out of turn, so that no load outruns the reaper.
    pub fn count_writes(&mut self, operations: usize, batch: usize, now: Moment) {
        self.credit = if self.has_backlog { (self.credit + operations).min(8 * batch) } else { 0 };
        if self.credit >= batch {
            self.look_at = Some(now);
        }
    }

    pub fn logged(&mut self, cx: &Context<'_>, was_applied: bool) {
        self.is_logging = false;
        let next_turn = self.turn_began.take().map(|began| cx.pace.end_turn(began, cx.now.mono));
        let next = next_turn.or(self.has_backlog.then_some(cx.now.mono));
        self.look_at = next.filter(|_| was_applied).or(Some(cx.now.mono + REAP_EVERY));
    }

    /// Says whether it gave the group something to do.
    pub fn tend(&mut self, cx: &Context<'_>, core: &mut Core) -> Result<bool, Fault> {
        let (now, group) = (cx.now.mono, &mut core.group);
        if self.look_at.take_if(|at| *at <= now).is_none() || self.is_logging {
            return Ok(false);
        }
        let due = match group.is_serving() {
            true => group.service().reaping_due(group.table(), cx.now.wall, MANY_KEYS_DUE)?,
            false => None,
        };
        self.has_backlog = due.is_some_and(|(_, keys)| keys == MANY_KEYS_DUE);
        let Some((deadline, keys)) = due else { return Ok(false) };
        let wait = Duration::from_millis(deadline.saturating_sub(cx.now.wall));
        // The wall clock may be set forward meanwhile, so no sleep is long.
        self.look_at = Some(now + wait.clamp(REAP_EVERY, 10 * REAP_EVERY));
        let paid = self.credit.checked_sub(group.service().rules().reap_keys);
        let needs_turn = self.has_backlog && paid.is_none();
        if keys == 0 || (needs_turn && !cx.pace.take_turn(now)) {
            return Ok(false);
        }
        self.credit = paid.unwrap_or(self.credit);
        (self.is_logging, self.turn_began) = (true, needs_turn.then_some(now));
        group.write(cx, Command::Reap, 0, Waiter::Reap.into());
        Ok(true)
    }
}
