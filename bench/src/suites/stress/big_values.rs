//! Many clients with values of megabytes, in requests and in replies.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;

use super::dataset::{Dataset, FIRST, MIB};
use super::space::judge_folder;
use super::traffic::{Traffic, Verb};
use super::trial::Trial;

const WRITERS: usize = 24;
const READERS: usize = 30;
const REPLIES_EACH: usize = 3;

pub async fn overwrites(trial: &mut Trial<'_, '_>) -> Result<()> {
    let data = Dataset::new(WRITERS as u64, 4 * MIB);
    trial.fill(data).await?;
    let writers = Traffic::by_redis(trial, data, Verb::Set, WRITERS, 1).await?;
    let written = writers.run_for(trial.options.seconds * 5).await?;
    let last_write = Instant::now();
    trial.record("overwrites of 4 MiB", "a second", written.rate());
    judge_folder(trial, data.megabytes(), last_write).await;
    written.read_back(trial, data).await?;
    trial.expect(data).await
}

/// GETEX is a write whose reply is the whole value, which here has to cross a link.
pub async fn replies(trial: &mut Trial<'_, '_>) -> Result<()> {
    let value = Dataset::new(1, 8 * MIB).value(0, FIRST);
    trial.client(0).await?.call(&[b"SET", b"big", &value]).await?;
    let leader = trial.owner("big").await?.leader.context("a process has no leader")?;
    let follower = trial.nodes.each().iter().position(|node| node.name != leader);
    let follower = follower.context("the ring has only one node")?;
    let ask = async |_| {
        let mut client = trial.client(follower).await?;
        for _ in 0..REPLIES_EACH {
            let reply = client.call(&[b"GETEX", b"big", b"PERSIST"]).await?;
            ensure!(reply == value, "GETEX gave a wrong value");
        }
        Ok(())
    };
    let started = Instant::now();
    try_join_all((0..READERS).map(ask)).await?;
    let rate = (READERS * REPLIES_EACH) as f64 / started.elapsed().as_secs_f64();
    trial.record("replies of 8 MiB", "a second", rate);
    Ok(())
}
