//! A replica's data: a write-back buffer over its last checkpoint.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;

use super::changes::{Change, Value, WARMED_ROWS, length_of, owned};
use super::layer::Layer;
use super::layered::Layered;
use crate::Fault;
use crate::base::limits::COPY_CHUNK_BYTES;
use crate::base::memory::{Charge, Memory, Use};
use crate::base::range::Order;
use crate::format::{KeyRange, LARGE_VALUE_BYTES, Row, RowKey, TableSize};

/// What a row of a chunk takes beyond its bytes.
const ROW_OVERHEAD: usize = 128;

pub type Rows<'a> = Box<dyn Iterator<Item = Result<Row, Fault>> + 'a>;

/// One replica's rows as of its latest checkpoint. Writes reach it only as disk jobs.
pub trait Store: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault>;
    /// Like `get`, for a row that is likely to be read again.
    fn get_and_keep(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.get(key)
    }
    /// The row, if finding it needs no disk.
    fn get_cached(&self, _key: &[u8]) -> Option<Bytes> {
        None
    }
    /// That of a row's value, or 0. It does not read a large one.
    fn length(&self, key: &[u8]) -> Result<usize, Fault> {
        Ok(self.get(key)?.map_or(0, |value| value.len()))
    }
    /// Says that these rows are about to be read, so that a slow disk can find them side by side.
    fn prefetch(&self, _keys: &mut dyn Iterator<Item = RowKey>) {}
    /// Like `prefetch`, for rows that will be read a little later. It does not wait for them.
    fn read_ahead(&self, _keys: &mut dyn Iterator<Item = RowKey>) {}
    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault>;
    /// The rows as they are now, whatever is checkpointed later.
    fn freeze(&self) -> Result<Box<dyn Store>, Fault>;
    fn size(&self) -> TableSize;
}

impl TableSize {
    /// For a row whose value had the length `old`, and now has `new`.
    pub fn count_change(&mut self, key_bytes: usize, old: Option<usize>, new: Option<usize>) {
        let of = |length: Option<usize>| {
            length
                .map_or([0; 3], |it| [(key_bytes + it) as u64, 1, (it >= LARGE_VALUE_BYTES).into()])
        };
        let totals = [&mut self.bytes, &mut self.rows, &mut self.large_rows];
        for (total, old, new) in itertools::izip!(totals, of(old), of(new)) {
            *total = (*total + new).saturating_sub(old);
        }
    }
}

pub struct Table {
    store: Box<dyn Store>,
    /// On their way to the disk. The store may or may not show them yet.
    flushing: Option<Arc<Layer>>,
    /// The oldest first. A write goes to a new layer if a view shares the last.
    dirty: Vec<Arc<Layer>>,
    size: TableSize,
    /// For each queue: no row lies from the first key to just before the second.
    eaten: RefCell<Vec<(RowKey, RowKey)>>,
    /// What the store last gave to [`Self::get`], since a row is often read and then written.
    last_read: RefCell<Option<(RowKey, Option<Bytes>)>>,
    /// The rows that somebody waits for, and those of them that have been written since.
    watched: BTreeSet<Bytes>,
    touched: BTreeSet<Bytes>,
    memory: Memory,
    charge: Charge,
}

impl Table {
    /// For a table that belongs to no running node.
    pub fn new(store: Box<dyn Store>) -> Self {
        Self::charged_to(store, &Memory::default())
    }

    pub(crate) fn charged_to(store: Box<dyn Store>, memory: &Memory) -> Self {
        Self {
            size: store.size(),
            store,
            flushing: None,
            dirty: Vec::new(),
            eaten: RefCell::default(),
            last_read: RefCell::default(),
            watched: BTreeSet::new(),
            touched: BTreeSet::new(),
            memory: memory.clone(),
            charge: memory.charge(Use::Buffers, 0),
        }
    }

    pub fn size(&self) -> TableSize {
        self.size
    }

    /// The oldest first.
    fn layers(&self) -> impl DoubleEndedIterator<Item = &Arc<Layer>> {
        self.flushing.iter().chain(&self.dirty)
    }

