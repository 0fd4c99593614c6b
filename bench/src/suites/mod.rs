//! The suites, and the rounds in which they run.

mod collections;
mod cut;
mod failover;
mod idle;
mod join;
mod mixes;
mod ordered;
mod paper;
mod redis;
mod scale;
mod stress;
mod transactions;
mod watches;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::load::{CLIENTS, Load, Mix};
use crate::machine::require;
use crate::options::Options;
use crate::results::{Results, Row, Sample};
use crate::systems::{Nodes, System};
use crate::table::number;

const LOADS: [&str; 12] = [
    "write",
    "read",
    "write-1",
    "ycsb-a",
    "ycsb-b",
    "ycsb-e",
    "default-m",
    "m12",
    "overwrite",
    "count",
    "snapshot",
    "range-100",
];

/// What `--load` can choose.
pub fn loads() -> Vec<&'static str> {
    redis::loads()
        .chain(LOADS)
        .chain(transactions::LOADS)
        .chain(collections::LOADS)
        .chain(watches::LOADS)
        .chain(stress::loads())
        .chain(failover::loads())
        .collect()
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Suite {
    /// The Redis ports, against Redis Cluster: set, set-480, set-p16, set-wait, get, get-p16
    Redis,
    /// One node with one thread and with two: those loads, set-p128, get-p128
    Threads,
    /// The library client, against etcd: write, read, write-1
    Etcd,
    /// Transactions, against etcd: transfer, transfer-hot, transfer-1, multi, mget-100
    Transactions,
    /// Hashes, lists, sets and sorted sets, against strings: elements, million, queue
    Collections,
    /// Watches, against etcd: event-1, event-50, watch-keys, watch-prefix, watch-programs, watch-idle
    Watches,
    /// Zipfian mixes, against both: ycsb-a, ycsb-b, ycsb-e
    Ycsb,
    /// A node inside the program: write, read, write-1
    Embedded,
    /// An idle ring, an empty join and a whole command: default-m, m12
    Idle,
    /// Memory, rates, restart and disk use with many keys: size, overwrite
    Scale,
    /// A fourth node joins under load
    Join,
    /// Exact counts, snapshot and restore: count, snapshot
    Cut,
    /// An ordered ring, against a hashed one and etcd: range-100, read, write
    Ordered,
    /// The P-Ring paper's experiment, with 30 nodes
    Paper,
    /// Big and awkward loads, under which a node must keep its bounds: size, cached-reads, space
    /// (or one of space-del, space-expiry, space-flush, space-overwrite, space-large),
    /// unread-range, many-ranges, outage-ranges, big-values, big-replies, big-delete,
    /// big-collection, growing-writes, mass-expiry, busy-join, slow-restart, slow-reads,
    /// slow-fsyncs, open-files
    Stress,
    /// One node of three fails under load, on a hashed and an ordered ring: kill, freeze, cut-both,
    /// cut-in, cut-out
    Failover,
}

impl Suite {
    pub fn name(self) -> String {
        self.to_possible_value().map(|it| it.get_name().to_owned()).unwrap_or_default()
    }

    fn systems(self, options: &Options) -> Vec<System> {
        let all: &[System] = match self {
            Self::Redis => &[System::Ringkv, System::RingkvPlain, System::RedisCluster],
            Self::Threads => &[System::TwoThreads, System::OneThread],
            Self::Etcd => &[System::Ringkv, System::Etcd],
            Self::Ycsb => {
                &[System::Ringkv, System::RingkvOrdered, System::RedisCluster, System::Etcd]
            }
            Self::Transactions | Self::Watches => {
                &[System::Ringkv, System::RingkvOrdered, System::Etcd]
            }
            Self::Ordered => &[System::RingkvOrdered, System::Ringkv, System::Etcd],
            Self::Failover => &[System::Ringkv, System::RingkvOrdered],
            Self::Paper => &[System::RingkvOrdered],
            _ => &[System::Ringkv],
        };
        all.iter().copied().filter(|&system| options.wants_system(system)).collect()
    }

    pub fn check_programs(self, options: &Options) -> Result<()> {
        for system in self.systems(options) {
            match system {
                System::RedisCluster => require("redis-server", "redis-server")?,
                System::Etcd => require("etcd", "etcd-server")?,
                _ => ensure!(
                    self == Self::Embedded || options.ringkv().is_file(),
                    "there is no program at {:?}; use bench/run, or give --ringkv",
                    options.ringkv()
                ),
            }
        }
        Ok(())
    }

    pub async fn run(self, options: &Options, results: &mut Results) -> Result<()> {
        let is_slow = matches!(
            self,
            Self::Scale | Self::Join | Self::Cut | Self::Paper | Self::Stress | Self::Failover
        );
        let mut systems = self.systems(options);
        for round in 1..=options.rounds.unwrap_or(if is_slow { 1 } else { 3 }) {
            for &system in &systems {
                crate::note(format_args!("{}, round {round}: {}", self.name(), system.title()));
                let turn = &mut Turn { suite: self, system, options, results };
                match self {
                    Self::Redis | Self::Threads => redis::run(turn).await,
                    Self::Etcd => mixes::on_servers(turn, &mixes::BASIC).await,
                    Self::Transactions => transactions::run(turn).await,
                    Self::Collections => collections::run(turn).await,
                    Self::Watches => watches::run(turn).await,
                    Self::Ycsb => mixes::on_servers(turn, &mixes::YCSB).await,
                    Self::Embedded => mixes::embedded(turn).await,
                    Self::Idle => idle::run(turn).await,
                    Self::Scale => scale::run(turn).await,
                    Self::Join => join::run(turn).await,
                    Self::Cut => cut::run(turn).await,
                    Self::Ordered => ordered::run(turn).await,
                    Self::Paper => paper::run(turn).await,
                    Self::Stress => stress::run(turn).await,
                    Self::Failover => failover::run(turn).await,
                }
                .context(system.title())?;
            }
            // No system always has the same place in the order.
            let step = systems.len().min(1);
            systems.rotate_left(step);
        }
        Ok(())
    }
}

/// One system's part in one round.
struct Turn<'a> {
    suite: Suite,
    system: System,
    options: &'a Options,
    results: &'a mut Results,
}

impl Turn<'_> {
    fn record(&mut self, load: &str, unit: &str, sample: impl Into<Sample>) -> &mut Row {
        let sample = sample.into();
        crate::note(format_args!("  {load}: {} {unit}", number(sample.value)));
        let row = self.results.row(&self.suite.name(), load, self.system, unit);
        row.samples.push(sample);
        row
    }
}

fn load_on(nodes: &Nodes, mix: Mix, keys: u64) -> Load {
    Load { clients: nodes.clients(CLIENTS), mix, keys, servers: nodes.ids() }
}
