//! Everything in `examples/` runs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::{Cluster, Outcome, Process};

fn examples(extension: &str) -> Vec<PathBuf> {
    let folder = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples")).unwrap();
    let paths = folder.map(|entry| entry.unwrap().path());
    let found: Vec<_> = paths.filter(|it| it.extension() == Some(extension.as_ref())).collect();
    assert!(found.len() >= 3, "{found:?}");
    found
}

fn run(script: &str) -> Outcome {
    let place = Cluster::new();
    fs::write(place.path("example.ring"), script).unwrap();
    place.run("run example.ring")
}

#[test]
fn every_script_passes() {
    for path in examples("ring") {
        let transcript = run(&fs::read_to_string(&path).unwrap()).text();
        assert!(transcript.ends_with(" met"), "{}: {transcript}", path.display());
    }
}

#[test]
fn every_script_fails_when_an_expectation_is_changed() {
    for path in examples("ring") {
        let script = fs::read_to_string(&path).unwrap();
        let (before, after) = script.split_once(" => ").unwrap();
        let miss = format!("example.ring:{}: expected \"not ", before.lines().count());
        run(&format!("{before} => not {after}")).assert_error(1, &miss);
    }
}

/// `cargo test` builds the examples, unless it is asked for only some tests.
fn built(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_BIN_EXE_ringkv")).parent().unwrap();
    let program = folder.join("examples").join(name);
    if !program.exists() {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--example", name]).current_dir(env!("CARGO_MANIFEST_DIR"));
        cargo.args(folder.ends_with("release").then_some("--release"));
        assert!(cargo.status().unwrap().success());
    }
    program
}

#[test]
fn every_program_runs() {
    let ring = Cluster::of(&["a"], "--m 2");
    for path in examples("rs") {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let output =
            Process::spawn(ring.program(built(name)).arg(ring.address("a"))).finish().text();
        let ending = match name {
            "actor" => "welcome back, fox\nvisitors: 2",
            "bank" => "total: 400",
            "client" => "this is run 1",
            "election" => "leads, and is killed\ncandidates left: 0",
            "embedded" => "apple: Some(b\"green\")\nkeys: 1",
            _ => panic!("state here what the example {name} prints"),
        };
        assert!(output.ends_with(ending), "{name}: {output}");
    }
}
