//! Nodes that are all started with the same flags.

use crate::common::{Cluster, Process};

/// On loopback hosts of the test's own, since the nodes must know the ports beforehand.
fn addresses(test: u8) -> [String; 3] {
    let [.., high, low] = std::process::id().to_be_bytes();
    [1, 2, 3].map(|node| format!("127.{}.{low}.{test}{node}:17400", high | 1))
}

#[test]
fn three_alike_make_one_ring_and_a_wiped_one_joins_it() {
    let (mut ring, addresses) = (Cluster::new(), addresses(1));
    let flags = |node: usize| {
        format!("--m 2 --bootstrap 3 --listen {} --join {}", addresses[node], addresses.join(","))
    };
    ring.launch("a", &flags(0));
    ring.launch("b", &flags(1));
    let waits = format!("--bootstrap 3 has met 2, with this node; it needs {}", addresses[2]);
    ring.process("a").wait_for_log(&waits);
    ring.launch("c", &flags(2));
    ["a", "b", "c"].into_iter().for_each(|name| drop(ring.await_available(name)));
    ring.settle();
    ring.run("store apple red").text();

    ring.kill_all();
    std::fs::remove_dir_all(ring.path("ringkv-data/a")).unwrap();
    ["a", "b", "c"]
        .into_iter()
        .enumerate()
        .for_each(|(node, name)| ring.launch(name, &flags(node)));
    ring.await_available("a");
    assert_eq!(ring.run("retrieve apple").text(), "red");
}

#[test]
fn without_the_flag_the_log_says_what_to_do() {
    let (mut ring, [a, b, _]) = (Cluster::new(), addresses(2));
    ring.launch("a", &format!("--listen {a} --join {a}"));
    ring.launch("b", &format!("--listen {b} --join {a},{b}"));
    for (name, cause) in [("a", "this node itself"), ("b", "in no ring yet")] {
        ring.process(name).wait_for_log(cause);
        assert!(ring.process(name).stderr().contains("each of its N nodes with --bootstrap N"));
    }
}

#[test]
fn one_node_is_enough_and_an_impossible_number_is_refused() {
    let mut ring = Cluster::new();
    for (flags, words) in [("--bootstrap 0", "--bootstrap"), ("--bootstrap 5 --m 2", "at most 4")] {
        Process::spawn(&mut ring.node_command("a", flags)).finish().assert_error(2, words);
    }
    ring.start("a", "--m 0 --bootstrap 1");
    assert_eq!(ring.run("num-keys").text(), "0");
}

#[test]
fn a_peer_with_another_cookie_ends_neither_those_that_wait_nor_a_member() {
    let (mut ring, addresses) = (Cluster::new(), addresses(3));
    let flags = |node: usize| {
        format!("--m 2 --bootstrap 3 --listen {} --join {}", addresses[node], addresses.join(","))
    };
    std::fs::write(ring.path("wrong"), "another secret").unwrap();
    let wrong = format!("{} --cookie-file wrong", flags(2));
    for (name, flags) in [("a", &flags(0)), ("b", &flags(1)), ("c", &wrong)] {
        ring.launch(name, flags);
    }
    ["a", "b", "c"].into_iter().for_each(|name| ring.process(name).wait_for_log("another cookie"));
    ring.kill("c");
    ring.launch("c", &flags(2));
    ["a", "b", "c"].into_iter().for_each(|name| drop(ring.await_available(name)));
    ring.settle();

    ring.kill_all();
    ring.launch("d", &wrong);
    ring.process("d").wait_for_log("waiting to join");
    ring.launch("a", &flags(0));
    ring.process("a").wait_for_log("another cookie");
    ring.start("b", &flags(1));
    ring.await_available("a");
    assert_eq!(ring.run("num-keys").text(), "0");
}
