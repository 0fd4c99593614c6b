//! Reads a page of a range out of a table.

use std::ops::Bound;

use super::Dead;
use crate::Fault;
use crate::base::range::Range;
use crate::format::rows::{self, Record};
use crate::format::{Allowance, Entry, Page, Rest, Tally, ViewId, entry_bytes};
use crate::storage::table::Table;

pub(crate) fn read_page(
    table: &Table,
    dead: Dead,
    range: &Range,
    allowance: Allowance,
) -> Result<Page, Fault> {
    let mut page = Page { entries: Vec::new(), rest: Rest::Nothing };
    if range.is_empty() || dead.is_all {
        return Ok(page);
    }
    let (start, end) = (rows::key_row(&range.start), range.end.as_deref().map(rows::key_row));
    let end = end.as_deref().map_or(rows::ALL_KEYS.1, Bound::Excluded);
    let mut bytes = 0;
    for row in table.scan((Bound::Included(&start), end), range.order())? {
        let (row, record) = row?;
        let record = Record::decode(record)?;
        if dead.includes(&record) {
            continue;
        }
        let Record { value, deadline, .. } = record;
        let entry = Entry { key: rows::key_of(&row), value, expires_at: deadline };
        bytes += entry_bytes(&entry);
        let fits = (page.entries.len() as u64) < allowance.entries && bytes <= allowance.bytes;
        if !(fits || allowance.first_is_due && page.entries.is_empty()) {
            page.rest = Rest::StartsAt(entry.key);
            break;
        }
        page.entries.push(entry);
        if Some(page.entries.len() as u64) == range.limit {
            break;
        }
    }
    Ok(page)
}

impl Tally {
    pub(crate) fn views(&self) -> impl Iterator<Item = ViewId> {
        self.parts.iter().filter_map(|part| part.view)
    }
}
