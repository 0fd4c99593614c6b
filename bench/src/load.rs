//! Clients that each send their next request when the last is answered, and the check of their
//! writes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::clients::Client;
use crate::process::{LONG_WAIT, cpu_seconds};
use crate::records::{self, Picker};
use crate::results::Sample;

pub const CLIENTS: usize = 50;
const LONGEST_SCAN: u64 = 100;
const KEYS_READ_BACK: usize = 1000;
const LAST_ANSWER_WAIT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
pub enum Mix {
    /// This percentage of reads, and otherwise overwrites, of keys that are equally likely.
    Uniform(u8),
    /// This percentage of reads, and otherwise overwrites, with a few hot keys.
    Zipfian(u8),
    /// 95% short scans from hot keys, and 5% inserts.
    Scans,
    /// Only scans, of the longest kind, from keys that are equally likely.
    Ranges,
}

pub struct Load {
    pub clients: Vec<Client>,
    pub mix: Mix,
    /// How many records the system holds already.
    pub keys: u64,
    /// The processes whose CPU time counts.
    pub servers: Vec<u32>,
}

struct Plan {
    mix: Mix,
    keys: u64,
    picker: Picker,
    next_insert: AtomicU64,
    over: AtomicBool,
}

struct Write {
    index: u64,
    stamp: u64,
    sent: Instant,
    answered: Instant,
}

impl Load {
    pub async fn run_for(self, time: Duration) -> Result<Sample> {
        let wait = async {
            sleep(time).await;
            Ok(())
        };
        Ok(self.run_during(wait).await?.0)
    }

    /// Runs for as long as `event` takes, and then checks the writes.
    pub async fn run_during<T>(
        self,
        event: impl Future<Output = Result<T>>,
    ) -> Result<(Sample, T)> {
        let Self { clients, mix, keys, servers } = self;
        let picker = match mix {
            Mix::Uniform(_) | Mix::Ranges => Picker::Uniform(keys),
            Mix::Zipfian(_) | Mix::Scans => Picker::zipfian(keys),
        };
        let plan =
            Arc::new(Plan { mix, keys, picker, next_insert: keys.into(), over: false.into() });
        let (cpu_before, started) = (cpu_seconds(&servers)?, Instant::now());
        let mut tasks: JoinSet<_> = clients.into_iter().map(|it| work(it, plan.clone())).collect();
        let outcome = event.await?;
        plan.over.store(true, Ordering::Relaxed);
        let finished = timeout(LAST_ANSWER_WAIT, join(&mut tasks)).await;
        let (elapsed, cpu) = (started.elapsed(), cpu_seconds(&servers)? - cpu_before);

        let (mut clients, mut millis, mut writes) = (Vec::new(), Vec::new(), Vec::new());
        for (client, its_millis, its_writes) in finished.context("a request got no answer")?? {
            clients.push(client);
            millis.extend(its_millis);
            writes.extend(its_writes);
        }
        timeout(LAST_ANSWER_WAIT, read_back(clients, writes)).await.context("a read hangs")??;
        let count = millis.len() as f64;
        let sample = Sample {
            value: count / elapsed.as_secs_f64(),
            cpu_micros: Some(cpu * 1e6 / count),
            ..Sample::of_latencies(millis)
        };
        Ok((sample, outcome))
    }
}

async fn work(mut client: Client, plan: Arc<Plan>) -> Result<(Client, Vec<f64>, Vec<Write>)> {
    let (mut rng, mut millis, mut writes) = (Rng::new(), Vec::new(), Vec::new());
    while millis.is_empty() || !plan.over.load(Ordering::Relaxed) {
        let (index, dice, sent) = (plan.picker.pick(&mut rng), rng.u8(..100), Instant::now());
        match plan.mix {
            Mix::Uniform(reads) | Mix::Zipfian(reads) if dice < reads => {
                records::check_value(index, client.read(&records::key(index)).await?.as_deref())?;
            }
            Mix::Scans if dice < 95 => {
                scan(&mut client, index, rng.u64(1..=LONGEST_SCAN), plan.keys).await?;
            }
            Mix::Ranges => scan(&mut client, index, LONGEST_SCAN, plan.keys).await?,
            mix => {
                let insert = || plan.next_insert.fetch_add(1, Ordering::Relaxed);
                let index = if matches!(mix, Mix::Scans) { insert() } else { index };
                let stamp = rng.u64(..);
                client.write(&records::key(index), &records::value(index, stamp)).await?;
                writes.push(Write { index, stamp, sent, answered: Instant::now() });
            }
        }
        millis.push(sent.elapsed().as_secs_f64() * 1e3);
    }
    Ok((client, millis, writes))
}

async fn scan(client: &mut Client, first: u64, limit: u64, keys: u64) -> Result<()> {
    // Without an end near by, etcd would walk its index over all later keys.
    let values = client.scan(&records::key(first), &records::key(first + limit), limit).await?;
    (first..keys.min(first + limit)).enumerate().try_for_each(|(place, index)| {
        records::check_value(index, values.get(place).map(|value| &value[..]))
    })
}

/// Each of a random sample of the written keys must hold one of its last writes.
async fn read_back(clients: Vec<Client>, writes: Vec<Write>) -> Result<()> {
    let mut by_key = HashMap::<u64, Vec<Write>>::new();
    writes.into_iter().for_each(|write| by_key.entry(write.index).or_default().push(write));
    let (mut keys, share) = (by_key.into_iter(), KEYS_READ_BACK.div_ceil(clients.len()));
    let mut readers = JoinSet::new();
    for mut client in clients {
        let part: Vec<_> = keys.by_ref().take(share).collect();
        readers.spawn(async move {
            for (index, writes) in part {
                let key = records::key(index);
                let held = client.read(&key).await?.unwrap_or_default();
                ensure!(is_last_write(&held, &writes), "a write to {key} was lost");
            }
            Ok(())
        });
    }
    join(&mut readers).await.map(drop)
}

/// A write may be the last one unless another was sent after it was answered.
fn is_last_write(held: &[u8], writes: &[Write]) -> bool {
    let last_sent = writes.iter().map(|write| write.sent).max();
    let mut candidates = writes.iter().filter(|write| Some(write.answered) >= last_sent);
    candidates.any(|write| records::value(write.index, write.stamp) == held)
}

/// Stores the first `keys` records, one a request.
pub async fn preload(clients: Vec<Client>, keys: u64) -> Result<()> {
    let (mut writers, step) = (JoinSet::new(), clients.len());
    for (first, mut client) in (0..).zip(clients) {
        writers.spawn(async move {
            for index in (first..keys).step_by(step) {
                client.write(&records::key(index), &records::value(index, 0)).await?;
            }
            Ok(())
        });
    }
    timeout(LONG_WAIT, join(&mut writers)).await.context("loading the keys hangs")?.map(drop)
}

async fn join<T: 'static>(tasks: &mut JoinSet<Result<T>>) -> Result<Vec<T>> {
    let mut outcomes = Vec::new();
    while let Some(outcome) = tasks.join_next().await {
        outcomes.push(outcome??);
    }
    Ok(outcomes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_write_that_nothing_followed_may_remain() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let write = |stamp, from, to| Write { index: 1, stamp, sent: at(from), answered: at(to) };
        let writes = [write(1, 0, 1), write(2, 2, 5), write(3, 3, 4)];
        let allowed = [0, 1, 2, 3].map(|stamp| is_last_write(&records::value(1, stamp), &writes));
        assert_eq!(allowed, [false, false, true, true]);
    }
}
