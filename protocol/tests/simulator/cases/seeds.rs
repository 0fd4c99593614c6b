//! The seeded runs, and the proof that their checks can fail.

use std::ops::Range;
use std::panic::catch_unwind;

use crate::chaos;
use crate::world::{Counters, Sabotage};

const DEFAULT_SEEDS: Range<u64> = 0..300;

/// Branches that the default seeds must reach, or they prove less than they seem to.
const RARE: &[&str] = &[
    "calls failed",
    "calls of unknown outcome",
    "closures run again",
    "conflicts",
    "copies over older data",
    "copies thrown away",
    "decisions by the ring",
    "entries overwritten",
    "entries read back",
    "expiries watched",
    "folders wiped",
    "kills during a start",
    "later chunks",
    "leftovers swept",
    "links timed out",
    "lock waits",
    "logs trimmed",
    "merges",
    "messages lost",
    "messages repeated",
    "nodes that left",
    "nodes told of their eviction",
    "parcels refused",
    "parcels taken by a neighbour",
    "pre-vote refused",
    "ranges over transactions",
    "reads answered at once",
    "refusals by a minority",
    "rehearsals committed",
    "rehearsals run again",
    "replicas killed",
    "resigned",
    "restarts on new addresses",
    "routine turns",
    "rows of collections checked",
    "shipments",
    "sick disks probed",
    "splits",
    "strained",
    "take over",
    "transactions of unknown outcome",
    "unsynced writes lost",
    "versions raised",
    "vote refused",
    "waits woken",
    "watches resumed",
    "watches that saw a change",
    "writes given up by a replica",
    "writes sent again in doubt",
];

/// One seed, or `FROM..TO`.
pub(super) fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("RINGKV_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("RINGKV_SEEDS is N or FROM..TO");
    Some(match text.split_once("..") {
        Some((from, to)) => number(from)..number(to),
        None => number(&text)..number(&text) + 1,
    })
}

#[test]
fn random_faults_break_no_guarantee() {
    let (mut counters, mut failed) = (Counters::new(), Vec::new());
    for seed in chosen_seeds().unwrap_or(DEFAULT_SEEDS) {
        match catch_unwind(|| chaos::run(seed, None).trace.counters) {
            Ok(run) => run.iter().for_each(|(what, n)| *counters.entry(what).or_default() += n),
            Err(_) => {
                eprintln!("replay that with RINGKV_SEEDS={seed} RINGKV_TRACE=1");
                failed.push(seed);
            }
        }
    }
    println!("{counters:#?}");
    assert_eq!(failed, [0; 0], "these seeds failed");
    let missed: Vec<_> = RARE.iter().filter(|what| !counters.contains_key(*what)).collect();
    assert!(chosen_seeds().is_some() || missed.is_empty(), "no seed reached {missed:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let fingerprints = || (0..5).map(|seed| chaos::run(seed, None).trace.fingerprint()).collect();
    let first: Vec<_> = fingerprints();
    // Another thread has other hash keys and another thread-local generator.
    assert_eq!(first, std::thread::spawn(fingerprints).join().unwrap());
    assert_ne!(first[0], first[1]);
}

/// Passes once some seed fails with one of these complaints.
fn is_caught(sabotage: Sabotage, complaints: &[&str]) {
    let complaint = |seed| {
        let panic = catch_unwind(|| drop(chaos::run(seed, Some(sabotage)))).err()?;
        let text = panic.downcast::<String>().ok()?;
        complaints.iter().any(|it| text.contains(it)).then_some((seed, text))
    };
    let (seed, text) = (0..3000).find_map(complaint).expect("no seed noticed");
    println!("{sabotage:?} took {} seeds: {text}", seed + 1);
}

#[test]
fn acknowledging_before_fsync_is_caught() {
    is_caught(
        Sabotage::AcknowledgeBeforeSync,
        &["not linearizable", "disagree", "two maps have one epoch"],
    );
}

#[test]
fn reading_without_a_lease_is_caught() {
    is_caught(Sabotage::ReadWithoutLease, &["not linearizable", "not strictly serializable"]);
}

#[test]
fn leaving_out_the_check_for_repeats_is_caught() {
    is_caught(Sabotage::OverlookRepeats, &["miscounted"]);
}

#[test]
fn removing_a_replica_before_its_successor_is_ready_is_caught() {
    is_caught(Sabotage::RemoveBeforeReady, &["a move left"]);
}

#[test]
fn reads_that_ignore_locks_are_caught() {
    is_caught(Sabotage::ReadPastLocks, &["not strictly serializable"]);
}

#[test]
fn watched_keys_that_are_not_locked_are_caught() {
    is_caught(Sabotage::LeaveWatchesUnlocked, &["not strictly serializable"]);
}

#[test]
fn an_event_that_is_dropped_at_an_election_is_caught() {
    is_caught(Sabotage::DropEventAtElection, &["a watch showed", "a watch left"]);
}
