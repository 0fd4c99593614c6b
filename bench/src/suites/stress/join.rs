//! A node joins while one large process takes a steady flood of overwrites.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ringkv::State;
use tokio::time::timeout;

use super::dataset::Dataset;
use super::traffic::{Traffic, Verb};
use super::trial::Trial;
use crate::results::Must;
use crate::systems::Nodes;

const JOINER: &str = "n3";
const VALUE_BYTES: usize = 10_000;
const BYTES_A_SECOND: f64 = 25e6;
const WRITERS: usize = 10;
const DEPTH: usize = 10;
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);

pub async fn run(trial: &mut Trial<'_, '_>) -> Result<()> {
    let tag = tag_that_moves(trial).await?;
    let prefix = format!("{{{tag}}}");
    let data = Dataset { prefix: &prefix, ..Dataset::new(trial.keys(30_000), VALUE_BYTES) };
    trial.fill(data).await?;
    let period = Duration::from_secs_f64((WRITERS * DEPTH * VALUE_BYTES) as f64 / BYTES_A_SECOND);
    let writers = Traffic::by_redis(trial, data, Verb::Set, WRITERS, DEPTH).await?.every(period);

    trial.disturb().await?;
    let elections_before = trial.elections().await?;
    let join = async {
        let started = Instant::now();
        let joined = timeout(GIVE_UP_AFTER, trial.nodes.add()).await;
        joined.unwrap_or(Ok(())).map(|()| started.elapsed().as_secs_f64())
    };
    let (written, seconds) = writers.run_during(join).await?;
    let what = format!("until settled, or {} if it is not", GIVE_UP_AFTER.as_secs());
    trial.record(&what, "s", seconds).must = Some(Must::AtMost(40.0));
    trial.record("overwrites meanwhile", "MB/s", written.rate().value * VALUE_BYTES as f64 / 1e6);
    trial.record("the slowest pipeline", "s", written.slowest_seconds());
    trial.settle().await?;
    let elections = trial.elections().await? - elections_before;
    trial.record("during the join", "elections", elections);

    let process = trial.owner(&tag).await?;
    ensure!(process.keys == Some(data.keys), "process {} does not hold the keys", process.id);
    let is_copied =
        process.replicas.iter().any(|it| it.node == JOINER && it.state == State::Available);
    ensure!(is_copied, "process {} was not copied to the new node", process.id);
    written.read_back(trial, data).await?;
    trial.expect(data).await
}

/// A join is rehearsed on an empty ring, to see which processes the new node will lead. The keys
/// are then read back from its copy.
async fn tag_that_moves(trial: &Trial<'_, '_>) -> Result<String> {
    let mut rehearsal = Nodes::start(trial.options, &[]).await?;
    rehearsal.add().await?;
    let joiner = rehearsal.ring.status().await?.nodes.into_iter().find(|node| node.name == JOINER);
    let led = joiner.context("the new node is missing")?.leads;
    for tag in (0..1000).map(|number| format!("t{number}")) {
        if led.contains(&trial.owner(&tag).await?.id) {
            return Ok(tag);
        }
    }
    bail!("the new node leads no process")
}
