//! SCAN cursors. A scan's place is a process and a key, which no move changes but which does not
//! fit in a number, so the port remembers it.

use std::collections::BTreeMap;

use bytes::Bytes;
use ringkv_protocol::ProcessId;
use ringkv_protocol::base::limits::{REDIS_CURSOR_BYTES, REDIS_USED_CURSOR_BYTES};
use ringkv_protocol::base::memory::{Charge, Memory, Use};

/// What a remembered cursor costs beyond its key.
const OVERHEAD: usize = 128;
/// Cursors start at random between this and twice this. So another port's are not mistaken for
/// this one's, and clients that read them as doubles lose no digit.
const LOWEST_START: u64 = 1 << 51;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Place {
    pub process: ProcessId,
    pub from: Bytes,
}

impl Place {
    fn bytes(&self) -> usize {
        OVERHEAD + self.from.len()
    }
}

pub(super) struct Cursors {
    last: u64,
    unused: BTreeMap<u64, Place>,
    /// Kept for clients that ask again, and forgotten first, so a fast scan costs a slow one nothing.
    used: BTreeMap<u64, Place>,
    used_bytes: usize,
    charge: Charge,
}

impl Cursors {
    pub fn new(random: u64, memory: &Memory) -> Self {
        let (last, charge) = (LOWEST_START + random % LOWEST_START, memory.charge(Use::Clients, 0));
        Self { last, unused: BTreeMap::new(), used: BTreeMap::new(), used_bytes: 0, charge }
    }

    pub fn remember(&mut self, place: Place) -> u64 {
        let mut bytes = self.charge.bytes() + place.bytes();
        // Every scan leaves used cursors behind, which would in time take the room of commands.
        while (bytes > REDIS_CURSOR_BYTES || self.used_bytes > REDIS_USED_CURSOR_BYTES)
            && let Some((_, old)) = self.used.pop_first()
        {
            bytes -= old.bytes();
            self.used_bytes -= old.bytes();
        }
        while bytes > REDIS_CURSOR_BYTES
            && let Some((_, old)) = self.unused.pop_first()
        {
            bytes -= old.bytes();
        }
        self.charge.set(bytes);
        self.last += 1;
        self.unused.insert(self.last, place);
        self.last
    }

    pub fn recall(&mut self, cursor: u64) -> Option<Place> {
        if let Some(place) = self.unused.remove(&cursor) {
            self.used_bytes += place.bytes();
            self.used.insert(cursor, place);
        }
        self.used.get(&cursor).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_scan_outlasts_a_fast_one_but_not_endless_abandoned_ones() {
        let memory = Memory::default();
        let mut cursors = Cursors::new(u64::MAX, &memory);
        let place = Place { process: 3, from: vec![7; 60_000].into() };
        let (slow, abandoned) = (cursors.remember(place.clone()), cursors.remember(place.clone()));
        for _ in 0..2000 {
            let fast = cursors.remember(place.clone());
            assert!(fast < 1 << 53 && cursors.recall(fast).is_some());
        }
        assert!(memory.total() <= REDIS_USED_CURSOR_BYTES + 3 * place.bytes());
        assert_eq!(cursors.recall(slow).as_ref(), Some(&place));
        assert_eq!(cursors.recall(slow).as_ref(), Some(&place));
        for _ in 0..2000 {
            cursors.remember(place.clone());
        }
        assert_eq!(cursors.recall(abandoned), None);
        assert!((REDIS_CURSOR_BYTES / 2..=REDIS_CURSOR_BYTES).contains(&memory.total()));
    }
}
