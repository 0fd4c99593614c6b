//! Driving redis-benchmark, and checking what it left behind.

use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::clients::redis::Connection;
use crate::load::CLIENTS;
use crate::process::{Process, command, cpu_seconds};
use crate::records::VALUE_BYTES;
use crate::results::Sample;

pub struct RedisBenchmark {
    /// The masters of a cluster, or one plain port.
    pub ports: Vec<u16>,
    pub servers: Vec<u32>,
    /// How many different keys it picks from, at each port.
    pub keys: u64,
    pub folder: TempDir,
    pub sets_sent: u64,
}

impl RedisBenchmark {
    /// It takes a count and no duration, so short runs find the count, and warm the server up.
    pub async fn run_for(&mut self, test: &str, pipeline: u64, time: Duration) -> Result<Sample> {
        let least = CLIENTS as u64 * pipeline * 4;
        let mut count = least;
        for share in [0.1, 1.0] {
            let rate = self.run(test, pipeline, count).await?.value;
            count = least.max((rate * share * time.as_secs_f64()) as u64);
        }
        self.run(test, pipeline, count).await
    }

    async fn run(&mut self, test: &str, pipeline: u64, count: u64) -> Result<Sample> {
        let count = count.next_multiple_of(pipeline);
        // In cluster mode it has a thread for each master, so the plain port gets three as well.
        let mode = if self.ports.len() > 1 { "--cluster" } else { "--threads 3" };
        let (port, keys) = (self.ports[0], self.keys);
        let flags = format!(
            "-h 127.0.0.1 -p {port} {mode} -c {CLIENTS} -d {VALUE_BYTES} -r {keys} \
             -t {test} -P {pipeline} -n {count} --csv"
        );
        let mut program = command("redis-benchmark");
        program.args(flags.split(' '));
        let (cpu_before, mut stopwatch) = (cpu_seconds(&self.servers)?, Stopwatch::default());
        let mut process = Process::spawn(program, self.folder.path().join("log"))?;
        process.finish(|id| stopwatch.look_at(id)).await?;
        let cpu = cpu_seconds(&self.servers)? - cpu_before;
        self.sets_sent += if test == "set" { count } else { 0 };

        let output = process.output();
        ensure!(!output.contains("Error from server"), "redis-benchmark met errors:\n{output}");
        let figures = output.lines().last().unwrap_or_default().split(',').skip(1);
        let figures: Vec<f64> =
            figures.filter_map(|it| it.trim_matches('"').parse().ok()).collect();
        let [rate, _, _, p50, _, p99, _] = <[f64; 7]>::try_from(figures)
            .ok()
            .with_context(|| format!("redis-benchmark 7 is needed; it printed:\n{output}"))?;
        Ok(Sample {
            value: count as f64 / stopwatch.correct(count as f64 / rate),
            p50_millis: Some(p50),
            p99_millis: Some(p99),
            cpu_micros: Some(cpu * 1e6 / count as f64),
        })
    }

    /// The number of different keys tells how many random SETs arrived, until nearly all exist.
    pub async fn check_sets(&self) -> Result<()> {
        let mut arrived = 0.0;
        for &port in &self.ports {
            let held = Connection::open(port).await?.ask("DBSIZE").await?.parse()?;
            arrived += draws_to_find(held, self.keys as f64);
        }
        let sent = self.sets_sent;
        ensure!(arrived >= 0.95 * sent as f64, "about {arrived:.0} of {sent} SETs arrived");
        Ok(())
    }

    /// Stores every key that a GET may ask for, so that no system gains from misses.
    pub async fn fill(&mut self) -> Result<()> {
        // In cluster mode the keys have hash tags, which only its own SETs reveal.
        self.run("set", 1, 2000).await?;
        for &port in &self.ports {
            let mut connection = Connection::open(port).await?;
            let (mut prefixes, mut cursor) = (BTreeSet::new(), "0".to_owned());
            while prefixes.is_empty() {
                let reply = connection.ask(&format!("SCAN {cursor} COUNT 100")).await?;
                let mut lines = reply.lines();
                cursor = lines.next().unwrap_or("0").to_owned();
                prefixes.extend(lines.map(|key| key.trim_end_matches(char::is_numeric).to_owned()));
                ensure!(cursor != "0" || !prefixes.is_empty(), "port {port} received no SET");
            }
            ensure!(
                prefixes.len() == 1,
                "this redis-benchmark varies its hash tags, so GETs would miss; use version 7.0"
            );
            for prefix in prefixes {
                connection.fill(&prefix, 0..self.keys).await?;
            }
        }
        Ok(())
    }
}

/// How many draws from `all` things it takes to see `found` different ones, at the most.
fn draws_to_find(found: f64, all: f64) -> f64 {
    let missing = all - found;
    let missing = missing - 4.0 * missing.min(found).max(0.0).sqrt();
    if missing < 1.0 { f64::INFINITY } else { all * (all / missing).ln() }
}

/// With threads, redis-benchmark notices its end only at the next 250 ms tick. The true time runs
/// from the start of its threads until the client with the last reply closes its socket.
#[derive(Default)]
struct Stopwatch {
    start: Option<(Instant, usize)>,
    seconds: Option<f64>,
}

impl Stopwatch {
    fn look_at(&mut self, id: u32) {
        let count = |kind| fs::read_dir(format!("/proc/{id}/{kind}")).map_or(0, Iterator::count);
        match self.start {
            None if count("task") > 3 => self.start = Some((Instant::now(), count("fd"))),
            Some((start, files)) if self.seconds.is_none() && count("fd") < files => {
                self.seconds = Some(start.elapsed().as_secs_f64());
            }
            _ => {}
        }
    }

    fn correct(&self, reported: f64) -> f64 {
        self.seconds.filter(|it| (reported - 0.26..reported).contains(it)).unwrap_or(reported)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_found_tell_the_sets_that_arrived() {
        let mut rng = fastrand::Rng::with_seed(1);
        let found: BTreeSet<_> = (0..50_000).map(|_| rng.u32(..100_000)).collect();
        assert!((50_000.0..52_500.0).contains(&draws_to_find(found.len() as f64, 1e5)));
        assert_eq!(draws_to_find(0.0, 1e5), 0.0);
    }
}
