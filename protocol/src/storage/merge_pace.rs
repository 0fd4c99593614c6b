//! How fast a long merge may go while requests need the same cores and disk.
//!
//! It follows the rate of checkpoints. So the merge is spread over the time until the next, and
//! does not take half of the node for as long as it lasts.

use crate::base::limits::MIB;
use crate::base::time::Moment;

/// A shorter one takes a few seconds, and speeds reads up the sooner if it is not held back.
pub const LONG_MERGE_BYTES: u64 = 256 * MIB as u64;
/// A merge asks before each such part of its input.
pub const STEP_BYTES: u64 = MIB as u64;
/// For each byte that is checkpointed. Long merges rewrite a row about three times on its way to 10 GB.
const BYTES_PER_ADDED_BYTE: u64 = 4;
/// On top of that, so that a merge ends when there are only reads.
const BYTES_PER_MILLI: u64 = 4000;
const MAX_SAVED_BYTES: u64 = 64 * MIB as u64;
/// With fewer, there is nobody to make way for.
const BUSY_LOOKUPS_PER_MILLI: u64 = 1;

/// What a store has done since it was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    pub at: Moment,
    pub added_bytes: u64,
    pub lookups: u64,
}

#[derive(Debug, Default)]
pub struct MergePace {
    last: Activity,
    saved_bytes: u64,
}

impl MergePace {
    pub fn allows_step(&mut self, now: Activity) -> bool {
        let last = std::mem::replace(&mut self.last, now);
        let millis = now.at.saturating_sub(last.at).as_millis() as u64;
        let earned =
            (now.added_bytes - last.added_bytes) * BYTES_PER_ADDED_BYTE + millis * BYTES_PER_MILLI;
        let saved = (self.saved_bytes + earned).min(MAX_SAVED_BYTES);
        self.saved_bytes = saved.checked_sub(STEP_BYTES).unwrap_or(saved);
        saved >= STEP_BYTES || now.lookups - last.lookups <= millis * BUSY_LOOKUPS_PER_MILLI
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// In 100 s, for a merge that could take a step every 10 ms.
    fn steps(added_bytes_a_second: u64, lookups_a_second: u64) -> usize {
        let mut pace = MergePace::default();
        let activity = |tick| Activity {
            at: Duration::from_millis(10 * tick),
            added_bytes: tick / 100 * added_bytes_a_second,
            lookups: tick * lookups_a_second / 100,
        };
        (1..=10_000).filter(|&tick| pace.allows_step(activity(tick))).count()
    }

    #[test]
    fn a_merge_follows_the_checkpoints_while_the_store_is_busy_and_is_free_otherwise() {
        assert_eq!(steps(0, 20_000), 381);
        assert!((1950..1980).contains(&steps(4 * STEP_BYTES, 20_000)));
        assert_eq!([steps(0, 0), steps(0, 500)], [10_000; 2]);
    }
}
