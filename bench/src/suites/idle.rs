//! What a ring costs when nobody uses it, and how long small things take.

use std::time::Instant;

use anyhow::Result;
use tokio::time::sleep;

use super::Turn;
use crate::process::{cpu_seconds, megabytes};
use crate::results::{Must, Sample};
use crate::systems::Nodes;

const COMMANDS: usize = 20;

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    if turn.options.wants_load("default-m") {
        measure(turn, "default m", &[], Some(Must::Under(50.0))).await?;
    }
    if turn.options.wants_load("m12") {
        measure(turn, "m = 12", &["--m=12"], None).await?;
    }
    Ok(())
}

async fn measure(turn: &mut Turn<'_>, m: &str, flags: &[&str], memory: Option<Must>) -> Result<()> {
    let mut nodes = Nodes::start(turn.options, flags).await?;
    let ids = nodes.ids();
    let cpu_of_each = || ids.iter().map(|&id| cpu_seconds(&[id])).collect::<Result<Vec<_>>>();
    // The groups need a moment to go quiet after the ring has settled.
    sleep(turn.options.seconds).await;
    let (before, started) = (cpu_of_each()?, Instant::now());
    sleep(turn.options.seconds * 2).await;
    let used = cpu_of_each()?.into_iter().zip(before).map(|(after, before)| after - before);
    let percent = used.fold(0.0, f64::max) / started.elapsed().as_secs_f64() * 100.0;
    turn.record(&format!("{m}: CPU of the busiest node"), "% of a core", percent).must =
        Some(Must::Under(2.0));
    turn.record(&format!("{m}: memory of the largest node"), "MB", megabytes(&ids)?).must = memory;

    let mut millis = Vec::new();
    for index in 0..COMMANDS {
        millis.push(nodes.control(&["store", &format!("key{index}"), "v"]).await?.seconds * 1e3);
    }
    nodes.expect_keys(COMMANDS as u64).await?;
    turn.record(&format!("{m}: a whole store command"), "ms", Sample::of_latencies(millis));

    let started = Instant::now();
    nodes.add().await?;
    turn.record(&format!("{m}: an empty node joins"), "s", started.elapsed().as_secs_f64());
    Ok(())
}
