//! The rows that were read lately, for all of a node's replicas. A hit costs a tenth of a search
//! through the files.
//!
//! Rows lie packed in two halves. When the newer is full the older is dropped, and a row that is
//! used before then moves to the newer. With an allocation for each row, small rows would take
//! twice the room, and a hit would wait for memory five times instead of three.
//!
//! A replica never asks for a row while that is being checkpointed, so changing it here at any time
//! before the replica hears of the checkpoint is enough.

use std::hash::BuildHasher;
use std::mem::take;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use ringkv_protocol::base::limits::REWRITTEN_ROW_BYTES;
use ringkv_protocol::format::Generation;
use ringkv_protocol::storage::changes::{Change, Changes, Value, owned};
use ringkv_protocol::storage::layer::Layer;
use smallvec::SmallVec;

/// There are more in a larger cache, so that none takes long to grow or to drop.
const MIN_SHARDS: usize = 16;
const MAX_SHARDS: usize = 4096;
const USUAL_SHARD_BYTES: usize = 4 << 20;
/// A row takes at most one part in this many of a half.
const MIN_ROWS_PER_HALF: usize = 4;

type Key = SmallVec<[u8; 64]>;

pub(super) struct RowCache {
    shards: Box<[Mutex<Shard>]>,
    hasher: foldhash::fast::RandomState,
}

/// A removal in it only says that the row is not cached.
struct Shard {
    newer: Changes,
    older: Changes,
    half_bytes: usize,
}

impl Shard {
    fn get(&mut self, key: &[u8]) -> Option<Bytes> {
        if let Some(change) = self.newer.get(key) {
            return owned(change);
        }
        let value = owned(self.older.get(key)?)?;
        self.put(key, Some(Value::Spilled(&value)));
        Some(value)
    }

    fn has(&self, key: &[u8]) -> bool {
        self.newer.get(key).or_else(|| self.older.get(key)).flatten().is_some()
    }

    /// Whether a row can come in and push no other out.
    fn has_spare_room(&self) -> bool {
        self.older.is_empty()
    }

    fn put(&mut self, key: &[u8], value: Change<'_>) {
        let most = self.half_bytes / MIN_ROWS_PER_HALF;
        let value = value.filter(|it| key.len() + it.as_slice().len() <= most);
        if value.is_none() && !self.has(key) {
            return;
        }
        self.newer.replace(key, value, |_| ());
        if self.newer.bytes() >= self.half_bytes {
            self.older = take(&mut self.newer);
        }
    }
}

impl RowCache {
    pub fn new(bytes: usize) -> Self {
        let count = (bytes / USUAL_SHARD_BYTES).clamp(MIN_SHARDS, MAX_SHARDS);
        let half_bytes = bytes / count / 2;
        let shard = || Shard { newer: Changes::default(), older: Changes::default(), half_bytes };
        Self { shards: (0..count).map(|_| shard().into()).collect(), hasher: Default::default() }
    }

    fn find(&self, generation: Generation, row: &[u8]) -> (MutexGuard<'_, Shard>, Key) {
        let mut key = Key::from_slice(&generation.to_le_bytes());
        key.extend_from_slice(row);
        let hash = self.hasher.hash_one(&key[..]) as usize;
        (self.shards[hash % self.shards.len()].lock(), key)
    }

    pub fn get(&self, generation: Generation, row: &[u8]) -> Option<Bytes> {
        let (mut shard, key) = self.find(generation, row);
        shard.get(&key)
    }

    pub fn keep(&self, generation: Generation, row: &[u8], value: &Bytes) {
        let (mut shard, key) = self.find(generation, row);
        shard.put(&key, Some(Value::Spilled(value)));
    }

    /// For rows that have been checkpointed. A small one stays, with its new value, and comes in
    /// while that pushes no other out.
    pub fn follow(&self, generation: Generation, layer: &Layer) {
        for (row, value) in layer.changes() {
            let (mut shard, key) = self.find(generation, row);
            let small = value.filter(|value| !layer.is_copy() && is_small(row, value.as_slice()));
            let stays = small.filter(|_| shard.has_spare_room() || shard.has(&key));
            shard.put(&key, stays);
        }
    }
}

/// Whether a row is worth keeping for those who only overwrite it.
pub(super) fn is_small(key: &[u8], value: &[u8]) -> bool {
    key.len() + value.len() <= REWRITTEN_ROW_BYTES
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn no_old_value_outlasts_a_checkpoint_however_full_the_cache_is() {
        for bytes in [4 << 10, 1 << 20] {
            let (cache, mut layer) = (RowCache::new(bytes), Layer::default());
            let new = |key: u8| {
                [None, Some(1), Some(2 * REWRITTEN_ROW_BYTES)][usize::from(key % 3)]
                    .map(|it| vec![1; it].into())
            };
            for key in 0..=u8::MAX {
                cache.keep(7, &[key], &"old".into());
                layer.insert(&[key], new(key));
            }
            cache.follow(7, &layer);
            let cached = (0..=u8::MAX).filter_map(|key| Some((key, cache.get(7, &[key])?)));
            let count =
                cached.inspect(|(key, value)| assert_eq!(Some(value), new(*key).as_ref())).count();
            assert!(bytes < 1 << 20 || count == 85);
        }
    }

    #[test]
    fn it_agrees_with_the_store_and_keeps_its_size_through_reads_and_checkpoints() {
        for bytes in [4 << 10, 64 << 10, 1 << 20] {
            let (cache, mut store) = (RowCache::new(bytes), HashMap::new());
            let (mut rng, mut hits) = (fastrand::Rng::with_seed(1), 0);
            for step in 0..30_000_u32 {
                let (generation, row) = (rng.u64(..2), [rng.u8(..)]);
                let stored = store.entry((generation, row)).or_insert(None);
                if rng.u8(..3) == 0 {
                    let most = rng.choice([0, 2, 8, REWRITTEN_ROW_BYTES]).unwrap();
                    let value = Bytes::from(step.to_le_bytes().repeat(rng.usize(..=most)));
                    *stored = (most > 0).then_some(value);
                    let mut layer = Layer::default();
                    layer.insert(&row, stored.clone());
                    cache.follow(generation, &layer);
                } else if let Some(cached) = cache.get(generation, &row) {
                    assert_eq!(Some(cached), *stored);
                    hits += 1;
                } else if let Some(value) = stored {
                    cache.keep(generation, &row, value);
                }
                let held = |it: MutexGuard<'_, Shard>| it.newer.bytes() + it.older.bytes();
                assert!(cache.shards.iter().map(|it| held(it.lock())).sum::<usize>() < 2 * bytes);
            }
            assert!(hits > 100, "{hits}");
        }
    }

    #[test]
    fn an_empty_cache_takes_little_however_large_it_may_grow() {
        assert!(size_of_val(&*RowCache::new(usize::MAX).shards) < 2 << 20);
    }

    #[test]
    fn a_row_in_use_stays_and_writes_alone_push_none_out() {
        let (cache, value) = (RowCache::new(256 << 10), Bytes::from(vec![1; 100]));
        cache.keep(1, b"hot", &value);
        for row in 0..20_000_u32 {
            cache.keep(1, &row.to_le_bytes(), &value);
            assert!(cache.get(1, b"hot").is_some());
        }
        assert!(cache.get(1, &[0; 4]).is_none());
        let mut written = Layer::default();
        (0..20_000_u32).for_each(|row| written.insert(&row.to_le_bytes(), Some(value.clone())));
        cache.follow(2, &written);
        assert!(cache.get(1, b"hot").is_some());
    }
}
