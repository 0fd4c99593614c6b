//! How scripts are read, checked, run and cleaned up after.

use std::fs::{self, File};

use rustix::process::Signal;

use crate::common::{Cluster, Outcome, Process, eventually};

fn spawn(place: &Cluster, script: impl AsRef<[u8]>) -> Process {
    fs::write(place.path("test.ring"), script).unwrap();
    Process::spawn(&mut place.command("run test.ring"))
}

fn run(script: &str) -> Outcome {
    spawn(&Cluster::new(), script).finish()
}

#[test]
fn a_script_reads_the_same_however_it_was_saved() {
    let ring = Cluster::of(&["a"], "--m 2");
    let plain = "# A comment\nstore \"=>\" '# é' => no_value # gone soon\n\
                 store f failure\nretrieve f => 'failure'\nnum-keys => 2\ndelete f\n\
                 delete '=>' => \"# é\"\n";
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n\r\n"));
    let typed = plain.replace("store ", "\tSTORE\t").replace("num-keys => ", "Num_Keys\t=>\t");
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for script in [plain.into(), windows.into_bytes(), typed.into_bytes(), utf16] {
        let transcript = spawn(&ring, script).finish().text();
        assert!(transcript.ends_with("4 expectations met"), "{transcript}");
    }
}

#[test]
fn a_mistake_is_reported_with_its_line_before_anything_runs() {
    for (line, words) in [
        ("stor a b", "unrecognized subcommand 'stor'"),
        ("store a", "<VALUE>"),
        ("store a 'b", "a quote is not closed"),
        ("retrieve a =>", "nothing follows"),
        ("=> 1", "belongs after a verb"),
        ("kill b", "no earlier line starts a node b"),
        ("leave b", "no earlier line starts a node b"),
        ("leave", "give its NAME"),
        ("start a", "runs already"),
        ("start b --m 13", "0..=12"),
        ("start b --colour red", "--colour"),
        ("start b --partition odd", "choose hash or"),
        ("sleep 3", "500ms, 5s or 10m"),
        ("fill many", "'many'"),
        ("status --node 127.0.0.1:0", "has its own ring"),
    ] {
        let outcome = run(&format!("start a\n\n{line}\nstart b\n"));
        outcome.assert_error(2, "test.ring:3: ");
        outcome.assert_error(2, words);
        assert_eq!(outcome.stdout, b"");
    }
    run("num-keys\nstart a").assert_error(2, "test.ring:1: no node is started yet");
}

#[test]
fn a_miss_shows_the_line_and_both_answers_and_ends_the_run() {
    let ring = Cluster::of(&["a"], "--m 2");
    for (line, words) in [
        ("retrieve a => 2", r#"test.ring:2: expected "2", but got "1""#),
        ("retrieve a => failure", r#"test.ring:2: expected a failure, but got "1""#),
        ("leave a => gone", r#"expected "gone", but got a failure: a is the last node"#),
        (r#"num-keys --json => {"count": 2}"#, r#"{"count":1}"#),
        ("leave a", "test.ring:2: a is the last node"),
    ] {
        spawn(&ring, format!("store a 1\n{line}\ndelete a")).finish().assert_error(1, words);
        assert_eq!(ring.run("retrieve a").text(), "1");
    }
}

#[test]
fn verify_follows_the_script_and_notices_a_lost_key() {
    let start = "start a --m 2\nfill 5\ndelete key:1\nstore key:2 new\n\
                 cas key:3 no => failure\nstore brief v --ttl 1ms\nsleep 5ms\n\
                 verify => 5 keys intact\n";
    run(start).text();

    let mut ring = Cluster::of(&["a"], "--m 2");
    let mut script = spawn(&ring, "fill 5\nwait --nodes 2\nverify");
    script.word_after("5 keys");
    ring.run("delete key:4").text();
    ring.start("b", "");
    script
        .finish()
        .assert_error(1, r#"test.ring:3: "key:4": expected "value:4", but got no_value"#);
}

#[test]
fn nodes_restart_when_all_others_are_dead_or_have_moved() {
    run("start a --m 2\nstart b\nstart c\nwait\nfill 50\nkill a\nkill b\nkill c\n\
         num-keys => failure\nstart d => failure\n\
         restart c\nrestart a\nrestart c\nrestart b\nwait --nodes 3\n\
         pause a\nverify\nresume a\nstart d --m 3 => failure\nwait --nodes 3")
    .text();
}

#[test]
fn the_callers_settings_do_not_reach_a_scripts_nodes() {
    let place = Cluster::new();
    fs::write(place.path("test.ring"), "start a\nstart b\nnum-keys --via 63 => 0").unwrap();
    let mut command = place.command("run test.ring");
    command.env_remove("RINGKV_COOKIE").envs([("RINGKV_M", "1"), ("RINGKV_ID", "0")]);
    Process::spawn(&mut command).finish().text();
    let left: Vec<_> =
        fs::read_dir(place.path("")).unwrap().map(|it| it.unwrap().file_name()).collect();
    assert_eq!(left, ["test.ring"]);
}

#[test]
fn a_write_that_is_interrupted_does_not_end_the_run_as_failed() {
    for signal in [Signal::INT, Signal::TERM] {
        let place = Cluster::new();
        let mut runner = spawn(&place, "start a --m 1\npause a\nstore k v");
        runner.word_after("a is paused");
        runner.signal(signal);
        runner.finish().assert_error(3, "interrupted");
    }
}

#[test]
fn no_node_outlives_the_run_even_a_paused_one() {
    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        let place = Cluster::new();
        let mut runner =
            spawn(&place, "start a --m 1 --data a\nstart b --data b\npause b\nsleep 10m");
        runner.word_after("b is paused");
        let is_locked = |name| File::open(place.path(name)).unwrap().try_lock().is_err();
        assert!(is_locked("a") && is_locked("b"));
        runner.signal(signal);
        assert_ne!(runner.finish().code, Some(0));
        eventually("both are dead", || (!is_locked("a") && !is_locked("b")).then_some(()));
    }
}

#[test]
fn a_script_without_steps_does_not_pass() {
    let ring = Cluster::new();
    for text in ["", "\u{feff}\r\n", "# a leave test\n\n"] {
        std::fs::write(ring.path("lost.ring"), text).unwrap();
        ring.run("run lost.ring").assert_error(2, "lost.ring has no steps");
    }
}
