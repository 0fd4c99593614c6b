//! Removes expired keys. Only a leader looks for them, and only while some key has a deadline.

use std::time::Duration;

use super::Waiter;
use crate::Fault;
use crate::base::limits::REAP_EVERY;
use crate::base::time::{Moment, earliest};
use crate::format::{Command, Keyspace};
use crate::group::replica::Context;
use crate::process::core::Core;

#[derive(Default)]
pub(in crate::process) struct Reaper {
    look_at: Option<Moment>,
    is_logging: bool,
}

impl Reaper {
    pub fn wake_at(&self) -> Option<Moment> {
        self.look_at
    }

    /// For when entries have been applied, which may have set a deadline.
    pub fn look_soon(&mut self, now: Moment) {
        self.look_at = earliest([self.look_at, Some(now + REAP_EVERY)]);
    }

    pub fn logged(&mut self, now: Moment, was_applied: bool) {
        self.is_logging = false;
        if !was_applied {
            self.look_at = Some(now + REAP_EVERY);
        }
    }

    /// Says whether it gave the group something to do.
    pub fn tend(&mut self, cx: &Context<'_>, core: &mut Core) -> Result<bool, Fault> {
        if self.look_at.take_if(|at| *at <= cx.now.mono).is_none() || !core.group.is_serving() {
            return Ok(false);
        }
        let Some(deadline) = Keyspace::next_deadline(core.group.table())? else { return Ok(false) };
        let wait = Duration::from_millis(deadline.saturating_sub(cx.now.wall));
        // The wall clock may be set forward meanwhile, so no sleep is long.
        self.look_at = Some(cx.now.mono + wait.clamp(REAP_EVERY, 10 * REAP_EVERY));
        let due = wait.is_zero() && !self.is_logging;
        if due {
            self.is_logging = true;
            core.group.write(cx, Command::Reap, 0, Waiter::Reap.into());
        }
        Ok(due)
    }
}
