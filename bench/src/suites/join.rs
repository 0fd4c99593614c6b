//! A fourth node joins a full ring while clients read and write.

use std::time::Instant;

use anyhow::Result;

use super::{Turn, load_on};
use crate::load::Mix;
use crate::results::{Must, RATE};
use crate::systems::Nodes;

const MIX: Mix = Mix::Uniform(50);

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    let keys = turn.options.keys_or(1_000_000);
    let mut nodes = Nodes::start(turn.options, &[]).await?;
    nodes.fill(0..keys).await?;
    // The aftermath of the bulk load is not the usual latency.
    load_on(&nodes, MIX, keys).run_for(turn.options.seconds).await?;
    let before = load_on(&nodes, MIX, keys).run_for(turn.options.seconds * 2).await?;
    let load = load_on(&nodes, MIX, keys);
    let join = async {
        let started = Instant::now();
        nodes.add().await?;
        Ok(started.elapsed().as_secs_f64())
    };
    let (mut during, seconds) = load.run_during(join).await?;
    // It would leave out the new node.
    during.cpu_micros = None;
    nodes.expect_keys(keys).await?;

    turn.record(&format!("a node joins {keys} keys"), "s", seconds).must = Some(Must::Under(20.0));
    turn.record("clients before", RATE, before);
    turn.record("clients during", RATE, during);
    if let Some((during, before)) = during.p99_millis.zip(before.p99_millis) {
        turn.record("p99 during, to before", "×", during / before).must = Some(Must::Under(5.0));
    }
    Ok(())
}
