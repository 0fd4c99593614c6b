//! A map of changed rows, made for being written to. Each row lies with its key in an arena and
//! is overwritten where it lies, so that a write waits for memory twice, and a tree's a dozen times.

use std::hash::BuildHasher;

use bytes::Bytes;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use smallvec::SmallVec;

use super::arena::{Arena, Place};
use crate::format::RowKey;

/// Enough to keep the memory busy, and few enough to stay in the processor's cache.
pub(crate) const WARMED_ROWS: usize = 32;
const CACHE_LINE_BYTES: usize = 64;
/// A longer value is shared, and not copied.
const INLINE_BYTES: usize = 512;
/// Room for a value to grow a little, as a record does when its version gains a digit.
const SLACK_BYTES: usize = 4;
/// What the index, the sorting and their spare room take for each row, on average.
const ROW_OVERHEAD: usize = 48;
const SPILL_OVERHEAD: usize = 96;

#[derive(Clone, Debug, Default)]
pub struct Changes {
    index: HashTable<Place>,
    hasher: foldhash::fast::RandomState,
    /// For each row its head, its key, and the room for its value.
    rows: Arena,
    /// The values that did not fit their rows' room.
    spilled: Vec<Bytes>,
    spilled_bytes: usize,
}

/// A row's value, or `None` for a row that is removed.
pub type Change<'a> = Option<Value<'a>>;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Inline(&'a [u8]),
    Spilled(&'a Bytes),
}

impl<'a> Value<'a> {
    pub fn as_slice(self) -> &'a [u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Spilled(bytes) => bytes,
        }
    }

    pub fn to_bytes(self) -> Bytes {
        match self {
            Self::Inline(bytes) => Bytes::copy_from_slice(bytes),
            Self::Spilled(bytes) => bytes.clone(),
        }
    }
}

pub(crate) fn length_of(change: Change<'_>) -> Option<usize> {
    change.map(|value| value.as_slice().len())
}

/// Starts to bring the bytes into the processor's cache.
pub(crate) fn touch(bytes: &[u8]) {
    let lines = bytes.iter().step_by(CACHE_LINE_BYTES).chain(bytes.last());
    std::hint::black_box(lines.fold(0, |sum, byte| sum ^ byte));
}

pub fn owned(change: Change<'_>) -> Option<Bytes> {
    change.map(Value::to_bytes)
}

#[derive(Clone, Copy)]
struct Head {
    key_bytes: u32,
    room: u16,
    /// The length of the value in the room, or one of the two marks.
    length: u16,
    /// Its place among the spilled values, plus one, once it has needed one.
    spill: u32,
}

impl Head {
    const BYTES: usize = 12;
    const REMOVED: u16 = u16::MAX;
    const SPILLED: u16 = u16::MAX - 1;

    fn read(row: &[u8]) -> Self {
        let [a, b, c, d, e, f, g, h, i, j, k, l] = row.first_chunk().copied().unwrap_or_default();
        Self {
            key_bytes: u32::from_le_bytes([a, b, c, d]),
            room: u16::from_le_bytes([e, f]),
            length: u16::from_le_bytes([g, h]),
            spill: u32::from_le_bytes([i, j, k, l]),
        }
    }

    fn write(self, row: &mut [u8]) {
        let head = &mut row[..Self::BYTES];
        head[..4].copy_from_slice(&self.key_bytes.to_le_bytes());
        head[4..6].copy_from_slice(&self.room.to_le_bytes());
        head[6..8].copy_from_slice(&self.length.to_le_bytes());
        head[8..].copy_from_slice(&self.spill.to_le_bytes());
    }

    fn room_at(self) -> usize {
        Self::BYTES + self.key_bytes as usize
    }
}

fn key_at(rows: &Arena, place: Place) -> &[u8] {
    let row = rows.at(place);
    &row[Head::BYTES..Head::read(row).room_at()]
}

