//! A million keys with one deadline must not hold up the writers of other keys.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Result, bail, ensure};
use tokio::time::{Instant, sleep, sleep_until};

use super::client::expect_ok;
use super::dataset::{Dataset, FIRST};
use super::traffic::{Traffic, Verb};
use super::trial::Trial;
use crate::clients::redis::encode;
use crate::results::Must;

/// A first guess at the rate of the load, which must end before the deadline.
const KEYS_A_SECOND: f64 = 60_000.0;
const LOAD_ATTEMPTS: usize = 3;
const WRITERS: usize = 3;
/// The writers run for at least this long on either side of the deadline.
const MARGIN: Duration = Duration::from_secs(2);
const GIVE_UP_AFTER: Duration = Duration::from_secs(120);

pub async fn run(trial: &mut Trial<'_, '_>) -> Result<()> {
    let doomed = Dataset::small_values(trial.keys(1_000_000));
    let others = Dataset { prefix: "other:", ..Dataset::small_values(trial.keys(100_000)) };
    trial.fill(others).await?;
    let mut lead = Duration::from_secs_f64(doomed.keys as f64 / KEYS_A_SECOND) + MARGIN * 2;
    for (pass, counts) in [("left alone", false), ("with a count", true)] {
        let deadline = load(trial, doomed, &mut lead).await?;
        trial.nodes.expect_keys(doomed.keys + others.keys).await?;
        sleep_until(deadline - MARGIN).await;
        let watch = async {
            // The deadline was rounded to a millisecond of another clock.
            sleep_until(deadline + Duration::from_millis(5)).await;
            let count = if counts { Some(time_count(trial, others.keys).await?) } else { None };
            until_only(trial, others.keys, deadline).await?;
            let gone = deadline.elapsed().as_secs_f64();
            sleep_until(deadline + MARGIN).await;
            Ok((count, gone))
        };
        let writers = Traffic::by_redis(trial, others, Verb::Set, WRITERS, 1).await?;
        let (written, (count, gone)) = writers.run_during(watch).await?;
        trial.record(&format!("{pass}: the slowest write"), "s", written.slowest_seconds()).must =
            Some(Must::AtMost(0.5));
        trial.record(&format!("{pass}: until all are gone"), "s", gone).must =
            Some(Must::Under(GIVE_UP_AFTER.as_secs_f64()));
        if let Some(seconds) = count {
            trial.record(&format!("{pass}: the exact count"), "s", seconds);
        }
        written.read_back(trial, others).await?;
        trial.expect(others).await?;
    }
    Ok(())
}

/// Stores the keys with a deadline that is `lead` ahead, and again with more if that was too near.
async fn load(trial: &Trial<'_, '_>, data: Dataset<'_>, lead: &mut Duration) -> Result<Instant> {
    for _ in 0..LOAD_ATTEMPTS {
        let (order, started) = (data.shuffled(), Instant::now());
        let millis =
            (SystemTime::now() + *lead).duration_since(UNIX_EPOCH)?.as_millis().to_string();
        let set = |index, request: &mut _| {
            let (key, value) = (data.key(index), data.value(index, FIRST));
            encode(request, &[b"SET", key.as_bytes(), &value, b"PXAT", millis.as_bytes()]);
        };
        trial.client(0).await?.insist(order, set, expect_ok).await?;
        if started.elapsed() + MARGIN < *lead {
            return Ok(started + *lead);
        }
        *lead = started.elapsed().mul_f64(1.5) + MARGIN * 2;
    }
    bail!("the keys cannot be stored before their deadline")
}

async fn time_count(trial: &Trial<'_, '_>, expected: u64) -> Result<f64> {
    let asked = Instant::now();
    let count = trial.client(0).await?.call(&[b"DBSIZE"]).await?;
    let count = String::from_utf8_lossy(&count);
    ensure!(count == expected.to_string(), "DBSIZE is {count} after the deadline, not {expected}");
    Ok(asked.elapsed().as_secs_f64())
}

/// The status tells what the processes hold, and unlike a count does not make them remove keys.
async fn until_only(trial: &Trial<'_, '_>, keys: u64, deadline: Instant) -> Result<()> {
    while deadline.elapsed() < GIVE_UP_AFTER {
        let status = trial.nodes.ring.status().await?;
        if status.processes.iter().map(|process| process.keys).sum::<Option<u64>>() == Some(keys) {
            break;
        }
        sleep(Duration::from_millis(200)).await;
    }
    Ok(())
}
