//! The rows of collections, as the table has them and as a draft would leave them.

use std::ops::Bound;

use bytes::Bytes;
use itertools::Either;

use super::Access;
use crate::Fault;
use crate::base::range::Order;
use crate::format::rows::{ELEMENT_PREFIX_BYTES, Record, dropped_row, element_row};
use crate::format::{COLLECTION_RULES, Refusal, RowKey};
use crate::keyspace::operation::Step;
use crate::storage::changes::{Value, owned};
use crate::storage::layer::overlay;
use crate::storage::table::Rows;

impl Access<'_> {
    pub fn is_drafting(&self) -> bool {
        self.draft.is_some()
    }

    /// The first version's rules keep none, but a missing key reads as an empty one under them too.
    pub fn may_open_collections(&self) -> bool {
        self.rules().has_collections || !self.writing
    }

    pub fn is_rehearsing(&self) -> bool {
        self.draft.as_ref().is_some_and(|draft| draft.is_rehearsal)
    }

    pub fn element(&self, generation: u64, own: &[u8]) -> Step<Option<Bytes>> {
        let row = element_row(generation, own);
        if let Some(drafted) = self.draft.as_ref().and_then(|draft| draft.rows.get(&row[..])) {
            return Ok(drafted.0.clone());
        }
        if self.shuns_disk {
            return Ok(Some(self.table.get_from_memory(&row).ok_or(Refusal::Elsewhere)?));
        }
        Ok(if self.writing { self.table.get(&row) } else { self.table.look_and_keep(&row, owned) }?)
    }

    /// Those from `start` to just before `end`, under the keys that their collection has for them.
    pub fn elements(
        &self,
        generation: u64,
        start: &[u8],
        end: &[u8],
        order: Order,
    ) -> Step<Rows<'_>> {
        if self.shuns_disk {
            return Err(Refusal::Elsewhere.into());
        } else if start >= end {
            return Ok(Box::new(std::iter::empty()));
        }
        let (start, end) = (element_row(generation, start), element_row(generation, end));
        let range = (Bound::Included(&start[..]), Bound::Excluded(&end[..]));
        let mut rows = self.table.scan(range, order)?;
        if let Some(draft) = &self.draft {
            let drafted = draft.rows.range::<[u8], _>(range);
            let drafted =
                drafted.map(|(row, (value, _))| (&row[..], value.as_ref().map(Value::Spilled)));
            let above = match order {
                Order::Ascending => Either::Left(drafted),
                Order::Descending => Either::Right(drafted.rev()),
            };
            rows = overlay(above, rows, order);
        }
        let rows = rows.inspect(|_| self.scanned_rows.set(self.scanned_rows() + 1));
        Ok(Box::new(
            rows.map(|row| row.map(|(row, value)| (row.slice(ELEMENT_PREFIX_BYTES..), value))),
        ))
    }

    /// `old` is the length of the row's present value, which spares the table a read.
    pub fn set_element(
        &mut self,
        generation: u64,
        own: &[u8],
        old: Option<usize>,
        new: Option<&[u8]>,
    ) -> Result<(), Fault> {
        let row = element_row(generation, own);
        if self.draft.is_none() {
            self.changed_bytes += COLLECTION_RULES.row_overhead + row.len();
        }
        if self.draft.is_some() || self.undo.is_some() || !self.writing {
            return self.set_drafted_row(row, old, new.map(Bytes::copy_from_slice));
        }
        self.replace_element(&row, old, new);
        Ok(())
    }

    /// In the table, for good.
    pub fn replace_element(&mut self, row: &[u8], old: Option<usize>, new: Option<&[u8]>) {
        self.changed_bytes += new.map_or(0, <[u8]>::len);
        if old.is_some() || new.is_some() {
            self.table.replace_known(row, old, new.map(Value::Inline));
        }
    }

    fn set_drafted_row(
        &mut self,
        row: RowKey,
        old: Option<usize>,
        value: Option<Bytes>,
    ) -> Result<(), Fault> {
        let Some(draft) = &mut self.draft else { return self.set_row(row, value) };
        self.changed_bytes = draft.write_row(row, old, value);
        Ok(())
    }

    /// Gives the first of so many that no collection of this process has had. They are versions, so
    /// a draft only counts them, and its vote sets them aside.
    pub fn new_generations(&mut self, count: u64) -> u64 {
        let (before, taken) = match &mut self.draft {
            Some(draft) => (self.keyspace.version, &mut draft.generations),
            None => (0, &mut self.keyspace.version),
        };
        *taken += count;
        before + *taken - count + 1
    }

    /// Leaves a generation's rows to the sweep.
    pub fn drop_rows(&mut self, generation: u64) -> Result<(), Fault> {
        if generation == 0 {
            Ok(())
        } else {
            self.set_drafted_row(dropped_row(generation), None, Some(Bytes::new()))
        }
    }

    /// Takes back the drop that came with removing its key: it has no rows, or another key has them.
    pub fn keep_rows(&mut self, generation: u64) -> Result<(), Fault> {
        if generation == 0 {
            Ok(())
        } else {
            self.set_drafted_row(dropped_row(generation), None, None)
        }
    }

    pub(super) fn drop_replaced_rows(
        &mut self,
        old: Option<u64>,
        new: Option<&Record<&Bytes>>,
    ) -> Result<(), Fault> {
        old.filter(|_| old != new.and_then(Record::generation))
            .map_or(Ok(()), |it| self.drop_rows(it))
    }
}
