//! The rows that were read lately, for all of a node's replicas. A hit costs a tenth of a search
//! through the files.
//!
//! A replica never asks for a row while that is being checkpointed, so changing it here at any time
//! before the replica hears of the checkpoint is enough.

use bytes::Bytes;
use quick_cache::sync::Cache;
use quick_cache::{Equivalent, Weighter};
use ringkv_protocol::base::limits::REWRITTEN_ROW_BYTES;
use ringkv_protocol::format::{Generation, RowKey};
use ringkv_protocol::storage::layer::Layer;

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

    /// For rows that have been checkpointed. A small one stays, with its new value, and comes in
    /// while that pushes no other out.
    pub fn follow(&self, generation: Generation, layer: &Layer) {
        let mut room = self.0.capacity().saturating_sub(self.0.weight()) as usize;
        for (key, value) in layer.changes() {
            let small = value.filter(|value| !layer.is_copy() && is_small(key, value.as_slice()));
            room = room.saturating_sub(
                small.map_or(0, |it| ROW_OVERHEAD + key.len() + it.as_slice().len()),
            );
            match small {
                Some(value) if room > 0 => self.keep(generation, key, value.to_bytes()),
                // It removes the old value even if it has no room for the new one.
                Some(value) => {
                    drop(self.0.replace((generation, key.into()), value.to_bytes(), true))
                }
                None => drop(self.0.remove(&Borrowed(generation, key))),
            }
        }
    }
}

/// Whether a row is worth keeping for those who only overwrite it.
pub(super) fn is_small(key: &[u8], value: &[u8]) -> bool {
    key.len() + value.len() <= REWRITTEN_ROW_BYTES
}

#[cfg(test)]
mod tests {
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
                cache.keep(7, &[key], "old".into());
                layer.insert(&[key], new(key));
            }
            cache.follow(7, &layer);
            let cached = (0..=u8::MAX).filter_map(|key| Some((key, cache.get(7, &[key])?)));
            let count =
                cached.inspect(|(key, value)| assert_eq!(Some(value), new(*key).as_ref())).count();
            assert!(bytes < 1 << 20 || count == 85);
        }
    }
}
