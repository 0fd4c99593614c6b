//! SCAN cursors. A scan's place is a process and a key, which no move changes but which does not
//! fit in a number, so the port remembers it.

use std::collections::BTreeMap;

use bytes::Bytes;
use ringkv_protocol::ProcessId;
use ringkv_protocol::base::limits::REDIS_CURSOR_BYTES;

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

pub(super) struct Cursors {
    last: u64,
    unused: BTreeMap<u64, Place>,
    /// Kept for clients that ask again, and forgotten first, so a fast scan costs a slow one nothing.
    used: BTreeMap<u64, Place>,
    bytes: usize,
}

impl Cursors {
    pub fn new(random: u64) -> Self {
        let last = LOWEST_START + random % LOWEST_START;
        Self { last, unused: BTreeMap::new(), used: BTreeMap::new(), bytes: 0 }
    }

    pub fn remember(&mut self, place: Place) -> u64 {
        self.bytes += OVERHEAD + place.from.len();
        while self.bytes > REDIS_CURSOR_BYTES
            && let Some((_, old)) = self.used.pop_first().or_else(|| self.unused.pop_first())
        {
            self.bytes -= OVERHEAD + old.from.len();
        }
        self.last += 1;
        self.unused.insert(self.last, place);
        self.last
    }

    pub fn recall(&mut self, cursor: u64) -> Option<Place> {
        if let Some(place) = self.unused.remove(&cursor) {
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
        let mut cursors = Cursors::new(u64::MAX);
        let place = Place { process: 3, from: vec![7; 60_000].into() };
        let (slow, abandoned) = (cursors.remember(place.clone()), cursors.remember(place.clone()));
        for _ in 0..2000 {
            let fast = cursors.remember(place.clone());
            assert!(fast < 1 << 53 && cursors.recall(fast).is_some());
        }
        assert_eq!(cursors.recall(slow).as_ref(), Some(&place));
        assert_eq!(cursors.recall(slow).as_ref(), Some(&place));
        for _ in 0..2000 {
            cursors.remember(place.clone());
        }
        assert_eq!(cursors.recall(abandoned), None);
        assert!(cursors.bytes <= REDIS_CURSOR_BYTES);
    }
}
