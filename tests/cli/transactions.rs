//! `ringkv txn`, and `begin` and `commit` in scripts and the shell.

use std::fs;

use crate::common::{Cluster, Outcome, Process};

fn fed(ring: &Cluster, words: &str, input: &str) -> Outcome {
    Process::spawn(&mut ring.command(words)).feed(input.as_bytes()).finish()
}

#[test]
fn txn_does_all_of_its_lines_or_none() {
    let ring = Cluster::of(&["a"], "--m 3");
    let example = include_str!("../../examples/accounts.txn");
    fs::write(ring.path("accounts.txn"), example.replace('\n', "\r\n")).unwrap();
    assert_eq!(ring.run("txn accounts.txn").text(), "committed");
    ring.run("txn accounts.txn").assert_error(1, "`expect-missing account:fox` does not hold");

    let transfer = "store account:owl 31\nexpect account:fox 70\nstore account:fox -1\n";
    assert_eq!(fed(&ring, "txn", transfer).text(), "committed");
    fed(&ring, "txn", &format!("delete account:owl\n{transfer}"))
        .assert_error(1, "nothing has changed: `expect account:fox 70` does not hold at step 3");
    fed(&ring, "txn", &format!("expect k {}", "v".repeat(300))).assert_error(1, "vvv...` does not");
    assert_eq!(fed(&ring, "txn", "").text(), "committed");
    let reads =
        "retrieve account:fox\ndelete account:fox\nretrieve account:fox\nretrieve account:owl";
    assert_eq!(fed(&ring, "txn", reads).text(), "-1\nno_value\n31");
    let json = fed(&ring, "txn --json", "retrieve account:owl").json();
    assert_eq!(json, serde_json::json!({ "key": "account:owl", "value": "31" }));

    for (line, words) in [
        ("num-keys", "a transaction has only"),
        ("stor k v", "a transaction has only"),
        ("expect k", "<VALUE>"),
        ("store k --help", "put `--` before"),
        ("store k -", "standard input has been read"),
        ("retrieve k => 1", "has no answer yet"),
        ("store k v --via 1", "for a whole transaction"),
    ] {
        let outcome = fed(&ring, "txn", &format!("delete account:owl\n{line}"));
        outcome.assert_error(2, "standard input:2: ");
        outcome.assert_error(2, words);
    }
    assert_eq!(ring.run("retrieve account:owl").text(), "31");
}

#[test]
fn lines_between_begin_and_commit_wait_for_the_commit() {
    let ring = Cluster::of(&["a"], "--m 3");
    let lines = "begin\nstore a 1\nabort\nbegin\nexpect-missing a\nstore b 2\nretrieve b\ncommit";
    assert_eq!(fed(&ring, "shell", lines).text(), "2");
    let both = r#"begin
        retrieve a
        retrieve b
        commit --json => {"key": "a", "value": null} {"value": "2", "key": "b"}"#;
    assert_eq!(fed(&ring, "shell", both).text().lines().count(), 2);
    fed(&ring, "shell", &both.replace('2', "3")).assert_error(1, "but got");
    fed(&ring, "shell", "begin\ndelete b").assert_error(2, "has no `commit`");
    fed(&ring, "shell", "begin\ndelete b\nstore a -h\ncommit").assert_error(2, "line 3: ");
    for (script, words) in [
        ("delete b\nbegin\nstore a 1", "test.ring:2: the transaction has no `commit`"),
        ("delete b\nexpect a 1", "test.ring:2: no transaction is open"),
        ("begin\ndelete b\nbegin\ncommit", "test.ring:3: a transaction is open already"),
    ] {
        fs::write(ring.path("test.ring"), script).unwrap();
        ring.run("run test.ring").assert_error(2, words);
    }
    assert_eq!(ring.run("range").text().lines().count(), 1);
}
