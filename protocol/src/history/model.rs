//! One key as a model for the checker.
//!
//! The search doubles with every operation of unknown fate that could come next, so those that
//! explain nothing are left out, and the others may come only where they change something.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use porcupine_rs::{Model, Operation, check_operations};

use super::{Action, Fate, Record};

#[derive(Clone)]
struct Register;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    value: Option<Bytes>,
    deletes_used: usize,
    ended: bool,
}

#[derive(Clone, Debug)]
enum Step {
    Done(Action, Option<Bytes>),
    Unknown(Action),
    /// They are all alike, so they are used in the order in which they began.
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
        let mut next = state.clone();
        let fits = match step {
            _ if state.ended => true,
            Step::Done(action, found) => {
                next.value = value_after(action, &state.value);
                *found == state.value
            }
            Step::Unknown(action) => {
                next.value = value_after(action, &state.value);
                next.value != state.value
            }
            Step::UnknownDelete(turn) => {
                (next.value, next.deletes_used) = (None, turn + 1);
                *turn == state.deletes_used && state.value.is_some()
            }
            Step::End => {
                next.ended = true;
                true
            }
        };
        (fits, next)
    }
}

pub(super) fn is_linearizable(records: &[Record]) -> bool {
    const END: i64 = i64::MAX - 1;
    let nanos = |time: Duration| time.as_nanos().min(END as u128 - 1) as i64;
    let operation = |op, call_time, return_time| Operation::<Register> {
        client_id: None,
        call_time,
        return_time,
        op,
        metadata: None,
    };
    let seen: BTreeSet<&Bytes> = (records.iter())
        .filter_map(|record| match (&record.fate, &record.action) {
            (Fate::Done(found), _) => found.as_ref(),
            (Fate::Unknown, Action::CompareAndSwap { expected, .. }) => expected.as_ref(),
            _ => None,
        })
        .collect();
    let mut deletes = 0;
    let mut operations = vec![operation(Step::End, END, END)];
    for Record { action, fate, start, end } in records.iter().sorted_by_key(|it| it.start) {
        let (step, end) = match (fate, action) {
            (Fate::Done(found), _) => (Step::Done(action.clone(), found.clone()), nanos(*end)),
            (Fate::Failed, _) | (_, Action::Retrieve) => continue,
            (_, Action::Store(value) | Action::CompareAndSwap { new: Some(value), .. })
                if !seen.contains(value) =>
            {
                continue;
            }
            (_, Action::Delete) => {
                deletes += 1;
                (Step::UnknownDelete(deletes - 1), i64::MAX)
            }
            _ => (Step::Unknown(action.clone()), i64::MAX),
        };
        operations.push(operation(step, nanos(*start), end));
    }
    check_operations(&operations)
}
