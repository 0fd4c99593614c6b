//! When the ring's version has risen, a leader logs the switch to its rules.

use super::core::{Core, Waiter};
use crate::base::limits::MAX_RETRY_PAUSE;
use crate::base::time::Moment;
use crate::format::Command;
use crate::group::replica::Context;

#[derive(Default)]
pub(super) struct Upgrade {
    is_logging: bool,
    retry_at: Option<Moment>,
}

impl Upgrade {
    pub fn wake_at(&self) -> Option<Moment> {
        self.retry_at
    }

    pub fn logged(&mut self, now: Moment, was_applied: bool) {
        self.is_logging = false;
        self.retry_at = (!was_applied).then_some(now + MAX_RETRY_PAUSE);
    }

    /// Says whether it gave the group something to do.
    pub fn tend(&mut self, cx: &Context<'_>, core: &mut Core) -> bool {
        self.retry_at.take_if(|at| *at <= cx.now.mono);
        let version = cx.view.map().version;
        let due = core.group.service().rules().version < version
            && core.group.is_serving()
            && !self.is_logging
            && self.retry_at.is_none();
        if due {
            self.is_logging = true;
            core.group.write(cx, Command::SwitchRules(version), 0, Waiter::Upgrade);
        }
        due
    }
}
