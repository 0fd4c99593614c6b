//! The rows that were read lately, for all of a node's replicas. A hit costs a tenth of a search
//! through the files.
//!
//! A replica never asks for a row while that is being checkpointed, so forgetting it at any time
//! before the replica hears of the checkpoint is enough.

use bytes::Bytes;
use quick_cache::sync::Cache;
use quick_cache::{Equivalent, Weighter};
use ringkv_protocol::format::{Generation, RowKey};

/// What a row costs beyond its bytes: its slot, the slot's spare, and what is kept of evicted rows.
const ROW_OVERHEAD: usize = 256;

pub(super) struct RowCache(Cache<(Generation, RowKey), Bytes, BySize>);

#[derive(Clone)]
struct BySize;

/// It hashes as the cache's key does.
#[derive(Hash)]
struct Borrowed<'a>(Generation, &'a [u8]);

impl Equivalent<(Generation, RowKey)> for Borrowed<'_> {
    fn equivalent(&self, (generation, key): &(Generation, RowKey)) -> bool {
        self.0 == *generation && *self.1 == **key
    }
}

impl Weighter<(Generation, RowKey), Bytes> for BySize {
    fn weight(&self, (_, key): &(Generation, RowKey), value: &Bytes) -> u64 {
        (ROW_OVERHEAD + key.len() + value.len()) as u64
    }
}

impl RowCache {
    pub fn new(bytes: usize) -> Self {
        Self(Cache::with_weighter(bytes / (2 * ROW_OVERHEAD), bytes as u64, BySize))
    }

    pub fn get(&self, generation: Generation, key: &[u8]) -> Option<Bytes> {
        self.0.get(&Borrowed(generation, key))
    }

    pub fn keep(&self, generation: Generation, key: &[u8], value: Bytes) {
        self.0.insert((generation, key.into()), value);
    }

    pub fn forget<'a>(&self, generation: Generation, keys: impl Iterator<Item = &'a RowKey>) {
        if !self.0.is_empty() {
            keys.for_each(|key| drop(self.0.remove(&Borrowed(generation, key))));
        }
    }
}
