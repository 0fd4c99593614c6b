//! Questions about the whole ring: the waves that carry them, and the cuts that make them exact.

mod colour;
mod coverage;
mod cut;
mod findings;
mod own_part;
mod waves;

use self::cut::Cuts;
use self::waves::Waves;
use super::core::Core;
use crate::ProcessId;
use crate::base::time::{Moment, earliest};
use crate::format::Rejection;
use crate::group::replica::Context;

#[derive(Default)]
pub(super) struct Questions {
    pub waves: Waves,
    pub cuts: Cuts,
}

impl Questions {
    pub fn wake_at(&self) -> Option<Moment> {
        earliest([self.waves.wake_at(), self.cuts.wake_at()])
    }

    /// Says whether it gave the group something to do.
    pub fn tend(&mut self, cx: &mut Context<'_>, core: &mut Core) -> bool {
        self.waves.tend(cx, core.id);
        self.cuts.tend(cx, core, &mut self.waves)
    }

    pub fn abandon(&mut self, cx: &mut Context<'_>, id: ProcessId) {
        self.waves.abandon(cx, id);
        self.cuts.reject_all(cx, &Rejection::NotHere);
    }
}
