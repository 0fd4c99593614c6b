//! Short ranges and single keys on a full ordered ring, against a hashed one and etcd.

use anyhow::Result;

use super::Turn;
use crate::load::{CLIENTS, Load, Mix};
use crate::results::{Must, RATE};
use crate::systems::{Servers, System};

/// The name, the mix, and the ratio to the hashed ring that the ordered one must reach.
const LOADS: [(&str, Mix, f64); 3] = [
    ("range-100", Mix::Ranges, 5.0),
    ("read", Mix::Uniform(100), 0.75),
    ("write", Mix::Uniform(0), 0.75),
];

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    let (options, system, keys) = (turn.options, turn.system, turn.options.keys_or(1_000_000));
    let servers = Servers::start(system, options).await?;
    servers.fill(keys).await?;
    // The aftermath of the bulk load is not what is to be measured.
    tokio::time::sleep(4 * options.seconds).await;
    for (name, mix, must) in LOADS {
        let is_range = matches!(mix, Mix::Ranges);
        if !options.wants_load(name) || (system == System::Etcd && !is_range) {
            continue;
        }
        let load =
            Load { clients: servers.clients(CLIENTS).await?, mix, keys, servers: servers.ids() };
        let row = turn.record(name, RATE, load.run_for(options.seconds).await?);
        (row.versus, row.must) = match system {
            System::RingkvOrdered => (Some(System::Ringkv), Some(Must::AtLeast(must))),
            System::Etcd => (Some(System::RingkvOrdered), Some(Must::Under(1.0))),
            _ => (None, None),
        };
    }
    Ok(())
}
