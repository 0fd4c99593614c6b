//! Questions about the whole ring: exact counts, their cost to writers, snapshot and restore.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{Turn, load_on};
use crate::load::Mix;
use crate::results::{Must, RATE, Sample, median};
use crate::systems::{Nodes, temporary_folder};

const SLICES: usize = 6;

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    let options = turn.options;
    let counts = options.wants_load("count");
    if !counts && !options.wants_load("snapshot") {
        return Ok(());
    }
    let nodes = Nodes::start(options, &[]).await?;
    let (mut keys, mut medians) = (0, Vec::new());
    for size in options.sizes_or(&[100_000, 1_000_000]) {
        nodes.fill(keys..size).await?;
        keys = size;
        if counts {
            // The first run takes the aftermath of the bulk load.
            count_for(&nodes, keys, options.seconds).await?;
            let sample = count_for(&nodes, keys, options.seconds).await?;
            turn.record(&format!("num_keys of {keys}"), "ms", sample).must = Some(Must::Under(5.0));
            medians.push(sample.value);
        }
    }
    if let [smallest, .., largest] = medians[..] {
        turn.record("num_keys of the most keys, to the fewest", "×", largest / smallest);
    }
    if counts {
        cost_to_writers(turn, &nodes, keys).await?;
    }
    if options.wants_load("snapshot") {
        snapshot_and_restore(turn, nodes, keys).await?;
    }
    Ok(())
}

async fn count_for(nodes: &Nodes, keys: u64, time: Duration) -> Result<Sample> {
    let (end, mut millis) = (Instant::now() + time, Vec::new());
    while millis.is_empty() || Instant::now() < end {
        let asked = Instant::now();
        nodes.expect_keys(keys).await?;
        millis.push(asked.elapsed().as_secs_f64() * 1e3);
    }
    Ok(Sample::of_latencies(millis))
}

/// Short slices alternate, so that a drift in the machine's speed touches both sides alike.
async fn cost_to_writers(turn: &mut Turn<'_>, nodes: &Nodes, keys: u64) -> Result<()> {
    let (slice, mut losses) = (turn.options.seconds / 2, Vec::new());
    let writers = || load_on(nodes, Mix::Uniform(0), keys);
    for _ in 0..SLICES {
        let alone = writers().run_for(slice).await?;
        let (beside, counts) = writers().run_during(count_for(nodes, keys, slice)).await?;
        turn.record("writers alone", RATE, alone);
        turn.record("writers beside a counting client", RATE, beside);
        turn.record("num_keys beside writers", "ms", counts);
        losses.push(100.0 * (1.0 - beside.value / alone.value));
    }
    let loss = median(losses).unwrap_or_default();
    turn.record("cost to writers", "%", loss).must = Some(Must::Under(20.0));
    Ok(())
}

async fn snapshot_and_restore(turn: &mut Turn<'_>, nodes: Nodes, keys: u64) -> Result<()> {
    let folder = temporary_folder(turn.options)?;
    let file = folder.path().join("snapshot.jsonl");
    let file = file.to_str().context("give a --dir whose name is UTF-8")?;
    let snapshot = nodes.control(&["snapshot", file]).await?;
    drop(nodes);
    let nodes = Nodes::start(turn.options, &[]).await?;
    let restore = nodes.control(&["restore", file]).await?;
    nodes.expect_keys(keys).await?;
    // Every read checks its value.
    load_on(&nodes, Mix::Uniform(100), keys).run_for(turn.options.seconds / 4).await?;
    for (verb, cost, limit) in [("snapshot", snapshot, 10.0), ("restore", restore, 30.0)] {
        turn.record(&format!("{verb} of {keys}"), "s", cost.seconds).must =
            Some(Must::Under(limit));
        turn.record(&format!("{verb}: the controller's peak"), "MB", cost.peak_megabytes).must =
            Some(Must::Under(100.0));
    }
    Ok(())
}
