//! Lets a node's replicas take turns at long background work, so that requests get in between.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::limits::BACKGROUND_TURN_PATIENCE;
use super::time::Moment;

/// When the next turn may begin, in microseconds.
#[derive(Debug, Default)]
pub struct Pace(AtomicU64);

fn micros(moment: Moment) -> u64 {
    moment.as_micros() as u64
}

impl Pace {
    /// A turn that nobody ends lapses.
    pub(crate) fn take_turn(&self, now: Moment) -> bool {
        let take =
            |free_at| (free_at <= micros(now)).then(|| micros(now + BACKGROUND_TURN_PATIENCE));
        self.0.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    /// Leaves a gap as long as the turn was, and gives its end.
    pub(crate) fn end_turn(&self, began: Moment, now: Moment) -> Moment {
        let free_at = now + now.saturating_sub(began).min(BACKGROUND_TURN_PATIENCE);
        self.0.store(micros(free_at), Relaxed);
        free_at
    }
}
