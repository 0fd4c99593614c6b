//! The applied entries that a replica keeps on disk for others that lag.

use std::collections::VecDeque;

/// Entries are remembered together up to this size, so that a long tail takes little memory.
const STRETCH_BYTES: u64 = 32 << 10;

pub(super) struct Tail {
    /// What came before the first.
    base: Stretch,
    stretches: VecDeque<Stretch>,
}

/// Entries of one term.
#[derive(Clone, Copy)]
struct Stretch {
    last_index: u64,
    term: u64,
    /// Of all entries that were applied since the tail began, through this stretch.
    total_bytes: u64,
}

impl Tail {
    pub fn after(index: u64, term: u64) -> Self {
        let base = Stretch { last_index: index, term, total_bytes: 0 };
        Self { base, stretches: VecDeque::new() }
    }

    /// The index of the entry before the first.
    pub fn base(&self) -> u64 {
        self.base.last_index
    }

    pub fn total_bytes(&self) -> u64 {
        self.stretches.back().unwrap_or(&self.base).total_bytes
    }

    pub fn push(&mut self, index: u64, term: u64, bytes: usize) {
        let total_bytes = self.total_bytes() + bytes as u64;
        let began = self.stretches.iter().nth_back(1).unwrap_or(&self.base).total_bytes;
        self.stretches
            .pop_back_if(|last| last.term == term && total_bytes - began <= STRETCH_BYTES);
        self.stretches.push_back(Stretch { last_index: index, term, total_bytes });
    }

    pub fn term(&self, index: u64) -> Option<u64> {
        let place = self.stretches.partition_point(|it| it.last_index < index);
        let holding =
            if index == self.base() { Some(&self.base) } else { self.stretches.get(place) };
        holding.filter(|_| index >= self.base()).map(|it| it.term)
    }

    /// It may count up to a stretch too much.
    pub fn bytes_after(&self, index: u64) -> u64 {
        let wholly_before = self.stretches.partition_point(|it| it.last_index <= index);
        let before = wholly_before.checked_sub(1).map_or(&self.base, |it| &self.stretches[it]);
        self.total_bytes() - before.total_bytes
    }

    /// Drops entries up to `through`, but no more once it is down to `keep_bytes`.
    pub fn trim(&mut self, through: u64, keep_bytes: u64) {
        while self.total_bytes() - self.base.total_bytes > keep_bytes
            && let Some(first) = self.stretches.pop_front_if(|first| first.last_index <= through)
        {
            self.base = first;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_knows_the_term_of_every_entry_that_it_keeps() {
        let (mut rng, mut tail, mut entries) =
            (fastrand::Rng::with_seed(1), Tail::after(0, 1), vec![(1, 0)]);
        for index in 1..2000 {
            let (term, bytes) =
                (entries[index - 1].0 + u64::from(rng.u8(..20) == 0), rng.u64(..9000));
            entries.push((term, bytes));
            tail.push(index as u64, term, bytes as usize);
            let needed_after = (index as u64).saturating_sub(rng.u64(200..400)).max(tail.base());
            tail.trim(needed_after, 0);
            assert!(tail.base() <= needed_after);
            let asked = rng.usize(..=index);
            assert_eq!(
                tail.term(asked as u64),
                (asked as u64 >= tail.base()).then_some(entries[asked].0)
            );
            let after: u64 = entries[needed_after as usize + 1..].iter().map(|it| it.1).sum();
            assert!((after..=after + STRETCH_BYTES).contains(&tail.bytes_after(needed_after)));
        }
    }
}
