//! Transactions of a few hundred bytes that each grow to 120 MiB when they are applied.

use std::time::Instant;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tokio::time::sleep;

use super::client::{Client, RETRY_FOR, RETRY_PAUSE};
use super::dataset::{Dataset, MIB};
use super::tally::{Answer, Failure};
use super::trial::Trial;
use crate::clients::redis::encode;

const TRANSACTIONS: usize = 8;
const KEYS_EACH: u64 = 15;
const VALUE_BYTES: usize = 8 * MIB;

pub async fn run(trial: &mut Trial<'_, '_>) -> Result<()> {
    let probes = Dataset::small_values(1000);
    trial.fill(probes).await?;
    // A process's own bounds hold back the first, and only a node's the second.
    for (place, tags) in [("one process", 1), ("eight tags", TRANSACTIONS)] {
        let prefix = |number| format!("{{t{}}}{tags}:{number}:", number % tags);
        let prefixes: Vec<_> = (0..TRANSACTIONS).map(prefix).collect();
        let sets = prefixes.iter().map(|prefix| Dataset { prefix, ..Dataset::new(KEYS_EACH, 0) });
        let started = Instant::now();
        let grow =
            async |keys| anyhow::Ok(grow(trial.client(0).await?, keys).await?.then_some(keys));
        let committed = try_join_all(sets.map(grow)).await?;
        trial.record(
            &format!("{place}: until all are answered"),
            "s",
            started.elapsed().as_secs_f64(),
        );

        // A restart replays them all at once, with no client to hold back.
        let killed = trial.crash_all().await?;
        trial.until_serving(0, probes).await?;
        let seconds = killed.elapsed().as_secs_f64();
        trial.record(&format!("{place}: from SIGKILL of all until served"), "s", seconds);
        trial.settle().await?;
        for keys in committed.into_iter().flatten() {
            check(trial.client(0).await?, keys).await?;
        }
    }
    Ok(())
}

/// Sends the transaction for as long as it is refused. False if its outcome is unknown.
async fn grow(mut client: Client, keys: Dataset<'_>) -> Result<bool> {
    const EXEC: u64 = KEYS_EACH + 1;
    let offset = (VALUE_BYTES - 1).to_string();
    let command = |step, request: &mut _| match step {
        0 => encode(request, &[b"MULTI"]),
        EXEC => encode(request, &[b"EXEC"]),
        _ => {
            encode(request, &[b"SETRANGE", keys.key(step - 1).as_bytes(), offset.as_bytes(), b"x"])
        }
    };
    let started = Instant::now();
    loop {
        let mut last: Answer = Err(Failure::Refused);
        let keep = |_, answer| {
            last = answer;
            Ok(())
        };
        client.attempt(0..=EXEC, command, keep).await?;
        match last {
            Ok(lengths) => {
                let expected = vec![VALUE_BYTES.to_string(); KEYS_EACH as usize];
                ensure!(lengths == expected, "EXEC was answered with {lengths:?}");
                return Ok(true);
            }
            Err(Failure::Unknown) => return Ok(false),
            Err(Failure::Refused) => sleep(RETRY_PAUSE).await,
        }
        ensure!(started.elapsed() < RETRY_FOR, "a transaction keeps being refused");
    }
}

async fn check(mut client: Client, keys: Dataset<'_>) -> Result<()> {
    let near_end = (VALUE_BYTES - 2).to_string();
    for key in (0..keys.keys).map(|index| keys.key(index)) {
        let end = client.call(&[b"GETRANGE", key.as_bytes(), near_end.as_bytes(), b"-1"]).await?;
        ensure!(end == b"\0x", "a write to {key} was lost");
    }
    Ok(())
}
