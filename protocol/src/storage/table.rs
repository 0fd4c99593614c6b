//! A replica's data: a write-back buffer over its last checkpoint.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use itertools::{EitherOrBoth, Itertools};

use crate::Fault;
use crate::base::limits::COPY_CHUNK_BYTES;
use crate::base::range::Order;
use crate::format::{KeyRange, Row, RowKey};

pub type Rows<'a> = Box<dyn Iterator<Item = Result<Row, Fault>> + 'a>;
/// Rows to write, and with `None` rows to remove.
pub type Changes = BTreeMap<RowKey, Option<Bytes>>;
/// What a buffered row costs beyond its bytes.
const ROW_OVERHEAD: usize = 112;

/// One replica's rows as of its latest checkpoint. Writes reach it only as disk jobs.
pub trait Store: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault>;
    /// Like `get`, for a row that is likely to be read again.
    fn get_and_keep(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.get(key)
    }
    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault>;
    /// The rows as they are now, whatever is checkpointed later.
    fn freeze(&self) -> Result<Box<dyn Store>, Fault>;
}

pub struct Table {
    store: Box<dyn Store>,
    /// On their way to the disk. The store may or may not show them yet.
    flushing: Arc<Changes>,
    /// Shared with frozen tables, and so copied only if it is written to while one is open.
    dirty: Arc<Changes>,
    dirty_bytes: usize,
    flushing_bytes: usize,
}

impl Table {
    pub fn new(store: Box<dyn Store>) -> Self {
        Self {
            store,
            flushing: Arc::default(),
            dirty: Arc::default(),
            dirty_bytes: 0,
            flushing_bytes: 0,
        }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        match self.dirty.get(key).or_else(|| self.flushing.get(key)) {
            Some(buffered) => Ok(buffered.clone()),
            None => self.store.get(key),
        }
    }

    /// For a row that is read, and not about to be written.
    pub fn get_and_keep(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        match self.dirty.get(key).or_else(|| self.flushing.get(key)) {
            Some(buffered) => Ok(buffered.clone()),
            None => self.store.get_and_keep(key),
        }
    }

    /// Writes a row, or with `None` removes it.
    pub fn set(&mut self, key: RowKey, value: Option<Bytes>) {
        self.buffer(key, value);
    }

    /// Like `get` and then `set`, with one search less.
    pub fn replace(&mut self, key: RowKey, value: Option<Bytes>) -> Result<Option<Bytes>, Fault> {
        match self.buffer(key.clone(), value).or_else(|| self.flushing.get(&key[..]).cloned()) {
            Some(buffered) => Ok(buffered),
            None => self.store.get(&key),
        }
    }

    fn buffer(&mut self, key: RowKey, value: Option<Bytes>) -> Option<Option<Bytes>> {
        let key_cost = key.len() + ROW_OVERHEAD;
        let cost = |value: &Option<Bytes>| key_cost + value.as_ref().map_or(0, Bytes::len);
        self.dirty_bytes += cost(&value);
        let replaced = Arc::make_mut(&mut self.dirty).insert(key, value);
        self.dirty_bytes -= replaced.as_ref().map_or(0, cost);
        replaced
    }

    /// The range's start must not lie after its end.
    pub fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        let stored = self.store.scan(range, order)?;
        let flushed = overlay(&self.flushing, stored, range, order);
        Ok(overlay(&self.dirty, flushed, range, order))
    }

    /// About a chunk's worth of the rows after this key, and whether more may follow.
    pub(crate) fn chunk_after(&self, key: Option<&[u8]>) -> Result<(Vec<Row>, bool), Fault> {
        let range = (key.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let mut rest = self.scan(range, Order::Ascending)?;
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while bytes < COPY_CHUNK_BYTES
            && let Some((key, value)) = rest.next().transpose()?
        {
            bytes += ROW_OVERHEAD + key.len() + value.len();
            rows.push((key, value));
        }
        Ok((rows, bytes >= COPY_CHUNK_BYTES))
    }

    /// The table as it is now, whatever is written later.
    pub fn freeze(&self) -> Result<Self, Fault> {
        let (flushing, dirty) = (self.flushing.clone(), self.dirty.clone());
        Ok(Self { store: self.store.freeze()?, flushing, dirty, ..*self })
    }

    pub(crate) fn dirty_bytes(&self) -> usize {
        self.dirty_bytes
    }

    pub(crate) fn buffered_bytes(&self) -> usize {
        self.dirty_bytes + self.flushing_bytes
    }

    /// Hands out the changes for a checkpoint. The previous one must have finished.
    pub(crate) fn start_flush(&mut self) -> Arc<Changes> {
        self.flushing_bytes = std::mem::take(&mut self.dirty_bytes);
        self.flushing = std::mem::take(&mut self.dirty);
        self.flushing.clone()
    }

    pub(crate) fn finish_flush(&mut self) {
        (self.flushing, self.flushing_bytes) = (Arc::default(), 0);
    }

    /// For when the store has been replaced by a leader's copy.
    pub(crate) fn forget_changes(&mut self) {
        self.start_flush();
        self.finish_flush();
    }
}

fn overlay<'a>(
    changes: &'a Changes,
    below: Rows<'a>,
    range: KeyRange<'_>,
    order: Order,
) -> Rows<'a> {
    let within = changes.range::<[u8], _>(range);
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

/// Rows in memory are a store too, for tests and the simulator.
impl Store for BTreeMap<Bytes, Bytes> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        let rows =
            self.range::<[u8], _>(range).map(|(key, value)| Ok((key.clone(), value.clone())));
        Ok(match order {
            Order::Ascending => Box::new(rows),
            Order::Descending => Box::new(rows.rev()),
        })
    }

    fn freeze(&self) -> Result<Box<dyn Store>, Fault> {
        Ok(Box::new(self.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_layers_read_as_one_map() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut byte = |below: u8| Bytes::from(vec![rng.u8(..below)]);
            let mut model: BTreeMap<_, _> = (0..6).map(|_| (byte(12), byte(255))).collect();
            let mut table = Table::new(Box::new(model.clone()));
            for step in 0..12 {
                let (key, value) = (byte(12), Some(byte(255)).filter(|value| value[0] % 2 == 0));
                let old = table.replace(key[..].into(), value.clone()).unwrap();
                assert_eq!(old.as_ref(), BTreeMap::get(&model, &key));
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
                if step == 5 {
                    table.start_flush();
                }
            }
            let range = (Bound::Excluded(&[1][..]), Bound::Included(&[9][..]));
            for order in [Order::Ascending, Order::Descending] {
                let expected = model.scan(range, order).unwrap().collect_vec();
                assert_eq!(table.scan(range, order).unwrap().collect_vec(), expected);
            }
            for key in 0..12 {
                assert_eq!(table.get(&[key]).unwrap(), model.get(&[key][..]).cloned());
            }
        }
    }
}
