//! The verbs that cover the whole ring: range, snapshot, restore and recover.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::common::Cluster;

fn orchard() -> Cluster {
    let ring = Cluster::of(&["a"], "--m 3");
    for entry in ["apple red", "apricot orange", "fig purple", "pear green"] {
        ring.run(&format!("store {entry}")).text();
    }
    ring
}

#[test]
fn a_range_prints_a_line_for_each_key() {
    let ring = orchard();
    for (flags, expected) in [
        ("--prefix ap", "apple\tred\napricot\torange"),
        ("--from apricot --to pear", "apricot\torange\nfig\tpurple"),
        ("--after apricot --through pear --relaxed", "fig\tpurple\npear\tgreen"),
        ("--reverse --limit 1 --via 5", "pear\tgreen"),
        ("--from p --json", r#"{"key":"pear","value":"green"}"#),
    ] {
        assert_eq!(ring.run(&format!("range {flags}")).text(), expected, "{flags}");
    }
    assert_eq!(ring.run("range --from z").stdout, b"");
    ring.run("range --from a --after b").assert_error(2, "--after");
}

#[test]
fn a_snapshot_is_restored_and_a_redis_client_sees_it() {
    let old = orchard();
    let file = old.path("backup.jsonl");
    assert_eq!(old.run(&format!("snapshot {}", file.display())).text(), "4");

    let mut new = Cluster::of(&["b"], "--m 1 --partition sum --redis 127.0.0.1:0");
    let restore = format!("restore {}", file.display());
    assert_eq!(new.run(&format!("{restore} --json")).json(), json!({ "count": 4 }));
    new.run(&restore).assert_error(1, "--merge");
    assert_eq!(new.run(&format!("{restore} --merge")).text(), "4");
    new.run("restore missing.jsonl").assert_error(1, "missing.jsonl");

    let mut client = TcpStream::connect(new.process("b").word_after("Redis at ")).unwrap();
    client.write_all(b"GET fig\r\nDBSIZE\r\nQUIT\r\n").unwrap();
    let mut replies = String::new();
    client.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "$6\r\npurple\r\n:4\r\n+OK\r\n");
}

#[test]
fn recover_reports_each_process_and_its_ring_runs() {
    let mut old = Cluster::new();
    let survivor = old.path("survivor");
    old.start("a", &format!("--m 1 --data {}", survivor.display()));
    old.run("store apple red").text();
    old.kill("a");

    let mut new = Cluster::new();
    let data = format!("--data {}", new.path("recovered").display());
    let report = old.run(&format!("recover --from {} --name b {data} --json", survivor.display()));
    let expected = json!({ "count": 1, "whole": [0, 1], "may_lack_writes": [], "lost": [] });
    assert_eq!(report.json(), expected);
    new.start("b", &data);
    assert_eq!(new.run("retrieve apple").text(), "red");
}

#[test]
fn an_ordered_ring_is_saved_restored_and_recovered() {
    let (mut old, ordered) = (Cluster::new(), "--m 3 --partition ordered --storage-factor 5");
    let survivor = old.path("survivor");
    old.start("a", &format!("{ordered} --data {}", survivor.display()));
    fs::write(old.path("fill.ring"), "fill 30").unwrap();
    old.run("run fill.ring").text();
    old.settle();
    let (entries, file) = (old.run("range").text(), old.path("backup.jsonl"));
    assert_eq!(old.run(&format!("snapshot {}", file.display())).text(), "30");
    old.kill("a");

    let restored = Cluster::of(&["b"], ordered);
    restored.run(&format!("restore {}", file.display())).text();
    let mut recovered = Cluster::new();
    let data = format!("--data {}", recovered.path("recovered").display());
    old.run(&format!("recover --from {} --name c {data}", survivor.display())).text();
    recovered.start("c", &data);
    for ring in [restored, recovered] {
        ring.settle();
        assert_eq!(ring.run("range").text(), entries);
        let status = ring.run("status --json").json();
        let factor = status["storage_factor"].as_u64().unwrap();
        let processes = status["processes"].as_array().unwrap().iter();
        let live = processes.filter(|it| it["live"] == true).map(|it| it["keys"].as_u64().unwrap());
        let sizes: Vec<_> = live.collect();
        assert!(
            sizes.len() > 1 && sizes.iter().all(|it| (factor..=2 * factor).contains(it)),
            "{status}"
        );
    }
}
