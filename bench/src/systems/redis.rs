//! Redis Cluster: three masters with two replicas each, all with `appendfsync always`.

use std::fs;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::clients::Client;
use crate::clients::redis::{Cluster, Connection, SLOTS};
use crate::machine::free_port;
use crate::options::Options;
use crate::process::{Process, command};

const MASTERS: usize = 3;
const COPIES: usize = 3;

pub struct RedisCluster {
    /// The masters come first, and server `i` copies master `i % MASTERS`.
    servers: Vec<Server>,
    _folder: TempDir,
}

struct Server {
    process: Process,
    port: u16,
    bus: u16,
}

impl Server {
    async fn ask(&self, command: &str) -> Result<String> {
        Connection::open(self.port).await?.ask(command).await
    }

    /// Repeats the command until its reply has the expected line.
    async fn until(&mut self, command: &str, expected: &str) -> Result<()> {
        let port = self.port;
        let attempt = async || {
            let reply = Connection::open(port).await?.ask(command).await?;
            ensure!(reply.lines().any(|line| line == expected), "{command} lacks {expected}");
            Ok(())
        };
        self.process.until(attempt).await
    }
}

impl RedisCluster {
    pub async fn start(options: &Options) -> Result<Self> {
        let folder = super::temporary_folder(options)?;
        let mut servers = Vec::new();
        for index in 0..MASTERS * COPIES {
            let (port, bus) = (free_port()?, free_port()?);
            let data = folder.path().join(index.to_string());
            fs::create_dir(&data)?;
            let mut redis = command("redis-server");
            redis
                .current_dir(&data)
                .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
                .args(["--cluster-enabled", "yes", "--cluster-port", &bus.to_string()])
                .args(["--appendonly", "yes", "--appendfsync", "always", "--save", ""])
                .args(["--repl-diskless-sync-delay", "0"]);
            servers.push(Server { process: Process::spawn(redis, data.join("log"))?, port, bus });
        }
        for (index, server) in servers.iter_mut().enumerate() {
            server.process.until_it_prints("Ready to accept connections").await?;
            server.ask(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1)).await?;
        }
        let share = SLOTS.div_ceil(MASTERS);
        for (master, first) in servers.iter().zip((0..SLOTS).step_by(share)) {
            let last = SLOTS.min(first + share) - 1;
            master.ask(&format!("CLUSTER ADDSLOTSRANGE {first} {last}")).await?;
        }
        // Introducing every pair is quicker than gossip.
        for (index, server) in servers.iter().enumerate() {
            for Server { port, bus, .. } in &servers[..index] {
                server.ask(&format!("CLUSTER MEET 127.0.0.1 {port} {bus}")).await?;
            }
        }
        for index in MASTERS..servers.len() {
            let master = servers[index % MASTERS].ask("CLUSTER MYID").await?;
            servers[index].until(&format!("CLUSTER REPLICATE {master}"), "OK").await?;
        }
        for server in &mut servers[MASTERS..] {
            server.until("INFO replication", "master_link_status:up").await?;
            server.until("INFO persistence", "aof_rewrite_in_progress:0").await?;
        }
        for server in &mut servers {
            server.until("CLUSTER INFO", "cluster_state:ok").await?;
        }
        Ok(Self { servers, _folder: folder })
    }

    pub fn ids(&self) -> Vec<u32> {
        self.servers.iter().map(|server| server.process.id()).collect()
    }

    pub fn master_ports(&self) -> Vec<u16> {
        self.servers[..MASTERS].iter().map(|server| server.port).collect()
    }

    pub async fn clients(&self, count: usize) -> Result<Vec<Client>> {
        let mut clients = Vec::new();
        for _ in 0..count {
            clients.push(Client::RedisCluster(Cluster::open(&self.master_ports()).await?));
        }
        Ok(clients)
    }

    /// Waits until every replica has applied all that its master has, and holds as many keys.
    pub async fn catch_up(&mut self) -> Result<()> {
        for index in MASTERS..self.servers.len() {
            let master = &self.servers[index % MASTERS];
            let goal = offset(master.port, "master_repl_offset:").await?;
            let keys = master.ask("DBSIZE").await?;
            let replica = &mut self.servers[index];
            let port = replica.port;
            let attempt = async || {
                let applied = offset(port, "slave_repl_offset:").await?;
                ensure!(applied >= goal, "a replica has {applied} of its master's {goal} bytes");
                Ok(())
            };
            replica.process.until(attempt).await?;
            replica.until("DBSIZE", &keys).await?;
        }
        Ok(())
    }
}

/// A place in the stream of writes from a master to its replicas.
async fn offset(port: u16, field: &str) -> Result<u64> {
    let info = Connection::open(port).await?.ask("INFO replication").await?;
    let offset = info.lines().find_map(|line| line.strip_prefix(field)?.parse().ok());
    offset.with_context(|| format!("INFO replication lacks {field}"))
}
