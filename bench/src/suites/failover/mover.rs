//! A Redis client that keeps an ordered ring splitting and merging around the counters.

use std::cell::Cell;

use anyhow::Result;

use super::counters::{COUNTERS, Counters, prefix};
use crate::clients::redis::Connection;

pub const RING_FLAGS: [&str; 2] = ["--partition=ordered", "--storage-factor=8"];
/// With the counters beside them, these are more than a process may hold.
const KEYS_OF_A_HEAP: usize = 16;
/// So few that the storage factor does not double.
const HEAPS: usize = 4;
/// It has no factor in common with the number of counters, so that every place gets its turn.
const STRIDE: usize = 27;

/// Piles keys up beside one counter after another, and deletes the oldest heap. Its calls count
/// among those of `counters`.
pub async fn run(port: u16, counters: &Counters, is_moving: &Cell<bool>) -> Result<()> {
    let mut connection = Connection::open(port).await?;
    for step in (0..).take_while(|_| is_moving.get()) {
        let (heap, item) = (step / KEYS_OF_A_HEAP, step % KEYS_OF_A_HEAP);
        let key = |heap: usize| format!("{}heap:{item}", prefix(heap * STRIDE % COUNTERS));
        for command in [format!("SET {} v", key(heap + HEAPS)), format!("DEL {}", key(heap))] {
            if !counters.time(async { connection.ask(&command).await.map(drop) }).await {
                connection = Connection::open(port).await?;
            }
        }
    }
    Ok(())
}
