//! The rows of a parcel's collections, which may be far too many for one message.
//!
//! They stay in the giver's table until it settles. The taker **stages** them, a shipment at a time,
//! under generations of its own that no key has yet, and accepts the parcel only once it has all.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;

use super::Output;
use super::access::Access;
use super::collection::after;
use crate::Fault;
use crate::base::limits::SHIPMENT_BYTES;
use crate::base::range::Order;
use crate::format::codec::{decode, encode};
use crate::format::rows::{ELEMENT, ELEMENT_PREFIX_BYTES, STAGING_ROW, element_row};
use crate::format::{
    COLLECTION_RULES, Entry, KeyRange, Keyspace, Packer, Parcel, Row, Shipment, Staging, TableSize,
};
use crate::storage::table::{Rows, Store, Table};

/// Some of a generation's rows, under their collection's own keys, until `bytes` are used up.
pub(crate) fn rows_after(
    table: &Table,
    generation: u64,
    row: &[u8],
    bytes: &mut usize,
) -> Result<Vec<Row>, Fault> {
    let (start, end) = (element_row(generation, &after(row)), element_row(generation, &[u8::MAX]));
    let mut rest =
        table.scan((Bound::Included(&start), Bound::Excluded(&end)), Order::Ascending)?;
    let mut rows = Vec::new();
    while *bytes > 0
        && let Some((row, value)) = rest.next().transpose()?
    {
        *bytes = bytes.saturating_sub(COLLECTION_RULES.row_overhead + row.len() + value.len());
        rows.push((row.slice(ELEMENT_PREFIX_BYTES..), value));
    }
    Ok(rows)
}

fn place_and_row(key: &[u8]) -> (u64, &[u8]) {
    key.split_first_chunk().map_or((0, &[]), |(place, row)| (u64::from_be_bytes(*place), row))
}

impl Shipment {
    pub(crate) fn weight(&self) -> usize {
        self.rows.0.len() + COLLECTION_RULES.row_overhead * self.rows.pairs().count()
    }
}

impl Parcel {
    fn generations(&self) -> impl Iterator<Item = u64> {
        self.entries.iter().filter_map(Entry::generation)
    }

    /// The rows that follow `after`, out of the giver's table. `None` if it has no rows to ship.
    pub(crate) fn shipment(&self, table: &Table, after: Bytes) -> Result<Option<Shipment>, Fault> {
        let (first, mut row) = place_and_row(&after);
        let (mut rows, mut bytes) = (Packer::default(), SHIPMENT_BYTES);
        for (place, generation) in (0u64..).zip(self.generations()).skip(first as usize) {
            for (own, value) in rows_after(table, generation, std::mem::take(&mut row), &mut bytes)?
            {
                rows.push([&place.to_be_bytes(), &own[..]].concat());
                rows.push(value);
            }
            if bytes == 0 {
                break;
            }
        }
        let (Self { id, from, .. }, collections) = (self, self.generations().count() as u64);
        let (rows, is_last) = (rows.finish(), bytes > 0);
        Ok((collections > 0).then_some(Shipment {
            id: *id,
            from: *from,
            collections,
            after,
            rows,
            is_last,
        }))
    }

    /// Its keys as a table of their own, for questions. The giver's has their collections' rows.
    pub fn to_table(&self, givers: &Table) -> Result<Table, Fault> {
        let keys = Keyspace::default().rows_for(self.entries.iter().cloned(), &[]);
        let elements = self.generations().next().map(|_| givers.freeze()).transpose()?;
        let elements = elements.map(Table::into_store);
        Ok(Table::new(Box::new(Sealed { keys: keys.into_iter().collect(), elements })))
    }
}

#[derive(Clone)]
struct Sealed {
    keys: BTreeMap<Bytes, Bytes>,
    elements: Option<Arc<dyn Store>>,
}

