//! Runs a transaction's operations without touching the table. What they write collects in a draft.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use bytes::Bytes;

use super::access::Access;
use crate::Fault;
use crate::base::time::WallMillis;
use crate::format::codec::decode;
use crate::format::rows::{self, Record};
use crate::format::{
    COLLECTION_RULES, HISTORY_RULES, KeyEffect, Keyspace, LEDGER_RULES, Look, Looked, Op, Outcome,
    Refusal, RowKey,
};
use crate::storage::service::Stamp;
use crate::storage::table::Table;

#[derive(Default)]
pub(super) struct Draft {
    /// Each with whether the key has been stored on the way.
    writes: BTreeMap<Bytes, (Option<Record>, bool)>,
    /// Those of collections, each with the length of the stored value.
    pub rows: BTreeMap<RowKey, (Option<Bytes>, Option<u32>)>,
    /// How many it has taken for new collections.
    pub generations: u64,
    /// Whether it is only a controller's, on a copy of some keys.
    pub is_rehearsal: bool,
    /// Whether it may be committed, and then what it adds to the history.
    pub is_for_vote: bool,
    pub updates: Vec<u8>,
    pub bytes: usize,
    /// Keys that were past their deadline. The run counts only if there are none, since a later
    /// leader with a slower clock might show them again.
    pub overdue: Vec<Bytes>,
    /// Of the records that were found.
    pub first_deadline: Option<WallMillis>,
    newest_version: u64,
    /// The keys that were not found, if those are wanted.
    missing: Option<Vec<Bytes>>,
}

fn bytes_of(key: &[u8], value: Option<&Bytes>) -> usize {
    LEDGER_RULES.overhead + key.len() + value.map_or(0, Bytes::len)
}

impl Draft {
    pub fn written(&self, key: &[u8]) -> Option<&Option<Record>> {
        self.writes.get(key).map(|(record, _)| record)
    }

    pub fn changed_keys(&self) -> impl Iterator<Item = (&Bytes, bool)> {
        self.writes.iter().map(|(key, (record, _))| (key, record.is_some()))
    }

    pub fn note_read(&mut self, key: &[u8], found: Option<&Record>) {
        match found {
            Some(record) => {
                self.newest_version = self.newest_version.max(record.version);
                self.first_deadline = self.first_deadline.into_iter().chain(record.deadline).min();
            }
            None => self.missing.iter_mut().for_each(|it| it.push(Bytes::copy_from_slice(key))),
        }
    }

    /// Gives the size of all its writes after this one.
    pub fn write(&mut self, key: &[u8], new: Option<Record<&Bytes>>) -> usize {
        self.bytes += bytes_of(key, new.as_ref().map(|record| record.value));
        let new = new.map(|record| record.with(record.value.clone()));
        let is_stored = new.is_some();
        if let Some((old, was_stored)) = self.writes.get_mut(key) {
            self.bytes -= bytes_of(key, old.as_ref().map(|record| &record.value));
            (*old, *was_stored) = (new, *was_stored || is_stored);
        } else {
            self.writes.insert(Bytes::copy_from_slice(key), (new, is_stored));
        }
        self.bytes
    }

    /// Gives the same as [`Self::write`].
    pub fn write_row(&mut self, row: RowKey, old: Option<usize>, value: Option<Bytes>) -> usize {
        let bytes_of_row = |row: usize, value: Option<&Bytes>| {
            COLLECTION_RULES.row_overhead + row + value.map_or(0, Bytes::len)
        };
        let length = row.len();
        self.bytes += bytes_of_row(length, value.as_ref());
        match self.rows.entry(row) {
            Entry::Vacant(first) => drop(first.insert((value, old.map(|it| it as u32)))),
            Entry::Occupied(mut again) => {
                let earlier = std::mem::replace(&mut again.get_mut().0, value);
                self.bytes -= bytes_of_row(length, earlier.as_ref());
            }
        }
        self.bytes
    }

    pub fn for_vote() -> Self {
        Self { is_for_vote: true, ..Self::default() }
    }

    pub fn rehearsal() -> Self {
        Self { is_rehearsal: true, ..Self::default() }
    }

    pub fn into_effects(self) -> impl Iterator<Item = KeyEffect> {
        let row = |(row, (value, old)): (RowKey, _)| KeyEffect::Row {
            row: Bytes::copy_from_slice(&row),
            value,
            old,
        };
        let keys = self.writes.into_iter().map(|(key, (record, was_stored))| match record {
            Some(Record { value: head, deadline, holds: Some(holds), .. }) => {
                KeyEffect::StoreHead { key, head, deadline, holds }
            }
            Some(Record { value, deadline, .. }) => KeyEffect::Store { key, value, deadline },
            None if was_stored => KeyEffect::Pass { key },
            None => KeyEffect::Remove { key },
        });
        let updates = (!self.updates.is_empty()).then(|| KeyEffect::Updates(self.updates.into()));
        keys.chain(self.rows.into_iter().map(row)).chain(updates)
    }
}

