//! Each mistake gets one clear line, and changes nothing.

use std::fs;
use std::io::Write;
use std::net::TcpListener;

use crate::common::{Cluster, Outcome, Process};

fn try_node(ring: &Cluster, name: &str, flags: &str) -> Outcome {
    Process::spawn(&mut ring.node_command(name, flags)).finish()
}

/// Compares the members, the replicas, the keys and the data folders before and after.
fn assert_unchanged_by(ring: &Cluster, mistakes: impl FnOnce()) {
    let state = || {
        let folders = fs::read_dir(ring.path("ringkv-data")).unwrap().count();
        (ring.run("status --json").json(), ring.run("retrieve k").text(), folders)
    };
    ring.run("store k v").text();
    ring.wait_for_steady_status();
    let before = state();
    mistakes();
    assert_eq!(state(), before);
}

#[test]
fn a_node_that_does_not_fit_is_refused() {
    let ring = Cluster::of(&["a"], "--m 3");
    fs::write(ring.path("other-cookie"), "another secret").unwrap();
    let taken_port = format!("--listen {}", ring.address("a"));
    assert_unchanged_by(&ring, || {
        for (name, flags, code, words) in [
            ("b", "--m 4", 1, "the ring has --m 3, not 4"),
            ("b", "--replicas 5", 1, "the ring has --replicas 3, not 5"),
            ("b", "--partition sum", 1, "the ring has --partition hash, not sum"),
            ("b", "--cookie-file other-cookie", 1, "another cookie"),
            ("a", "--data ringkv-data/new", 1, "a live node named a"),
            ("b", "--id 0", 1, "node a has id 0"),
            ("b", "--id 8", 2, "choose 0 to 7"),
            ("a", "", 1, "is locked by a running node"),
            ("b", &taken_port, 1, "the port is in use"),
            ("b", "--m 13", 2, "0..=12"),
            ("b", "--threads 0", 2, "from 1 to 256"),
            ("b", "--threads auto", 2, "from 1 to 256"),
            ("b", "--capacity -1", 2, "give a positive number"),
            ("b", "--evict-after 5", 2, "500ms, 5s or 10m"),
            ("b", "--join nowhere", 2, "HOST:PORT"),
            ("b", "--node 127.0.0.1:0", 2, "--node is for controller verbs"),
            ("../b", "", 2, "is not a node name"),
        ] {
            try_node(&ring, name, flags).assert_error(code, words);
        }
    });
}

#[test]
fn a_full_ring_takes_no_more_nodes() {
    let ring = Cluster::of(&["a", "b"], "--m 1");
    assert_unchanged_by(&ring, || try_node(&ring, "c", "").assert_error(1, "the ring is full"));
}

#[test]
fn a_folder_of_another_ring_is_refused_and_kept() {
    let mut other = Cluster::of(&["b"], "--m 2");
    other.run("store theirs kept").text();
    other.kill("b");
    let ring = Cluster::of(&["a"], "--m 2");
    let data = format!("--data '{}'", other.path("ringkv-data/b").display());
    assert_unchanged_by(&ring, || {
        try_node(&ring, "b", &data).assert_error(1, "belongs to another ring");
        try_node(&ring, "c", &data).assert_error(1, "belongs to node b");
    });
    other.start("b", "");
    assert_eq!(other.run("retrieve theirs").text(), "kept");
}

#[test]
fn a_wrong_command_is_refused() {
    let ring = Cluster::of(&["a"], "--m 3");
    fs::write(ring.path("other-cookie"), "another secret").unwrap();
    let long_key = format!("store {} v", "k".repeat((64 << 10) + 1));
    assert_unchanged_by(&ring, || {
        for (command, code, words) in [
            ("store k w --via 8", 2, "no process 8 in this ring; choose 0 to 7"),
            ("num-keys --via 8", 2, "choose 0 to 7"),
            ("leave --via 8", 2, "choose 0 to 7"),
            ("leave a", 1, "a is the last node"),
            ("leave a --dry-run", 1, "a is the last node"),
            ("leave 'no\x1b[2J\nbody'", 1, "body"),
            ("leave", 2, "give its NAME, or --via"),
            ("evict a", 1, "node a is up"),
            ("store k w --node 127.0.0.1:0", 1, "cannot use the node at 127.0.0.1:0"),
            ("store k w --cookie-file other-cookie", 1, "another cookie"),
            (&long_key, 2, "the key has 65537 bytes, and the limit is 65536"),
            ("store k w --ttl 0s", 2, "give 1ms or more"),
            ("store k", 2, "<VALUE>"),
            ("stor k w", 2, "'store'"),
        ] {
            let outcome = ring.run(command);
            outcome.assert_error(code, words);
            assert!(outcome.stdout.is_empty() && !outcome.stderr.contains('\x1b'), "{outcome:?}");
        }
        let store = Process::spawn(&mut ring.command("store k -"));
        store.feed(&vec![0; (8 << 20) + 1]).finish().assert_error(2, "limit of 8388608 bytes");
    });
}

#[test]
fn a_peer_of_another_version_or_kind_is_named() {
    let later = [&b"ringkv\r\n\0\x02"[..], &[0; 16]].concat();
    for (opening, words) in
        [(&later[..], "it speaks wire version 2"), (b"-ERR\r\n", "something else listens")]
    {
        let (place, peer) = (Cluster::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let status = format!("status --node {}", peer.local_addr().unwrap());
        let controller = Process::spawn(&mut place.command(&status));
        let (mut stream, _) = peer.accept().unwrap();
        stream.write_all(opening).unwrap();
        controller.finish().assert_error(1, words);
    }
}
