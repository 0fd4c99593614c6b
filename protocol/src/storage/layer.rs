//! Rows that were written and are kept in memory.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use itertools::{EitherOrBoth, Itertools};

use super::table::Rows;
use crate::base::memory::{Charge, Memory, Use};
use crate::base::range::Order;
use crate::format::{KeyRange, RowKey};

/// Rows to write, and with `None` rows to remove.
pub type Changes = BTreeMap<RowKey, Option<Bytes>>;
/// What a buffered row costs beyond its bytes.
pub(super) const ROW_OVERHEAD: usize = 128;

/// It does not change once a view or the disk shares it.
#[derive(Debug, Default)]
pub struct Layer {
    changes: Changes,
    bytes: usize,
    /// Set when its table has let go of it.
    kept_for_views: OnceLock<Charge>,
}

impl Layer {
    pub fn changes(&self) -> &Changes {
        &self.changes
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
                Self { changes, bytes, kept_for_views: OnceLock::new() }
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
        let within = self.changes.range::<[u8], _>(range);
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