impl KeyEffect {
    pub(super) fn key(&self) -> Option<&Bytes> {
        match self {
            Self::Store { key, .. }
            | Self::StoreHead { key, .. }
            | Self::Remove { key }
            | Self::Pass { key } => Some(key),
            Self::Row { .. } | Self::Updates(_) => None,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Store { key, value, .. } | Self::StoreHead { key, head: value, .. } => {
                bytes_of(key, Some(value))
            }
            Self::Remove { key } | Self::Pass { key } => bytes_of(key, None),
            Self::Row { row, value, .. } => bytes_of(row, value.as_ref()),
            Self::Updates(encoded) => encoded.len(),
        }
    }

    pub(super) fn apply(&self, access: &mut Access<'_>) -> Result<(), Fault> {
        match self {
            // If its deadline has passed meanwhile, watches must still hear that it expires.
            &Self::Store { ref key, ref value, deadline } => {
                access.store_record(key, Record { value, deadline, version: 0, holds: None })
            }
            Self::Updates(encoded) => {
                let tail = &mut access.history().tail;
                tail.extend_from_slice(if tail.len() <= HISTORY_RULES.command_bytes {
                    encoded
                } else {
                    &[]
                });
                Ok(())
            }
            Self::StoreHead { key, head, deadline, holds } => {
                let record =
                    Record { value: head, deadline: *deadline, version: 0, holds: Some(*holds) };
                access.store_record(key, record)
            }
            Self::Row { row, value, old } if row.first() == Some(&rows::ELEMENT) => {
                access.replace_element(row, old.map(|it| it as usize), value.as_deref());
                Ok(())
            }
            Self::Row { row, value, .. } => access.set_row(row[..].into(), value.clone()),
            Self::Remove { key } => access.remove(key).map(drop),
            Self::Pass { key } => {
                access.store(key, &Bytes::new(), None)?;
                access.remove(key).map(drop)
            }
        }
    }
}

impl Outcome {
    /// The refusal, if it is one after which nothing of a transaction is done.
    pub fn fatal_refusal(&self) -> Option<Refusal> {
        let Self::Refused(refusal) = *self else { return None };
        match refusal {
            Refusal::WatchedKeyChanged
            | Refusal::NotAsExpected
            | Refusal::NotAString
            | Refusal::TransactionTooLarge => Some(refusal),
            Refusal::NotAnInteger
            | Refusal::Overflow
            | Refusal::NotAFloat
            | Refusal::NotFinite
            | Refusal::ValueTooLong
            | Refusal::NoSuchKey
            | Refusal::Elsewhere
            | Refusal::WrongType
            | Refusal::ReplyTooLong
            | Refusal::TooManyElements
            | Refusal::NameTooLong
            | Refusal::FieldNotAnInteger
            | Refusal::FieldNotAFloat
            | Refusal::NoSuchPlace
            | Refusal::ScoreNotANumber
            | Refusal::IdTooSmall
            | Refusal::IdsExhausted
            | Refusal::LastIdBelowEntries
            | Refusal::LastIdBelowDeleted
            | Refusal::AddedBelowLength => None,
        }
    }
}

/// It ends with a fatal refusal, or with the operation that takes the values read past `allowed`.
pub(super) fn run(
    ops: &[Op],
    allowed: u32,
    access: &mut Access<'_>,
) -> Result<Vec<Outcome>, Fault> {
    let (mut outcomes, mut read) = (Vec::with_capacity(ops.len()), 0);
    for op in ops {
        let mut outcome = op.perform(access)?;
        if access.exceeds_a_transaction() {
            outcome = Outcome::Refused(Refusal::TransactionTooLarge);
        }
        read += outcome.size();
        let is_last = outcome.fatal_refusal().is_some()
            || read > access.rules().reply_bytes.min(allowed as usize);
        outcomes.push(outcome);
        if is_last {
            break;
        }
    }
    Ok(outcomes)
}

impl Keyspace {
    /// The key has been missing since this version at least.
    pub(super) fn missing_since(&self, table: &Table, key: &[u8]) -> Result<u64, Fault> {
        let removal = table.get(&rows::removal_row(key))?;
        let removed_at = removal.map(|bytes| decode::<u64>(&bytes)).transpose()?;
        Ok(removed_at.unwrap_or(0).max(self.flushed_at).max(self.arrived_at()))
    }

    fn arrived_at(&self) -> u64 {
        self.tenure().map_or(0, |tenure| tenure.arrived_at)
    }

    /// Gives the keys that are past their deadline instead, if it meets any.
    pub(crate) fn look(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        look: &Look,
    ) -> Result<Result<Looked, Vec<Bytes>>, Fault> {
        let since = look.since.filter(|&since| since < self.version);
        let mut draft = Draft { missing: since.map(|_| Vec::new()), ..Draft::default() };
        let own_time = Stamp { wall: look.wall.unwrap_or(stamp.wall), ..stamp };
        let access = &mut Access::drafting(self, table, own_time, &mut draft);
        let seen = look.keys.iter().map(|(key, _)| access.seen(key)).collect::<Result<_, _>>()?;
        let outcomes = run(&look.ops, look.allowed, access)?;
        if !draft.overdue.is_empty() {
            return Ok(Err(draft.overdue));
        }
        // A key that has come from another process has a version of that one.
        let mut newest = draft.newest_version.max(self.arrived_at());
        for key in draft.missing.iter().flatten() {
            newest = newest.max(self.missing_since(table, key)?);
        }
        let has_changed = since.is_some_and(|since| newest > since);
        Ok(Ok(Looked { outcomes, seen, has_changed, version: self.version, wall: stamp.wall }))
    }
}
