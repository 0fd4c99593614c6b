//! Rows that were written and are kept in memory.

use std::ops::Bound;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use bytes::Bytes;
use itertools::{EitherOrBoth, Itertools};

use super::arena::Place;
use super::changes::{Change, Changes, Value};
use super::sorting::Sorting;
use super::table::Rows;
use crate::base::memory::{Charge, Memory, Use};
use crate::base::range::Order;
use crate::format::{KeyRange, RowKey};

/// It does not change once a view or the disk shares it.
#[derive(Debug, Default)]
pub struct Layer {
    changes: Changes,
    sorting: Mutex<Sorting>,
    is_copy: bool,
    /// Set when its table has let go of it.
    kept_for_views: OnceLock<Charge>,
}

impl Layer {
    pub(super) fn get(&self, key: &[u8]) -> Option<Change<'_>> {
        self.changes.get(key)
    }

    pub(super) fn warm(&self, keys: &[RowKey]) {
        self.changes.warm(keys);
    }

    /// In the order of their keys.
    pub fn changes(&self) -> impl Iterator<Item = (&[u8], Change<'_>)> {
        self.within((Bound::Unbounded, Bound::Unbounded))
    }

    fn within<'a>(
        &'a self,
        range: KeyRange<'_>,
    ) -> impl DoubleEndedIterator<Item = (&'a [u8], Change<'a>)> + use<'a> {
        let mut sorting = self.sorting.lock().unwrap_or_else(PoisonError::into_inner);
        let stretches = sorting.within(range, &self.changes).into_iter();
        (stretches.flat_map(|(places, part)| part.map(move |it| places[it])))
            .map(|place| (self.changes.key_at(place), self.changes.change_at(place)))
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.changes.bytes()
    }

    /// Writes a row, or with `None` removes it.
    pub fn insert(&mut self, key: &[u8], value: Option<Bytes>) {
        self.replace(key, value.as_ref().map(Value::Spilled), |_| ());
    }

    pub(super) fn replace<T>(
        &mut self,
        key: &[u8],
        value: Change<'_>,
        look: impl FnOnce(Change<'_>) -> T,
    ) -> Option<T> {
        self.changes.replace(key, value, look)
    }

    /// For a checkpoint of rows that stay in their table's buffer.
    pub(super) fn copy(&self) -> Self {
        Self { changes: self.changes.clone(), is_copy: true, ..Self::default() }
    }

    /// Whether its table will find these rows in its buffer until a later checkpoint.
    pub fn is_copy(&self) -> bool {
        self.is_copy
    }

    /// For when a table needs it no more.
    pub(super) fn release(self: Arc<Self>, memory: &Memory) {
        if Arc::strong_count(&self) > 1 {
            self.kept_for_views.get_or_init(|| memory.charge(Use::Views, self.bytes()));
        }
    }

    /// Copies only what views still share.
    pub(super) fn merged(older: Arc<Self>, newer: Arc<Self>, memory: &Memory) -> Self {
        let mut merged = Arc::try_unwrap(older).unwrap_or_else(|shared| {
            let changes = shared.changes.clone();
            shared.release(memory);
            Self { changes, ..Self::default() }
        });
        for place in newer.changes.places_from(Place::default()) {
            merged.replace(newer.changes.key_at(place), newer.changes.change_at(place), |_| ());
        }
        newer.release(memory);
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
        overlay(above, below, order)
    }
}

/// The rows of `below` with these changes made. Both come in that order.
pub(crate) fn overlay<'a>(
    above: impl Iterator<Item = (&'a [u8], Change<'a>)> + 'a,
    below: Rows<'a>,
    order: Order,
) -> Rows<'a> {
    let merged = above.merge_join_by(below, move |(changed, _), row| match (row, order) {
        (Ok((key, _)), Order::Ascending) => changed[..].cmp(key),
        (Ok((key, _)), Order::Descending) => key[..].cmp(changed),
        // A fault comes out first, because the row that it hides might have.
        (Err(_), _) => std::cmp::Ordering::Greater,
    });
    Box::new(merged.filter_map(|pair| match pair {
        EitherOrBoth::Left((key, value)) | EitherOrBoth::Both((key, value), _) => {
            value.map(|value| Ok((Bytes::copy_from_slice(key), value.to_bytes())))
        }
        EitherOrBoth::Right(row) => Some(row),
    }))
}
