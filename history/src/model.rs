//! One key as a model for the checker.
//!
//! The search doubles with every operation that could come next, and an outage leaves dozens
//! waiting together. So those that prove nothing are left out, and those that are alike take turns.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use porcupine_rs::{Model, Operation, check_operations};

use super::{Action, Fate, Record};

const END: i64 = i64::MAX - 1;

#[derive(Clone)]
struct Register;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    value: Option<Bytes>,
    /// Set by a write of unknown fate. Overwriting it blindly would explain nothing.
    unseen: bool,
    misses_used: usize,
    deletes_used: usize,
    ended: bool,
}

#[derive(Clone, Debug)]
enum Step {
    Done(Action, Option<Bytes>),
    /// A read that found nothing, with its turn.
    Miss(usize),
    Unknown(Action),
    UnknownDelete(usize),
    /// Follows every answer. What comes after it never took effect.
    End,
}

fn value_after(action: &Action, before: &Option<Bytes>) -> Option<Bytes> {
    match action {
        Action::Store(value) => Some(value.clone()),
        Action::Delete => None,
        Action::CompareAndSwap { expected, new } if expected == before => new.clone(),
        Action::Retrieve | Action::CompareAndSwap { .. } => before.clone(),
    }
}

impl Model for Register {
    type State = State;
    type Op = Step;
    type Metadata = ();

    fn init() -> State {
        State::default()
    }

    fn step(state: &State, step: &Step) -> (bool, State) {
        let mut next = State { unseen: false, ..state.clone() };
        let fits = match step {
            _ if state.ended => true,
            Step::Done(action, found) => {
                next.value = value_after(action, &state.value);
                *found == state.value
            }
            Step::Miss(turn) => {
                next.misses_used += 1;
                *turn == state.misses_used && state.value.is_none()
            }
            Step::Unknown(action) => {
                (next.value, next.unseen) = (value_after(action, &state.value), true);
                next.value != state.value && !(state.unseen && matches!(action, Action::Store(_)))
            }
            Step::UnknownDelete(turn) => {
                (next.value, next.unseen, next.deletes_used) = (None, true, turn + 1);
                *turn == state.deletes_used && state.value.is_some() && !state.unseen
            }
            Step::End => {
                next.ended = true;
                true
            }
        };
        (fits, next)
    }
}

fn nanos(time: Duration) -> i64 {
    time.as_nanos().min(END as u128 - 1) as i64
}

fn operation(op: Step, call_time: i64, return_time: i64) -> Operation<Register> {
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}

fn written(action: &Action) -> Option<&Bytes> {
    match action {
        Action::Store(value) | Action::CompareAndSwap { new: Some(value), .. } => Some(value),
        _ => None,
    }
}

pub(super) fn is_linearizable(records: &[Record]) -> bool {
    let seen: BTreeSet<&Bytes> = (records.iter())
        .filter_map(|record| match (&record.fate, &record.action) {
            (Fate::Done(found), _) => found.as_ref(),
            (Fate::Unknown, Action::CompareAndSwap { expected, .. }) => expected.as_ref(),
            _ => None,
        })
        .collect();
    let (mut deletes, mut reads) = (0, BTreeMap::<_, Vec<_>>::new());
    let mut operations = vec![operation(Step::End, END, END)];
    for Record { action, fate, start, end } in records.iter().sorted_by_key(|it| it.start) {
        let (start, end) = (nanos(*start), nanos(*end));
        match (fate, action) {
            (Fate::Done(found), _) if value_after(action, found) == *found => {
                reads.entry(found).or_default().push((start, end));
            }
            (Fate::Done(found), _) => {
                operations.push(operation(Step::Done(action.clone(), found.clone()), start, end));
            }
            (Fate::Failed, _) | (_, Action::Retrieve) => {}
            _ if written(action).is_some_and(|value| !seen.contains(value)) => {}
            (_, Action::Delete) => {
                operations.push(operation(Step::UnknownDelete(deletes), start, i64::MAX));
                deletes += 1;
            }
            _ => operations.push(operation(Step::Unknown(action.clone()), start, i64::MAX)),
        }
    }
    let writers = records.iter().filter_map(|record| written(&record.action)).counts();
    for (found, spans) in reads {
        let mut spans = innermost(spans);
        // A value that is written once is there for one stretch, so the outer two reads decide.
        if found.as_ref().is_some_and(|value| writers.get(value) == Some(&1)) && spans.len() > 2 {
            spans.drain(1..spans.len() - 1);
        }
        operations.extend(spans.into_iter().enumerate().map(|(turn, (start, end))| {
            let hit = Step::Done(Action::Retrieve, found.clone());
            operation(if found.is_some() { hit } else { Step::Miss(turn) }, start, end)
        }));
    }
    check_operations(&operations)
}

/// The spans that contain no other, in order. A read that contains another can share its instant.
fn innermost(mut spans: Vec<(i64, i64)>) -> Vec<(i64, i64)> {
    spans.sort_by_key(|&(start, end)| (end, Reverse(start)));
    spans.dedup_by(|later, kept| later.0 <= kept.0);
    spans
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tries every order, with none of the shortcuts.
    fn by_brute_force(value: &Option<Bytes>, left: &[&Record]) -> bool {
        let answered = || left.iter().filter(|it| matches!(it.fate, Fate::Done(_)));
        let Some(first_end) = answered().map(|it| it.end).min() else { return true };
        left.iter().enumerate().any(|(place, next)| {
            next.start <= first_end
                && (next.fate == Fate::Unknown || next.fate == Fate::Done(value.clone()))
                && by_brute_force(
                    &value_after(&next.action, value),
                    &[&left[..place], &left[place + 1..]].concat(),
                )
        })
    }

    #[test]
    fn the_shortcuts_change_no_verdict() {
        let (mut rng, mut legal) = (fastrand::Rng::with_seed(0), 0);
        for _ in 0..20_000 {
            let values = [None, None, Some(Bytes::from("a")), Some(Bytes::from("b"))];
            let record = |_| {
                let [found, expected, new] = [(); 3].map(|()| rng.choice(values.clone()).unwrap());
                let action = match rng.u8(..4) {
                    0 => new.map_or(Action::Delete, Action::Store),
                    1 => Action::CompareAndSwap { expected, new },
                    _ => Action::Retrieve,
                };
                let unsure = action != Action::Retrieve && rng.u8(..4) > 0;
                let fate = if unsure { Fate::Unknown } else { Fate::Done(found) };
                let start = Duration::from_secs(rng.u64(..8));
                Record { action, fate, start, end: start + Duration::from_secs(rng.u64(..6)) }
            };
            let records = (0..7).map(record).collect_vec();
            let expected = by_brute_force(&None, &records.iter().collect_vec());
            assert_eq!(is_linearizable(&records), expected, "{records:#?}");
            legal += usize::from(expected);
        }
        assert!((1000..19_000).contains(&legal), "{legal} were legal");
    }
}
