//! One replica's rows in the store.

use std::sync::{Arc, mpsc};

use bytes::Bytes;
use parking_lot::Mutex;
use ringkv_protocol::base::limits::{HEARTBEAT_EVERY, PREFETCH_THREADS};
use ringkv_protocol::base::range::Order;
use ringkv_protocol::format::{Generation, KeyRange, RowKey, TableSize};
use ringkv_protocol::storage::table::{Rows, Store};
use ringkv_protocol::{Error, Fault, ReplicaId};
use tokio::sync::watch;

use super::read_ahead::ReadAhead;
use super::read_times::ReadTimes;
use super::row_cache::{RowCache, is_small};
use super::store::{Runs, Tree};
use super::{Cause, unusable};
use crate::pool::Pool;

/// About how many small rows a block holds.
const ROWS_PER_BLOCK: u32 = 32;
/// Fewer are not worth a thread of their own.
const ROWS_PER_PREFETCHER: usize = 4;
const MAX_PREFETCHED_ROWS: usize = 16_384;

/// What all of a node's replicas read through.
pub(super) struct Reading {
    pub tree: Arc<Tree>,
    pub cache: RowCache,
    pub times: Arc<ReadTimes>,
    ahead: ReadAhead,
    prefetchers: Pool,
    failure: watch::Sender<Option<Error>>,
}

#[derive(Clone)]
pub(super) struct LiveRows {
    pub reading: Arc<Reading>,
    pub replica: ReplicaId,
}

#[derive(Clone)]
struct FrozenRows {
    reading: Arc<Reading>,
    /// `None` before the replica's first checkpoint.
    table: Option<(Generation, TableSize)>,
    runs: Runs,
}

impl Reading {
    pub fn new(
        tree: Tree,
        cache: RowCache,
        times: Arc<ReadTimes>,
        failure: watch::Sender<Option<Error>>,
    ) -> Self {
        Self {
            tree: Arc::new(tree),
            cache,
            times,
            ahead: ReadAhead::default(),
            prefetchers: Pool::new(PREFETCH_THREADS),
            failure,
        }
    }

    /// An error stops the node, since a replica that is restarted would only meet it again.
    fn read<T>(&self, blocks: u32, read: impl FnOnce() -> Result<T, Cause>) -> Result<T, Fault> {
        let (result, took) = self.times.time(blocks, read);
        if blocks == 1 {
            self.ahead.note_read(took);
        }
        result.map_err(|cause| {
            let error = unusable(self.tree.path(), cause);
            self.failure.send_replace(Some(error.clone()));
            Fault(error.to_string())
        })
    }

    fn scan(
        &self,
        runs: &Runs,
        table: Option<&(Generation, TableSize)>,
        range: KeyRange<'_>,
        order: Order,
    ) -> Result<Rows<'_>, Fault> {
        let Some(&(generation, _)) = table else { return Ok(Box::new(std::iter::empty())) };
        let mut rows = self.read(runs.len() as u32, || Ok(runs.scan(generation, range, order)))?;
        let next = move |count| {
            self.read(u32::from(count % ROWS_PER_BLOCK == 0), || rows.next().transpose())
                .transpose()
        };
        Ok(Box::new((0..=u32::MAX).cycle().map_while(next)))
    }
}

impl LiveRows {
    fn get_and_keep_if(
        &self,
        key: &[u8],
        keeps: impl FnOnce(&Bytes) -> bool,
    ) -> Result<Option<Bytes>, Fault> {
        self.with(key, |runs, generation, cached| {
            if cached.is_some() {
                return Ok(cached);
            }
            let value = self.reading.read(1, || runs.get(generation, key))?;
            if let Some(value) = value.as_ref().filter(|value| keeps(value)) {
                self.reading.cache.keep(generation, key, value);
            }
            Ok(value)
        })
    }

    /// `read` gets the row if it is cached.
    fn with<T: Default>(
        &self,
        key: &[u8],
        read: impl FnOnce(&Runs, Generation, Option<Bytes>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let contents = self.reading.tree.current();
        let Some(&(generation, _)) = contents.tables.installed.get(&self.replica) else {
            return Ok(T::default());
        };
        read(&contents.runs, generation, self.reading.cache.get(generation, key))
    }
}

impl Store for LiveRows {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.get_and_keep_if(key, |value| is_small(key, value))
    }

    fn get_and_keep(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.get_and_keep_if(key, |_| true)
    }

    fn get_cached(&self, key: &[u8]) -> Option<Bytes> {
        self.with(key, |_, _, cached| Ok(cached)).ok().flatten()
    }

    fn length(&self, key: &[u8]) -> Result<usize, Fault> {
        self.with(key, |runs, generation, cached| match cached {
            Some(value) => Ok(value.len()),
            None => self.reading.read(1, || runs.length(generation, key)),
        })
    }

    /// It brings their blocks into the cache.
    fn prefetch(&self, keys: &mut dyn Iterator<Item = RowKey>) {
        if !self.reading.times.is_slow() {
            return;
        }
        let keys = Arc::new(Mutex::new(keys.take(MAX_PREFETCHED_ROWS).collect::<Vec<_>>()));
        let wanted = keys.lock().len() / ROWS_PER_PREFETCHER;
        let fetch = move |rows: &Self, keys: &Mutex<Vec<RowKey>>| {
            std::iter::from_fn(|| keys.lock().pop()).try_for_each(|key| rows.length(&key).map(drop))
        };
        let (working, all_done) = mpsc::channel::<()>();
        for _ in 0..wanted.min(self.reading.prefetchers.spare()) {
            let (rows, keys, working) = (self.clone(), keys.clone(), working.clone());
            self.reading.prefetchers.run(move || drop((fetch(&rows, &keys), working)));
        }
        drop(working);
        if wanted > 0 && fetch(self, &keys).is_ok() {
            let _ = all_done.recv_timeout(HEARTBEAT_EVERY);
        }
    }

    fn read_ahead(&self, keys: &mut dyn Iterator<Item = RowKey>) {
        let ahead = &self.reading.ahead;
        if !ahead.is_on() {
            return;
        }
        for key in keys.take_while(|_| ahead.take_row()) {
            let _ = self.with(&key, |runs, generation, cached| {
                Ok(cached.is_none() && runs.read_ahead(generation, &key))
            });
        }
    }

    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        let contents = self.reading.tree.current();
        self.reading.scan(
            &contents.runs,
            contents.tables.installed.get(&self.replica),
            range,
            order,
        )
    }

    fn freeze(&self) -> Result<Box<dyn Store>, Fault> {
        let contents = self.reading.tree.current();
        let table = contents.tables.installed.get(&self.replica).copied();
        let runs = contents.runs.of(table.unwrap_or_default().0);
        Ok(Box::new(FrozenRows { reading: self.reading.clone(), table, runs }))
    }

    fn size(&self) -> TableSize {
        self.reading
            .tree
            .current()
            .tables
            .installed
            .get(&self.replica)
            .map(|it| it.1)
            .unwrap_or_default()
    }
}

impl Store for FrozenRows {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.table.map_or(Ok(None), |(generation, _)| {
            self.reading.read(1, || self.runs.get(generation, key))
        })
    }

    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        self.reading.scan(&self.runs, self.table.as_ref(), range, order)
    }

    fn freeze(&self) -> Result<Box<dyn Store>, Fault> {
        Ok(Box::new(self.clone()))
    }

    fn size(&self) -> TableSize {
        self.table.unwrap_or_default().1
    }
}
