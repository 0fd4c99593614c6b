//! Goes through a table's keys, or its deadlines, in order.

use std::ops::Bound;

use bytes::{Buf, Bytes};

use crate::Fault;
use crate::base::range::Order;
use crate::base::time::WallMillis;
use crate::format::Row;
use crate::format::rows::{ALL_DEADLINES, key_of, key_row};
use crate::storage::table::Table;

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
