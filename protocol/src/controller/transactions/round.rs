//! One round of a transaction: what each process was asked, and what has come back.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::format::{Outcome, Refusal, Seen, TransactionId};
use crate::{Error, ProcessId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Reads without locks. They count if no key has changed since before the round began.
    Snapshot,
    /// Finds out what the operations would give, and how their keys stand.
    Look,
    /// Makes sure that the keys still stand so, which is all that a reader needs.
    Check,
    Vote(TransactionId),
}

/// Why a round does not count. Of several, the last here does.
#[derive(Debug)]
pub(super) enum Setback {
    /// The vote of some process is not known.
    InDoubt(Error),
    /// With whether the keys have an owner that can be asked at once.
    Moved(bool),
    /// With the error of a part that no leader took.
    Lost(Option<Error>),
    Outgrown,
    Failed(Error),
    Refused(usize, Refusal),
}

#[derive(Default)]
pub(super) struct Part {
    /// The slots of the outcomes that it has yet to give.
    pub slots: Vec<usize>,
    /// Those about which it has yet to say how they stand.
    pub keys: Vec<Bytes>,
    pub since: Option<u64>,
    /// The values that it has given.
    pub read: usize,
    pub has_answered: bool,
    /// Whether it will certainly never be prepared.
    pub has_refused: bool,
}

pub(super) struct Round {
    pub stage: Stage,
    pub parts: BTreeMap<ProcessId, Part>,
    pub outcomes: Vec<Option<Outcome>>,
    pub seen: Vec<(Bytes, Seen)>,
    pub probed: Vec<(usize, Range<usize>)>,
    pub defers_values: bool,
    pub setback: Option<Setback>,
    /// The requests that it has made, and how many of them have not ended.
    pub requests: usize,
    pub outstanding: usize,
    pub read: usize,
    pub has_changed: bool,
    /// The process that was the last to answer.
    pub last: ProcessId,
}

impl Setback {
    fn precedence(&self) -> (u8, std::cmp::Reverse<usize>) {
        let (kind, place) = match *self {
            Self::InDoubt(_) => (0, 0),
            Self::Moved(is_known) => (1, is_known.into()),
            Self::Lost(ref error) => (2, error.is_none().into()),
            Self::Outgrown => (3, 0),
            Self::Failed(_) => (4, 0),
            Self::Refused(place, _) => (5, place),
        };
        (kind, std::cmp::Reverse(place))
    }
}

impl Round {
    pub fn new(stage: Stage, slots: usize) -> Self {
        Self {
            stage,
            parts: BTreeMap::new(),
            outcomes: vec![None; slots],
            seen: Vec::new(),
            probed: Vec::new(),
            defers_values: false,
            setback: None,
            requests: 0,
            outstanding: 0,
            read: 0,
            has_changed: false,
            last: 0,
        }
    }

    pub fn suffer(&mut self, setback: Setback) {
        if self.setback.as_ref().is_none_or(|it| it.precedence() < setback.precedence()) {
            self.setback = Some(setback);
        }
    }

    /// Whether some part will certainly never be prepared.
    pub fn has_failed(&self) -> bool {
        !matches!(self.setback, None | Some(Setback::InDoubt(_)))
    }

    /// Takes the first of a part's outcomes. Past `allowed` it only counts them.
    pub fn take_outcomes(&mut self, process: ProcessId, outcomes: Vec<Outcome>, allowed: usize) {
        let Some(part) = self.parts.get_mut(&process) else { return };
        let (read, count) = (
            outcomes.iter().map(Outcome::size).sum::<usize>(),
            outcomes.len().min(part.slots.len()),
        );
        (part.read, self.read) = (part.read + read, self.read + read);
        let refusal = outcomes
            .last()
            .and_then(Outcome::fatal_refusal)
            .zip(part.slots[..count].last().copied());
        for (slot, outcome) in part.slots.drain(..count).zip(outcomes) {
            self.outcomes[slot] = Some(outcome).filter(|_| self.read <= allowed);
        }
        if let Some((refusal, slot)) = refusal {
            self.suffer(Setback::Refused(slot, refusal));
        } else if self.read > allowed {
            self.suffer(Setback::Outgrown);
        }
    }

    /// What all its operations would read, if the rest are like those that have run.
    pub fn estimate(&self) -> usize {
        let left: usize = self.parts.values().map(|part| part.slots.len()).sum();
        self.read.saturating_mul(self.outcomes.len())
            / self.outcomes.len().saturating_sub(left).max(1)
    }
}
