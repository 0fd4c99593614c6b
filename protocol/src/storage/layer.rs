//! Rows that were written and are kept in memory.

use std::ops::Bound;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use bytes::Bytes;
use indexmap::IndexMap;
use itertools::{EitherOrBoth, Itertools};

use super::sorting::Sorting;
use super::table::Rows;
use crate::base::memory::{Charge, Memory, Use};
use crate::base::range::Order;
use crate::format::{KeyRange, RowKey};

/// Rows to write, and with `None` rows to remove.
type Changes = IndexMap<RowKey, Option<Bytes>, foldhash::fast::RandomState>;
/// What a buffered row costs beyond its bytes.
pub(super) const ROW_OVERHEAD: usize = 128;

/// It does not change once a view or the disk shares it.
#[derive(Debug, Default)]
pub struct Layer {
    /// A search through a tree would cost a write more than all else that it does here.
    changes: Changes,
    sorting: Mutex<Sorting>,
    bytes: usize,
    /// Set when its table has let go of it.
    kept_for_views: OnceLock<Charge>,
}

impl Layer {
    pub(super) fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        self.changes.get(key)
    }

    /// In the order of their keys.
    pub fn changes(&self) -> impl Iterator<Item = (&RowKey, &Option<Bytes>)> {
        self.within((Bound::Unbounded, Bound::Unbounded))
    }

    fn within<'a>(
        &'a self,
        range: KeyRange<'_>,
    ) -> impl DoubleEndedIterator<Item = (&'a RowKey, &'a Option<Bytes>)> + use<'a> {
        let at = |place: u32| self.changes.get_index(place as usize);
        let key_at = |place| at(place).map_or(&[][..], |(key, _)| key);
        let mut sorting = self.sorting.lock().unwrap_or_else(PoisonError::into_inner);
        let stretches = sorting.within(range, self.changes.len(), key_at);
        stretches
            .into_iter()
            .flat_map(|(places, part)| part.map(move |it| places[it]))
            .filter_map(at)
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Gives the change that this one replaces.
    pub fn insert(&mut self, key: RowKey, value: Option<Bytes>) -> Option<Option<Bytes>> {
        let key_cost = key.len() + ROW_OVERHEAD;
        let cost = |value: &Option<Bytes>| key_cost + value.as_ref().map_or(0, Bytes::len);
        self.bytes += cost(&value);
        let replaced = self.changes.insert(key, value);
        self.bytes -= replaced.as_ref().map_or(0, cost);
        replaced
    }

    /// For when a table needs it no more.
    pub(super) fn release(self: Arc<Self>, memory: &Memory) {
        if Arc::strong_count(&self) > 1 {
            self.kept_for_views.get_or_init(|| memory.charge(Use::Views, self.bytes));
        }
    }

    /// Copies only what views still share.
    pub(super) fn merged(older: Arc<Self>, newer: Arc<Self>, memory: &Memory) -> Self {
        let own = |layer| {
            Arc::try_unwrap(layer).unwrap_or_else(|shared: Arc<Self>| {
                let (changes, bytes) = (shared.changes.clone(), shared.bytes);
                shared.release(memory);
                Self { changes, bytes, ..Self::default() }
            })
        };
        let mut merged = own(older);
        own(newer).changes.into_iter().for_each(|(key, value)| drop(merged.insert(key, value)));
        merged
    }

    /// The rows of `below` with these changes made.
    pub(super) fn over<'a>(
        &'a self,
        below: Rows<'a>,
        range: KeyRange<'_>,
        order: Order,
    ) -> Rows<'a> {
        if self.changes.is_empty() {
            return below;
        }
        let within = self.within(range);
        let above = match order {
            Order::Ascending => itertools::Either::Left(within),
            Order::Descending => itertools::Either::Right(within.rev()),
        };
        let merged = above.merge_join_by(below, move |(changed, _), row| match (row, order) {
            (Ok((key, _)), Order::Ascending) => changed[..].cmp(key),
            (Ok((key, _)), Order::Descending) => key[..].cmp(changed),
            // A fault comes out first, because the row that it hides might have.
            (Err(_), _) => std::cmp::Ordering::Greater,
        });
        Box::new(merged.filter_map(|pair| match pair {
            EitherOrBoth::Left((key, value)) | EitherOrBoth::Both((key, value), _) => {
                value.clone().map(|value| Ok((Bytes::copy_from_slice(key), value)))
            }
            EitherOrBoth::Right(row) => Some(row),
        }))
    }
}
