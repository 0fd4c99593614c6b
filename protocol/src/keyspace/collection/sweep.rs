//! Removes the rows of collections that no key holds any more, a page at a time. Nothing else can
//! reach those rows, so no answer waits for this.

use bytes::Bytes;

use super::after;
use crate::Fault;
use crate::base::range::Order;
use crate::format::rows::{DROPPED, ELEMENT_PREFIX_BYTES, dropped_row, element_row, generation_of};
use crate::format::{COLLECTION_RULES, Keyspace, Row};
use crate::keyspace::access::Access;
use crate::storage::table::Table;

fn first_dropped(table: &Table) -> Result<Option<Row>, Fault> {
    table.scan_queue(&[DROPPED], &[DROPPED + 1])?.next().transpose()
}

impl Keyspace {
    pub fn has_dropped_rows(&self, table: &Table) -> Result<bool, Fault> {
        Ok(self.rules.has_collections && first_dropped(table)?.is_some())
    }
}

pub(in crate::keyspace) fn sweep(access: &mut Access<'_>) -> Result<(), Fault> {
    let (mut rows_left, mut bytes_left) =
        (COLLECTION_RULES.sweep_rows, access.rules().listing_bytes);
    let has_collections = access.rules().has_collections;
    while has_collections
        && rows_left > 0
        && bytes_left > 0
        && let Some((mark, swept)) = first_dropped(access.table())?
    {
        let (generation, mut found) = (generation_of(&mark), Vec::new());
        let (start, end) =
            (element_row(generation, &after(&swept)), element_row(generation, &[u8::MAX]));
        let range = (std::ops::Bound::Included(&start[..]), std::ops::Bound::Excluded(&end[..]));
        let mut rows = access.table().scan(range, Order::Ascending)?;
        while rows_left > 0
            && bytes_left > 0
            && let Some((row, value)) = rows.next().transpose()?
        {
            (rows_left, bytes_left) =
                (rows_left - 1, bytes_left.saturating_sub(row.len() + value.len()));
            found.push((row.slice(ELEMENT_PREFIX_BYTES..), value.len()));
        }
        drop(rows);
        for (row, length) in &found {
            access.set_element(generation, row, Some(*length), None)?;
        }
        let goes_on = found.pop().filter(|_| rows_left == 0 || bytes_left == 0);
        access.set_row(
            dropped_row(generation),
            goes_on.map(|(row, _)| Bytes::copy_from_slice(&row)),
        )?;
        // Each collection costs two scans, however few rows it has.
        rows_left = rows_left.saturating_sub(COLLECTION_RULES.sample_rows);
    }
    Ok(())
}
