//! What the verbs print, and where their flags come from.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;

use ringkv_protocol::format::Version;
use rustix::process::Signal;
use serde_json::json;

use crate::common::{Cluster, Process, eventually};

fn small_ring() -> Cluster {
    Cluster::of(&["a"], "--m 3 --partition sum")
}

#[test]
fn each_verb_answers_in_text_and_in_json() {
    let ring = small_ring();
    for (command, expected) in [
        ("first-key", "no_value"),
        ("last_key --json", r#"{"key":null}"#),
        ("store a 1", "no_value"),
        ("--json --via 6 store a -2", r#"{"old":"1","process":1,"path":[6,0,1]}"#),
        ("retrieve a", "-2"),
        ("store '' ''", "no_value"),
        ("retrieve '' --json", r#"{"value":"","process":0,"path":[0]}"#),
        ("num_keys", "2"),
        ("num-keys --relaxed --json", r#"{"count":2}"#),
        ("last-key", "a"),
        ("compare-and-swap a 3 --expect -2", "-2"),
        ("cas b 4 --json", r#"{"swapped":true,"old":null,"process":2,"path":[2]}"#),
        ("cas b --delete --expect 4", "4"),
        ("delete b", "no_value"),
        ("delete a", "3"),
        ("node-list --json", r#"{"nodes":[{"name":"a","id":0}]}"#),
        ("wait --json", r#"{"settled":true}"#),
    ] {
        assert_eq!(ring.run(command).text(), expected, "{command}");
    }
}

#[test]
fn a_swap_that_does_not_take_place_fails_and_shows_what_is_there() {
    let ring = small_ring();
    ring.run("store lock mine").text();
    let refused = ring.run("cas lock yours");
    refused.assert_error(1, "not swapped");
    assert_eq!(refused.stdout, b"mine\n");
    assert_eq!(ring.run("retrieve lock").text(), "mine");
}

#[test]
fn keys_and_values_are_any_bytes() {
    let ring = small_ring();
    let with_key = |words| {
        let mut command = ring.command(words);
        command.arg(OsStr::from_bytes(b"\xff"));
        command
    };
    Process::spawn(with_key("store").arg("-")).feed(b"\0\xfe\n").finish().text();
    assert_eq!(Process::spawn(&mut with_key("retrieve")).finish().stdout, b"\0\xfe\n\n");
    assert_eq!(ring.run("first-key --json").json(), json!({ "key_base64": "/w==" }));
    assert_eq!(
        Process::spawn(&mut with_key("delete --json")).finish().json()["old_base64"],
        "AP4K"
    );
}

#[test]
fn a_key_goes_when_its_time_is_up() {
    let ring = small_ring();
    ring.run("store long v --ttl 10m").text();
    ring.run("store short v --ttl 50ms").text();
    eventually("it expires", || (ring.run("retrieve short").text() == "no_value").then_some(()));
    assert_eq!(ring.run("retrieve long").text(), "v");
}

#[test]
fn flags_beat_the_environment_on_either_side_of_the_verb() {
    let ring = small_ring();
    for (words, entry) in [("retrieve a", 5), ("--via 3 retrieve a", 3), ("retrieve a --via 2", 2)]
    {
        let mut command = ring.command(words);
        command.env("RINGKV_VIA", "5").env("RINGKV_JSON", "1");
        assert_eq!(Process::spawn(&mut command).finish().json()["path"][0], entry);
    }
}

#[test]
fn status_and_a_dry_run_describe_the_ring() {
    let mut ring = Cluster::of(&["a", "b", "c"], "--m 3 --placement cone");
    ring.wait_for_steady_status();
    let status = ring.run("status").text();
    let row: Vec<_> = status.lines().nth(2).unwrap().split_whitespace().collect();
    assert_eq!(row, ["a", "0", "available", &ring.address("a"), "1", "0", "0-1", "0-7", "c,b"]);
    let versions = format!(
        "Ring version {}; ringkv {} on every node.",
        Version::NEWEST,
        env!("CARGO_PKG_VERSION")
    );
    assert!(status.lines().any(|line| line == versions), "{status}");
    assert!(status.ends_with("Settled. The ring can take 1 node failure now."), "{status}");

    assert_eq!(ring.run("leave b --dry-run --json").json()["moves"][4]["new_leader"], "c");
    assert_eq!(ring.run("status").text(), status);

    ring.kill("b");
    let status = ring.run("status").text();
    assert!(status.contains("available, down") && status.contains("no node failure"), "{status}");
    ring.run("wait --timeout 2s").assert_error(1, "node b is down");
}

#[test]
fn wait_outlasts_a_node_that_is_still_starting() {
    let mut ring = small_ring();
    let address = ring.address("a");
    ring.kill("a");
    let waiting = Process::spawn(&mut ring.command(&format!("wait --node {address}")));
    ring.run(&format!("status --node {address}")).assert_error(1, &address);
    ring.start("a", &format!("--listen {address}"));
    assert_eq!(waiting.finish().text(), "settled");
}

#[test]
fn a_closed_output_is_no_failure() {
    let ring = small_ring();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = ring.command("store a 1").stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]));
}

#[test]
fn up_runs_a_ring_with_the_default_cookie_until_ctrl_c() {
    let home = Cluster::new();
    let spawn = |words: &str| Process::spawn(home.command(words).env_remove("RINGKV_COOKIE"));
    let mut up =
        spawn("up --nodes 2 --m 2 --listen 127.0.0.1:0 --redis 127.0.0.1:0 --http 127.0.0.1:0");
    let folder = up.word_after("Logs and data are in ");
    let list = format!("node-list --node {}", up.word_after("node b is available at "));
    assert_eq!(spawn(&list).finish().text(), "a b");
    let cookie = home.path(".ringkv/cookie").metadata().unwrap();
    assert_eq!(cookie.permissions().mode() & 0o777, 0o600);

    let mode = std::fs::metadata(folder.trim_end_matches('.')).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o700);

    up.signal(Signal::INT);
    up.finish().text();
    spawn(&list).finish().assert_error(1, "cannot use the node");
    assert!(!std::fs::exists(folder.trim_end_matches('.')).unwrap());
}

#[test]
fn the_shell_takes_the_lines_of_a_script() {
    let ring = small_ring();
    let shell = |input: &[u8]| Process::spawn(&mut ring.command("shell")).feed(input).finish();
    assert_eq!(shell(b"STORE a 'b c'\n\nretrieve a => b c\nexit\nx").text(), "no_value\nb c");
    shell(b"num-keys\nretrieve\n").assert_error(2, "line 2: ");
}

#[test]
fn help_has_examples_and_shells_get_completions() {
    let place = Cluster::new();
    assert!(place.run("store --help").text().contains("Examples:\n  ringkv store apple red"));
    for shell in ["bash", "zsh", "fish"] {
        let script = place.run(&format!("completions {shell}")).text();
        assert!(script.contains("num-keys") && script.contains("redis-cluster"), "{shell}");
    }
}
