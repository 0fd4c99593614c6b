//! SETs and GETs over all slots, against Redis Cluster and both of ringkv's Redis ports; or against
//! one node, with one thread and with two.

use anyhow::{Context, Result, bail};

use super::Turn;
use crate::redis_load::Operation::{self, Get, Set, SetAndWait};
use crate::redis_load::{Shape, Shard, Target};
use crate::results::{Must, RATE};
use crate::systems::{Servers, System};

const KEYS: u64 = 100_000;
/// The plain port's rate, to that of the cluster port.
const PLAIN_PORT: Must = Must::AtLeast(0.6);
/// ringkv's p99 of SETs, to that of Redis Cluster.
const SET_P99: Must = Must::AtMost(1.5);

/// The name, the operation, the number of clients, the pipeline, and the ratio to Redis Cluster
/// that ringkv must reach.
const LOADS: [(&str, Operation, usize, usize, f64); 6] = [
    ("set", Set, 48, 1, 1.0),
    ("set-480", Set, 480, 1, 1.2),
    ("set-p16", Set, 48, 16, 1.2),
    ("set-wait", SetAndWait, 48, 1, 1.5),
    ("get", Get, 48, 1, 1.0),
    ("get-p16", Get, 48, 16, 0.9),
];

/// For one node. Its clients are cheap, and so leave the cores to the node's threads.
const DEEP_LOADS: [(&str, Operation, usize, usize, f64); 2] =
    [("set-p128", Set, 48, 128, 1.0), ("get-p128", Get, 48, 128, 1.0)];

pub fn loads() -> impl Iterator<Item = &'static str> {
    LOADS.iter().chain(&DEEP_LOADS).map(|load| load.0)
}

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    let (options, system) = (turn.options, turn.system);
    let has_rival = !matches!(system, System::OneThread | System::TwoThreads);
    let is_wanted =
        |name, operation| options.wants_load(name) && (has_rival || operation != SetAndWait);
    let deep = DEEP_LOADS.into_iter().filter(|_| !has_rival);
    let loads: Vec<_> =
        LOADS.into_iter().chain(deep).filter(|load| is_wanted(load.0, load.1)).collect();
    if loads.is_empty() {
        return Ok(());
    }
    let keys = options.keys_or(KEYS).try_into()?;
    // A ring starts settled, so its slots stay where they are.
    let mut servers = Servers::start(system, options).await?;
    let shards = match &servers {
        Servers::Ring(nodes) if system != System::Ringkv => {
            vec![Shard::whole(nodes.plain_port(), keys)]
        }
        Servers::Ring(nodes) => Shard::of_cluster(&nodes.cluster_ports(), keys).await?,
        Servers::RedisCluster(cluster) => Shard::of_cluster(&cluster.master_ports(), keys).await?,
        Servers::Etcd(_) => bail!("etcd has no Redis port"),
    };
    let target = Target::fill(shards, keys, servers.ids()).await.context("storing the keys")?;
    catch_up(&mut servers).await?;
    for (name, operation, clients, pipeline, must) in loads {
        let operation = match operation {
            // ringkv's SET already waits until a second node has fsynced.
            SetAndWait if system != System::RedisCluster => Set,
            operation => operation,
        };
        let shape = Shape { operation, clients, pipeline };
        let sample = target.run_for(shape, options.seconds).await.context(name)?;
        catch_up(&mut servers).await.context(name)?;
        let row = turn.record(name, RATE, sample);
        if system == System::Ringkv {
            (row.versus, row.must) = (Some(System::RedisCluster), Some(Must::AtLeast(must)));
            row.p99_must = (operation != Get).then_some(SET_P99);
        } else if system == System::RingkvPlain {
            (row.versus, row.must) = (Some(System::Ringkv), Some(PLAIN_PORT));
        } else if system == System::TwoThreads {
            row.versus = Some(System::OneThread);
            row.must = DEEP_LOADS.iter().any(|it| it.0 == name).then_some(Must::AtLeast(must));
        }
    }
    Ok(())
}

/// Redis answers before its replicas have a write, and their backlog would slow the next load.
async fn catch_up(servers: &mut Servers) -> Result<()> {
    match servers {
        Servers::RedisCluster(cluster) => cluster.catch_up().await,
        Servers::Ring(_) | Servers::Etcd(_) => Ok(()),
    }
}
