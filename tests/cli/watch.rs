//! `ringkv watch`.

use std::io::Read;
use std::process::{Child, Stdio};

use itertools::Itertools;
use rustix::process::{Pid, Signal, kill_process};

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
    ring.run("watch --from z --to a").assert_error(2, "no key can lie");
    ring.run("watch").assert_error(2, "KEY");
    ring.run("watch k --prefix k").assert_error(2, "--prefix");
}

#[test]
fn it_fails_when_another_ring_takes_the_address() {
    let mut ring = Cluster::of(&["a"], "--m 1");
    let (address, watch) = (ring.address("a"), Process::spawn(&mut ring.command("watch k")));
    wait_for(&watch, "cursor");
    ring.kill("a");
    ring.start("b", &format!("--m 1 --listen {address}"));
    watch.finish().assert_error(1, "another answers");
}

#[test]
fn it_ends_with_its_reader_and_fails_if_it_must_leave_half_a_line() {
    let ring = Cluster::of(&["a"], "--m 1");
    Process::spawn(&mut ring.command("store large -")).feed(&[b'x'; 1 << 20]).finish().text();
    let piped = |words| {
        let mut child = ring.command(words).stdout(Stdio::piped()).spawn().unwrap();
        child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        child
    };
    let code = |mut child: Child| eventually("it ends", || child.try_wait().unwrap()).code();

    let mut forsaken = piped("watch k");
    drop(forsaken.stdout.take());
    assert_eq!(code(forsaken), Some(0));

    let stuck = piped("watch large --initial");
    kill_process(Pid::from_child(&stuck), Signal::TERM).unwrap();
    assert_eq!(code(stuck), Some(1));
}
