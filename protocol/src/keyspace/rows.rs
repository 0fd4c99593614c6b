//! How keys and deadlines lie in a table. A row's first byte says which it is.

use std::ops::Bound;

use bytes::{Buf, Bytes};
use crc::{CRC_32_ISCSI, Crc};
use serde::Serialize;

use crate::Fault;
use crate::codec::decode;
use crate::limits::REMOVAL_BUCKETS;
use crate::table::{KeyRange, Order, Row, RowKey, Table};
use crate::time::WallMillis;

const KEY: u8 = 0;
const DEADLINE: u8 = 1;
const REMOVAL: u8 = 2;
/// Holds what a process has sealed in a handover.
pub(super) const PARCEL_ROW: &[u8] = &[3];

/// No key has this deadline. Its row keeps the reaper at work while flushed keys remain.
pub(super) const SWEEP_DUE: WallMillis = 0;

static CRC32: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);

pub(super) const ALL_KEYS: KeyRange<'_> = (Bound::Included(&[KEY]), Bound::Excluded(&[KEY + 1]));
const ALL_DEADLINES: KeyRange<'_> =
    (Bound::Included(&[DEADLINE]), Bound::Excluded(&[DEADLINE + 1]));

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(super) struct Record {
    pub value: Bytes,
    /// The key is gone from this millisecond on.
    pub deadline: Option<WallMillis>,
    /// The keyspace's version at the last write.
    pub version: u64,
}

impl Record {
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

pub(super) fn key_row(key: &[u8]) -> RowKey {
    row(&[&[KEY], key])
}

pub(super) fn key_of(row: &Bytes) -> Bytes {
    row.slice(1..)
}

/// Holds the version at which a key was last removed. Keys share these rows, to keep them few.
pub(super) fn removal_row(key: &[u8]) -> RowKey {
    row(&[&[REMOVAL], &(CRC32.checksum(key) % REMOVAL_BUCKETS).to_be_bytes()])
}

/// The keys that start with `prefix` and are not below `from`, with their encoded records.
pub(super) fn keys<'a>(
    table: &'a Table,
    prefix: &[u8],
    from: &[u8],
    order: Order,
) -> Result<impl Iterator<Item = Result<Row, Fault>> + use<'a>, Fault> {
    let mut end = key_row(prefix).to_vec();
    while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
    if let Some(last) = end.last_mut() {
        *last += 1;
    }
    let start = key_row(from.max(prefix));
    let range = (Bound::Included((&start[..]).min(&end[..])), Bound::Excluded(&end[..]));
    Ok(table.scan(range, order)?.map(|row| row.map(|(row, record)| (key_of(&row), record))))
}

/// Big-endian, so that these rows sort by deadline.
pub(super) fn deadline_row(deadline: WallMillis, key: &[u8]) -> RowKey {
    row(&[&[DEADLINE], &deadline.to_be_bytes(), key])
}

/// The keys that have a deadline, the soonest first.
pub(super) fn deadlines(
    table: &Table,
) -> Result<impl Iterator<Item = Result<(WallMillis, Bytes), Fault>>, Fault> {
    Ok(table.scan(ALL_DEADLINES, Order::Ascending)?.map(|row| {
        let mut rest = row?.0.slice(1..);
        let deadline = rest.try_get_u64().map_err(|_| Fault("a deadline is cut short".into()))?;
        Ok((deadline, rest))
    }))
}
