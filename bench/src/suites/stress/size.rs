//! How rates, disk use and the time to restart change with the number of keys.

use anyhow::Result;

use super::dataset::Dataset;
use super::traffic::{Traffic, Verb};
use super::trial::{NONE, Trial, on_new_ring};
use crate::results::{Must, RATE};
use crate::suites::Turn;
use crate::systems::Setup;

/// From this many keys on, the log is small beside the data, and a folder is judged by its ratio.
pub const LARGE: u64 = 10_000_000;

#[derive(Clone, Copy)]
struct Rates {
    keys: u64,
    writes: f64,
    reads: f64,
}

pub async fn run(turn: &mut Turn<'_>, usual_sizes: &[u64]) -> Result<()> {
    let mut smallest = None;
    for keys in turn.options.sizes_or(usual_sizes) {
        let load = async |trial: &mut Trial<'_, '_>| measure(trial, keys, smallest).await;
        let rates = on_new_ring(turn, &format!("size, {keys} keys"), Setup::USUAL, load).await?;
        smallest.get_or_insert(rates);
    }
    Ok(())
}

async fn measure(trial: &mut Trial<'_, '_>, keys: u64, smallest: Option<Rates>) -> Result<Rates> {
    let (data, time) = (Dataset::small_values(keys), trial.options.seconds * 4);
    let rate = trial.fill(data).await?;
    trial.record("bulk load", RATE, rate);
    let errors = trial.tally.unknown() + trial.tally.refused();
    trial.record("errors in the bulk load", "writes", errors as f64).must = NONE;
    trial.expect(data).await?;

    let written = Traffic::by_library(trial, data, Verb::Set).run_for(time).await?;
    let read = Traffic::by_library(trial, data, Verb::Get).run_for(time).await?;
    let (writes, reads) = (written.rate(), read.rate());
    trial.record("write", RATE, writes);
    trial.record("read", RATE, reads);
    if let Some(base) = smallest {
        let name = |what| format!("{what}, to that at {} keys", base.keys);
        trial.record(&name("write"), "×", writes.value / base.writes).must =
            Some(Must::AtLeast(0.6));
        trial.record(&name("read"), "×", reads.value / base.reads).must = Some(Must::AtLeast(0.5));
    }
    let folder = trial.folder_megabytes();
    trial.record("a node's folder", "MB", folder);
    trial.record("the folder, to keys and values", "×", folder / data.megabytes()).must =
        (keys >= LARGE).then_some(Must::AtMost(2.0));

    let killed = trial.crash_all().await?;
    trial.until_serving(0, data).await?;
    trial.client(0).await?.call(&[b"SET", b"restarted", b"yes"]).await?;
    trial.record("from SIGKILL of all until served", "s", killed.elapsed().as_secs_f64()).must =
        Some(Must::Under(3.0));
    trial.settle().await?;
    trial.nodes.expect_keys(keys + 1).await?;
    written.read_back(trial, data).await?;
    Ok(Rates { keys, writes: writes.value, reads: reads.value })
}
