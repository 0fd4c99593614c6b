//! A slow disk may slow a node down, but not time its writes out or make it look dead.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ringkv::{Ring, State};
use tokio::time::sleep;

use super::dataset::Dataset;
use super::traffic::{Traffic, Verb};
use super::trial::{NONE, Trial};
use crate::load::CLIENTS;
use crate::results::RATE;
use crate::systems::Call;

pub const EVICT_AFTER_FLAG: &str = "--evict-after=10s";
/// An eviction that was due would have begun by then.
const WATCH_FOR: Duration = Duration::from_secs(14);
const READ_DELAY: Duration = Duration::from_millis(1);
const SYNC_DELAY: Duration = Duration::from_millis(200);
/// Not the first, through which the harness asks for the status.
const RESTARTED: usize = 2;

pub async fn restart(trial: &mut Trial<'_, '_>) -> Result<()> {
    // A node holds three quarters, which is 79 MB in a store that adds nothing.
    let data = Dataset::small_values(trial.keys(910_000));
    trial.fill(data).await?;
    trial.until_checkpointed().await;
    trial.disturb().await?;
    let node = &mut trial.nodes.each_mut()[RESTARTED];
    let (name, stored, killed) = (node.name.clone(), node.disk_usage().data, Instant::now());
    node.process.kill();
    node.slow_disk()?.delay(Call::Read, READ_DELAY)?;
    node.process.respawn()?;

    let (ring, was_evicted) = (trial.ring(), Cell::new(false));
    let serve = async {
        trial.until_serving(RESTARTED, data).await?;
        let served = killed.elapsed();
        // Its port may serve from other nodes' replicas, before its own have started.
        trial.settle().await?;
        let settled = killed.elapsed();
        sleep(WATCH_FOR.saturating_sub(killed.elapsed())).await;
        anyhow::Ok((served, settled))
    };
    let times = tokio::select! {
        times = serve => times,
        () = watch_for_eviction(&ring, &name, &was_evicted) => unreachable!("the watch is endless"),
    };
    trial.record("the data on disk", "MB", stored);
    trial.record("evicted", "nodes", f64::from(was_evicted.get())).must = NONE;
    let (served, settled) = times?;
    trial.record("from SIGKILL until it serves", "s", served.as_secs_f64());
    trial.record("from SIGKILL until the ring is settled", "s", settled.as_secs_f64());
    end_delay(trial, Call::Read)?;
    trial.expect(data).await
}

/// An evicted node joins again under its name, so a look at the end would not tell.
async fn watch_for_eviction(ring: &Ring, name: &str, was_evicted: &Cell<bool>) {
    loop {
        if let Ok(status) = ring.status().await {
            let is_member =
                status.nodes.iter().any(|it| it.name == name && it.state == State::Available);
            was_evicted.update(|was| was || !is_member);
        }
        sleep(Duration::from_millis(200)).await;
    }
}

pub async fn reads(trial: &mut Trial<'_, '_>) -> Result<()> {
    // A node serves the reads of a third of it, which is still more than its cache.
    let data = Dataset::new(trial.keys(1_000_000), 1000);
    trial.fill(data).await?;
    delay(trial, Call::Read, READ_DELAY)?;
    let time = trial.options.seconds * 4;
    let read = Traffic::by_redis(trial, data, Verb::Get, CLIENTS, 100).await?.run_for(time).await?;
    trial.record("GET in pipelines of 100", RATE, read.rate());
    let writers = Traffic::by_redis(trial, data, Verb::Set, CLIENTS, 100).await?;
    let written = writers.run_for(time).await?;
    trial.record("SET in pipelines of 100", RATE, written.rate());
    end_delay(trial, Call::Read)?;
    written.read_back(trial, data).await?;
    trial.expect(data).await
}

pub async fn fsyncs(trial: &mut Trial<'_, '_>) -> Result<()> {
    // Several times what a node may buffer, so that the load has to wait for checkpoints.
    let data = Dataset::new(trial.keys(500_000), 1000);
    delay(trial, Call::Sync, SYNC_DELAY)?;
    let rate = trial.fill(data).await?;
    trial.record("bulk load", RATE, rate);
    end_delay(trial, Call::Sync)?;
    trial.expect(data).await
}

fn delay(trial: &Trial, call: Call, by: Duration) -> Result<()> {
    trial.nodes.each().iter().try_for_each(|node| node.slow_disk()?.delay(call, by))
}

/// Fails if no call met the delay, as the load has then shown nothing.
fn end_delay(trial: &mut Trial, call: Call) -> Result<()> {
    delay(trial, call, Duration::ZERO)?;
    let each = trial.nodes.each().iter().map(|node| node.slow_disk()?.times_delayed(call));
    let delayed = each.sum::<Result<u64>>()?;
    trial.record("delayed by the disks", "calls", delayed as f64);
    ensure!(delayed > 0, "the slow disks delayed nothing; are there too few keys?");
    Ok(())
}
