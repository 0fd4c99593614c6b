//! Goes through a table's keys, or its deadlines, in order.

use std::ops::Bound;

use bytes::{Buf, Bytes};

use crate::Fault;
use crate::base::range::Order;
use crate::base::time::WallMillis;
use crate::format::Row;
use crate::format::rows::{DEADLINES_END, SWEEP_DUE, deadline_row, key_of, key_row};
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
    Ok(table.scan_queue(&deadline_row(SWEEP_DUE + 1, &[]), DEADLINES_END)?.map(deadline_and_key))
}

pub(super) fn first_deadline_after(
    table: &Table,
    at: WallMillis,
) -> Result<Option<WallMillis>, Fault> {
    let start = deadline_row(at.saturating_add(1), &[]);
    let mut later =
        table.scan((Bound::Included(&start), Bound::Excluded(DEADLINES_END)), Order::Ascending)?;
    Ok(later.next().map(deadline_and_key).transpose()?.map(|(deadline, _)| deadline))
}

fn deadline_and_key(row: Result<Row, Fault>) -> Result<(WallMillis, Bytes), Fault> {
    let mut rest = row?.0.slice(1..);
    let deadline = rest.try_get_u64().map_err(|_| Fault("a deadline is cut short".into()))?;
    Ok((deadline, rest))
}
