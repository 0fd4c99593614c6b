//! A ring of real ringkv processes.

use std::ops::Range;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ringkv::{Connector, Ring};
use tokio::task::JoinSet;

use super::network::Network;
use super::node::{Host, Launcher, Node};
use crate::clients::Client;
use crate::clients::redis::Connection;
use crate::options::Options;
use crate::process::{Process, peak_megabytes};

const FILLERS: u64 = 6;
/// A slow answer should show as latency, and not end the run.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Nodes {
    pub ring: Ring,
    nodes: Vec<Node>,
    launcher: Launcher,
}

/// How a ring is started.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub nodes: usize,
    pub host: Host,
    pub flags: &'a [&'a str],
}

impl Setup<'_> {
    pub const USUAL: Self = Self { nodes: 3, host: Host::Plain, flags: &[] };
}

/// What one controller command cost.
pub struct Cost {
    pub seconds: f64,
    pub peak_megabytes: f64,
}

impl Nodes {
    /// Three nodes, settled.
    pub async fn start(options: &Options, flags: &[&str]) -> Result<Self> {
        Self::start_as(Setup { flags, ..Setup::USUAL }, options).await
    }

    pub async fn start_as(setup: Setup<'_>, options: &Options) -> Result<Self> {
        let launcher = Launcher::new(setup.host, options, setup.flags).await?;
        let mut first = launcher.node(&[]).await?;
        first.until_available().await?;
        first.introduce_to(&launcher.network)?;
        let ring = launcher.connector(&first)?.timeout(PATIENCE).connect().await?;
        launcher.network.name_stranger("operator");
        let mut nodes = Self { ring, nodes: vec![first], launcher };
        while nodes.nodes.len() < setup.nodes {
            nodes.add().await?;
        }
        Ok(nodes)
    }

    /// Starts one more node, and returns once the ring is settled.
    pub async fn add(&mut self) -> Result<()> {
        let place = self.nodes.len();
        self.nodes.push(self.launcher.node(&self.nodes).await?);
        self.nodes[place].until_available().await?;
        self.nodes[place].introduce_to(self.network())?;
        Ok(self.ring.wait(Some(self.nodes.len())).await?)
    }

    /// Returns once the node that joined last is gone.
    pub async fn remove_last(&mut self) -> Result<()> {
        self.ring.leave(&format!("n{}", self.nodes.len() - 1)).await?;
        self.nodes.pop();
        Ok(())
    }

    /// In the order in which they joined.
    pub fn each(&self) -> &[Node] {
        &self.nodes
    }

    pub fn each_mut(&mut self) -> &mut [Node] {
        &mut self.nodes
    }

    /// Its cuts hold only for nodes on [`Host::BehindProxy`].
    pub fn network(&self) -> &Network {
        &self.launcher.network
    }

    /// With only this node's address.
    pub fn connector(&self, node: usize) -> Result<Connector> {
        self.launcher.connector(&self.nodes[node])
    }

    /// The `ringkv` command, with only this node's address.
    pub fn controller(&self, node: usize) -> Command {
        let mut ringkv = self.launcher.command();
        ringkv.args(["--node", &self.nodes[node].address]);
        ringkv
    }

    pub fn ids(&self) -> Vec<u32> {
        self.nodes.iter().map(|node| node.process.id()).collect()
    }

    pub fn plain_port(&self) -> u16 {
        self.nodes[0].plain_port
    }

    pub fn cluster_ports(&self) -> Vec<u16> {
        self.nodes.iter().map(|node| node.cluster_port).collect()
    }

    pub fn clients(&self, count: usize) -> Vec<Client> {
        (0..count).map(|_| Client::Ring(self.ring.clone())).collect()
    }

    /// Stores the records in bulk, after which the ring must hold `indexes.end` keys.
    pub async fn fill(&self, indexes: Range<u64>) -> Result<()> {
        let share = (indexes.end - indexes.start).div_ceil(FILLERS);
        let mut fillers = JoinSet::new();
        for (first, node) in indexes.clone().step_by(share as usize).zip(self.nodes.iter().cycle())
        {
            let (port, part) = (node.plain_port, first..indexes.end.min(first + share));
            fillers.spawn(async move { Connection::open(port).await?.fill(part).await });
        }
        while let Some(filled) = fillers.join_next().await {
            filled??;
        }
        self.expect_keys(indexes.end).await
    }

    pub async fn expect_keys(&self, expected: u64) -> Result<()> {
        let found = self.ring.num_keys().await?;
        ensure!(found == expected, "the ring holds {found} keys instead of {expected}");
        Ok(())
    }

    /// Runs a whole `ringkv` command against this ring.
    pub async fn control(&self, words: &[&str]) -> Result<Cost> {
        let mut ringkv = self.controller(0);
        ringkv.args(words);
        let (started, mut peak) = (Instant::now(), 0.0);
        let mut process = Process::spawn(ringkv, self.launcher.folder().join("control.log"))?;
        process.finish(|id| peak = peak_megabytes(&[id]).unwrap_or(peak)).await?;
        Ok(Cost { seconds: started.elapsed().as_secs_f64(), peak_megabytes: peak })
    }
}
