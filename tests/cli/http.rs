//! The `--http` port, and its page in a browser.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::common::{Cluster, Process, eventually};

const WITH_HTTP: &str = "--m 4 --partition sum --http 127.0.0.1:0";

/// The status and the body.
pub fn ask(address: &str, request: &str) -> (u16, String) {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

pub fn metric(address: &str, name: &str) -> f64 {
    let (_, text) = ask(address, "GET /metrics");
    let value = text.lines().find_map(|line| line.strip_prefix(&format!("ringkv_{name} ")));
    value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
}

#[test]
fn metrics_count_what_was_done() {
    let mut ring = Cluster::of(&["a"], WITH_HTTP);
    let http = ring.process("a").word_after("HTTP at ");
    ring.run("store m 1 --via 2").text();
    ring.run("retrieve m").text();
    ring.run("retrieve n").text();
    for (name, expected) in [
        (r#"operations_total{kind="write"}"#, 1.0),
        (r#"operations_total{kind="read"}"#, 2.0),
        (r#"request_seconds_count{kind="read"}"#, 2.0),
        ("request_hops_sum", 3.0),
        ("keys_led", 1.0),
        ("processes_led", 16.0),
        ("processes_short_of_replicas", 16.0),
        ("moves_total", 0.0),
    ] {
        assert_eq!(metric(&http, name), expected, "{name}");
    }
    assert!(metric(&http, "disk_bytes{use=\"log\"}") > 0.0 && metric(&http, "store_runs") > 0.0);
    assert!(metric(&http, "memory_bytes{use=\"buffers\"}") + metric(&http, "live_bytes") > 0.0);
    for name in ["open_views", "replica_lag_entries", "replicas_behind"] {
        assert_eq!(metric(&http, name), 0.0, "{name}");
    }
    assert!(metric(&http, "elections_total") >= 16.0 && metric(&http, "fsync_seconds_sum") > 0.0);
}

#[test]
fn a_transaction_counts_once_however_many_processes_it_changes() {
    let mut ring = Cluster::of(&["a"], WITH_HTTP);
    let http = ring.process("a").word_after("HTTP at ");
    std::fs::write(ring.path("three.txn"), "expect-missing a\nstore a 1\nstore b 2\nstore c 3")
        .unwrap();
    assert_eq!(ring.run("txn three.txn").text(), "committed");
    ring.run("txn three.txn").assert_error(1, "does not hold");
    assert_eq!(ring.run("num-keys").text(), "3");
    assert_eq!(metric(&http, "transaction_commits_total"), 1.0);
    // The program told of the conclusion before it ended.
    assert_eq!(metric(&http, "transactions_recovered_total"), 0.0);
}

#[test]
fn a_flush_is_one_write_however_many_keys_it_leaves_to_be_swept() {
    let mut ring = Cluster::of(&["a"], "--m 0 --http 127.0.0.1:0 --redis 127.0.0.1:0");
    let http = ring.process("a").word_after("HTTP at ");
    let mut client = TcpStream::connect(ring.process("a").word_after("Redis at ")).unwrap();
    let pairs: String = (0..3000).map(|key| format!(" {key} v")).collect();
    write!(client, "MSET{pairs}\r\nFLUSHALL SYNC\r\nEXISTS 2999\r\nDBSIZE\r\nQUIT\r\n").unwrap();
    let mut replies = String::new();
    client.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n+OK\r\n:0\r\n:0\r\n+OK\r\n");
    assert_eq!(metric(&http, r#"operations_total{kind="write"}"#), 3001.0);
}

#[test]
fn a_node_is_ready_only_with_a_majority() {
    let mut ring = Cluster::of(&["a", "b", "c"], WITH_HTTP);
    let http = ring.process("c").word_after("HTTP at ");
    assert_eq!(ask(&http, "GET /readyz"), (200, "ready\n".into()));
    assert_eq!(metric(&http, "processes_short_of_replicas"), 0.0);
    assert!(metric(&http, "moves_total") >= 16.0);

    ring.kill("a");
    eventually("copies are missed", || {
        (metric(&http, "processes_short_of_replicas") == 16.0).then_some(())
    });
    assert_eq!(ask(&http, "GET /readyz").0, 200);
    ring.kill("b");
    eventually("it is not ready", || (ask(&http, "GET /readyz").0 == 503).then_some(()));
    assert_eq!(ask(&http, "GET /healthz").0, 200);
}

#[test]
fn the_port_only_reads_and_shows_nothing_that_is_stored() {
    let mut ring = Cluster::new();
    ring.start("a", "--m 3 --partition ordered --storage-factor 1 --http 127.0.0.1:0");
    let http = ring.process("a").word_after("HTTP at ");
    for number in 0..6 {
        ring.run(&format!("store private{number} private")).text();
    }
    ring.settle();
    assert!(ring.run("status --json").text().contains("private"), "the intervals are made of keys");
    for path in ["/", "/status", "/metrics", "/route?key=private5"] {
        let (status, body) = ask(&http, &format!("GET {path}"));
        assert!(status == 200 && !body.contains("private"), "{path}: {body}");
    }
    let route = |key| ask(&http, &format!("GET /route?key={key}&via=1")).1;
    let traced = ring.run("retrieve private5 --via 1 --json").json();
    let expected = json!({ "process": traced["process"], "path": traced["path"] });
    assert_eq!(serde_json::from_str::<Value>(&route("private5")).unwrap(), expected);
    assert_eq!(route("private5-missing"), route("private5"));
    for (request, status) in [
        ("POST /status", 405),
        ("GET /../node.json", 404),
        ("GET /route", 400),
        ("GET /route?key=k&via=8", 400),
    ] {
        assert_eq!(ask(&http, request).0, status, "{request}");
    }
}

/// The page once its script has run, or `None` if there is no browser.
fn rendered(ring: &Cluster, url: &str) -> Option<String> {
    let browser = std::env::var("RINGKV_TEST_BROWSER").unwrap_or("chromium".into());
    if ring.program(&browser).arg("--version").output().is_err() {
        assert!(std::env::var_os("RINGKV_TEST_NEEDS_BROWSER").is_none(), "{browser} is missing");
        eprintln!("skipped: {browser} is not installed");
        return None;
    }
    let mut command = ring.program(browser);
    command.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]);
    command.args(["--disable-background-networking", "--disable-component-update"]);
    command.args(["--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]);
    command.arg(format!("--user-data-dir={}", ring.path("browser").display()));
    // Chromium does not start as root with its sandbox.
    command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    Some(
        Process::spawn(command.args(["--virtual-time-budget=900", "--dump-dom", url]))
            .finish()
            .text(),
    )
}

#[test]
fn the_page_draws_the_ring_and_a_route() {
    let mut ring = Cluster::of(&["a", "b", "c"], WITH_HTTP);
    let http = ring.process("a").word_after("HTTP at ");
    // The bytes of "<i>j" add up to 13 mod 16.
    let url = format!("http://{http}/?key=%3Ci%3Ej&via=2");
    let Some(page) = rendered(&ring, &url) else { return };
    assert_eq!(page.matches(r#"class="available""#).count(), 48, "{page}");
    for text in [
        "The ring can take 1 node failure now.",
        "None: the ring is settled.",
        "16 of 16",
        "&lt;i&gt;j: 2 → 10 → 12 → 13, 3 hops",
    ] {
        assert!(page.contains(text), "no {text:?} in {page}");
    }

    ring.kill("c");
    eventually("c is down", || ask(&http, "GET /status").1.contains(r#""up":false"#).then_some(()));
    let page = rendered(&ring, &url).unwrap();
    assert_eq!(page.matches(r#"class="down""#).count(), 16, "{page}");
    assert!(page.contains("can take no node failure"), "{page}");
}