impl Sealed {
    fn holder_of(&self, row: &[u8]) -> &dyn Store {
        match &self.elements {
            Some(elements) if row.first() == Some(&ELEMENT) => &**elements,
            _ => &self.keys,
        }
    }
}

impl Store for Sealed {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.holder_of(key).get(key)
    }

    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        let start = if let Bound::Included(start) = range.0 { start } else { &[] };
        self.holder_of(start).scan(range, order)
    }

    fn freeze(&self) -> Result<Box<dyn Store>, Fault> {
        Ok(Box::new(self.clone()))
    }

    fn size(&self) -> TableSize {
        let elements = self.elements.as_ref().map_or(0, |it| it.size().large_rows);
        let keys = Store::size(&self.keys);
        TableSize { large_rows: keys.large_rows + elements, ..keys }
    }
}

fn staging(access: &Access<'_>) -> Result<Option<Staging>, Fault> {
    Ok(access.table().get(STAGING_ROW)?.map(|bytes| decode(&bytes)).transpose()?)
}

fn drop_staged(access: &mut Access<'_>, it: &Staging) -> Result<(), Fault> {
    (0..it.collections).try_for_each(|place| access.drop_rows(it.first_generation + place))
}

/// A shipment may come twice, late, or from a new leader that does not know how far they had got.
pub(super) fn stage(access: &mut Access<'_>, shipment: &Shipment) -> Result<Output, Fault> {
    let Shipment { id, collections, .. } = *shipment;
    if access.keyspace().tenure().is_none_or(|tenure| id <= tenure.decided.0)
        || !access.rules().has_collections
        || collections > access.rules().parcel_bytes as u64
    {
        // Its offer gets the decision, or a refusal.
        return Ok(Output::Staged(None));
    }
    let mut staging = match staging(access)? {
        Some(staging) if staging.id > id => return Ok(Output::Nothing),
        Some(staging) if staging.id == id => staging,
        earlier => {
            earlier.iter().try_for_each(|it| drop_staged(access, it))?;
            let first_generation = access.new_generations(collections);
            Staging { id, first_generation, collections, after: Some(Bytes::new()) }
        }
    };
    if staging.after.as_ref() == Some(&shipment.after) {
        let mut last = &shipment.after[..];
        for (key, value) in shipment.rows.pairs() {
            let (place, row) = place_and_row(key);
            if key > last && place < staging.collections {
                access.set_element(staging.first_generation + place, row, None, Some(value))?;
                last = key;
            }
        }
        staging.after = (!shipment.is_last).then(|| Bytes::copy_from_slice(last));
    }
    access.set_row(STAGING_ROW.into(), Some(encode(&staging)))?;
    Ok(Output::Staged(staging.after))
}

/// For a parcel that is being decided. Says whether all its rows are here; if it also `fits`, its
/// collections then have the generations under which they are.
pub(super) fn end_staging(
    access: &mut Access<'_>,
    parcel: &mut Parcel,
    fits: bool,
) -> Result<bool, Fault> {
    let needed = parcel.generations().count() as u64;
    let staging = if access.rules().has_collections { staging(access)? } else { None };
    let Some(staging) = staging.filter(|it| it.id <= parcel.id) else {
        let has_strings = parcel.entries.iter().all(|entry| entry.collection.is_none());
        return Ok(needed == 0 && (has_strings || access.rules().has_collections));
    };
    access.set_row(STAGING_ROW.into(), None)?;
    let is_whole =
        staging.id == parcel.id && staging.after.is_none() && staging.collections == needed;
    if !(is_whole && fits) {
        drop_staged(access, &staging)?;
        return Ok(needed == 0);
    }
    let listed = parcel.entries.iter_mut().filter_map(|entry| entry.collection.as_mut());
    for (it, generation) in
        listed.filter(|it| it.holds.generation > 0).zip(staging.first_generation..)
    {
        it.holds.generation = generation;
    }
    Ok(true)
}
