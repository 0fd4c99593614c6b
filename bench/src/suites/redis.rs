//! redis-benchmark against Redis Cluster and both of ringkv's Redis ports.

use anyhow::{Result, bail};

use super::Turn;
use crate::redis_benchmark::RedisBenchmark;
use crate::results::{Must, RATE};
use crate::systems::{Servers, System, temporary_folder};

/// The name, the test, the pipeline, and the ratio to Redis Cluster that ringkv must reach.
/// SETs come first, as their check counts the keys that they made.
const LOADS: [(&str, &str, u64, f64); 4] = [
    ("set", "set", 1, 1.5),
    ("set-p16", "set", 16, 1.0),
    ("get", "get", 1, 0.8),
    ("get-p16", "get", 16, 0.5),
];

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    let (options, system) = (turn.options, turn.system);
    let loads: Vec<_> = LOADS.into_iter().filter(|load| options.wants_load(load.0)).collect();
    if loads.is_empty() {
        return Ok(());
    }
    let mut servers = Servers::start(system, options).await?;
    let ports = match &servers {
        Servers::Ring(nodes) if system == System::RingkvPlain => vec![nodes.plain_port()],
        Servers::Ring(nodes) => nodes.cluster_ports(),
        Servers::RedisCluster(cluster) => cluster.master_ports(),
        Servers::Etcd(_) => bail!("etcd has no Redis port"),
    };
    let (keys, folder) = (options.keys_or(100_000), temporary_folder(options)?);
    let mut benchmark =
        RedisBenchmark { ports, servers: servers.ids(), keys, folder, sets_sent: 0 };
    let mut filled = false;
    for (name, test, pipeline, must) in loads {
        if test == "get" && !filled {
            benchmark.fill().await?;
            filled = true;
        }
        let sample = benchmark.run_for(test, pipeline, options.seconds).await?;
        benchmark.check_sets().await?;
        if let Servers::RedisCluster(cluster) = &mut servers {
            cluster.catch_up().await?;
        }
        let row = turn.record(name, RATE, sample);
        (row.versus, row.must) = match system {
            System::Ringkv => (Some(System::RedisCluster), Some(Must::AtLeast(must))),
            System::RingkvPlain => (Some(System::Ringkv), Some(Must::AtLeast(0.5))),
            _ => (None, None),
        };
    }
    Ok(())
}
