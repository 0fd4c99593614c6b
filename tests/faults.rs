//! Real processes that lose their disks, their addresses or their peers.

mod common;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use common::{COOKIE, Cluster, PATIENCE, Process, Writers, eventually};
use ringkv::{Cookie, Ring, State};
use rustix::process::Signal;
use tokio::net::TcpSocket;

/// Flags for a port that stays a node's own between its runs. Linux lets a node listen on a port
/// that is held like this; elsewhere it is let go.
fn fixed_port() -> (String, Option<TcpSocket>) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let flags = format!("--m 3 --listen {}", socket.local_addr().unwrap());
    (flags, cfg!(target_os = "linux").then_some(socket))
}

fn wipe(cluster: &mut Cluster, name: &str) {
    cluster.kill(name);
    fs::remove_dir_all(cluster.path("ringkv-data").join(name)).unwrap();
}

async fn fill(cluster: &Cluster) {
    let ring = cluster.connect().await;
    for key in (0..40).map(|number| number.to_string()) {
        ring.store(&key, &key).await.unwrap();
    }
}

async fn assert_filled(cluster: &Cluster) {
    let ring = cluster.connect().await;
    for key in (0..40).map(|number| number.to_string()) {
        assert_eq!(ring.retrieve(&key).await.unwrap().unwrap(), key);
    }
    assert_eq!(ring.num_keys().await.unwrap(), 40);
}