fn add_row(rows: &mut Arena, key: &[u8], value_bytes: usize) -> Place {
    let room =
        if (1..=INLINE_BYTES).contains(&value_bytes) { value_bytes + SLACK_BYTES } else { 0 };
    let head =
        Head { key_bytes: key.len() as u32, room: room as u16, length: Head::REMOVED, spill: 0 };
    let place = rows.add(head.room_at() + room);
    let row = rows.at_mut(place);
    head.write(row);
    row[Head::BYTES..head.room_at()].copy_from_slice(key);
    place
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.rows.bytes()
            + ROW_OVERHEAD * self.index.len()
            + SPILL_OVERHEAD * self.spilled.len()
            + self.spilled_bytes
    }

    pub(super) fn key_at(&self, place: Place) -> &[u8] {
        key_at(&self.rows, place)
    }

    pub(super) fn change_at(&self, place: Place) -> Change<'_> {
        let row = self.rows.at(place);
        let head = Head::read(row);
        match head.length {
            Head::REMOVED => None,
            Head::SPILLED => Some(Value::Spilled(&self.spilled[head.spill as usize - 1])),
            length => Some(Value::Inline(&row[head.room_at()..][..length.into()])),
        }
    }

    /// No later row begins before it.
    pub(super) fn end(&self) -> Place {
        self.rows.end()
    }

    /// Those of the rows from this one on, in the order in which they came.
    pub(super) fn places_from(&self, first: Place) -> impl Iterator<Item = Place> {
        std::iter::successors(self.rows.after(first, 0), move |&place| {
            let head = Head::read(self.rows.at(place));
            self.rows.after(place, head.room_at() + usize::from(head.room))
        })
    }

    pub fn get(&self, key: &[u8]) -> Option<Change<'_>> {
        let place = self.index.find(self.hasher.hash_one(key), |&it| self.key_at(it) == key)?;
        Some(self.change_at(*place))
    }

    /// Brings the rows into the processor's cache. Their loads overlap, which those of writes cannot.
    pub fn warm(&self, keys: &[RowKey]) {
        let hashes: SmallVec<[_; WARMED_ROWS]> =
            keys.iter().map(|key| self.hasher.hash_one(&key[..])).collect();
        let places = hashes.iter().filter_map(|&hash| self.index.iter_hash(hash).next());
        let places: SmallVec<[_; WARMED_ROWS]> = places.copied().collect();
        let lines = places
            .iter()
            .flat_map(|place| [0, 1, 2].map(|it| self.rows.at(*place).get(it * CACHE_LINE_BYTES)));
        std::hint::black_box(lines.flatten().fold(0, |sum, byte| sum ^ byte));
    }

    /// Gives what `look` makes of the change that this one replaces, if there is one.
    pub fn replace<T>(
        &mut self,
        key: &[u8],
        value: Change<'_>,
        look: impl FnOnce(Change<'_>) -> T,
    ) -> Option<T> {
        let Self { index, hasher, rows, .. } = self;
        let is_key = |&place: &Place| key_at(rows, place) == key;
        let (place, old) = match index
            .entry(hasher.hash_one(key), is_key, |&it| hasher.hash_one(key_at(rows, it)))
        {
            Entry::Occupied(found) => {
                let place = *found.get();
                (place, Some(look(self.change_at(place))))
            }
            Entry::Vacant(free) => {
                (*free.insert(add_row(rows, key, length_of(value).unwrap_or(0))).get(), None)
            }
        };
        self.set(place, value);
        old
    }

    fn set(&mut self, place: Place, value: Change<'_>) {
        let row = self.rows.at_mut(place);
        let mut head = Head::read(row);
        if head.length == Head::SPILLED {
            self.spilled_bytes -= std::mem::take(&mut self.spilled[head.spill as usize - 1]).len();
        }
        head.length = match value {
            None => Head::REMOVED,
            Some(value) if value.as_slice().len() <= head.room.into() => {
                let value = value.as_slice();
                row[head.room_at()..][..value.len()].copy_from_slice(value);
                value.len() as u16
            }
            Some(value) => {
                if head.spill == 0 {
                    self.spilled.push(Bytes::new());
                    head.spill = self.spilled.len() as u32;
                }
                self.spilled_bytes += value.as_slice().len();
                self.spilled[head.spill as usize - 1] = value.to_bytes();
                Head::SPILLED
            }
        };
        head.write(row);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_holds_what_a_plain_map_does_as_values_grow_shrink_and_go() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut changes, mut model) = (Changes::default(), BTreeMap::new());
        for step in 0..5000 {
            let key = vec![rng.u8(..40); rng.choice([0, 1, 2, 3, 4, 3000, 66_000]).unwrap()];
            let most = rng.choice([1, 8, INLINE_BYTES, 2 * INLINE_BYTES]).unwrap();
            let value = (rng.u8(..5) > 0).then(|| Bytes::from(vec![step as u8; rng.usize(..most)]));
            assert_eq!(
                changes.replace(&key, value.as_ref().map(Value::Spilled), owned),
                model.insert(key.clone(), value.clone())
            );
            assert_eq!(changes.get(&key).unwrap().map(Value::to_bytes), value);
        }
        let row =
            |place| (changes.key_at(place).to_vec(), changes.change_at(place).map(Value::to_bytes));
        assert_eq!(
            changes.places_from(Place::default()).map(row).collect::<BTreeMap<_, _>>(),
            model
        );
        assert!(changes.get(b"absent").is_none() && changes.spilled.len() <= model.len());
        assert_eq!(changes.spilled_bytes, changes.spilled.iter().map(Bytes::len).sum::<usize>());
    }
}
