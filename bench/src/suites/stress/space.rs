//! Space comes back, however the data was removed.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::sleep;

use super::dataset::{Dataset, FIRST, MIB, SEED_BYTES};
use super::trial::Trial;
use crate::clients::redis::encode;
use crate::results::Must;

const KEPT_ONE_IN: u64 = 100;
const SLACK_MEGABYTES: f64 = 128.0;
const ALLOWED: Duration = Duration::from_secs(60);
/// A compaction may grow a folder again, so one low reading is not enough.
const STEADY_FOR: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
pub enum Removal {
    Delete,
    DeleteLarge,
    Expire,
    Flush,
    /// By overwriting with tiny values.
    Shrink,
}

pub async fn run(trial: &mut Trial<'_, '_>, removal: Removal) -> Result<()> {
    let data = match removal {
        Removal::DeleteLarge => Dataset::new(trial.keys(400), MIB),
        _ => Dataset::new(trial.keys(400_000), 1000),
    };
    trial.fill(data).await?;
    trial.expect(data).await?;
    let full = trial.folder_megabytes();
    trial.record("the folder when full", "MB", full);

    // The keys that stay are spread evenly, so that no file is left wholly dead.
    let (kept, removed): (Vec<_>, Vec<_>) = data.shuffled().partition(|it| it % KEPT_ONE_IN == 0);
    let tiny = if removal == Removal::Shrink { removed.clone() } else { Vec::new() };
    let tiny_data = Dataset::new(tiny.len() as u64, SEED_BYTES);
    let delete = |index, request: &mut _| encode(request, &[b"DEL", data.key(index).as_bytes()]);
    let expire = |index, request: &mut _| {
        encode(request, &[b"PEXPIRE", data.key(index).as_bytes(), b"1000"])
    };
    let mut client = trial.client(0).await?;
    match removal {
        Removal::Delete | Removal::DeleteLarge => {
            client.insist(removed, delete, |_, _| Ok(())).await?;
        }
        Removal::Expire => client.insist(removed, expire, |_, _| Ok(())).await?,
        Removal::Flush => {
            client.call(&[b"FLUSHALL"]).await?;
            client.store(data, kept.clone()).await?;
        }
        Removal::Shrink => client.store(tiny_data, removed).await?,
    }
    let live = Dataset { keys: kept.len() as u64, ..data }.megabytes() + tiny_data.megabytes();
    judge_folder(trial, live, Instant::now()).await;

    // A count could hurry the removal of expired keys, so it comes last.
    trial.nodes.expect_keys((kept.len() + tiny.len()) as u64).await?;
    client.read_back(data, kept, |_| FIRST).await?;
    client.read_back(tiny_data, tiny.into_iter().step_by(100), |_| FIRST).await
}

/// Watches the folders until they have stayed within their bound, or their time is up.
pub async fn judge_folder(trial: &mut Trial<'_, '_>, live_megabytes: f64, last_write: Instant) {
    let bound = (2.0 * live_megabytes + SLACK_MEGABYTES).floor();
    let mut within_since = None;
    let folder = loop {
        let (folder, now) = (trial.folder_megabytes(), last_write.elapsed());
        within_since = (folder <= bound).then(|| within_since.unwrap_or(now));
        if now >= ALLOWED || within_since.is_some_and(|since| now - since >= STEADY_FOR) {
            break folder;
        }
        sleep(LOOK_EVERY).await;
    };
    trial.record("the folder at rest", "MB", folder).must = Some(Must::AtMost(bound));
    if let Some(since) = within_since {
        trial.record("from the last write until within that", "s", since.as_secs_f64());
    }
}
