//! A process's part in transactions, as its log has it: votes, locks, and effects that wait.
//!
//! Only what is here keeps transactions apart. The locks in a leader's memory just make them take turns.

use std::collections::btree_map::Entry;
use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;

use super::Output;
use super::access::Access;
use super::draft::{self, Draft};
use crate::base::range::Range;
use crate::base::time::WallMillis;
use crate::format::codec::{decode, encode};
use crate::format::rows::effects_row;
use crate::format::{
    Conclusion, Effects, Fingerprint, KeyEffect, Keyspace, LEDGER_RULES, Ledger, Mode, Op, Outcome,
    Prepare, Prepared, Role, Seen, Standing, Tag, TransactionId, Vote, fingerprint,
};
use crate::storage::service::Stamp;
use crate::storage::table::Table;
use crate::{Fault, ProcessId};

/// One lock for each fingerprint, in the strongest mode that is asked for.
pub(crate) fn locks_for<'a>(
    keys: impl Iterator<Item = (&'a Bytes, Mode)>,
) -> Vec<(Fingerprint, Mode)> {
    let mut locks = keys.map(|(key, mode)| (fingerprint(key), mode)).collect_vec();
    locks.sort_unstable_by(|a, b| b.cmp(a));
    locks.dedup_by_key(|lock| lock.0);
    locks
}

impl Mode {
    pub(crate) fn conflicts_with(self, other: Self) -> bool {
        self.max(other) == Self::Exclusive
    }
}

impl Role {
    /// Those whom it asks, and who may ask it.
    pub(crate) fn peers(&self) -> &[ProcessId] {
        match self {
            Self::Alone => &[],
            Self::Decider(voters) => voters,
            Self::Voter(decider) => std::slice::from_ref(decider),
        }
    }
}

impl Tag {
    pub fn transaction(&self) -> TransactionId {
        TransactionId { session: self.session, number: self.number, begun_at: self.begun_at }
    }
}

impl Prepare {
    pub(crate) fn keys(&self) -> impl Iterator<Item = (&Bytes, Mode)> {
        let premises = self.premises.iter().map(|(key, _)| (key, Mode::Shared));
        premises.chain(self.ops.iter().flat_map(Op::locks))
    }
}

impl Seen {
    /// While the key is locked, it does not matter that it has come and gone in between.
    pub(crate) fn is_as_good_as(self, now: Self) -> bool {
        self == now || (!self.is_present && !now.is_present)
    }
}

impl Ledger {
    fn refuses(&self, fingerprint: Fingerprint, mode: Mode) -> bool {
        self.locks.get(&fingerprint).is_some_and(|(held, _)| held.conflicts_with(mode))
    }

    pub fn is_locked(&self, key: &[u8]) -> bool {
        !self.locks.is_empty() && self.refuses(fingerprint(key), Mode::Exclusive)
    }

    /// Whether the key's row may be out of date: the transaction may be committed elsewhere.
    pub fn may_change(&self, key: &[u8]) -> bool {
        !self.locks.is_empty() && self.refuses(fingerprint(key), Mode::Shared)
    }

    /// Whether operations that are logged outside a transaction must not run now.
    pub(super) fn shuts_out(&self, ops: &[Op]) -> bool {
        !self.prepared.is_empty()
            && ops
                .iter()
                .any(|op| op.removes_unnamed_keys() || op.keys().any(|it| self.is_locked(it)))
    }

    /// The transactions that may change a key in the range. Large ones are all taken to.
    pub fn changing(&self, range: &Range) -> impl Iterator<Item = TransactionId> {
        let may_change = |prepared: &Prepared| match &prepared.effects {
            Effects::Here(effects) => {
                effects.iter().filter_map(KeyEffect::key).any(|it| range.contains(it))
            }
            Effects::Rows(_) => true,
        };
        self.prepared.iter().filter(move |(_, it)| may_change(it)).map(|(&id, _)| id)
    }