async fn connect_to(address: &str) -> Ring {
    let connector = Ring::connector([address]).cookie(Cookie::new(COOKIE).unwrap());
    connector.timeout(PATIENCE / 2).connect().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_node_returns_under_its_old_name_and_address() {
    let (flags, _port) = fixed_port();
    let mut cluster = Cluster::of(&["a", "b"], "--m 3");
    cluster.start("c", &flags);
    cluster.settle();
    fill(&cluster).await;
    wipe(&mut cluster, "c");
    cluster.start("c", &flags);
    cluster.settle();
    // Now nothing works without the rebuilt copies.
    cluster.kill("a");
    assert_filled(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_founder_without_join_makes_a_ring_of_its_own() {
    let (flags, _port) = fixed_port();
    let mut cluster = Cluster::of(&["a"], &flags);
    cluster.start("b", "");
    cluster.start("c", "");
    cluster.settle();
    fill(&cluster).await;
    wipe(&mut cluster, "a");

    let mut founder = Process::spawn(cluster.node_command("a", &flags).env_remove("RINGKV_JOIN"));
    let other_ring = connect_to(&founder.word_after(" is available at ")).await;
    assert_eq!(other_ring.store("0", "other").await.unwrap(), None);
    assert_filled(&cluster).await;
    let status = cluster.connect().await.status().await.unwrap();
    assert!(status.nodes.iter().all(|node| node.up == (node.name != "a")), "{status:?}");
    assert_eq!(other_ring.node_list().await.unwrap().len(), 1);
    assert_eq!(other_ring.num_keys().await.unwrap(), 1);

    drop(founder);
    cluster.launch("a", &format!("{flags} --log off"));
    cluster.await_exit("a").assert_error(1, "belongs to another ring");
    assert_filled(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_node_restarts_on_a_new_address_told_only_of_the_one_before() {
    let mut cluster = Cluster::of(&["a", "b", "c", "d", "e", "f", "g"], "--m 3");
    fill(&cluster).await;
    cluster.kill_all();
    let mut flags = String::new();
    for name in ["c", "g", "a", "e", "d", "f", "b"] {
        flags = format!("--join {}", cluster.start(name, &flags));
    }
    cluster.settle();
    assert_filled(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_node_restarts_on_a_new_address_told_only_of_one_that_keeps_no_map() {
    let names = ["a", "b", "c", "d", "e", "f"];
    let mut cluster = Cluster::of(&names, "--m 3");
    fill(&cluster).await;
    cluster.kill_all();
    let flags = format!("--join {}", cluster.start("f", ""));
    names[..5].iter().for_each(|name| cluster.launch(name, &flags));
    names[..5].iter().for_each(|name| drop(cluster.await_available(name)));
    cluster.settle();
    assert_filled(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_straight_after_the_whole_ring_restarts_sees_the_last_write() {
    let nodes = ["a", "b", "c"].map(|name| (name, fixed_port()));
    let mut cluster = Cluster::new();
    for (name, (flags, _)) in &nodes {
        cluster.start(name, flags);
    }
    cluster.settle();
    for value in ["first", "second"] {
        cluster.run(&format!("store k {value}")).text();
        cluster.kill_all();
        nodes.iter().for_each(|(name, (flags, _))| cluster.launch(name, flags));
        cluster.await_available("b");
        assert_eq!(cluster.run("retrieve k").text(), value);
        cluster.await_available("a");
        cluster.await_available("c");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_as_fast_as_nodes_are_ready_costs_no_error() {
    let mut cluster = Cluster::of(&["a", "b", "c"], "--m 4");
    let ring = cluster.connect().await;
    let writers = Writers::start(&ring, "key");
    writers.await_more(100);
    for name in ["a", "b", "c", "a", "c", "b"] {
        cluster.process(name).signal(Signal::TERM);
        cluster.await_exit(name).text();
        cluster.start(name, "");
    }
    writers.await_more(100);
    let written = writers.stop().await;
    assert_eq!(written.errors, []);
    written.assert_kept(&ring).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_node_is_replaced_and_returns_as_a_new_member() {
    let flags = "--m 3 --evict-after 4s";
    let mut cluster = Cluster::of(&["a", "b", "c", "d"], flags);
    fill(&cluster).await;
    cluster.kill("a");
    cluster.settle();
    for process in cluster.connect().await.status().await.unwrap().processes {
        let rebuilt = process.replicas.iter().filter(|it| it.state == State::Available);
        assert_eq!(rebuilt.filter(|it| it.node != "a").count(), 3, "{process:?}");
    }
    cluster.start("a", flags);
    cluster.settle();
    assert!(cluster.process("a").stderr().contains("joining again as a new member"));
    assert_filled(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_whose_folder_is_slow_to_open_is_not_evicted() {
    let flags = "--m 3 --evict-after 4s";
    let mut cluster = Cluster::of(&["a", "b", "c", "slow", "dead"], flags);
    fill(&cluster).await;
    // Reading it lasts until the test writes to it.
    let manifest = cluster.path("ringkv-data/slow/store/manifest");
    cluster.kill("slow");
    let listed = fs::read(&manifest).unwrap();
    fs::remove_file(&manifest).unwrap();
    assert!(cluster.program("mkfifo").arg(&manifest).status().unwrap().success());
    cluster.launch("slow", flags);
    cluster.kill("dead");
    let state = |name: &str| {
        let nodes = cluster.run("status --json").json()["nodes"].as_array().unwrap().clone();
        nodes.into_iter().find(|it| it["name"] == name).map(|it| it["state"].clone())
    };
    let available = Some("available".into());
    eventually("the node that died later is evicted", || {
        (state("dead") != available).then_some(())
    });
    assert_eq!(state("slow"), available);
    fs::write(&manifest, listed).unwrap();
    cluster.await_available("slow");
    cluster.settle();
    assert!(!cluster.process("slow").stderr().contains("joining again"));
    assert_filled(&cluster).await;
}

#[test]
fn a_minority_refuses_with_the_reason() {
    let mut cluster = Cluster::of(&["a", "b", "c"], "--m 3");
    cluster.run("store k old").text();
    cluster.kill("b");
    cluster.kill("c");
    // The lease must run out first, and the leader must notice that it is alone.
    let refusal = |words| Some(cluster.run(words)).filter(|it| it.stderr.contains("majority"));
    for words in ["retrieve k --timeout 2s", "delete other --timeout 2s", "num-keys --timeout 2s"] {
        eventually("it refuses", || refusal(words)).assert_error(1, "majority");
    }
    cluster.run("store k new --timeout 2s").assert_error(1, "majority");
    cluster.start("b", "");
    assert_eq!(cluster.run("retrieve k").text(), "old");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_stops_the_node_with_one_line_and_loses_nothing() {
    let mut cluster = Cluster::new();
    // With the signal ignored, a write beyond the limit fails as it does on a full disk.
    let mut limited = cluster.program("sh");
    limited.args(["-c", r#"trap '' XFSZ; ulimit -f 16384; exec "$0" "$@""#]);
    limited.arg(env!("CARGO_BIN_EXE_ringkv"));
    limited.args("node --tethered --name a --m 3 --listen 127.0.0.1:0 --log error".split(' '));
    let mut node = Process::spawn(&mut limited);
    let ring = connect_to(&node.word_after(" is available at ")).await;
    let ring = ring.timeout(Duration::from_secs(10));
    let value = |number: u8| vec![number; 256 << 10];
    let mut stored = 0;
    while ring.store([stored], value(stored)).await.is_ok() {
        stored = stored.checked_add(1).expect("the disk fills up");
    }
    assert!(stored > 0);
    let outcome = node.finish();
    outcome.assert_error(1, "ringkv-data/a/");
    outcome.assert_error(1, "if the disk is full");

    cluster.start("a", "");
    let ring = cluster.connect().await;
    for number in 0..stored {
        assert!(ring.retrieve([number]).await.unwrap() == Some(value(number).into()), "{number}");
    }
    ring.store("more", value(0)).await.unwrap();
}

#[test]
fn a_short_torture_passes_and_keeps_its_logs_on_request() {
    let cluster = Cluster::new();
    let report = cluster.run("torture --duration 4s --seed 1 --nodes 3 --m 3 --keep kept").text();
    assert!(report.lines().next_back().unwrap().starts_with("passed"), "{report}");
    assert!(!report.contains(" 0 done") && !report.contains(" 0 exact"), "{report}");
    assert!(fs::read_to_string(cluster.path("kept/faults.log")).unwrap().contains("Episode"));
    cluster.run("torture --keep kept").assert_error(2, "is not empty");
    cluster.run("torture --nodes 5 --m 2").assert_error(2, "allows 4 nodes");
}

#[test]
fn torture_fails_when_a_node_logs_a_panic() {
    let cluster = Cluster::new();
    let torture = Process::spawn(&mut cluster.command("torture --nodes 3 --seed 1 --keep kept"));
    let open = || fs::File::options().append(true).open(cluster.path("kept/n1.log")).ok();
    std::io::Write::write_all(&mut eventually("n1 logs", open), b"a thread panicked\n").unwrap();
    let outcome = torture.finish();
    outcome.assert_error(1, "logs and data are in kept");
    assert!(String::from_utf8_lossy(&outcome.stdout).contains("FAILED: node n1 logged"));
}

#[test]
fn a_write_that_loses_its_majority_is_unknown_and_not_failed() {
    let mut cluster = Cluster::of(&["a", "b"], "--m 1 --redis 127.0.0.1:0");
    let process = cluster.run("retrieve k --json").json()["process"].as_u64().unwrap() as usize;
    let leader = cluster.run("status --json").json()["processes"][process]["leader"].clone();
    let (leader, follower) = if leader == "a" { ("a", "b") } else { ("b", "a") };
    let redis = cluster.process(leader).word_after("Redis at ");
    let store = format!("store k v --timeout 1s --node {}", cluster.address(leader));
    // A leader that has missed its follower already refuses, which is right too.
    eventually("both writes reach the log before the follower is missed", || {
        let mut client = BufReader::new(TcpStream::connect(&redis).unwrap());
        cluster.pause(follower);
        client.get_mut().write_all(b"SET k v\r\n").unwrap();
        let (outcome, mut reply) = (cluster.run(&store), String::new());
        client.read_line(&mut reply).unwrap();
        cluster.resume(follower);
        cluster.settle();
        (outcome.code == Some(3) && reply.starts_with("-UNKNOWN")).then_some(())
    });
}
