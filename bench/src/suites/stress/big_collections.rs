//! Collections of a million elements go at once, and one of 200 MB moves within a node's memory.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;

use super::client::Client;
use super::dataset::Dataset;
use super::traffic::{Traffic, Verb};
use super::trial::Trial;
use crate::clients::redis::encode;
use crate::results::Must;
use crate::systems::temporary_folder;

pub const ORDERED: [&str; 2] = ["--partition=ordered", "--storage-factor=8"];
/// Each with the command that adds an element, and the one that counts them.
const TYPES: [(&str, &str, &str); 5] = [
    ("hash", "HSET", "HLEN"),
    ("list", "RPUSH", "LLEN"),
    ("set", "SADD", "SCARD"),
    ("sorted set", "ZADD", "ZCARD"),
    ("stream", "XADD", "XLEN"),
];
const HEAVY_ELEMENT_BYTES: usize = 1000;
const MOVE_WAIT: Duration = Duration::from_secs(300);
/// For so long after a DEL the writers go on, while its elements are swept.
const SWEEP_TIME: Duration = Duration::from_secs(10);

/// It begins with its number, and the rest does not compress.
fn element(number: u64, bytes: usize) -> Vec<u8> {
    let mut element = vec![0; bytes];
    fastrand::Rng::with_seed(number).fill(&mut element);
    element[..8].copy_from_slice(&number.to_le_bytes());
    element
}

async fn fill(client: &mut Client, key: &str, verb: &str, count: u64, bytes: usize) -> Result<()> {
    let add = |number: u64, request: &mut _| {
        let (element, name) = (element(number, bytes), number.to_string());
        let (verb, key, name) = (verb.as_bytes(), key.as_bytes(), name.as_bytes());
        match verb {
            b"HSET" | b"ZADD" => encode(request, &[verb, key, name, &element]),
            b"XADD" => encode(request, &[verb, key, b"*", name, &element]),
            _ => encode(request, &[verb, key, &element]),
        }
    };
    client.insist(0..count, add, |_, _| Ok(())).await
}

async fn expect_length(client: &mut Client, verb: &str, key: &str, count: u64) -> Result<()> {
    let length = client.call(&[verb.as_bytes(), key.as_bytes()]).await?;
    ensure!(length == count.to_string().as_bytes(), "{verb} {key} is {}", length.escape_ascii());
    Ok(())
}

pub async fn delete(trial: &mut Trial<'_, '_>) -> Result<()> {
    let (count, mut client) = (trial.keys(1_000_000), trial.client(0).await?);
    let others = Dataset::small_values(trial.keys(10_000));
    trial.fill(others).await?;
    for (name, add, length) in TYPES {
        fill(&mut client, name, add, count, 100).await?;
        expect_length(&mut client, length, name, count).await?;
        let delete = async {
            let asked = Instant::now();
            ensure!(client.call(&[b"DEL", name.as_bytes()]).await? == b"1", "nothing was deleted");
            let millis = asked.elapsed().as_secs_f64() * 1e3;
            expect_length(&mut client, length, name, 0).await?;
            tokio::time::sleep(SWEEP_TIME).await;
            Ok(millis)
        };
        let writers = Traffic::by_redis(trial, others, Verb::Set, 3, 1).await?;
        let (written, millis) = writers.run_during(delete).await?;
        trial.record(&format!("DEL of a {name}"), "ms", millis).must = Some(Must::Under(50.0));
        trial.record(
            &format!("{name}: the slowest write meanwhile"),
            "s",
            written.slowest_seconds(),
        );
    }
    trial.expect(others).await
}

/// Every field must have its value.
async fn check(trial: &Trial<'_, '_>, key: &str, count: u64) -> Result<()> {
    let mut client = trial.client(0).await?;
    expect_length(&mut client, "HLEN", key, count).await?;
    let get = |number: u64, request: &mut _| {
        encode(request, &[b"HGET", key.as_bytes(), number.to_string().as_bytes()]);
    };
    let check = |number, parts: Vec<Bytes>| {
        ensure!(parts == [element(number, HEAVY_ELEMENT_BYTES)], "field {number} was lost");
        Ok(())
    };
    client.insist(0..count, get, check).await
}

/// That of the highest keys.
async fn last_process(trial: &Trial<'_, '_>) -> Result<u32> {
    let processes = trial.nodes.ring.status().await?.processes;
    let last = processes.iter().find(|it| it.interval.as_ref().is_some_and(|it| it.end.is_none()));
    Ok(last.context("no process owns the highest keys")?.id)
}

pub async fn carry(trial: &mut Trial<'_, '_>) -> Result<()> {
    let (key, count) = ("zz:heavy", trial.keys(200_000));
    fill(&mut trial.client(0).await?, key, "HSET", count, HEAVY_ELEMENT_BYTES).await?;

    // The lower keys make its process give the upper half away.
    let (others, before, started) =
        (Dataset::small_values(40), last_process(trial).await?, Instant::now());
    trial.fill(others).await?;
    tokio::time::timeout(MOVE_WAIT, trial.nodes.ring.wait(None)).await.context("no balance")??;
    ensure!(last_process(trial).await? != before, "the collection has not moved");
    trial.record("until it has moved and the ring is even", "s", started.elapsed().as_secs_f64());
    check(trial, key, count).await.context("after the handover")?;

    let folder = temporary_folder(trial.options)?;
    let file = folder.path().join("snapshot.jsonl");
    let file = file.to_str().context("give a --dir whose name is UTF-8")?;
    let snapshot = trial.nodes.control(&["snapshot", file]).await?;
    trial.client(0).await?.call(&[b"FLUSHALL"]).await?;
    let restore = trial.nodes.control(&["restore", file]).await?;
    for (verb, cost) in [("snapshot", snapshot), ("restore", restore)] {
        trial.record(verb, "s", cost.seconds);
        trial.record(&format!("{verb}: the controller's peak"), "MB", cost.peak_megabytes).must =
            Some(Must::Under(100.0));
    }
    trial.nodes.expect_keys(others.keys + 1).await?;
    check(trial, key, count).await.context("after the restore")
}
