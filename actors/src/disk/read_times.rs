//! Notices when reads have to wait for the disk. Replicas then read on threads of their own, which
//! is too dear for rows that are in memory.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use ringkv_protocol::base::limits::{SLOW_READ, SLOW_READS_LAST, VOTE_GUARD};

use crate::clock;

/// A verdict needs this many reads, or [`ENOUGH_SLOW_READS`] that took [`ENOUGH_TIME`] together.
/// Fewer may only have lost the core.
const ENOUGH_READS: u32 = 1024;
const ENOUGH_SLOW_READS: u32 = 8;
const ENOUGH_TIME: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(crate) struct ReadTimes {
    is_slow: AtomicBool,
    slow_until_millis: AtomicU64,
    /// Since the last verdict.
    reads: AtomicU32,
    slow_reads: AtomicU32,
    nanos: AtomicU64,
    verdicts: AtomicU64,
}

impl ReadTimes {
    pub fn new(is_slow: bool) -> Self {
        Self { is_slow: is_slow.into(), ..Self::default() }
    }

    /// It stays so until reads have shown otherwise.
    pub fn is_slow(&self) -> bool {
        self.is_slow.load(Relaxed)
    }

    /// It changes whenever a read ends.
    pub fn progress(&self) -> (u64, u64) {
        (self.verdicts.load(Relaxed), self.nanos.load(Relaxed))
    }

    /// `blocks` is how many the work stands for, which is none for most rows of a scan.
    pub(super) fn time<T>(&self, blocks: u32, read: impl FnOnce() -> T) -> (T, Duration) {
        let began = clock::moment();
        let (result, now) = (read(), clock::moment());
        let took = now.saturating_sub(began);
        self.note(blocks, took, now);
        (result, took)
    }

    fn note(&self, blocks: u32, took: Duration, now: Duration) {
        let nanos = took.as_nanos() as u64;
        let total = Duration::from_nanos(self.nanos.fetch_add(nanos, Relaxed) + nanos);
        let reads = self.reads.fetch_add(blocks, Relaxed) + blocks;
        let slow_reads = match took >= SLOW_READ {
            true => self.slow_reads.fetch_add(1, Relaxed) + 1,
            false => self.slow_reads.load(Relaxed),
        };
        let has_slow_ones =
            slow_reads >= ENOUGH_SLOW_READS.max(reads / 16) || took >= VOTE_GUARD / 2;
        if reads >= ENOUGH_READS || (has_slow_ones && total >= ENOUGH_TIME) {
            if has_slow_ones && total >= SLOW_READ * reads {
                self.slow_until_millis.store((now + SLOW_READS_LAST).as_millis() as u64, Relaxed);
            }
            self.is_slow
                .store((now.as_millis() as u64) < self.slow_until_millis.load(Relaxed), Relaxed);
            self.verdicts.fetch_add(1, Relaxed);
            self.reads.store(0, Relaxed);
            self.slow_reads.store(0, Relaxed);
            self.nanos.store(0, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_core_is_not_a_slow_disk_and_a_pause_in_reading_is_not_a_quick_one() {
        let (times, mut now) = (ReadTimes::default(), Duration::ZERO);
        let mut read = |count, micros, pause| {
            now += pause;
            (0..count).for_each(|_| times.note(1, Duration::from_micros(micros), now));
            times.is_slow()
        };
        assert!(!read(2, 30_000, Duration::ZERO) && !read(5000, 5, Duration::ZERO));
        assert!(read(100, 1000, Duration::ZERO));
        assert!(read(5000, 5, SLOW_READS_LAST / 2) && read(0, 0, 10 * SLOW_READS_LAST));
        assert!(!read(5000, 5, Duration::ZERO));
    }
}
