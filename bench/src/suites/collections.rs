//! Commands on collections, against SET and GET on the same ring, and at a million elements.

use std::time::Duration;

use anyhow::{Context, Result};

use super::Turn;
use crate::redis_load::{Family, Operation, Shape, Shard, Target, Verb};
use crate::results::{Must, RATE};
use crate::systems::Nodes;

pub const LOADS: [&str; 3] = [ELEMENTS, MILLION, QUEUE];
const ELEMENTS: &str = "elements";
const MILLION: &str = "million";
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
const TURNS: usize = 6;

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
        against_strings(turn).await.context(ELEMENTS)?;
    }
    if turn.options.wants_load(MILLION) {
        against_small(turn).await.context(MILLION)?;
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

/// One side of a comparison, under the name of its row.
type Side<'a> = (String, &'a Target, Operation);

/// Gives the second's rate to the first's. They take short turns, so that a drift of the machine
/// touches both. The first turn of each is not counted, and warms the caches.
async fn compare(turn: &mut Turn<'_>, sides: [Side<'_>; 2]) -> Result<f64> {
    let (slice, mut sums) = (turn.options.seconds / 4, [0.0; 2]);
    for count in 0..=TURNS {
        for ((name, target, operation), sum) in sides.iter().zip(&mut sums) {
            let shape = Shape { operation: *operation, clients: CLIENTS, pipeline: 1 };
            let time = if count == 0 { turn.options.seconds / 2 } else { slice };
            let sample = target.run_for(shape, time).await.context(name.clone())?;
            if count > 0 {
                *sum += sample.value;
                turn.record(name, RATE, sample);
            }
        }
    }
    Ok(sums[1] / sums[0])
}

async fn filled(nodes: &Nodes, family: Family) -> Result<Target> {
    let target = target(nodes, family).await?;
    for (_, verb, _) in VERBS.into_iter().filter(|it| it.2) {
        target.fill_collections(family, verb).await?;
    }
    Ok(target)
}

async fn against_strings(turn: &mut Turn<'_>) -> Result<()> {
    let nodes = Nodes::start(turn.options, &[]).await?;
    let shards = Shard::of_cluster(&nodes.cluster_ports(), KEYS).await?;
    let strings = Target::fill(shards, KEYS, nodes.ids()).await?;
    let spread = filled(&nodes, SPREAD).await?;
    for (name, verb, _) in VERBS {
        let (yardstick, operation) =
            if verb == Verb::Hget { ("GET", Operation::Get) } else { ("SET", Operation::Set) };
        let own = (name.into(), &spread, Operation::On(SPREAD, verb));
        let ratio = compare(turn, [(yardstick.into(), &strings, operation), own]).await?;
        turn.record(&format!("{name}, to {yardstick}"), "×", ratio).must = Some(Must::AtLeast(0.7));
    }
    Ok(())
}

/// Each size has a ring of its own, so that the large ones do not push the small out of the cache.
async fn against_small(turn: &mut Turn<'_>) -> Result<()> {
    let rings = [Nodes::start(turn.options, &[]).await?, Nodes::start(turn.options, &[]).await?];
    let (large, small) = (filled(&rings[0], LARGE).await?, filled(&rings[1], GATHERED).await?);
    for (name, verb, _) in VERBS {
        let sides = [
            (format!("{name} at 1,000"), &small, Operation::On(GATHERED, verb)),
            (format!("{name} at 1M"), &large, Operation::On(LARGE, verb)),
        ];
        let ratio = compare(turn, sides).await?;
        turn.record(&format!("{name} at 1M, to 1,000"), "×", ratio).must = Some(Must::AtLeast(0.5));
    }
    Ok(())
}

/// The new queue is on another ring than the worn one.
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
    let sides = [("at first", &new), ("after 5M", &worn)]
        .map(|(when, target)| (format!("{name}: push and pop {when}"), target, operation));
    let ratio = compare(turn, sides).await?;
    // A tenth is within the noise between two runs.
    turn.record(&format!("{name}: after 5M, to at first"), "×", ratio).must =
        Some(Must::AtLeast(0.9));
    Ok(())
}
