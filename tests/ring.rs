//! Rings of real processes that grow, shrink and crash.

mod common;

use std::time::Duration;

use common::{Cluster, Process, Writers, eventually};
use ringkv::{Ring, State};
use rustix::process::Signal;
use tokio::sync::oneshot;

/// Samples the status until told to stop, and gives the number of samples with a move in them.
async fn watch_copies(ring: Ring, mut stop: oneshot::Receiver<()>) -> usize {
    let mut unsettled = 0;
    while stop.try_recv().is_err() {
        let status = ring.status().await.unwrap();
        for process in &status.processes {
            let states = process.replicas.iter().map(|replica| replica.state);
            let voters = states.filter(|it| matches!(it, State::Available | State::Leaving));
            assert!(voters.count() >= 3, "{process:?}");
        }
        unsettled += usize::from(!status.settled);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    unsettled
}

async fn assert_harmless(mut cluster: Cluster, change: impl FnOnce(&mut Cluster)) {
    let ring = cluster.connect().await;
    let (stop, stopped) = oneshot::channel();
    let watcher = tokio::spawn(watch_copies(ring.clone(), stopped));
    let writers = Writers::start(&ring, "key");
    writers.await_more(200);
    change(&mut cluster);
    cluster.settle();
    writers.await_more(200);

    let written = writers.stop().await;
    let _ = stop.send(());
    assert!(watcher.await.unwrap() > 0, "no sample saw a move");
    assert_eq!(written.errors, []);
    written.assert_kept(&ring).await;
    assert_eq!(ring.num_keys().await.unwrap(), written.keys.len() as u64);
}

#[tokio::test(flavor = "multi_thread")]
async fn growing_to_six_and_shrinking_to_three_costs_no_write_and_no_copy() {
    let change = |cluster: &mut Cluster| {
        for name in ["d", "e", "f"] {
            cluster.start(name, "");
        }
        cluster.settle();
        for name in ["a", "b", "c"] {
            cluster.leave(name);
        }
    };
    assert_harmless(Cluster::of(&["a", "b", "c"], ""), change).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_of_capacity_costs_no_write_and_no_copy() {
    let change = |cluster: &mut Cluster| {
        let hosts_of_d = |cluster: &Cluster| {
            cluster.settle();
            let status = cluster.run("status --json").json();
            let d = status["nodes"].as_array().unwrap().iter().find(|it| it["name"] == "d");
            d.unwrap()["hosts"].as_array().unwrap().len()
        };
        assert!(cluster.run("capacity d 0.2 --dry-run").text().contains("DROP FROM"));
        assert_eq!(hosts_of_d(cluster), 24);
        assert_eq!(cluster.run("capacity d 0.2").text(), "d has capacity 0.2");
        assert_eq!(hosts_of_d(cluster), 6);
        assert_eq!(cluster.run("capacity d 9 --json").text(), r#"{"name":"d","capacity":9}"#);
        assert_eq!(hosts_of_d(cluster), 32);
        assert!(cluster.run("status").text().contains("d cannot have its share of 72.0 replicas"));
        for bad in ["0", "-1", "nan", "inf", "big"] {
            assert_eq!(cluster.run(&format!("capacity d {bad}")).code, Some(2));
        }
    };
    assert_harmless(Cluster::of(&["a", "b", "c", "d"], "--m 5"), change).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_and_leaves_may_overlap() {
    let change = |cluster: &mut Cluster| {
        cluster.start("d", "");
        cluster.start("e", "");
        let leaves = ["leave a", "leave b"].map(|it| Process::spawn(&mut cluster.command(it)));
        cluster.launch("f", "");
        cluster.launch("g", "");
        assert_eq!(leaves.map(|it| it.finish().text()), ["a has left", "b has left"]);
        for (gone, new) in [("a", "f"), ("b", "g")] {
            cluster.await_exit(gone).text();
            cluster.await_available(new);
        }
    };
    assert_harmless(Cluster::of(&["a", "b", "c"], "--m 5"), change).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_acknowledged_write_survives_the_death_of_every_node() {
    let mut cluster = Cluster::of(&["a", "b", "c"], "--m 4");
    let mut rounds = Vec::new();
    for order in [["a", "b", "c"], ["c", "a", "b"]] {
        let ring = cluster.connect().await.timeout(Duration::from_secs(1));
        let writers = Writers::start(&ring, order[0]);
        writers.await_more(1000);
        cluster.kill_all();
        rounds.push(writers.stop().await);
        for name in order {
            cluster.start(name, "");
        }
        let ring = cluster.connect().await;
        for written in &rounds {
            written.assert_kept(&ring).await;
        }
    }
}

/// S16: each node leads from its own id up to the next node's.
async fn assert_leaders_follow_ids(cluster: &Cluster) {
    cluster.settle();
    let status = cluster.connect().await.status().await.unwrap();
    for process in &status.processes {
        let before = status.nodes.iter().rfind(|node| node.id <= process.id);
        let expected = before.or(status.nodes.last()).map(|node| &node.name);
        assert_eq!(process.leader.as_ref(), expected, "process {}", process.id);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn cone_leaders_follow_the_ids_after_every_join_and_leave() {
    let mut cluster = Cluster::new();
    for (name, id) in
        [("a", "--id 3"), ("b", "--id 12"), ("c", ""), ("d", "--id 13"), ("e", "--id 0")]
    {
        cluster.start(name, &format!("--m 4 --placement cone {id}"));
        assert_leaders_follow_ids(&cluster).await;
    }
    assert_eq!(cluster.run("node-list").text(), "e a c b d");
    for (process, leader) in [(5, "a"), (1, "e"), (2, "d"), (12, "b")] {
        assert_eq!(cluster.run(&format!("leave --via {process} --json")).json()["left"], leader);
        cluster.await_exit(leader).text();
        assert_leaders_follow_ids(&cluster).await;
    }
}

#[test]
fn a_ring_of_one_process_works() {
    let cluster = Cluster::of(&["a"], "--m 0");
    assert_eq!(
        cluster.run("store k v --via 0 --json").text(),
        r#"{"old":null,"process":0,"path":[0]}"#
    );
    assert_eq!(cluster.run("num-keys").text(), "1");
    assert_eq!(cluster.run("last-key").text(), "k");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ring_of_1024_processes_grows_and_shrinks() {
    let mut cluster = Cluster::of(&["a"], "--m 10");
    let writers = Writers::start(&cluster.connect().await, "key");
    writers.await_more(1000);
    let written = writers.stop().await;
    cluster.start("b", "");
    cluster.leave("a");
    written.assert_kept(&cluster.connect().await).await;
    assert_eq!(cluster.run("num-keys --via 1023").text(), written.keys.len().to_string());
}

#[test]
fn the_path_between_every_pair_is_the_binary_decomposition() {
    let cluster = Cluster::of(&["a", "b", "c"], "--m 3 --partition sum --replicas 1");
    for from in 0..8 {
        for to in 0..8 {
            let distance = (to + 8 - from) % 8;
            let mut path = vec![from];
            for step in [4, 2, 1].into_iter().filter(|step| distance & step != 0) {
                path.push((path[path.len() - 1] + step) % 8);
            }
            // The digits begin at byte 48, a multiple of 8.
            let answer = cluster.run(&format!("retrieve {to} --via {from} --json")).json();
            assert_eq!(answer, serde_json::json!({ "value": null, "process": to, "path": path }));
        }
    }
}

#[test]
fn a_stopped_node_stays_a_member_and_resumes() {
    let mut cluster = Cluster::of(&["a", "b", "c"], "--m 3");
    cluster.run("store k v").text();
    for (name, signal) in [("a", Signal::TERM), ("b", Signal::INT)] {
        cluster.process(name).signal(signal);
        assert_eq!(cluster.await_exit(name).text().lines().count(), 1);
        assert_eq!(cluster.run("node-list").text(), "a c b");
        assert_eq!(cluster.run("store k v").text(), "v");
        cluster.start(name, "");
        cluster.settle();
    }
}

#[test]
fn a_node_that_waits_to_join_stops_cleanly() {
    let mut cluster = Cluster::new();
    cluster.launch("a", "--join 127.0.0.1:0");
    let node = cluster.process("a");
    eventually("it waits", || node.stderr().contains("waiting to join").then_some(()));
    node.signal(Signal::TERM);
    assert_eq!(cluster.await_exit("a").text(), "");
    assert!(!cluster.path("ringkv-data").exists());
}

#[test]
fn an_evicted_node_joins_again_by_itself() {
    let mut cluster = Cluster::of(&["a", "b", "c"], "--m 3");
    cluster.run("store k v").text();
    cluster.pause("c");
    eventually("c counts as down", || (cluster.run("evict c").code == Some(0)).then_some(()));
    cluster.run("wait --nodes 2").text();
    cluster.resume("c");
    cluster.settle();
    cluster.leave("a");
    cluster.leave("b");
    assert_eq!(cluster.run("retrieve k").text(), "v");
}
