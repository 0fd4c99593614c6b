//! A ring of real ringkv processes.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ringkv::{Cookie, Ring};
use tempfile::TempDir;
use tokio::task::JoinSet;

use crate::clients::Client;
use crate::clients::redis::Connection;
use crate::machine::{address, free_port};
use crate::options::Options;
use crate::process::{Process, command, peak_megabytes};

const FIRST_NODES: usize = 3;
const FILLERS: u64 = 6;
/// A slow answer should show as latency, and not end the run.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Nodes {
    pub ring: Ring,
    nodes: Vec<Node>,
    launcher: Launcher,
}

struct Node {
    process: Process,
    address: String,
    plain_port: u16,
    cluster_port: u16,
}

struct Launcher {
    program: PathBuf,
    flags: Vec<String>,
    cookie: String,
    folder: TempDir,
}

impl Launcher {
    fn command(&self) -> Command {
        let mut ringkv = command(&self.program);
        ringkv.env("RINGKV_COOKIE", &self.cookie);
        ringkv
    }

    fn data(&self, index: usize) -> PathBuf {
        self.folder.path().join(format!("n{index}"))
    }

    async fn node(&self, others: &[Node]) -> Result<Node> {
        let (data, address_of_node) = (self.data(others.len()), address(free_port()?));
        let (plain_port, cluster_port) = (free_port()?, free_port()?);
        let is_ordered = self.flags.iter().any(|flag| flag == "--partition=ordered");
        let mut ringkv = self.command();
        ringkv
            .args(["node", "--name", &format!("n{}", others.len()), "--listen", &address_of_node])
            .args(["--redis", &address(plain_port)])
            .args((!is_ordered).then(|| format!("--redis-cluster={}", address(cluster_port))))
            .args(others.first().map(|first| format!("--join={}", first.address)))
            .args(&self.flags)
            .arg("--data")
            .arg(&data);
        let mut process = Process::spawn(ringkv, data.with_extension("log"))?;
        process.until_it_prints(&format!(" is available at {address_of_node}")).await?;
        Ok(Node { process, address: address_of_node, plain_port, cluster_port })
    }

    async fn connect(&self, node: &Node) -> Result<Ring> {
        let connector = Ring::connector([&node.address]).cookie(Cookie::new(&self.cookie)?);
        Ok(connector.timeout(PATIENCE).connect().await?)
    }
}

/// What one controller command cost.
pub struct Cost {
    pub seconds: f64,
    pub peak_megabytes: f64,
}

impl Nodes {
    /// Three nodes, settled.
    pub async fn start(options: &Options, flags: &[&str]) -> Result<Self> {
        let flags = flags.iter().map(|&it| it.into()).chain(options.node_flag.clone()).collect();
        let cookie = format!("{:032x}", fastrand::u128(..));
        let folder = super::temporary_folder(options)?;
        let launcher = Launcher { program: options.ringkv(), flags, cookie, folder };
        let first = launcher.node(&[]).await?;
        let mut nodes =
            Self { ring: launcher.connect(&first).await?, nodes: vec![first], launcher };
        while nodes.nodes.len() < FIRST_NODES {
            nodes.add().await?;
        }
        Ok(nodes)
    }

    /// Starts one more node, and returns once the ring is settled.
    pub async fn add(&mut self) -> Result<()> {
        let node = self.launcher.node(&self.nodes).await?;
        self.nodes.push(node);
        Ok(self.ring.wait(Some(self.nodes.len())).await?)
    }

    /// Returns once the node that joined last is gone.
    pub async fn remove_last(&mut self) -> Result<()> {
        self.ring.leave(&format!("n{}", self.nodes.len() - 1)).await?;
        self.nodes.pop();
        Ok(())
    }

    /// Kills all nodes, starts them again, and returns once the ring counts its keys.
    pub async fn restart(&mut self) -> Result<u64> {
        self.nodes.iter_mut().for_each(|node| node.process.kill());
        self.nodes.iter_mut().try_for_each(|node| node.process.respawn())?;
        let ring = self.ring.timeout(Duration::from_secs(1));
        self.nodes[0].process.until(async || Ok(ring.num_keys().await?)).await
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
            fillers.spawn(async move { Connection::open(port).await?.fill("key:", part).await });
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
        let mut ringkv = self.launcher.command();
        ringkv.args(["--node", &self.nodes[0].address]).args(words);
        let (started, mut peak) = (Instant::now(), 0.0);
        let mut process = Process::spawn(ringkv, self.launcher.folder.path().join("control.log"))?;
        process.finish(|id| peak = peak_megabytes(&[id]).unwrap_or(peak)).await?;
        Ok(Cost { seconds: started.elapsed().as_secs_f64(), peak_megabytes: peak })
    }

    /// The first node's log and its data file, in megabytes. The log is its only subfolder.
    pub fn disk_megabytes(&self) -> Result<[f64; 2]> {
        let (data, mut log) = (self.launcher.data(0), 0.0);
        for entry in fs::read_dir(&data)? {
            let path = entry?.path();
            if path.is_dir() {
                log += megabytes_of_files(&path)?;
            }
        }
        Ok([log, megabytes_of_files(&data)?])
    }
}

fn megabytes_of_files(folder: &Path) -> Result<f64> {
    // A file may be deleted between the listing and the question.
    let files = fs::read_dir(folder)?.filter_map(|entry| entry.ok()?.metadata().ok());
    Ok(files.filter(|it| it.is_file()).map(|it| it.len() as f64 / 1e6).sum())
}
