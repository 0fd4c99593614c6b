//! Starting the systems under test. Dropping one stops it and deletes its data.

mod etcd;
mod folder;
#[path = "../../../src/torture/network.rs"]
mod network;
mod node;
mod redis;
mod ring;
mod slow_disk;

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

pub use self::etcd::Etcd;
pub use self::network::Partition;
pub use self::node::{Host, Node};
pub use self::redis::RedisCluster;
pub use self::ring::{Nodes, Setup};
pub use self::slow_disk::Call;
use crate::clients::Client;
use crate::load::{CLIENTS, preload};
use crate::options::Options;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum System {
    Ringkv,
    /// ringkv through its plain Redis port
    RingkvPlain,
    /// ringkv with --partition ordered
    RingkvOrdered,
    /// One ringkv node with --threads 1
    OneThread,
    /// One ringkv node with --threads 2
    TwoThreads,
    RedisCluster,
    Etcd,
}

impl System {
    pub fn title(self) -> &'static str {
        match self {
            Self::Ringkv => "ringkv",
            Self::RingkvPlain => "ringkv, plain port",
            Self::RingkvOrdered => "ringkv, ordered",
            Self::OneThread => "one thread",
            Self::TwoThreads => "two threads",
            Self::RedisCluster => "Redis Cluster",
            Self::Etcd => "etcd",
        }
    }
}

pub enum Servers {
    Ring(Nodes),
    RedisCluster(RedisCluster),
    Etcd(Etcd),
}

impl Servers {
    pub async fn start(system: System, options: &Options) -> Result<Self> {
        Ok(match system {
            System::Ringkv | System::RingkvPlain => Self::Ring(Nodes::start(options, &[]).await?),
            System::RingkvOrdered => {
                Self::Ring(Nodes::start(options, &["--partition=ordered"]).await?)
            }
            System::OneThread | System::TwoThreads => {
                let flags =
                    &[if system == System::OneThread { "--threads=1" } else { "--threads=2" }];
                Self::Ring(
                    Nodes::start_as(Setup { nodes: 1, flags, ..Setup::USUAL }, options).await?,
                )
            }
            System::RedisCluster => Self::RedisCluster(RedisCluster::start(options).await?),
            System::Etcd => Self::Etcd(Etcd::start(options).await?),
        })
    }

    pub fn ids(&self) -> Vec<u32> {
        match self {
            Self::Ring(nodes) => nodes.ids(),
            Self::RedisCluster(cluster) => cluster.ids(),
            Self::Etcd(etcd) => etcd.ids(),
        }
    }

    /// Stores the first records, as fast as the system takes them.
    pub async fn fill(&self, keys: u64) -> Result<()> {
        match self {
            Self::Ring(nodes) => {
                nodes.fill(0..keys).await?;
                Ok(nodes.ring.wait(None).await?)
            }
            Self::Etcd(etcd) => etcd.fill(keys).await,
            Self::RedisCluster(cluster) => preload(cluster.clients(CLIENTS).await?, keys).await,
        }
    }

    pub async fn clients(&self, count: usize) -> Result<Vec<Client>> {
        match self {
            Self::Ring(nodes) => Ok(nodes.clients(count)),
            Self::RedisCluster(cluster) => cluster.clients(count).await,
            Self::Etcd(etcd) => Ok(etcd.clients(count)),
        }
    }
}

pub fn temporary_folder(options: &Options) -> Result<TempDir> {
    let folder = tempfile::Builder::new().prefix("run-").tempdir_in(&options.dir);
    folder.with_context(|| format!("cannot make a folder in {:?}", options.dir))
}
