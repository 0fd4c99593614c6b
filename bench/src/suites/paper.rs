//! The experiment of the P-Ring paper: 30 nodes, a storage factor of 5, and few keys.

use std::time::Instant;

use anyhow::{Result, ensure};
use ringkv::{Range, Ring};

use super::Turn;
use crate::records::{key, value};
use crate::results::Sample;
use crate::systems::Nodes;

const NODES: usize = 30;
/// The paper adds two keys a second, and a node every three.
const KEYS_PER_NODE: u64 = 6;
/// Joins and leaves count while the ring has at least this many nodes.
const FEWEST_COUNTED: usize = 20;
const SCANS: u64 = 200;

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    let mut nodes =
        Nodes::start(turn.options, &["--partition=ordered", "--storage-factor=5"]).await?;
    let (mut keys, mut joins, mut leaves) = (0, Vec::new(), Vec::new());
    while nodes.ids().len() < NODES {
        while keys < KEYS_PER_NODE * (nodes.ids().len() as u64 + 1) {
            nodes.ring.store(key(keys), value(keys, 0)).await?;
            keys += 1;
        }
        nodes.ring.wait(None).await?;
        let started = Instant::now();
        nodes.add().await?;
        joins.extend((nodes.ids().len() > FEWEST_COUNTED).then(|| millis_since(started)));
    }
    turn.record("a join, until settled", "ms", Sample::of_latencies(joins));
    for length in [5, 50, keys] {
        let sample = scan(&nodes.ring, length, keys).await?;
        turn.record(&format!("an exact scan of {length} keys"), "ms", sample);
    }
    while nodes.ids().len() > FEWEST_COUNTED {
        let started = Instant::now();
        nodes.remove_last().await?;
        leaves.push(millis_since(started));
        nodes.ring.wait(None).await?;
    }
    turn.record("a leave, until gone", "ms", Sample::of_latencies(leaves));
    nodes.expect_keys(keys).await
}

async fn scan(ring: &Ring, length: u64, keys: u64) -> Result<Sample> {
    let mut millis = Vec::new();
    for turn in 0..SCANS {
        let (first, started) = (turn % (keys - length + 1), Instant::now());
        let (mut entries, mut next) =
            (ring.range(Range::all().from(key(first)).limit(length)), first);
        while let Some(entry) = entries.next_entry().await? {
            ensure!(entry.key == key(next), "a scan missed {}", key(next));
            next += 1;
        }
        ensure!(next == first + length, "a scan ended early");
        millis.push(millis_since(started));
    }
    Ok(Sample::of_latencies(millis))
}

fn millis_since(started: Instant) -> f64 {
    started.elapsed().as_secs_f64() * 1e3
}
