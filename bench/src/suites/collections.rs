//! Commands on collections, against SET and GET on the same ring, and at a million elements.

use std::time::Duration;

use anyhow::{Context, Result};

use super::Turn;
use crate::redis_load::{Family, Operation, Shape, Shard, Target, Verb};
use crate::results::{Must, RATE};
use crate::systems::Nodes;

pub const LOADS: [&str; 2] = [ELEMENTS, QUEUE];
const ELEMENTS: &str = "elements";
const QUEUE: &str = "queue";

const KEYS: u32 = 100_000;
const CLIENTS: usize = 48;
/// As many elements as there are keys, all over the ring.
const SPREAD: Family =
    Family { name: "spread", count: 100, elements: 1000, share_a_process: false };
/// The large collection is compared with these, since one process batches its writes better than many.
const GATHERED: Family = Family { name: "gathered", share_a_process: true, ..SPREAD };
const LARGE: Family = Family { name: "large", count: 1, elements: 1_000_000, ..GATHERED };
const BACKLOG: Family = Family { name: "queue", count: 1, ..GATHERED };
const PUSHES_AND_POPS: u64 = 5_000_000;
const QUEUE_TURNS: usize = 3;

/// Each says whether it has collections of its own to fill. LPOP takes what LPUSH has added.
const VERBS: [(&str, Verb, bool); 6] = [
    ("HSET", Verb::Hset, true),
    ("HGET", Verb::Hget, false),
    ("LPUSH", Verb::Lpush, true),
    ("LPOP", Verb::Lpop, false),
    ("SADD", Verb::Sadd, true),
    ("ZADD", Verb::Zadd, true),
];

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    if turn.options.wants_load(ELEMENTS) {
        elements(turn).await.context(ELEMENTS)?;
    }
    for (name, verb) in [("list", Verb::ListQueue), ("sorted set", Verb::SortedQueue)] {
        if turn.options.wants_load(QUEUE) {
            queue(turn, name, verb).await.context(QUEUE)?;
        }
    }
    Ok(())
}

async fn target(nodes: &Nodes, family: Family) -> Result<Target> {
    let tags = if family.share_a_process { 1 } else { family.count };
    let mut shards = Shard::of_cluster(&nodes.cluster_ports(), tags).await?;
    if family.share_a_process {
        shards = vec![Shard::whole(shards[0].port, family.count)];
    }
    Ok(Target::new(shards, family.count, nodes.ids()))
}

async fn rate(
    turn: &mut Turn<'_>,
    name: &str,
    target: &Target,
    operation: Operation,
) -> Result<f64> {
    let shape = Shape { operation, clients: CLIENTS, pipeline: 1 };
    let sample = target.run_for(shape, turn.options.seconds).await.context(name.to_owned())?;
    turn.record(name, RATE, sample);
    Ok(sample.value)
}

/// Each verb is measured right after its yardstick, so that a drift of the machine touches both.
async fn elements(turn: &mut Turn<'_>) -> Result<()> {
    let nodes = Nodes::start(turn.options, &[]).await?;
    let shards = Shard::of_cluster(&nodes.cluster_ports(), KEYS).await?;
    let strings = Target::fill(shards, KEYS, nodes.ids()).await?;
    for family in [SPREAD, GATHERED, LARGE] {
        for (_, verb, _) in VERBS.into_iter().filter(|it| it.2) {
            target(&nodes, family).await?.fill_collections(family, verb).await?;
        }
    }
    // This one takes the aftermath of the filling.
    let warm_up = Shape { operation: Operation::Set, clients: CLIENTS, pipeline: 1 };
    strings.run_for(warm_up, turn.options.seconds).await?;
    for (name, verb, _) in VERBS {
        let (yardstick, operation) =
            if verb == Verb::Hget { ("GET", Operation::Get) } else { ("SET", Operation::Set) };
        let plain = rate(turn, yardstick, &strings, operation).await?;
        let mut on = async |family, what: &str| {
            let target = target(&nodes, family).await?;
            rate(turn, &format!("{name}{what}"), &target, Operation::On(family, verb)).await
        };
        let spread = on(SPREAD, "").await?;
        let gathered = on(GATHERED, " in one process").await?;
        let large = on(LARGE, " at 1M elements").await?;
        turn.record(&format!("{name}, to {yardstick}"), "×", spread / plain).must =
            Some(Must::AtLeast(0.7));
        turn.record(&format!("{name} at 1M elements, to 1,000"), "×", large / gathered).must =
            Some(Must::AtLeast(0.5));
    }
    Ok(())
}

/// A worn queue and a new one, on another ring, take turns. So a drift of the machine touches both.
async fn queue(turn: &mut Turn<'_>, name: &str, verb: Verb) -> Result<()> {
    let rings = [Nodes::start(turn.options, &[]).await?, Nodes::start(turn.options, &[]).await?];
    let (new, worn) = (target(&rings[0], BACKLOG).await?, target(&rings[1], BACKLOG).await?);
    new.fill_collections(BACKLOG, verb).await?;
    worn.fill_collections(BACKLOG, verb).await?;
    let operation = Operation::On(BACKLOG, verb);
    let (hurried, mut done) = (Shape { operation, clients: CLIENTS, pipeline: 32 }, 0.0);
    while done < turn.options.keys_or(PUSHES_AND_POPS) as f64 {
        let time = Duration::from_secs(2);
        done += worn.run_for(hurried, time).await?.value * time.as_secs_f64();
    }
    let (mut first, mut later) = (0.0, 0.0);
    for _ in 0..QUEUE_TURNS {
        later += rate(turn, &format!("{name}: push and pop after 5M"), &worn, operation).await?;
        first += rate(turn, &format!("{name}: push and pop at first"), &new, operation).await?;
    }
    // A tenth is within the noise between two runs.
    turn.record(&format!("{name}: after 5M, to at first"), "×", later / first).must =
        Some(Must::AtLeast(0.9));
    Ok(())
}
