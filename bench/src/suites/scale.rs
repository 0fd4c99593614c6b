//! Memory, rates and restart time with many keys, and disk use under endless overwrites.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::sleep;

use super::{Turn, stress};
use crate::results::Must;
use crate::systems::Nodes;

const OVERWRITTEN_KEYS: u64 = 100_000;
const PERIODS: u32 = 4;

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    if turn.options.wants_load("size") {
        stress::size::run(turn, &[1_000_000]).await?;
    }
    if turn.options.wants_load("overwrite") {
        overwrite(turn).await?;
    }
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
            () = watch_disk(&nodes, &mut peak) => {}
        }
        let name = |what: &str| format!("overwrites, period {period}: {what}");
        turn.record(&name("so far"), "writes", writes as f64);
        turn.record(&name("peak log"), "MB", peak[0]);
        turn.record(&name("peak data"), "MB", peak[1]);
        peaks.push(peak[0] + peak[1]);
    }
    if let Some((last, earlier)) = peaks.split_last() {
        let growth = last / earlier.iter().copied().fold(0.0, f64::max);
        turn.record("overwrites: last peak, to the highest before", "×", growth).must =
            Some(Must::Under(1.1));
    }
    Ok(())
}

async fn watch_disk(nodes: &Nodes, peak: &mut [f64; 2]) {
    loop {
        let usage = nodes.each()[0].disk_usage();
        *peak = [peak[0].max(usage.log), peak[1].max(usage.data)];
        sleep(Duration::from_millis(100)).await;
    }
}