    fn buffered(&self, key: &[u8]) -> Option<Change<'_>> {
        self.layers().rev().find_map(|layer| layer.get(key))
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.look(key, owned)
    }

    /// Like [`Self::get`], but only lends the row.
    pub(crate) fn look<T>(
        &self,
        key: &[u8],
        look: impl FnOnce(Change<'_>) -> T,
    ) -> Result<T, Fault> {
        if let Some(buffered) = self.buffered(key) {
            return Ok(look(buffered));
        }
        let stored = self.store.get(key)?;
        let is_small = stored.as_ref().is_none_or(|value| value.len() < LARGE_VALUE_BYTES);
        self.last_read.replace(is_small.then(|| (key.into(), stored.clone())));
        Ok(look(stored.as_ref().map(Value::Spilled)))
    }

    /// For a row that is read, and not about to be written.
    pub(crate) fn look_and_keep<T>(
        &self,
        key: &[u8],
        look: impl FnOnce(Change<'_>) -> T,
    ) -> Result<T, Fault> {
        Ok(match self.buffered(key) {
            Some(buffered) => look(buffered),
            None => look(self.store.get_and_keep(key)?.as_ref().map(Value::Spilled)),
        })
    }

    /// The row, if it exists and finding it needs no disk.
    pub(crate) fn get_from_memory(&self, key: &[u8]) -> Option<Bytes> {
        self.buffered(key).map_or_else(|| self.store.get_cached(key), owned)
    }

    pub(crate) fn length(&self, key: &[u8]) -> Result<usize, Fault> {
        let of = |value: Change<'_>| Ok(length_of(value).unwrap_or(0));
        self.buffered(key).map_or_else(|| self.store.length(key), of)
    }

    pub(crate) fn prefetch(&self, mut keys: impl Iterator<Item = RowKey>) {
        // Filled and emptied in place, since moving it copies all its room.
        let mut first = SmallVec::<[_; WARMED_ROWS]>::new();
        first.extend(keys.by_ref().take(WARMED_ROWS));
        if let Some(newest) = self.dirty.last().filter(|_| first.len() > 1) {
            newest.warm(&first);
        }
        self.store
            .prefetch(&mut first.drain(..).chain(keys).filter(|key| self.buffered(key).is_none()));
    }

    pub(crate) fn read_ahead(&self, keys: impl Iterator<Item = RowKey>) {
        self.store.read_ahead(&mut keys.filter(|key| self.buffered(key).is_none()));
    }

    /// Writes a row, or with `None` removes it, and gives what it held.
    pub fn replace(&mut self, key: RowKey, value: Option<Bytes>) -> Result<Option<Bytes>, Fault> {
        self.replace_and_look(&key, value.as_ref().map(Value::Spilled), owned)
    }

    /// Like [`Self::replace`], but only lends the old value, so that neither need be allocated.
    pub(crate) fn replace_and_look<T>(
        &mut self,
        key: &[u8],
        value: Change<'_>,
        look: impl Fn(Change<'_>) -> T,
    ) -> Result<T, Fault> {
        if !self.watched.is_empty() {
            self.touched.extend(self.watched.get(key).cloned());
        }
        let see = |old: Change<'_>| (length_of(old), look(old));
        let (old, seen) = match self.buffer(key, value, see) {
            Some(seen) => seen,
            None => match self.layers().rev().skip(1).find_map(|it| it.get(key)) {
                Some(buffered) => see(buffered),
                None => see(self.stored(key)?.as_ref().map(Value::Spilled)),
            },
        };
        self.size.count_change(key.len(), old, length_of(value));
        Ok(seen)
    }

    fn stored(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        let last_read = self.last_read.take().filter(|(read, _)| **read == *key);
        last_read.map_or_else(|| self.store.get(key), |(_, stored)| Ok(stored))
    }

    /// Adds an empty row that is not there, or removes one that is, without reading anything.
    pub(crate) fn mark(&mut self, key: RowKey, present: bool) {
        self.size.count_change(key.len(), (!present).then_some(0), present.then_some(0));
        self.buffer(&key, present.then_some(Value::Inline(&[])), |_| ());
    }

    /// Removes a row whose value has this length, without reading it.
    pub(crate) fn remove_known(&mut self, key: RowKey, length: usize) {
        self.size.count_change(key.len(), Some(length), None);
        self.buffer(&key, None, |_| ());
    }

    /// Adds a row that is not there, without reading anything.
    pub(crate) fn add_new(&mut self, key: &[u8], value: Bytes) {
        self.replace_known(key, None, Some(Value::Spilled(&value)));
    }

    /// Writes a row whose value had the length `old`, without reading it.
    pub(crate) fn replace_known(&mut self, key: &[u8], old: Option<usize>, value: Change<'_>) {
        self.size.count_change(key.len(), old, length_of(value));
        self.buffer(key, value, |_| ());
    }

    pub(crate) fn watch(&mut self, key: &[u8], is_watched: bool) {
        match is_watched {
            true => self.watched.insert(Bytes::copy_from_slice(key)),
            false => self.watched.remove(key),
        };
    }

    pub(crate) fn has_touched(&self) -> bool {
        !self.touched.is_empty()
    }

    pub(crate) fn take_touched(&mut self) -> BTreeSet<Bytes> {
        take(&mut self.touched)
    }

    /// `look` gets what the newest layer had for the key, if anything.
    fn buffer<T>(
        &mut self,
        key: &[u8],
        value: Change<'_>,
        look: impl FnOnce(Change<'_>) -> T,
    ) -> Option<T> {
        for (from, to) in self.eaten.get_mut() {
            if value.is_some() && from.first() <= key.first() && **from <= *key && *key < **to {
                *to = key.into();
            }
        }
        let seen = match self.dirty.last_mut().and_then(Arc::get_mut) {
            Some(newest) => newest.replace(key, value, look),
            None => {
                // Each layer is kept under half the one below it, so that a read searches few.
                while let [.., older, newer] = &self.dirty[..]
                    && older.bytes() <= 2 * newer.bytes()
                {
                    self.merge_newest();
                }
                let mut layer = Layer::default();
                layer.replace(key, value, look);
                self.dirty.push(Arc::new(layer));
                None
            }
        };
        self.charge.set(self.layers().map(|layer| layer.bytes()).sum());
        seen
    }

    fn merge_newest(&mut self) {
        if let (Some(newer), Some(older)) = (self.dirty.pop(), self.dirty.pop()) {
            self.dirty.push(Arc::new(Layer::merged(older, newer, &self.memory)));
        }
    }

    /// The range's start must not lie after its end.
    pub fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        let stored = self.store.scan(range, order)?;
        Ok(self.layers().fold(stored, |below, layer| layer.over(below, range, order)))
    }

    /// An ascending scan of a range whose rows are removed from the front. A removed row lingers
    /// on disk, so this remembers where the last scan found its first. There must be few such ranges.
    pub(crate) fn scan_queue(&self, start: &[u8], end: &[u8]) -> Result<Rows<'_>, Fault> {
        let queues = &mut *self.eaten.borrow_mut();
        let place = queues.iter().position(|(from, _)| **from == *start).unwrap_or_else(|| {
            queues.push((start.into(), start.into()));
            queues.len() - 1
        });
        let to = &mut queues[place].1;
        if **to >= *end {
            return Ok(Box::new(std::iter::empty()));
        }
        let mut rows = self.scan((Bound::Included(to), Bound::Excluded(end)), Order::Ascending)?;
        let first = rows.next().transpose()?;
        *to = first.as_ref().map_or(end, |(key, _)| key).into();
        Ok(Box::new(first.map(Ok).into_iter().chain(rows)))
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
        let mut frozen = Self::charged_to(self.store.freeze()?, &self.memory);
        (frozen.flushing, frozen.dirty, frozen.size) =
            (self.flushing.clone(), self.dirty.clone(), self.size);
        Ok(frozen)
    }

    /// For a frozen table, whose rows another is to have among its own.
    pub(crate) fn into_store(mut self) -> Arc<dyn Store> {
        let below = std::mem::replace(&mut self.store, Box::new(BTreeMap::new()));
        let layers = self.layers().cloned().collect();
        Arc::new(Layered { below: below.into(), layers, size: self.size })
    }

    pub(crate) fn dirty_bytes(&self) -> usize {
        self.dirty.iter().map(|layer| layer.bytes()).sum()
    }

    pub(crate) fn buffered_bytes(&self) -> usize {
        self.charge.bytes()
    }

    /// Hands out the changes for a checkpoint. The previous one must have finished.
    /// With `keeps_rows` they also stay in the buffer, and so are part of the next one too.
    pub(crate) fn start_flush(&mut self, keeps_rows: bool) -> Arc<Layer> {
        while self.dirty.len() > 1 {
            self.merge_newest();
        }
        let changes = match self.dirty.last().filter(|_| keeps_rows) {
            Some(kept) => Arc::new(kept.copy()),
            None => self.dirty.pop().unwrap_or_default(),
        };
        self.flushing = Some(changes.clone());
        self.charge.set(self.layers().map(|layer| layer.bytes()).sum());
        changes
    }

    pub(crate) fn finish_flush(&mut self) {
        self.last_read.take();
        self.flushing.take().into_iter().for_each(|layer| layer.release(&self.memory));
        self.charge.set(self.dirty_bytes());
    }

    /// For when the store has been replaced by a leader's copy.
    pub(crate) fn forget_changes(&mut self) {
        take(&mut self.dirty).into_iter().for_each(|layer| layer.release(&self.memory));
        self.finish_flush();
        (self.size, self.eaten) = (self.store.size(), RefCell::default());
    }
}

/// What views share of a replica that has ended is theirs from then on.
impl Drop for Table {
    fn drop(&mut self) {
        if self.charge.bytes() > 0 {
            self.forget_changes();
        }
    }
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

    fn size(&self) -> TableSize {
        let mut size = TableSize::default();
        self.iter().for_each(|(key, value)| size.count_change(key.len(), None, Some(value.len())));
        size
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    #[test]
    fn the_layers_read_as_one_map_and_each_view_as_its_own() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut byte = |below: u8| Bytes::from(vec![rng.u8(..below)]);
            let mut model: BTreeMap<_, _> = (0..6).map(|_| (byte(12), byte(255))).collect();
            let (mut table, mut views) = (Table::new(Box::new(model.clone())), Vec::new());
            for step in 0..24 {
                let (key, value) = (byte(12), Some(byte(255)).filter(|value| value[0] % 2 == 0));
                let old = table.replace(key[..].into(), value.clone()).unwrap();
                assert_eq!(old.as_ref(), BTreeMap::get(&model, &key));
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
                if step == 9 {
                    table.start_flush(seed % 2 == 0);
                }
                if byte(2)[0] == 0 {
                    views.push((table.freeze().unwrap(), model.clone()));
                }
                let queue = (Bound::Included(&[2][..]), Bound::Excluded(&[7][..]));
                let queued = model.scan(queue, Order::Ascending).unwrap().collect_vec();
                assert_eq!(table.scan_queue(&[2], &[7]).unwrap().collect_vec(), queued);
            }
            for (table, model) in views.into_iter().chain([(table, model)]) {
                let range = (Bound::Excluded(&[1][..]), Bound::Included(&[9][..]));
                for order in [Order::Ascending, Order::Descending] {
                    let expected = model.scan(range, order).unwrap().collect_vec();
                    assert_eq!(table.scan(range, order).unwrap().collect_vec(), expected);
                }
                for key in 0..12 {
                    assert_eq!(table.get(&[key]).unwrap(), model.get(&[key][..]).cloned());
                }
                assert_eq!(table.size(), Store::size(&model));
            }
        }
    }

    #[test]
    fn views_share_the_buffer_and_pay_for_it_once_the_store_has_it() {
        let memory = Memory::default();
        let mut table = Table::charged_to(Box::new(BTreeMap::new()), &memory);
        let write = |table: &mut Table, key: u32| {
            table.replace(key.to_be_bytes()[..].into(), Some(vec![0; 100].into())).unwrap();
        };
        (0..10_000).for_each(|key| write(&mut table, key));
        let (buffered, mut views) = (memory.total(), Vec::new());
        for key in 0..100 {
            views.push(table.freeze().unwrap());
            write(&mut table, key);
        }
        assert!(memory.total() < buffered * 11 / 10 && table.dirty.len() < 10);
        table.start_flush(false);
        table.finish_flush();
        assert_eq!(memory.used(Use::Buffers), 0);
        assert!((buffered..buffered * 11 / 10).contains(&memory.used(Use::Views)));
        drop(views);
        assert_eq!(memory.total(), 0);
    }
}
