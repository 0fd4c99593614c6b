//! A transaction whose caller decides what to write from what it reads. The caller keeps this, and
//! makes the calls that it gives, so one that goes away leaves nothing in its controller.
//!
//! Its first run reads without locks, and commits if nothing that it read has changed. A later run
//! begins by locking, all at once, the keys that the one before it used.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;

use bytes::Bytes;

use super::{Goal, Transact, Transacted};
use crate::base::limits::MAX_READ_BYTES;
use crate::controller::{Call, Done};
use crate::format::{Expiry, Mode, Op, Outcome, Rank, Refusal, Seen};
use crate::{Error, ProcessId};

#[derive(Debug, Default)]
pub struct Interactive {
    /// `None` in the first run.
    rank: Option<Rank>,
    /// Why the last run did not count, unless that was a conflict.
    failure: Option<Error>,
    /// What the last run did with each key: whether it read it, and the lock that it needed.
    earlier: BTreeMap<Bytes, (bool, Mode)>,
    /// The lock for a key that the last run did not use.
    has_written: bool,
    /// The keys whose values the read under way gives.
    asked: Vec<Bytes>,
    found: BTreeMap<Bytes, (Option<Bytes>, Seen)>,
    /// Those of them that hold no string.
    collections: BTreeSet<Bytes>,
    read_bytes: usize,
    premises: BTreeMap<Bytes, Seen>,
    writes: BTreeMap<Bytes, Option<(Bytes, Expiry)>>,
    /// The keys that it has removed on the way, and so may store whatever they held.
    deleted: BTreeSet<Bytes>,
    locked: BTreeSet<ProcessId>,
}

impl Interactive {
    /// The call that must be made, and given to [`Self::learn`], before these keys have their values.
    pub fn read(&mut self, keys: &[Bytes]) -> Option<Call> {
        let is_new =
            |key: &&Bytes| !self.found.contains_key(*key) && !self.writes.contains_key(*key);
        let mode = if self.has_written { Mode::Exclusive } else { Mode::Shared };
        let mut uses: BTreeMap<_, _> =
            keys.iter().filter(is_new).map(|key| (key.clone(), (true, mode))).collect();
        uses.first_key_value()?;
        for (key, (was_read, mode)) in take(&mut self.earlier) {
            uses.entry(key).or_insert((was_read, mode)).1 = mode;
        }
        self.asked = uses.iter().filter(|(_, it)| it.0).map(|(key, _)| key.clone()).collect();
        let ops = self.asked.iter().map(|key| Op::Retrieve { key: key.clone() }).collect();
        let keys = uses.into_iter().map(|(key, (_, mode))| (key, mode)).collect();
        let allowed = MAX_READ_BYTES.saturating_sub(self.read_bytes);
        Some(Call::Transact(Box::new(Transact {
            ops,
            allowed,
            goal: Goal::Read { rank: self.rank, keys },
            wall: None,
        })))
    }

    pub fn learn(&mut self, done: Done) -> Result<(), Error> {
        let (outcomes, seen) = match done.into_transacted()? {
            Transacted::Found { outcomes, seen, locked } => {
                self.locked.extend(locked);
                (outcomes, seen)
            }
            Transacted::Outgrown(size) => {
                return Transacted::Outgrown(self.read_bytes + size).into_outcomes(false).map(drop);
            }
            _ => return Err(Done::mismatch()),
        };
        for (key, outcome) in take(&mut self.asked).into_iter().zip(outcomes) {
            self.read_bytes += outcome.size();
            // It fails only a run that asks for the key, and may be among these from an earlier one.
            if let (Outcome::Refused(Refusal::WrongType), Some(&seen)) = (&outcome, seen.get(&key))
            {
                self.collections.insert(key.clone());
                self.found.entry(key).or_insert((None, seen));
                continue;
            }
            let (Outcome::Value(value), Some(&seen)) = (outcome, seen.get(&key)) else {
                return Err(Done::mismatch());
            };
            self.found.entry(key).or_insert((value, seen));
        }
        Ok(())
    }

    /// What this run has written there, or else has found. From now on it relies on what it found.
    pub fn value(&mut self, key: &Bytes) -> Result<Option<Bytes>, Error> {
        if let Some(written) = self.writes.get(key) {
            return Ok(written.as_ref().map(|(value, _)| value.clone()));
        }
        let Some((value, seen)) = self.found.get(key) else { return Ok(None) };
        self.premises.insert(key.clone(), *seen);
        if self.collections.contains(key) { Err(Error::WrongType) } else { Ok(value.clone()) }
    }

    /// With `None` it removes the key.
    pub fn write(&mut self, key: Bytes, value: Option<(Bytes, Expiry)>) {
        self.deleted.extend(value.is_none().then(|| key.clone()));
        self.writes.insert(key, value);
    }

    /// The call that ends this run. Without its writes, it only makes sure of what the run has read.
    pub fn commit(&self, with_writes: bool) -> Call {
        let op = |(key, value): (&Bytes, &Option<(Bytes, Expiry)>)| match self.deleted.contains(key)
        {
            true => Op::put(key.clone(), value.clone()),
            false => Op::put_string(key.clone(), value.clone()),
        };
        let whole = Transact::new(self.writes.iter().filter(|_| with_writes).map(op).collect());
        let Self { rank, premises, locked, .. } = self;
        let goal = match premises.is_empty() && locked.is_empty() {
            true => Goal::Whole,
            false => {
                Goal::Commit { rank: *rank, premises: premises.clone(), locked: locked.clone() }
            }
        };
        Call::Transact(Box::new(Transact { goal, ..whole }))
    }

    /// Takes the result of that call, and says whether the run counts. If not, the next one begins.
    pub fn has_committed(&mut self, done: Done) -> Result<bool, Error> {
        let (rank, failure) = match done.into_transacted()? {
            Transacted::Lost(rank, failure) => (Some(rank), failure),
            other => return other.into_outcomes(true).map(|_| true),
        };
        let Self { premises, writes, has_written, .. } = take(self);
        let mut earlier: BTreeMap<_, _> =
            premises.into_keys().map(|key| (key, (true, Mode::Shared))).collect();
        let has_written = has_written || !writes.is_empty();
        for key in writes.into_keys() {
            earlier.entry(key).or_insert((false, Mode::Exclusive)).1 = Mode::Exclusive;
        }
        *self = Self { rank, failure, earlier, has_written, ..Self::default() };
        Ok(false)
    }

    /// What to say if there is no time for another run.
    pub fn failure(&self) -> Error {
        self.failure.clone().unwrap_or(Error::Conflict)
    }
}
