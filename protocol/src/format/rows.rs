//! How keys and deadlines lie in a table. A row's first byte says which it is.

use std::ops::Bound;

use bytes::{Buf, Bytes};
use crc::{CRC_32_ISCSI, Crc};
use serde::Serialize;
use smallvec::SmallVec;

use super::codec::decode;
use super::{REMOVAL_BUCKETS, TransactionId};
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
/// No key has this deadline. Its row keeps the reaper at work while flushed keys remain.
pub(crate) const SWEEP_DUE: WallMillis = 0;

static CRC32: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);

pub(crate) const ALL_KEYS: KeyRange<'_> = (Bound::Included(&[KEY]), Bound::Excluded(&[KEY + 1]));

pub(crate) const DEADLINES_END: &[u8] = &[DEADLINE + 1];

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Record<V = Bytes> {
    pub value: V,
    /// The key is gone from this millisecond on.
    pub deadline: Option<WallMillis>,
    /// The keyspace's version at the last write.
    pub version: u64,
}

impl Record {
    /// What its encoding adds to its value: three numbers of up to ten bytes, and a flag.
    pub const MOST_OVERHEAD: usize = 31;

    pub fn without_value(row: &[u8]) -> Result<Self, Fault> {
        let (_, deadline, version): (&[u8], _, _) = postcard::from_bytes(row)?;
        Ok(Self { value: Bytes::new(), deadline, version })
    }

    /// Cutting the value out of a copy of the whole row would allocate twice.
    pub fn copied_from(row: &[u8]) -> Result<Self, Fault> {
        let (value, deadline, version) = postcard::from_bytes(row)?;
        Ok(Self { value: Bytes::copy_from_slice(value), deadline, version })
    }

    /// Its value stays where it is.
    pub fn decode(mut row: Bytes) -> Result<Self, Fault> {
        let (value, rest) = postcard::take_from_bytes::<&[u8]>(&row)?;
        let (deadline, version) = decode(rest)?;
        let (end, length) = (row.len() - rest.len(), value.len());
        row.advance(end - length);
        row.truncate(length);
        Ok(Self { value: row, deadline, version })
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
