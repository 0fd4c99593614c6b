use std::sync::{Arc, Mutex};

use itertools::Itertools;

use super::*;
use crate::format::Vote;
use crate::keyspace::collection::tests::{Process, random_op};

#[derive(Clone)]
struct Leader(Arc<Mutex<Process>>);

impl Source for Leader {
    fn fetch(&self, ops: &[Op]) -> Option<Vec<Outcome>> {
        Some(ops.iter().map(|op| self.0.lock().unwrap().run(op.clone())).collect())
    }
}

/// Gives the outcomes of a pass that made no wrong guess, unless the copy made no sense.
fn rehearse(rehearsal: &mut Rehearsal, leader: &Leader, ops: &[Op]) -> Option<Vec<Outcome>> {
    let wall = leader.0.lock().unwrap().wall;
    loop {
        rehearsal.begin(wall, true);
        let outcomes = ops.iter().map(|op| rehearsal.perform(op).ok()).collect();
        let guesses = rehearsal.guesses();
        if !rehearsal.learn(&guesses, leader.fetch(&guesses)?, wall..wall).ok()? {
            return outcomes;
        }
    }
}

#[test]
fn a_rehearsal_commits_only_what_running_its_steps_in_place_gives_however_stale_its_copy() {
    let mut refused = 0;
    for seed in 0..40 {
        let (mut rng, has_rival) = (fastrand::Rng::with_seed(seed), seed % 4 < 2);
        let (mut model, leader) = (Process::new(), Leader(Arc::new(Mutex::new(Process::new()))));
        let mut rehearsal = Rehearsal::new(leader.clone());
        // A collection that is loaded anew may lie otherwise, and so give other pages and samples.
        let mut ops = std::iter::repeat_with(|| random_op(&mut rng, [1, 200][seed as usize % 2]))
            .filter(|op| op.probes().is_empty());
        for round in 0..60 {
            for op in ops.by_ref().take(usize::from(has_rival) * (round % 5)) {
                assert_eq!(leader.0.lock().unwrap().run(op.clone()), model.run(op));
            }
            if round % 7 == 0 {
                rehearsal.shrink_to(round * 50);
            }
            let ops = ops.by_ref().take(1 + round % 20).collect_vec();
            let expected = ops.iter().map(|op| model.run(op.clone())).collect_vec();
            let commit = |rehearsal: &mut Rehearsal| {
                let outcomes = rehearse(rehearsal, &leader, &ops)?;
                matches!(leader.0.lock().unwrap().transact(rehearsal.take_ops(), 0), Vote::Yes(_))
                    .then_some(outcomes)
            };
            let outcomes = commit(&mut rehearsal).or_else(|| {
                assert!(has_rival, "seed {seed}: a copy that nobody else changed went stale");
                refused += 1;
                rehearsal.forget();
                commit(&mut rehearsal)
            });
            assert_eq!(outcomes, Some(expected), "seed {seed}");
            rehearsal.settle();
            model.wall += 1;
            leader.0.lock().unwrap().wall += 1;
        }
    }
    assert!(refused > 100, "{refused}");
}

#[test]
fn steps_on_another_key_or_outside_a_transaction_do_not_run() {
    let (mut process, store) =
        (Process::new(), Op::put("k".into(), Some(("v".into(), Expiry::Never))));
    let (steps, digest) = ([encode(&store)].into_iter().collect(), digest_with(0, &flag(true)));
    let sound = Rehearsed {
        steps,
        writes: true,
        weight: 0,
        scans: 0,
        digest,
        wall: None,
        doubts_clock: false,
    };
    let refused = Vote::Never(0, Refusal::NotAsExpected);
    assert_eq!(
        process.run(Op::Rehearsed("k".into(), sound.clone())),
        Outcome::Refused(Refusal::NotAsExpected)
    );
    assert_eq!(process.transact(vec![Op::Rehearsed("j".into(), sound.clone())], 0), refused);
    assert_eq!(
        process.transact(
            vec![Op::Rehearsed("k".into(), Rehearsed { writes: false, ..sound.clone() })],
            0
        ),
        refused
    );
    assert_eq!(process.keyspace.count(), 0);
    assert_eq!(
        process.transact(vec![Op::Rehearsed("k".into(), sound)], 0),
        Vote::Yes(vec![flag(true)])
    );
}

#[test]
fn a_deadline_by_a_wrong_clock_is_refused_and_then_counted_from_the_leaders_time() {
    let (leader, key) = (Leader(Arc::new(Mutex::new(Process::new()))), Bytes::from("lock"));
    leader.0.lock().unwrap().wall = 1_000_000;
    let (mut rehearsal, behind) = (Rehearsal::new(leader.clone()), 940_000);
    let commit = |rehearsal: &mut Rehearsal, wall| {
        rehearsal.begin(wall, true);
        rehearsal
            .perform(&Op::put(key.clone(), Some(("v".into(), Expiry::After(10_000)))))
            .unwrap();
        leader.0.lock().unwrap().transact(rehearsal.take_ops(), 0)
    };
    assert_eq!(commit(&mut rehearsal, behind), Vote::Never(0, Refusal::NotAsExpected));
    let fetch = [Op::Fetch(key.clone(), Fetch::Record)];
    rehearsal.learn(&fetch, leader.fetch(&fetch).unwrap(), behind..behind).unwrap();
    assert_eq!(commit(&mut rehearsal, behind), Vote::Yes(vec![flag(true)]));
    let deadline = Op::Deadline { key: key.clone(), from_now: false };
    assert_eq!(leader.0.lock().unwrap().run(deadline), Outcome::Integer(1_010_000));
    // The controller's clock is put right, so the difference that it knows is wrong.
    rehearsal.settle();
    assert_eq!(commit(&mut rehearsal, 1_000_000), Vote::Never(0, Refusal::NotAsExpected));
}