    /// Keys are reaped, and declared expired, as of this time: none that a transaction has found goes.
    pub(super) fn reaping_time(&self, now: WallMillis) -> WallMillis {
        let deadlines = self.prepared.values().filter_map(|it| it.first_deadline);
        deadlines.fold(now, |time, deadline| time.min(deadline.saturating_sub(1)))
    }

    fn add(&mut self, id: TransactionId, prepared: Prepared) {
        for &(fingerprint, mode) in &prepared.locks {
            self.locks.entry(fingerprint).or_insert((mode, 0)).1 += 1;
        }
        self.bytes_here += prepared.bytes_here();
        self.prepared.insert(id, prepared);
    }

    fn take_prepared(&mut self, id: TransactionId) -> Option<Prepared> {
        let prepared = self.prepared.remove(&id)?;
        for &(fingerprint, _) in &prepared.locks {
            match self.locks.entry(fingerprint) {
                Entry::Occupied(lock) if lock.get().1 == 1 => drop(lock.remove()),
                shared => drop(shared.and_modify(|lock| lock.1 -= 1)),
            }
        }
        self.bytes_here -= prepared.bytes_here();
        Some(prepared)
    }
}

impl Prepared {
    fn bytes_here(&self) -> u64 {
        if matches!(self.effects, Effects::Here(_)) { self.bytes } else { 0 }
    }
}

impl Keyspace {
    /// Whether watches may wait for its conclusion. Large ones are all taken to have them.
    pub(crate) fn is_watched(&self, id: TransactionId) -> bool {
        self.history.is_on()
            && self.ledger.prepared.get(&id).is_some_and(|it| match &it.effects {
                Effects::Here(effects) => matches!(effects.last(), Some(KeyEffect::Updates(_))),
                Effects::Rows(_) => true,
            })
    }

    /// How many transactions it has prepared, and how many commits it remembers.
    pub fn transactions(&self) -> (usize, usize) {
        (self.ledger.prepared.len(), self.ledger.committed.len())
    }

    /// But for `Awaited` and `Prepared`, it holds for good, or until nobody can ask any more.
    pub(crate) fn standing(&self, id: TransactionId) -> Standing {
        if self.ledger.prepared.contains_key(&id) {
            Standing::Prepared
        } else if self.ledger.committed.contains_key(&id) {
            Standing::Committed
        } else if self.sessions.shuts_out(id) {
            Standing::Absent
        } else {
            Standing::Awaited
        }
    }

    pub(super) fn vote(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        prepare: &Prepare,
    ) -> Result<Vote, Fault> {
        let locks = locks_for(prepare.keys());
        let owns_all = self.tenure().is_none_or(|it| prepare.keys().all(|(key, _)| it.owns(key)));
        if !owns_all || locks.iter().any(|&(key, mode)| self.ledger.refuses(key, mode)) {
            return Ok(Vote::Again);
        }
        let own_time = Stamp { wall: prepare.wall.unwrap_or(stamp.wall), ..stamp };
        let (mut vote, mut draft) = self.try_out(table, own_time, prepare)?;
        while !draft.overdue.is_empty() {
            if self.remove_expired(table, own_time, &draft.overdue)? == Output::Locked {
                return Ok(Vote::Again);
            }
            (vote, draft) = self.try_out(table, own_time, prepare)?;
        }
        let (id, bytes, first_deadline) = (
            prepare.tag.transaction(),
            (draft.bytes + draft.updates.len()) as u64,
            draft.first_deadline,
        );
        if matches!(vote, Vote::Yes(_)) {
            self.version += draft.generations;
        }
        match (&vote, &prepare.role) {
            (Vote::Yes(_), Role::Alone) => {
                let access = &mut Access::writing(self, table, stamp).unrecorded();
                draft.into_effects().try_for_each(|effect| effect.apply(access))?;
            }
            (Vote::Yes(_), role) => {
                let effects = match self.ledger.bytes_here + bytes <= LEDGER_RULES.bytes_here {
                    true => Effects::Here(draft.into_effects().collect()),
                    false => Effects::Rows(write_rows(table, id, draft)?),
                };
                let prepared =
                    Prepared { role: role.clone(), locks, effects, bytes, first_deadline };
                Arc::make_mut(&mut self.ledger).add(id, prepared);
            }
            (Vote::Never(..) | Vote::Again, _) => {}
        }
        Ok(vote)
    }

