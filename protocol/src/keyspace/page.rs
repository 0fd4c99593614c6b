//! Reads a page of a range out of a table.

use std::ops::Bound;

use bytes::Bytes;

use super::Dead;
use super::access::Access;
use super::collection::Collection;
use super::operation::Stop;
use crate::Fault;
use crate::base::range::Range;
use crate::format::codec::{decode, encode};
use crate::format::rows::{self, Record};
use crate::format::{
    Allowance, Contents, Entry, Head, Keyspace, Kind, Listed, Page, Rest, Tally, ViewId,
    entry_bytes,
};
use crate::storage::service::Stamp;
use crate::storage::table::Table;

impl Entry {
    /// The type of its value.
    pub fn kind(&self) -> Kind {
        self.collection.as_ref().map_or(Kind::String, |listed| listed.holds.kind)
    }

    /// The number of a collection's elements, or of a string's bytes.
    pub fn length(&self) -> u64 {
        self.collection.as_ref().map_or(self.value.len() as u64, |listed| listed.length)
    }

    /// That of its rows, if it has any apart from its head.
    pub(crate) fn generation(&self) -> Option<u64> {
        Some(self.collection.as_ref()?.holds.generation).filter(|&generation| generation > 0)
    }

    pub(crate) fn goes_on_after(&self) -> Option<&Bytes> {
        self.collection.as_ref()?.goes_on_after.as_ref()
    }
}

/// For a collection in a range with elements: those of this entry, and whether the next has more.
pub fn contents_of(entry: &Entry) -> Option<(Contents, bool)> {
    let contents = entry.collection.as_ref().and_then(|_| decode(&entry.value).ok())?;
    Some((contents, entry.goes_on_after().is_some()))
}

/// A collection comes with an empty value, or if the range asks for that, with elements.
pub(crate) fn read_page(
    table: &Table,
    dead: Dead,
    range: &Range,
    allowance: Allowance,
) -> Result<Page, Fault> {
    let mut frozen = None;
    read(table, dead, range, allowance, |entry, record, bytes| {
        let Some(after) = range.elements_after() else {
            entry.value = Bytes::new();
            return Ok(0);
        };
        let after = if entry.key == range.start { &after[..] } else { &[] };
        let table = match &mut frozen {
            Some(table) => table,
            none => none.insert(table.freeze()?),
        };
        let keyspace = &mut Keyspace::default();
        let access = &mut Access::reading(keyspace, table, Stamp { index: 0, wall: 0 });
        let collection = Collection::open(access, record.kind(), Some(record));
        let (contents, goes_on_after) =
            collection.and_then(|it| it.contents(after, bytes, 1)).map_err(Stop::into_fault)?;
        entry.value = encode(&contents);
        entry.collection.iter_mut().for_each(|it| it.goes_on_after = goes_on_after.clone());
        Ok(0)
    })
}

/// For keys that are to change process. A collection comes with its head, and counts with its rows.
pub(crate) fn read_records(
    table: &Table,
    range: &Range,
    allowance: Allowance,
) -> Result<Page, Fault> {
    read(table, Dead::default(), range, allowance, |_, record, _| {
        Ok(record.generation().map_or(Ok(0), |_| Head::decode(&record.value).map(|it| it.bytes))?
            as usize)
    })
}

/// `shape` finishes the entry of a collection, given the bytes that are left. It says how many more
/// the entry counts for than it has.
fn read(
    table: &Table,
    dead: Dead,
    range: &Range,
    allowance: Allowance,
    mut shape: impl FnMut(&mut Entry, Record, usize) -> Result<usize, Fault>,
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
        let (key, value) = (rows::key_of(&row), record.value.clone());
        let mut entry = Entry { key, value, expires_at: record.deadline, collection: None };
        if let Some(holds) = record.holds {
            let length = Head::decode(&record.value)?.length;
            entry.collection = Some(Box::new(Listed { holds, length, goes_on_after: None }));
            let left = allowance.bytes.saturating_sub(bytes + entry_bytes(&entry));
            bytes += shape(&mut entry, record, left)?;
        }
        bytes += entry_bytes(&entry);
        let fits = (page.entries.len() as u64) < allowance.entries && bytes <= allowance.bytes;
        let is_taken = fits || allowance.first_is_due && page.entries.is_empty();
        if !is_taken || entry.goes_on_after().is_some() {
            page.rest = Rest::StartsAt(entry.key.clone());
        }
        page.entries.extend(is_taken.then_some(entry));
        if page.rest != Rest::Nothing || Some(page.entries.len() as u64) == range.limit {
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
