//! Which of a store's runs to merge next.
//!
//! Runs of like size are merged, so a row is rewritten about once each time its run trebles. All
//! are merged when the files hold much more than the live rows, which is what returns space.

use std::ops::Range;

use crate::base::limits::{MAX_RUNS, MIB};
use crate::format::TableSize;

const RUNS_PER_MERGE: usize = 4;
/// Smaller runs count as this large, since a merge costs its fsyncs whatever its size.
const SMALLEST_RUN_BYTES: u64 = MIB as u64;
/// What a file spends on a row beyond its key and value, at most.
const ROW_OVERHEAD: u64 = 10;
/// Waste that is not worth a merge of everything.
const TOLERATED_BYTES: u64 = 16 * MIB as u64;

/// What the choice depends on.
#[derive(Clone, Debug, Default)]
pub struct Inventory {
    /// The lengths of the runs, the newest first.
    pub runs: Vec<u64>,
    /// Of the files of large values.
    pub value_bytes: u64,
    pub live: TableSize,
    /// Whether some generation that is no longer in use may still have rows.
    pub has_dead_rows: bool,
    /// Whether some file of large values [`is_sparse`].
    pub has_sparse_values: bool,
    /// Whether nothing has been written for a while.
    pub is_at_rest: bool,
}

/// Whether a merge of everything should move the values that are left in a file elsewhere.
pub fn is_sparse(referred_to: u64, length: u64) -> bool {
    referred_to < length / 5 * 4
}

impl Inventory {
    pub fn next_merge(&self) -> Option<Range<usize>> {
        let all = self.is_wasteful().then_some(0..self.runs.len());
        let alike = runs_of_like_size(&self.runs);
        // A long merge must leave room for the runs that are written meanwhile.
        if self.has_many_runs() { alike.or(all) } else { all.or(alike) }
    }

    /// Whether a merge must go as fast as it can, before writers wait or the folder passes its bound.
    pub fn is_pressing(&self) -> bool {
        let length = self.runs.iter().sum::<u64>() + self.value_bytes;
        self.has_many_runs() || length > self.live.bytes / 4 * 7 + TOLERATED_BYTES
    }

    fn has_many_runs(&self) -> bool {
        self.runs.len() > MAX_RUNS / 2
    }

    fn is_wasteful(&self) -> bool {
        let Some((oldest, newer)) = self.runs.split_last() else { return false };
        let newer: u64 = newer.iter().sum();
        let needed = self.live.bytes + ROW_OVERHEAD * self.live.rows;
        let allowed = needed + needed / if self.is_at_rest { 4 } else { 2 } + TOLERATED_BYTES;
        let would_shrink = newer > 0 || self.has_dead_rows || self.has_sparse_values;
        // A single run is also the quickest to read.
        let is_scattered = self.is_at_rest && newer > oldest / 8;
        is_scattered || (would_shrink && oldest + newer + self.value_bytes > allowed)
    }
}

/// The newest runs of which each is at most twice as long as those before it together.
pub fn runs_of_like_size(runs: &[u64]) -> Option<Range<usize>> {
    (0..runs.len()).find_map(|start| {
        let mut together = 0;
        let joins = |length: &u64| {
            let joins = together == 0 || *length <= 2 * together;
            together += length;
            joins
        };
        let lengths = runs[start..].iter().map(|&length| length.max(SMALLEST_RUN_BYTES));
        let count = lengths.take_while(joins).count();
        (count >= RUNS_PER_MERGE).then_some(start..start + count)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = MIB as u64;

    #[test]
    fn a_growing_store_keeps_few_runs_and_rewrites_little() {
        for seed in 0..20 {
            let (mut rng, mut store) = (fastrand::Rng::with_seed(seed), Inventory::default());
            let mut rewritten = 0;
            while store.live.bytes < 10_000 * MB {
                let flushed = rng.u64(1000..16 * MB);
                store.live.bytes += flushed;
                store.runs.insert(0, flushed);
                while let Some(chosen) = store.next_merge() {
                    let merged = store.runs[chosen.clone()].iter().sum();
                    store.runs.splice(chosen, [merged]);
                    rewritten += merged;
                }
                assert!(store.runs.len() <= 16, "{:?}", store.runs);
            }
            assert!(rewritten < 8 * store.live.bytes, "{}", rewritten / store.live.bytes);
        }
    }

    #[test]
    fn only_many_runs_or_much_waste_is_pressing() {
        let live = TableSize { bytes: 1000 * MB, rows: 1_000_000, large_rows: 0 };
        let is_pressing = |runs| Inventory { runs, live, ..Inventory::default() }.is_pressing();
        assert!(!is_pressing(vec![100 * MB; 16]));
        assert!(is_pressing(vec![60 * MB; 17]) && is_pressing(vec![900 * MB; 2]));
    }

    #[test]
    fn everything_is_merged_once_most_is_deleted_and_then_no_more() {
        let live = TableSize { bytes: 4 * MB, rows: 40_000, large_rows: 0 };
        let deleted = Inventory { runs: vec![MB, 400 * MB], live, ..Inventory::default() };
        assert_eq!(deleted.next_merge(), Some(0..2));
        assert!(deleted.is_pressing());
        let merged = Inventory { runs: vec![400 * MB], is_at_rest: true, ..deleted };
        assert_eq!(merged.next_merge(), None);
        assert_eq!(Inventory { has_dead_rows: true, ..merged.clone() }.next_merge(), Some(0..1));
        assert_eq!(Inventory { has_sparse_values: true, ..merged }.next_merge(), Some(0..1));
    }
}
