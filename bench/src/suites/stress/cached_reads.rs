//! Reads of data that fits the cache, to compare one build with another.

use anyhow::Result;

use super::dataset::Dataset;
use super::traffic::{Traffic, Verb};
use super::trial::Trial;
use crate::load::CLIENTS;
use crate::results::RATE;

pub async fn run(trial: &mut Trial<'_, '_>) -> Result<()> {
    let (data, time) = (Dataset::small_values(trial.keys(300_000)), trial.options.seconds * 3);
    trial.fill(data).await?;
    // After a checkpoint and a restart, no key is left in a buffer of writes.
    trial.until_checkpointed().await;
    trial.crash_all().await?;
    trial.until_serving(0, data).await?;
    trial.settle().await?;
    // A cache may keep a row only when it is read again.
    for _ in 0..2 {
        trial.client(0).await?.read(data, data.shuffled()).await?;
    }
    let single = Traffic::by_library(trial, data, Verb::Get).run_for(time).await?;
    trial.record("read", RATE, single.rate());
    let piped = Traffic::by_redis(trial, data, Verb::Get, CLIENTS, 100).await?;
    trial.record("GET in pipelines of 100", RATE, piped.run_for(time).await?.rate());
    trial.expect(data).await
}