    fn try_out(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        Prepare { premises, ops, allowed, .. }: &Prepare,
    ) -> Result<(Vote, Draft), Fault> {
        let (mut draft, most) = (Draft::for_vote(), self.rules.reply_bytes.min(*allowed as usize));
        let access = &mut Access::drafting(self, table, stamp, &mut draft);
        for (key, seen) in premises {
            if !seen.is_as_good_as(access.seen(key)?) {
                return Ok((Vote::Again, draft));
            }
        }
        let outcomes = draft::run(ops, *allowed, access)?;
        let vote = match outcomes.last().and_then(Outcome::fatal_refusal) {
            Some(refusal) => Vote::Never(outcomes.len() as u32 - 1, refusal),
            None if outcomes.iter().map(Outcome::size).sum::<usize>() > most => Vote::Again,
            None => Vote::Yes(outcomes),
        };
        Ok((vote, draft))
    }

    pub(super) fn remove_expired(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        keys: &[Bytes],
    ) -> Result<Output, Fault> {
        if keys.iter().any(|key| self.ledger.is_locked(key)) {
            return Ok(Output::Locked);
        }
        let access = &mut Access::writing(self, table, stamp);
        keys.iter().try_for_each(|key| access.get(key).map(drop)).map(|()| Output::Nothing)
    }

    /// A conclusion may come twice, or after the transaction has been forgotten.
    pub(crate) fn conclude(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        (id, conclusion): (TransactionId, Conclusion),
    ) -> Result<(), Fault> {
        let ledger = Arc::make_mut(&mut self.ledger);
        if conclusion == Conclusion::Forget {
            ledger.committed.remove(&id);
            return Ok(());
        }
        let Some(Prepared { role, effects, .. }) = ledger.take_prepared(id) else { return Ok(()) };
        let commits = conclusion == Conclusion::Commit;
        ledger.committed.extend(commits.then_some((id, role)));
        let mut apply = |table: &mut Table, effects: Vec<KeyEffect>| {
            let access = &mut Access::writing(self, table, stamp).unrecorded();
            effects.iter().try_for_each(|effect| effect.apply(access))
        };
        match effects {
            Effects::Here(effects) if commits => apply(table, effects),
            Effects::Here(_) => Ok(()),
            Effects::Rows(lengths) => (0..).zip(lengths).try_for_each(|(place, length)| {
                let row = effects_row(id, place);
                if commits {
                    let lost = || Fault("the effects of a prepared transaction are missing".into());
                    apply(table, decode(&table.get(&row)?.ok_or_else(lost)?)?)?;
                }
                table.remove_known(row, length as usize);
                Ok(())
            }),
        }
    }
}

/// Gives their lengths. One row might be too long for the message that copies it to a new replica.
fn write_rows(table: &mut Table, id: TransactionId, draft: Draft) -> Result<Vec<u32>, Fault> {
    let (mut effects, mut lengths) = (draft.into_effects().peekable(), Vec::new());
    while effects.peek().is_some() {
        let mut bytes = 0;
        let has_room = |effect: &KeyEffect| {
            bytes += effect.bytes();
            bytes <= LEDGER_RULES.row_bytes
        };
        let row = encode(&effects.by_ref().take_while_inclusive(has_room).collect_vec());
        let place = lengths.len() as u32;
        lengths.push(row.len() as u32);
        table.replace(effects_row(id, place), Some(row))?;
    }
    Ok(lengths)
}
