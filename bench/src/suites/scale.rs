//! Memory, rates and restart time with many keys, and disk use under endless overwrites.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::sleep;

use super::{Turn, load_on};
use crate::load::Mix;
use crate::process::peak_megabytes;
use crate::results::{Must, RATE};
use crate::systems::Nodes;

/// The default cache, and 200 MB for all else.
const MEMORY: Must = Must::Under(256.0 + 200.0);
const OVERWRITTEN_KEYS: u64 = 100_000;
const PERIODS: u32 = 4;

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    if turn.options.wants_load("size") {
        for keys in turn.options.sizes_or(&[1_000_000]) {
            size(turn, keys).await?;
        }
    }
    if turn.options.wants_load("overwrite") {
        overwrite(turn).await?;
    }
    Ok(())
}

async fn size(turn: &mut Turn<'_>, keys: u64) -> Result<()> {
    let name = |what: &str| format!("{keys} keys: {what}");
    let mut nodes = Nodes::start(turn.options, &[]).await?;
    let started = Instant::now();
    nodes.fill(0..keys).await?;
    turn.record(&name("bulk load"), RATE, keys as f64 / started.elapsed().as_secs_f64());
    for (what, reads) in [("write", 0), ("read", 100)] {
        let load = load_on(&nodes, Mix::Uniform(reads), keys);
        let sample = load.run_for(turn.options.seconds * 2).await?;
        turn.record(&name(what), RATE, sample);
    }
    let peak = peak_megabytes(&nodes.ids())?;
    turn.record(&name("a node's disk"), "MB", nodes.disk_megabytes()?.iter().sum::<f64>());

    let started = Instant::now();
    let found = nodes.restart().await?;
    ensure!(found == keys, "{found} of {keys} keys are left after a restart");
    turn.record(&name("restart of all after SIGKILL"), "s", started.elapsed().as_secs_f64());
    let peak = peak.max(peak_megabytes(&nodes.ids())?);
    turn.record(&name("peak memory of a node"), "MB", peak).must = Some(MEMORY);
    Ok(())
}

/// The log grows and is trimmed by turns, so each period is judged by its peak.
async fn overwrite(turn: &mut Turn<'_>) -> Result<()> {
    let keys = turn.options.keys_or(OVERWRITTEN_KEYS).min(OVERWRITTEN_KEYS);
    let nodes = Nodes::start(turn.options, &[]).await?;
    let (mut writes, mut peaks) = (0, Vec::new());
    for period in 1..=PERIODS {
        let (end, mut peak) = (Instant::now() + turn.options.seconds * 4, [0.0_f64; 2]);
        let write = async {
            while Instant::now() < end {
                nodes.fill(0..keys).await?;
                writes += keys;
            }
            anyhow::Ok(())
        };
        tokio::select! {
            written = write => written?,
            failure = watch_disk(&nodes, &mut peak) => failure?,
        }
        let name = |what: &str| format!("overwrites, period {period}: {what}");
        turn.record(&name("so far"), "writes", writes as f64);
        turn.record(&name("peak log"), "MB", peak[0]);
        turn.record(&name("peak data file"), "MB", peak[1]);
        peaks.push(peak[0] + peak[1]);
    }
    if let Some((last, earlier)) = peaks.split_last() {
        let growth = last / earlier.iter().copied().fold(0.0, f64::max);
        turn.record("overwrites: last peak, to the highest before", "×", growth).must =
            Some(Must::Under(1.1));
    }
    Ok(())
}

async fn watch_disk(nodes: &Nodes, peak: &mut [f64; 2]) -> Result<()> {
    loop {
        let [log, data] = nodes.disk_megabytes()?;
        *peak = [peak[0].max(log), peak[1].max(data)];
        sleep(Duration::from_millis(100)).await;
    }
}
