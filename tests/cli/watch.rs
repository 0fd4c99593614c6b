//! `ringkv watch`.

use itertools::Itertools;
use rustix::process::Signal;

use crate::common::{Cluster, Process, eventually};

fn wait_for(watch: &Process, text: &str) {
    eventually(text, || watch.stdout().contains(text).then_some(()));
}

#[test]
fn it_lists_then_follows_through_a_crash_and_resumes_from_its_last_line() {
    let mut ring = Cluster::of(&["a", "b", "c"], "--m 2");
    ring.run("store k1 one").text();
    let watch = Process::spawn(&mut ring.command("watch --prefix k --initial"));
    wait_for(&watch, "cursor");
    ring.kill("a");
    for words in ["store other 1", "store k1 two", "delete k1", "store k1 three --ttl 50ms"] {
        ring.run(words).text();
    }
    wait_for(&watch, "expire");
    watch.signal(Signal::INT);
    let text = watch.finish().text();
    let lines = text.lines().map(|it| if it.starts_with("cursor\t") { "cursor" } else { it });
    let expected =
        "store\tk1\tone,cursor,store\tk1\ttwo,delete\tk1,store\tk1\tthree,expire\tk1,cursor";
    assert_eq!(lines.collect_vec().join(","), expected);

    ring.run("store k2 later").text();
    let cursor = text.rsplit('\t').next().unwrap();
    let watch =
        Process::spawn(&mut ring.command(&format!("watch --prefix k --json --cursor {cursor}")));
    wait_for(&watch, "later\"}\n{\"event\":\"cursor\",\"cursor\":\"");
    let events = watch.stdout().lines().filter(|it| !it.contains("cursor")).join("\n");
    assert_eq!(events, r#"{"event":"store","key":"k2","value":"later"}"#);

    ring.run(&format!("watch k --cursor {cursor}")).assert_error(2, "other keys");
    ring.run("watch k --cursor nonsense").assert_error(2, "not a cursor");
    ring.run("watch").assert_error(2, "KEY");
    ring.run("watch k --prefix k").assert_error(2, "--prefix");
}
