//! Ranges that fail while a part of the ring is down must leave nothing behind.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use ringkv::{ProcessStatus, Status};
use tokio::time::{sleep, sleep_until};

use super::dataset::Dataset;
use super::ranges::Reader;
use super::trial::{NONE, Trial};
use crate::systems::temporary_folder;

/// With five nodes, the loss of two stops some processes, and leaves the others to open views.
pub const NODES: usize = 5;
const RANGES: u32 = 1100;
const OUTAGE: Duration = Duration::from_secs(5);
/// By then the processes that still have a majority have a leader again.
const FAILOVER: Duration = Duration::from_secs(2);
const ASK_EVERY: Duration = Duration::from_millis(2);
const RANGE_TIMEOUT: Duration = Duration::from_millis(400);
const GIVE_UP_AFTER: Duration = Duration::from_secs(90);

pub async fn run(trial: &mut Trial<'_, '_>) -> Result<()> {
    // Too much for the first pages, so that every range needs views.
    let data = Dataset::small_values(trial.keys(100_000));
    trial.fill(data).await?;
    let victims = victims(trial, &trial.nodes.ring.status().await?)?;

    trial.disturb().await?;
    victims.iter().for_each(|&node| trial.nodes.each_mut()[node].process.kill());
    let (killed, ring) =
        (tokio::time::Instant::now(), trial.ring().relaxed().timeout(RANGE_TIMEOUT));
    let ask = async |place| {
        sleep_until(killed + FAILOVER + ASK_EVERY * place).await;
        Reader::new(&ring, data).read_up_to(1, &trial.tally).await
    };
    let failed = try_join_all((0..RANGES).map(ask)).await?.iter().filter(|&&it| !it).count();
    sleep_until(killed + OUTAGE).await;
    victims.iter().try_for_each(|&node| trial.nodes.each_mut()[node].process.respawn())?;
    for node in victims {
        trial.until_serving(node, data).await?;
    }
    trial.settle().await?;
    trial.record("ranges in the outage", "failed", failed as f64);
    aftermath(trial, data).await
}

async fn aftermath(trial: &mut Trial<'_, '_>, data: Dataset<'_>) -> Result<()> {
    let (settled, folder) = (Instant::now(), temporary_folder(trial.options)?);
    let file = folder.path().join("snapshot.jsonl");
    let file = file.to_str().context("give a --dir whose name is UTF-8")?;
    let snapshot = trial.nodes.control(&["snapshot", file]).await;
    let snapshot = snapshot.inspect_err(|error| crate::note(format_args!("{error:#}")));
    let mut failed = 0;
    while !Reader::new(&trial.ring(), data).read_to_end(&trial.tally).await? {
        failed += 1;
        if settled.elapsed() > GIVE_UP_AFTER {
            break;
        }
        sleep(Duration::from_millis(500)).await;
    }
    trial.record("a snapshot after it", "failed", f64::from(snapshot.is_err())).must = NONE;
    trial.record("ranges after it", "failed", f64::from(failed)).must = NONE;
    let seconds = settled.elapsed().as_secs_f64();
    trial.record("from settled until a whole range is read", "s", seconds);
    Ok(())
}

/// Two nodes that stop as few processes as any two, but at least one. They spare the first node,
/// which the clients use, and process 0, where a wave starts.
fn victims(trial: &Trial, status: &Status) -> Result<[usize; 2]> {
    let stops = |pair: &[usize; 2], process: &ProcessStatus| {
        let hosts = |&node: &usize| {
            process.replicas.iter().any(|replica| replica.node == trial.nodes.each()[node].name)
        };
        pair.iter().all(hosts)
    };
    let stopped = |pair: &[usize; 2]| status.processes.iter().filter(|it| stops(pair, it)).count();
    let pairs = (1..NODES).flat_map(|first| (first + 1..NODES).map(move |second| [first, second]));
    let fitting = pairs.filter(|pair| stopped(pair) > 0 && !stops(pair, &status.processes[0]));
    fitting.min_by_key(stopped).context("no two nodes stop only a part of the ring")
}
