//! The loads that the harness's own clients send: against etcd, YCSB's mixes, and embedded.

use anyhow::Result;
use ringkv::Node;

use super::{Suite, Turn};
use crate::clients::Client;
use crate::load::{CLIENTS, Load, Mix, preload};
use crate::results::{Must, RATE};
use crate::systems::{Servers, System, temporary_folder};

const KEYS: u64 = 10_000;
const PRELOADERS: usize = 200;

/// The name, the mix, the number of clients, and the ratio to etcd that ringkv must reach.
type Case = (&'static str, Mix, usize, Option<f64>);

pub const BASIC: [Case; 3] = [
    ("write", Mix::Uniform(0), CLIENTS, Some(4.5)),
    ("read", Mix::Uniform(100), CLIENTS, Some(6.0)),
    ("write-1", Mix::Uniform(0), 1, Some(1.5)),
];

pub const YCSB: [Case; 3] = [
    ("ycsb-a", Mix::Zipfian(50), CLIENTS, None),
    ("ycsb-b", Mix::Zipfian(95), CLIENTS, None),
    ("ycsb-e", Mix::Scans, CLIENTS, None),
];

pub async fn on_servers(turn: &mut Turn<'_>, cases: &[Case]) -> Result<()> {
    let cases = chosen(turn, cases);
    if cases.is_empty() {
        return Ok(());
    }
    let servers = Servers::start(turn.system, turn.options).await?;
    measure(turn, &cases, &servers.ids(), async |count| servers.clients(count).await).await
}

pub async fn embedded(turn: &mut Turn<'_>) -> Result<()> {
    let cases = chosen(turn, &BASIC);
    if cases.is_empty() {
        return Ok(());
    }
    let folder = temporary_folder(turn.options)?;
    let node = Node::builder("embedded").data(folder.path().join("node")).start().await?;
    let clients = async |count: usize| {
        anyhow::Ok((0..count).map(|_| Client::Ring(node.ring())).collect::<Vec<_>>())
    };
    let outcome = measure(turn, &cases, &[std::process::id()], clients).await;
    node.stop().await?;
    outcome
}

fn chosen(turn: &Turn<'_>, cases: &[Case]) -> Vec<Case> {
    let can_run = |mix| turn.system != System::RedisCluster || !matches!(mix, Mix::Scans);
    cases.iter().copied().filter(|it| turn.options.wants_load(it.0) && can_run(it.1)).collect()
}

async fn measure(
    turn: &mut Turn<'_>,
    cases: &[Case],
    servers: &[u32],
    clients: impl AsyncFn(usize) -> Result<Vec<Client>>,
) -> Result<()> {
    let keys = turn.options.keys_or(KEYS);
    let is_compared = matches!(turn.system, System::Ringkv | System::RingkvOrdered)
        && turn.suite != Suite::Embedded;
    preload(clients(PRELOADERS).await?, keys).await?;
    for &(name, mix, count, must) in cases {
        let load = Load { clients: clients(count).await?, mix, keys, servers: servers.to_vec() };
        let sample = load.run_for(turn.options.seconds).await?;
        let row = turn.record(name, RATE, sample);
        if is_compared {
            (row.versus, row.must) = (Some(System::Etcd), must.map(Must::AtLeast));
        }
    }
    Ok(())
}
