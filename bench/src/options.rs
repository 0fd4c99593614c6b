//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, value_parser};

use crate::suites::Suite;
use crate::systems::System;

/// Measures ringkv side by side with Redis Cluster and etcd, on loopback
#[derive(Parser)]
pub struct Options {
    /// What to measure
    #[arg(value_name = "SUITE", default_values = ["redis", "etcd"])]
    pub suites: Vec<Suite>,
    /// How often to measure, each time on new servers [default: 3; 1 for scale, join, cut,
    /// paper, stress and failover]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub rounds: Option<u32>,
    /// How long one load runs
    #[arg(long, value_name = "N", default_value = "3", value_parser = seconds)]
    pub seconds: Duration,
    /// Only these systems
    #[arg(long, value_delimiter = ',')]
    system: Vec<System>,
    /// Only these loads
    #[arg(long, value_delimiter = ',', value_parser = crate::suites::loads())]
    load: Vec<String>,
    /// How many keys; scale, cut and stress take a list [default: 10000 for etcd, ycsb and embedded;
    /// 100000 for redis and mget-100; 1000000 for scale, join and ordered; 100000,1000000 for cut;
    /// 1000000,10000000 for the size load of stress, whose other loads it can only shrink]
    #[arg(long, value_name = "N", value_delimiter = ',')]
    #[arg(value_parser = value_parser!(u64).range(100..=1_000_000_000))]
    keys: Vec<u64>,
    /// How many connections etcd's clients share
    #[arg(long, value_name = "N", default_value = "4", value_parser = value_parser!(u16).range(1..))]
    pub etcd_connections: u16,
    /// The ringkv program [default: the one that was built with this program]
    #[arg(long, value_name = "PATH")]
    ringkv: Option<PathBuf>,
    /// One more flag for every ringkv node, as in --node-flag=--m=4
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true)]
    pub node_flag: Vec<String>,
    /// A folder on a real disk, for the servers' temporary folders
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    pub dir: PathBuf,
    /// Where the results go [default: DIR/results.json]
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Also draw the comparisons as an SVG chart
    #[arg(long, value_name = "FILE")]
    pub chart: Option<PathBuf>,
    /// Show the results of an earlier run, and measure nothing
    #[arg(long, value_name = "FILE", conflicts_with_all = ["suites", "json"])]
    pub from: Option<PathBuf>,
}

impl Options {
    pub fn wants_system(&self, system: System) -> bool {
        self.system.is_empty() || self.system.contains(&system)
    }

    pub fn wants_load(&self, load: &str) -> bool {
        self.load.is_empty() || self.load.iter().any(|it| it == load)
    }

    pub fn keys_or(&self, default: u64) -> u64 {
        self.keys.last().copied().unwrap_or(default)
    }

    /// In ascending order.
    pub fn sizes_or(&self, default: &[u64]) -> Vec<u64> {
        let mut sizes = if self.keys.is_empty() { default } else { &self.keys }.to_vec();
        sizes.sort_unstable();
        sizes.dedup();
        sizes
    }

    pub fn ringkv(&self) -> PathBuf {
        let built = || std::env::current_exe().unwrap_or_default().with_file_name("../ringkv");
        self.ringkv.clone().unwrap_or_else(built)
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|it| (0.1..=600.0).contains(it));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.1 to 600")
}
