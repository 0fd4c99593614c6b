//! Three etcd members with their defaults.

use anyhow::{Result, bail};
use tempfile::TempDir;
use tokio::task::JoinSet;

use crate::clients::Client;
use crate::clients::etcd::Connection;
use crate::machine::{address, free_port};
use crate::options::Options;
use crate::process::{Process, command};
use crate::records::{key, value};

const FILLERS: u64 = 8;
/// etcd's limit for one transaction.
const MOST_PUTS: u64 = 128;

pub struct Etcd {
    /// All lead to the leader, which spares etcd a hop.
    connections: Vec<Connection>,
    pub leader_port: u16,
    members: Vec<Process>,
    _folder: TempDir,
}

impl Etcd {
    pub async fn start(options: &Options) -> Result<Self> {
        let folder = super::temporary_folder(options)?;
        let url = |port| format!("http://{}", address(port));
        let ports = ["a", "b", "c"].map(|name| anyhow::Ok((name, free_port()?, free_port()?)));
        let ports = ports.into_iter().collect::<Result<Vec<_>>>()?;
        let peers: Vec<_> = ports.iter().map(|it| format!("{}={}", it.0, url(it.2))).collect();
        let mut members = Vec::new();
        for &(name, client, peer) in &ports {
            let mut etcd = command("etcd");
            etcd.args(["--name", name, "--initial-cluster", &peers.join(",")])
                .args(["--listen-client-urls", &url(client)])
                .args(["--advertise-client-urls", &url(client)])
                .args(["--listen-peer-urls", &url(peer)])
                .args(["--initial-advertise-peer-urls", &url(peer)])
                .arg("--data-dir")
                .arg(folder.path().join(name));
            members.push(Process::spawn(etcd, folder.path().join(format!("{name}.log")))?);
        }
        for member in &mut members {
            member.until_it_prints("ready to serve client requests").await?;
        }
        let find_leader = async || {
            for &(_, port, _) in &ports {
                if Connection::open(port).await?.is_leader().await? {
                    return Ok(port);
                }
            }
            bail!("no member leads")
        };
        let leader = members[0].until(find_leader).await?;
        let mut connections = Vec::new();
        for _ in 0..options.etcd_connections {
            connections.push(Connection::open(leader).await?);
        }
        Ok(Self { connections, leader_port: leader, members, _folder: folder })
    }

    pub async fn fill(&self, keys: u64) -> Result<()> {
        let mut fillers = JoinSet::new();
        for (filler, connection) in (0..FILLERS).zip(self.connections.iter().cycle().cloned()) {
            fillers.spawn(async move {
                for first in (filler * MOST_PUTS..keys).step_by((FILLERS * MOST_PUTS) as usize) {
                    let indexes = first..keys.min(first + MOST_PUTS);
                    connection.put_all(indexes.map(|it| (key(it), value(it, 0)))).await?;
                }
                anyhow::Ok(())
            });
        }
        fillers.join_all().await.into_iter().collect()
    }

    pub fn ids(&self) -> Vec<u32> {
        self.members.iter().map(Process::id).collect()
    }

    pub fn clients(&self, count: usize) -> Vec<Client> {
        self.connections.iter().cycle().take(count).cloned().map(Client::Etcd).collect()
    }
}
