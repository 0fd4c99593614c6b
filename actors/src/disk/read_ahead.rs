//! Decides when to ask the disk for the rows that writes will replace, while those writes wait for
//! their fsync. That costs a second search, which is wasted while the rows are in memory.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringkv_protocol::base::limits::READ_FROM_DISK;

/// A read that waited outweighs this many that did not.
const WAIT_SCORE: u32 = 8;
const ENOUGH_SCORE: u32 = 16 * WAIT_SCORE;
/// Reading ahead hides the waits, so after this many rows it pauses until they show again.
const ROWS_PER_SPELL: u32 = 2048;

/// Threads may overwrite each other's counts, which only shifts a spell.
#[derive(Default)]
pub(super) struct ReadAhead {
    score: AtomicU32,
    rows_left: AtomicU32,
}

impl ReadAhead {
    pub fn note_read(&self, took: Duration) {
        let score = self.score.load(Relaxed);
        let score =
            if took >= READ_FROM_DISK { score + WAIT_SCORE } else { score.saturating_sub(1) };
        if score >= ENOUGH_SCORE {
            self.rows_left.store(ROWS_PER_SPELL, Relaxed);
        }
        self.score.store(score % ENOUGH_SCORE, Relaxed);
    }

    pub fn is_on(&self) -> bool {
        self.rows_left.load(Relaxed) > 0
    }

    /// Whether one more row should be asked for.
    pub fn take_row(&self) -> bool {
        self.rows_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_on_for_a_spell_once_a_good_share_of_reads_wait() {
        let ahead = ReadAhead::default();
        let spell_at_one_wait_in = |reads: u32| {
            let took = |read: u32| READ_FROM_DISK * u32::from(read.is_multiple_of(reads));
            (0..1000).for_each(|read| ahead.note_read(took(read)));
            (0..).take_while(|_| ahead.take_row()).count() as u32
        };
        assert_eq!([20, 4, 1].map(spell_at_one_wait_in), [0, ROWS_PER_SPELL, ROWS_PER_SPELL]);
        assert!(!ahead.is_on());
    }
}
