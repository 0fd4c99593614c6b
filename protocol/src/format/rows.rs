//! How keys and deadlines lie in a table. A row's first byte says which it is.

use std::ops::Bound;

use bytes::{Buf, Bytes};
use crc::{CRC_32_ISCSI, Crc};
use serde::{Serialize, Serializer};
use smallvec::SmallVec;

use super::codec::decode;
use super::{Holds, REMOVAL_BUCKETS, TransactionId};
use crate::Fault;
use crate::base::time::WallMillis;

pub type Row = (Bytes, Bytes);
/// Most keys lie inline, and need no allocation.
pub type RowKey = SmallVec<[u8; INLINE_KEY_BYTES]>;
const INLINE_KEY_BYTES: usize = 32;
pub type KeyRange<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);
const KEY: u8 = 0;
const DEADLINE: u8 = 1;
const REMOVAL: u8 = 2;
/// Holds what a process has sealed in a handover.
pub(crate) const PARCEL_ROW: &[u8] = &[3];
const RECEIPT: u8 = 4;
/// Holds the versions of the keys in that parcel.
pub(crate) const PARCEL_VERSIONS_ROW: &[u8] = &[5];
const EFFECTS: u8 = 6;
pub(crate) const ELEMENT: u8 = 7;
pub(crate) const DROPPED: u8 = 8;
/// Holds how far the rows of a parcel's collections have arrived.
pub(crate) const STAGING_ROW: &[u8] = &[9];
/// Holds the bytes of all scripts, whose rows follow it.
pub(crate) const SCRIPTS_ROW: &[u8] = &[10];
pub(crate) const SCRIPTS: KeyRange<'_> = (Bound::Excluded(SCRIPTS_ROW), Bound::Excluded(&[11]));
const HISTORY: u8 = 11;
/// Holds which keyspace notifications Redis clients have switched on.
pub(crate) const NOTIFICATIONS_ROW: &[u8] = &[12];
/// What comes before a collection's own key for a row.
pub(crate) const ELEMENT_PREFIX_BYTES: usize = 9;
/// No key has this deadline. Its row keeps the reaper at work while flushed keys remain.
pub(crate) const SWEEP_DUE: WallMillis = 0;

static CRC32: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);

pub(crate) const ALL_KEYS: KeyRange<'_> = (Bound::Included(&[KEY]), Bound::Excluded(&[KEY + 1]));

pub(crate) const DEADLINES_END: &[u8] = &[DEADLINE + 1];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record<V = Bytes> {
    pub value: V,
    /// The key is gone from this millisecond on.
    pub deadline: Option<WallMillis>,
    /// The keyspace's version at the last write.
    pub version: u64,
    /// For a string it takes no bytes.
    pub holds: Option<Holds>,
}

impl<V: Serialize> Serialize for Record<V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let front = (&self.value, self.deadline, self.version);
        match self.holds {
            None => front.serialize(serializer),
            Some(holds) => (front, holds).serialize(serializer),
        }
    }
}

impl<V> Record<V> {
    pub fn with<W>(&self, value: W) -> Record<W> {
        Record { value, deadline: self.deadline, version: self.version, holds: self.holds }
    }

    /// That of its rows, if it has any apart from itself.
    pub fn generation(&self) -> Option<u64> {
        self.holds.map(|it| it.generation).filter(|&generation| generation > 0)
    }
}

impl Record {
    /// What its encoding adds to its value: four numbers of up to ten bytes, and two of one.
    pub const MOST_OVERHEAD: usize = 42;

    pub fn borrowed(row: &[u8]) -> Result<Record<&[u8]>, Fault> {
        let ((value, deadline, version), rest) = postcard::take_from_bytes(row)?;
        let holds = if rest.is_empty() { None } else { Some(decode(rest)?) };
        Ok(Record { value, deadline, version, holds })
    }

    pub fn without_value(row: &[u8]) -> Result<Self, Fault> {
        Ok(Self::borrowed(row)?.with(Bytes::new()))
    }

    /// Cutting the value out of a copy of the whole row would allocate twice.
    pub fn copied_from(row: &[u8]) -> Result<Self, Fault> {
        let record = Self::borrowed(row)?;
        Ok(record.with(Bytes::copy_from_slice(record.value)))
    }

    /// Its value stays where it is.
    pub fn decode(mut row: Bytes) -> Result<Self, Fault> {
        let record = Self::borrowed(&row)?;
        let (start, length) =
            (record.value.as_ptr().addr() - row.as_ptr().addr(), record.value.len());
        let record = record.with(());
        row.advance(start);
        row.truncate(length);
        Ok(record.with(row))
    }
}

fn row(parts: &[&[u8]]) -> RowKey {
    let mut row = RowKey::with_capacity(parts.iter().map(|part| part.len()).sum());
    parts.iter().for_each(|part| row.extend_from_slice(part));
    row
}

pub(crate) fn key_row(key: &[u8]) -> RowKey {
    let mut inline = [KEY; INLINE_KEY_BYTES];
    let Some(room) = inline.get_mut(1..=key.len()) else { return row(&[&[KEY], key]) };
    room.copy_from_slice(key);
    RowKey::from_buf_and_len(inline, 1 + key.len())
}

pub(crate) fn key_of(row: &Bytes) -> Bytes {
    row.slice(1..)
}

/// Holds the version at which a key was last removed. Keys share these rows, to keep them few.
pub(crate) fn removal_row(key: &[u8]) -> RowKey {
    row(&[&[REMOVAL], &(CRC32.checksum(key) % REMOVAL_BUCKETS).to_be_bytes()])
}

pub(crate) fn receipt_row(session: u64, number: u64) -> RowKey {
    row(&[&[RECEIPT], &session.to_be_bytes(), &number.to_be_bytes()])
}

/// Holds some of the effects of a prepared transaction.
pub(crate) fn effects_row(id: TransactionId, place: u32) -> RowKey {
    row(&[&[EFFECTS], &id.session.to_be_bytes(), &id.number.to_be_bytes(), &place.to_be_bytes()])
}

/// Big-endian, so that these rows sort by deadline.
pub(crate) fn deadline_row(deadline: WallMillis, key: &[u8]) -> RowKey {
    row(&[&[DEADLINE], &deadline.to_be_bytes(), key])
}

/// A row of a collection. `own` is the key that the collection has for it.
pub(crate) fn element_row(generation: u64, own: &[u8]) -> RowKey {
    row(&[&[ELEMENT], &generation.to_be_bytes(), own])
}

/// Says that no key has this generation any more. It holds the row after which sweeping goes on.
pub(crate) fn dropped_row(generation: u64) -> RowKey {
    row(&[&[DROPPED], &generation.to_be_bytes()])
}

/// That of an element's row, or of a dropped one.
pub(crate) fn generation_of(row: &[u8]) -> u64 {
    row.get(1..).and_then(<[u8]>::first_chunk).map_or(0, |it| u64::from_be_bytes(*it))
}

pub(crate) fn script_row(hash: &[u8]) -> RowKey {
    row(&[SCRIPTS_ROW, &[0], hash])
}

/// Holds the updates that end at this offset.
pub(crate) fn history_row(end: u64) -> RowKey {
    row(&[&[HISTORY], &end.to_be_bytes()])
}
