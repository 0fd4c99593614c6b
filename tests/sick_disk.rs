//! Real nodes whose disks hang, or are slow.

#![cfg(target_os = "linux")]

mod common;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use common::{Cluster, Counters, Disk, Fsyncs, PATIENCE, eventually};
use futures_util::future::try_join_all;
use itertools::iproduct;
use rustix::process::Signal;
use serde_json::Value;

const NODES: [&str; 3] = ["a", "b", "c"];
const FLAGS: &str = "--m 3 --redis 127.0.0.1:0 --http 127.0.0.1:0";
/// The writes are too few to fill a buffer, so the node must notice the disk itself.
const LIGHT_PAUSE: Duration = Duration::from_millis(10);
/// Each look starts a program, which would otherwise take a core from the nodes.
const LOOK_EVERY: Duration = Duration::from_millis(200);

fn ring() -> (Cluster, [Disk; 3]) {
    let mut cluster = Cluster::new();
    let disks = NODES.map(|name| Disk::start_node(&mut cluster, name, FLAGS));
    cluster.settle();
    (cluster, disks)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ring_whose_disks_are_all_slow_outlives_a_node() {
    let (mut cluster, disks) = ring();
    let ring = cluster.connect().await;
    let keys = || (0..32).map(|key| key.to_string());
    let store_all = async |value| try_join_all(keys().map(|key| ring.store(key, value))).await;
    for (disk, fsyncs) in iproduct!(&disks, [Fsyncs::OfData, Fsyncs::OfLog]) {
        disk.delay(fsyncs, Duration::from_millis(600));
    }
    store_all("before").await.unwrap();
    disks.iter().for_each(|disk| disk.await_delayed(Fsyncs::OfLog));
    cluster.kill("a");
    let began = Instant::now();
    while let Err(error) = store_all("after").await {
        assert!(began.elapsed() < PATIENCE, "writes do not work again: {error}");
    }
    for key in keys() {
        assert_eq!(ring.retrieve(key).await.unwrap().unwrap(), "after");
    }
}

/// The status and the body.
fn get(address: &str, path: &str) -> (u16, String) {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

fn node<'a>(status: &'a Value, name: &str) -> &'a Value {
    status["nodes"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap()
}

/// Waits until `a` has this health, and leads just if it is well.
#[track_caller]
fn await_health(cluster: &Cluster, health: &str) -> Value {
    eventually(&format!("a is {health}"), || {
        std::thread::sleep(LOOK_EVERY);
        let status = cluster.run("status --json").json();
        assert!(["b", "c"].iter().all(|it| node(&status, it)["health"] == "well"), "{status}");
        let leads = !node(&status, "a")["leads"].as_array().unwrap().is_empty();
        (node(&status, "a")["health"] == health && leads == (health == "well")).then_some(status)
    })
}

fn route_around_hung(fsyncs: Fsyncs) {
    let (mut cluster, [disk, ..]) = ring();
    let http = cluster.process("a").word_after("HTTP at ");
    let has_metric = |line| get(&http, "/metrics").1.lines().any(|it| it == line);
    let ports = ["b", "c"].map(|name| cluster.process(name).word_after("Redis at "));
    let counters = Counters::start(&ports, LIGHT_PAUSE);
    counters.await_all();
    await_health(&cluster, "well");

    disk.hang(fsyncs);
    disk.await_delayed(fsyncs);
    await_health(&cluster, "sick");
    counters.await_all();
    // While leaders change, a survey may find a process without one.
    let status = await_health(&cluster, "sick");
    assert!(status["settled"] == false && status["failures_tolerated"] == 0, "{status}");
    let (code, text) = get(&http, "/readyz");
    assert!(code == 503 && text.contains("disk"), "{code} {text}");
    assert_eq!(get(&http, "/healthz").0, 200);
    assert!(has_metric("ringkv_disk_sick 1"));

    disk.mend(fsyncs);
    await_health(&cluster, "well");
    cluster.settle();
    assert_eq!(get(&http, "/readyz").0, 200);
    assert!(has_metric("ringkv_disk_sick 0"));
    counters.assert_exact();
}

#[test]
fn a_node_whose_data_cannot_be_synced_leads_nothing_until_it_is_mended() {
    route_around_hung(Fsyncs::OfData);
}

#[test]
fn a_node_whose_log_cannot_be_synced_leads_nothing_until_it_is_mended() {
    route_around_hung(Fsyncs::OfLog);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_disk_hangs_can_be_stopped() {
    let (mut cluster, [disk, ..]) = ring();
    let ring = cluster.connect().await;
    disk.hang(Fsyncs::OfLog);
    ring.store("key", "kept").await.unwrap();
    await_health(&cluster, "sick");
    cluster.process("a").signal(Signal::TERM);
    let ended = cluster.await_exit("a");
    assert!(ended.code == Some(1) && ended.stderr.contains("the disk hangs"), "{ended:?}");
    assert_eq!(ring.retrieve("key").await.unwrap().unwrap(), "kept");
}
