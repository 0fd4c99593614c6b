//! The loads of the `redis` and `collections` suites. Their client shares the servers' cores, so it does little.

mod driver;
mod elements;
mod ledger;
mod replies;
mod requests;
mod shards;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use futures_util::future::try_join_all;
use tokio::task::spawn_blocking;

use self::driver::Driver;
pub use self::elements::{Family, Verb};
use self::ledger::{FILL, Ledger};
pub use self::requests::Operation;
pub use self::shards::Shard;
use crate::clients::redis::{Connection, encode};
use crate::process::cpu_seconds;
use crate::records;
use crate::results::Sample;

const KEYS_READ_BACK: usize = 1000;
/// The share of a load's time for which it runs first, unmeasured.
const WARM_UP: f64 = 0.1;

#[derive(Clone, Copy)]
pub struct Shape {
    pub operation: Operation,
    pub clients: usize,
    pub pipeline: usize,
}

/// A system that holds every key, so that SETs overwrite and GETs hit.
pub struct Target {
    shards: Arc<[Shard]>,
    keys: u32,
    /// The processes whose CPU time counts.
    servers: Vec<u32>,
}

impl Target {
    pub async fn fill(shards: Vec<Shard>, keys: u32, servers: Vec<u32>) -> Result<Self> {
        try_join_all(shards.iter().map(fill)).await?;
        Ok(Self::new(shards, keys, servers))
    }

    pub fn new(shards: Vec<Shard>, keys: u32, servers: Vec<u32>) -> Self {
        Self { shards: shards.into(), keys, servers }
    }

    /// Adds the elements in random order.
    pub async fn fill_collections(&self, family: Family, verb: Verb) -> Result<()> {
        let fill = async |shard: &Shard| {
            let size = u64::from(family.elements);
            let mut order: Vec<_> = (0..size * shard.keys.len() as u64).collect();
            fastrand::shuffle(&mut order);
            let add = |item, request: &mut _| {
                let number = shard.keys[(item / size) as usize];
                family.encode_fill(verb, number, (item % size) as u32, request);
            };
            let mut connection = Connection::open(shard.port).await?;
            connection.pipe(order, add, |_, reply| reply.map(drop).map_err(refusal)).await
        };
        try_join_all(self.shards.iter().map(fill)).await.map(drop)
    }

    /// Measures one load, and then checks its writes.
    pub async fn run_for(&self, shape: Shape, time: Duration) -> Result<Sample> {
        let (shards, servers) = (self.shards.clone(), self.servers.clone());
        let mut ledger = Ledger::new(self.keys);
        // On a thread of its own, so that Ctrl-C is still heard.
        let measure = spawn_blocking(move || {
            let mut driver = Driver::connect(&shards, shape, &mut ledger)?;
            driver.run_for(time.mul_f64(WARM_UP))?;
            let cpu_before = cpu_seconds(&servers)?;
            let (elapsed, millis) = driver.run_for(time)?;
            let cpu = cpu_seconds(&servers)? - cpu_before;
            let count = (millis.len() * shape.pipeline) as f64;
            let sample = Sample {
                value: count / elapsed.as_secs_f64(),
                cpu_micros: Some(cpu * 1e6 / count),
                ..Sample::of_latencies(millis)
            };
            anyhow::Ok((sample, ledger))
        });
        let (sample, ledger) = measure.await??;
        let share = KEYS_READ_BACK.div_ceil(self.shards.len());
        try_join_all(self.shards.iter().map(|shard| read_back(shard, &ledger, share))).await?;
        Ok(sample)
    }
}

async fn fill(shard: &Shard) -> Result<()> {
    let mut connection = Connection::open(shard.port).await?;
    let set = |key, request: &mut _| Operation::Set.encode(key as u32, FILL, request);
    let keys = shard.keys.iter().map(|&key| key.into());
    connection.pipe(keys, set, |_, reply| reply.map(drop).map_err(refusal)).await?;
    let (held, stored) = (connection.ask("DBSIZE").await?, shard.keys.len());
    ensure!(held == stored.to_string(), "port {} holds {held} keys of {stored}", shard.port);
    Ok(())
}

/// Each of a random sample of the written keys must hold one of its last writes.
async fn read_back(shard: &Shard, ledger: &Ledger, count: usize) -> Result<()> {
    let written = shard.keys.iter().filter(|&&key| ledger.was_written(key));
    let sample = fastrand::choose_multiple(written.map(|&key| u64::from(key)), count);
    let get = |key, request: &mut _| encode(request, &[b"GET", records::key(key).as_bytes()]);
    let mut connection = Connection::open(shard.port).await?;
    let checked = connection.pipe(sample, get, |key, reply| {
        let held = reply.map_err(refusal)?.pop().unwrap_or_default();
        let stamp = requests::stamp_of(key as u32, &held);
        let is_last = stamp.is_some_and(|stamp| ledger.may_be_last(key as u32, stamp));
        ensure!(is_last, "a write to {} was lost", records::key(key));
        Ok(())
    });
    checked.await
}

fn refusal(error: String) -> anyhow::Error {
    anyhow!("a Redis port answered {error:?}")
}
