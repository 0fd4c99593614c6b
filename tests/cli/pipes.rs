//! Snapshots through standard output and input.

use std::process::Stdio;

use crate::common::{Cluster, Outcome, Process};

fn filled() -> Cluster {
    let ring = Cluster::of(&["a"], "--m 2");
    // More than a batch, and than a pipe holds.
    for key in 0..3 {
        let store = &mut ring.command(&format!("store k{key} -"));
        Process::spawn(store).feed(&vec![b'0' + key; 700_000]).finish().text();
    }
    ring
}

fn restore(ring: &Cluster, input: &[u8]) -> Outcome {
    Process::spawn(&mut ring.command("restore -")).feed(input).finish()
}

#[test]
fn one_ring_is_piped_into_another() {
    let (old, new) = (filled(), Cluster::of(&["b"], "--m 1"));
    let mut snapshot = old.command("snapshot -");
    let mut snapshot = snapshot.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let restored =
        new.command("restore -").stdin(snapshot.stdout.take().unwrap()).output().unwrap();
    let saved = snapshot.wait_with_output().unwrap();
    assert!(saved.status.success() && restored.status.success(), "{saved:?} {restored:?}");
    assert_eq!([saved.stderr, restored.stdout], [b"3\n"; 2]);
    assert_eq!(new.run("range").stdout, old.run("range").stdout);
    assert_eq!(old.run("snapshot - --json").stderr, "{\"count\":3}\n");
    assert!(!old.path("-").exists());
}

#[test]
fn nothing_of_a_damaged_stream_is_restored() {
    let (old, new) = (filled(), Cluster::of(&["b"], "--m 1"));
    let whole = old.run("snapshot -").stdout;
    let mut changed = whole.clone();
    changed[whole.len() - 1000] ^= 1;
    let last_line = whole[..whole.len() - 1].iter().rposition(|&byte| byte == b'\n').unwrap();
    for (input, words) in [
        (&whole[..=last_line], "cut off"),
        (&changed, "the stream:4: the line is damaged"),
        (b"", "it is empty"),
        (b"\x1f\x8b\x08", "zcat"),
    ] {
        let outcome = restore(&new, input);
        assert!(outcome.code != Some(0) && outcome.stderr.contains(words), "{outcome:?}");
    }
    let without_room = Process::spawn(new.command("restore -").env("TMPDIR", "nowhere"));
    without_room.feed(&whole).finish().assert_error(1, "set TMPDIR");
    assert_eq!(new.run("num-keys").text(), "0");
    assert_eq!(restore(&new, &whole).text(), "3");
}

#[test]
fn a_reader_that_goes_away_fails_the_snapshot_and_a_script_has_no_pipes() {
    let ring = filled();
    let mut snapshot = ring.command("snapshot -");
    let mut snapshot = snapshot.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    drop(snapshot.stdout.take());
    assert_eq!(snapshot.wait().unwrap().code(), Some(1));
    std::fs::write(ring.path("backup.ring"), "snapshot -\n").unwrap();
    ring.run("run backup.ring").assert_error(2, "only on the command line");
}
