//! A set of processes, as bits, so that two nodes are compared 64 processes at a time.

use std::iter;
use std::ops::Range;

use crate::base::limits::MAX_M;

const WORDS: usize = 64;
const _: () = assert!(1 << MAX_M <= WORDS * 64);

#[derive(Clone)]
pub(super) struct ProcessSet {
    words: [u64; WORDS],
    /// One bit for each word that is not zero: in a large ring a node's set is nearly empty.
    occupied: u64,
}

impl ProcessSet {
    pub const EMPTY: Self = Self { words: [0; WORDS], occupied: 0 };
    pub const ALL: Self = Self { words: [!0; WORDS], occupied: !0 };

    pub fn word(&self, index: usize) -> u64 {
        self.words[index]
    }

    pub fn contains(&self, process: usize) -> bool {
        self.words.get(process / 64).is_some_and(|word| word >> (process % 64) & 1 == 1)
    }

    pub fn insert(&mut self, process: usize) {
        self.words[process / 64] |= 1 << (process % 64);
        self.occupied |= 1 << (process / 64);
    }

    pub fn remove(&mut self, process: usize) {
        self.words[process / 64] &= !(1 << (process % 64));
        if self.words[process / 64] == 0 {
            self.occupied &= !(1 << (process / 64));
        }
    }

    pub fn len(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        ones(self.occupied).flat_map(|at| ones(self.words[at]).map(move |bit| at * 64 + bit))
    }

    /// The intersection, as words with their indexes. Words left out are zero.
    pub fn common_words(&self, other: &Self) -> impl Iterator<Item = (usize, u64)> {
        ones(self.occupied & other.occupied).map(|at| (at, self.words[at] & other.words[at]))
    }
}

/// The longest possible ranges of set bits, from indexed words in ascending order.
pub(super) fn ranges(words: impl Iterator<Item = (usize, u64)>) -> Vec<Range<usize>> {
    let mut ranges: Vec<Range<usize>> = Vec::new();
    for (at, word) in words {
        for (first, last) in ones(word & !(word << 1)).zip(ones(word & !(word >> 1))) {
            let range = at * 64 + first..at * 64 + last + 1;
            match ranges.last_mut() {
                Some(previous) if previous.end == range.start => previous.end = range.end,
                _ => ranges.push(range),
            }
        }
    }
    ranges
}

fn ones(mut word: u64) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(bit)
    })
}
