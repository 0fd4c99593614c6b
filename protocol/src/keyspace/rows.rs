//! How keys and deadlines lie in a table. A row's first byte says which it is.

use std::ops::Bound;

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};

use crate::Fault;
use crate::table::{KeyRange, Order, Table};
use crate::time::WallMillis;

const KEY: u8 = 0;
const DEADLINE: u8 = 1;

pub(super) const ALL_KEYS: KeyRange<'_> = (Bound::Included(&[KEY]), Bound::Excluded(&[KEY + 1]));
const ALL_DEADLINES: KeyRange<'_> =
    (Bound::Included(&[DEADLINE]), Bound::Excluded(&[DEADLINE + 1]));

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    pub value: Bytes,
    /// The key is gone from this millisecond on.
    pub deadline: Option<WallMillis>,
    /// The log index of the last write.
    pub version: u64,
}

pub(super) fn key_row(key: &[u8]) -> Bytes {
    [&[KEY], key].concat().into()
}

pub(super) fn key_of(row: &Bytes) -> Bytes {
    row.slice(1..)
}

/// Big-endian, so that these rows sort by deadline.
pub(super) fn deadline_row(deadline: WallMillis, key: &[u8]) -> Bytes {
    [&[DEADLINE][..], &deadline.to_be_bytes(), key].concat().into()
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
