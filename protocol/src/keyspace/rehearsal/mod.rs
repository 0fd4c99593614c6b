//! Runs operations at a controller, on a copy of their keys, for work that decides each step by the
//! outcome of the last: a script, or a command on several collections.
//!
//! The copy may be stale, partial or guessed, and nothing relies on it. The steps become a
//! transaction whose parts run them again, and refuse unless every outcome is the same.

mod copy;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::mem::{replace, take};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_128;

pub use self::copy::Source;
use self::copy::{Copy, During};
use super::access::Access;
use super::collection::Collection;
use super::draft::Draft;
use super::operation::{Effect, Operation, Shape, Step, flag, number};
use crate::Fault;
use crate::base::range::Order;
use crate::base::time::WallMillis;
use crate::format::codec::{decode, encode, with_encoded};
use crate::format::{
    COLLECTION_RULES, Expiry, Fetch, Keyspace, NewId, Op, Outcome, Packer, Refusal, Rehearsed,
    Rules, StreamOp,
};
use crate::storage::service::Stamp;
use crate::storage::table::Table;

pub struct Rehearsal {
    copy: Copy,
    keyspace: Keyspace,
    table: Table,
    draft: Draft,
    steps: BTreeMap<Bytes, Steps>,
    step_bytes: usize,
    scanned_rows: u64,
    wall: WallMillis,
    doubts_clock: bool,
}

#[derive(Default)]
struct Steps {
    encoded: Packer,
    writes: bool,
    weight: usize,
    scans: u64,
    digest: u128,
    uses_clock: bool,
}

fn digest_with(digest: u128, outcome: &Outcome) -> u128 {
    with_encoded(&(digest.to_le_bytes(), outcome), xxh3_128)
}

impl Rehearsal {
    pub fn new(source: impl Source + 'static) -> Self {
        let copy = Copy::new(Box::new(source));
        Self {
            keyspace: Keyspace { rules: Rules::NEWEST, ..Keyspace::default() },
            table: Table::new(Box::new(copy.clone())),
            copy,
            draft: Draft::rehearsal(),
            steps: BTreeMap::new(),
            step_bytes: 0,
            scanned_rows: 0,
            wall: 0,
            doubts_clock: true,
        }
    }

    /// Forgets the steps so far. If it `may_guess`, it takes what it has not fetched to be missing,
    /// so that one round can then fetch it all.
    pub fn begin(&mut self, wall: WallMillis, may_guess: bool) {
        (self.draft, self.steps, self.step_bytes) = (Draft::rehearsal(), BTreeMap::new(), 0);
        ((self.wall, self.doubts_clock), self.scanned_rows) = (self.copy.begin(wall, may_guess), 0);
    }

    /// A scan fails rather than take the copy past this size.
    pub fn limit_to(&mut self, bytes: usize) {
        self.copy.limit_to(bytes);
    }

    /// Whether its steps have looked at more rows than a transaction may.
    pub fn has_scanned_too_much(&self) -> bool {
        self.scanned_rows > COLLECTION_RULES.transaction_rows
    }

    /// The one time of all its steps.
    pub fn wall(&self) -> WallMillis {
        self.wall
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        self.copy.bytes() + self.draft.bytes + self.step_bytes
    }

    pub fn knows(&self, key: &[u8]) -> bool {
        self.copy.knows(key)
    }

    /// Those that its steps have written, each with whether it is there after them.
    pub fn changed_keys(&self) -> impl Iterator<Item = (&Bytes, bool)> {
        self.draft.changed_keys()
    }

    /// The reads that would tell whether its guesses were right.
    pub fn guesses(&self) -> Vec<Op> {
        self.copy.guesses()
    }

    /// Takes the outcomes of fetches, and says whether they found anything.
    pub fn learn(
        &mut self,
        fetches: &[Op],
        outcomes: Vec<Outcome>,
        during: During,
    ) -> Result<bool, Fault> {
        self.copy.learn(fetches, outcomes, Some(&during))
    }

    /// Between two rehearsals: forgets what has not been used lately.
    pub fn shrink_to(&mut self, bytes: usize) {
        self.copy.shrink_to(bytes);
    }

    /// For when the copy is known to be stale.
    pub fn forget(&mut self) {
        self.copy.forget();
        self.begin(self.wall, false);
    }

    /// A fault means that the copy makes no sense, or that its source has failed.
    pub fn perform(&mut self, op: &Op) -> Result<Outcome, Fault> {
        let probes = op.probes();
        if !probes.is_empty() {
            let probed = probes.iter().map(|it| self.perform(it)).collect::<Result<Vec<_>, _>>()?;
            let misfit = || Fault("an operation on several keys cannot be split".into());
            let (outcome, writes) = op.join_probed(&probed).ok_or_else(misfit)?;
            return writes.iter().try_for_each(|it| self.perform(it).map(drop)).map(|()| outcome);
        }
        let wall = self.wall;
        let fixed = at_fixed_time(op, wall);
        Ok(match (op, self.step(fixed.as_ref().unwrap_or(op), fixed.is_some())?) {
            (Op::Deadline { from_now: true, .. }, Outcome::Integer(at @ 0..)) => {
                number(at.unsigned_abs().saturating_sub(wall))
            }
            (_, outcome) => outcome,
        })
    }

    fn step(&mut self, op: &Op, uses_clock: bool) -> Result<Outcome, Fault> {
        let Some(key) = op.keys().next() else { return Ok(flag(true)) };
        let (stamp, before) = (Stamp { index: 0, wall: self.wall }, self.draft.bytes);
        let access =
            &mut Access::drafting(&mut self.keyspace, &mut self.table, stamp, &mut self.draft);
        let outcome = op.perform(access)?;
        let scans = access.scanned_rows();
        self.scanned_rows += scans;
        let steps = self.steps.entry(key.clone()).or_default();
        with_encoded(op, |encoded| {
            self.step_bytes += encoded.len();
            steps.encoded.push(encoded);
        });
        steps.writes |= op.writes();
        steps.uses_clock |= uses_clock;
        steps.scans += scans;
        steps.weight += outcome.size() + self.draft.bytes.saturating_sub(before);
        steps.digest = digest_with(steps.digest, &outcome);
        Ok(outcome)
    }

    /// The transaction that makes the steps so far true. If it commits, call [`Self::settle`].
    pub fn take_ops(&mut self) -> Vec<Op> {
        let op = |(key, Steps { encoded, writes, weight, scans, digest, uses_clock })| {
            let weight = weight.try_into().unwrap_or(u32::MAX);
            let (steps, wall) = (encoded.finish(), uses_clock.then_some(self.wall));
            let (scans, doubts_clock) = (scans.try_into().unwrap_or(u32::MAX), self.doubts_clock);
            Op::Rehearsed(
                key,
                Rehearsed { steps, writes, weight, scans, digest, wall, doubts_clock },
            )
        };
        take(&mut self.steps).into_iter().map(op).collect()
    }

    /// Makes the same changes to the copy, for later rehearsals.
    pub fn settle(&mut self) {
        let draft = replace(&mut self.draft, Draft::rehearsal());
        self.keyspace.version += draft.generations;
        self.step_bytes = 0;
        self.copy.apply(draft.into_effects());
    }
}

/// For an operation that depends on when it runs: one that does the same, whenever that is.
fn at_fixed_time(op: &Op, wall: WallMillis) -> Option<Op> {
    let is_relative = matches!(
        op,
        Op::Set { expiry: Expiry::After(_), .. }
            | Op::Expire { expiry: Expiry::After(_), .. }
            | Op::RetrieveAndExpire { expiry: Expiry::After(_), .. }
            | Op::Deadline { from_now: true, .. }
            | Op::OnStream(_, StreamOp::Add { id: NewId::Next(None), .. })
    );
    let mut op = is_relative.then(|| op.clone())?;
    match &mut op {
        Op::Set { expiry, .. }
        | Op::Expire { expiry, .. }
        | Op::RetrieveAndExpire { expiry, .. } => {
            *expiry = Expiry::At(expiry.deadline(wall, None)?.try_into().unwrap_or(i64::MAX));
        }
        Op::Deadline { from_now, .. } => *from_now = false,
        Op::OnStream(_, StreamOp::Add { id, .. }) => *id = NewId::Next(Some(wall)),
        _ => {}
    }
    Some(op)
}

/// Only a draft can be thrown away after the steps have run.
pub(super) fn repeat<'a>(key: &'a Bytes, it: &'a Rehearsed) -> Operation<'a, impl Effect> {
    let shape = Shape { writes: it.writes, weight: it.weight as usize, ..Shape::reading(key) };
    shape.with_items(it.steps.0.len()).reaching(it.scans.into()).with_effect(move |access| {
        let is_plain = |op: &Op| {
            op.keys().eq([key])
                && (it.writes || !op.writes())
                && !matches!(op, Op::Rehearsed(..) | Op::Begin { .. })
        };
        let gap = it.wall.map_or(0, |wall| wall.abs_diff(access.now()));
        if it.doubts_clock && gap > COLLECTION_RULES.clock_millis {
            return Err(Refusal::NotAsExpected.into());
        }
        let digest = access.with_deadlines_from(it.wall, |access| {
            it.steps.iter().try_fold(0, |digest, step| {
                let op = decode::<Op>(step).ok().filter(|op| is_plain(op) && access.is_drafting());
                let outcome = op.ok_or(Refusal::NotAsExpected)?.perform(access)?;
                match access.exceeds_a_transaction() {
                    true => Step::Err(Refusal::TransactionTooLarge.into()),
                    false => Ok(digest_with(digest, &outcome)),
                }
            })
        })?;
        if digest == it.digest { Ok(flag(true)) } else { Err(Refusal::NotAsExpected.into()) }
    })
}

pub(super) fn fetch<'a>(key: &'a Bytes, fetch: &'a Fetch) -> Operation<'a, impl Effect> {
    let shape = Shape::reading(key).answering();
    let shape = match fetch {
        Fetch::Record => shape,
        Fetch::Row(row) => shape.with_items(row.len()).reaching(1),
        Fetch::Rows { start, end, most, .. } => {
            shape.with_items(start.len() + end.len()).reaching((*most).into())
        }
    };
    shape.with_effect(move |access| {
        let (record, most_bytes) = (access.get(key)?, access.rules().listing_bytes);
        if *fetch == Fetch::Record {
            return Ok(Outcome::Value(Some(encode(&(access.now(), record.map(|it| encode(&it)))))));
        }
        let Some(record) = record else { return Ok(Outcome::Value(None)) };
        let collection = Collection::open(access, record.kind(), Some(record))?;
        let Fetch::Rows { start, end, is_descending, most } = fetch else {
            let row = if let Fetch::Row(row) = fetch { &row[..] } else { &[] };
            return Ok(Outcome::Value(collection.get(row)?));
        };
        let order = if *is_descending { Order::Descending } else { Order::Ascending };
        let (mut rows, mut found, mut bytes) = (collection.scan(start, end, order)?, Vec::new(), 0);
        while found.len() < 2 * *most as usize
            && bytes < most_bytes
            && let Some((row, value)) = rows.next().transpose()?
        {
            bytes += COLLECTION_RULES.row_overhead + row.len() + value.len();
            found.extend([row, value]);
        }
        let has_more = found.len() == 2 * *most as usize || bytes >= most_bytes;
        let flag = [Bytes::from(vec![u8::from(has_more)])];
        Ok(Outcome::Items(flag.into_iter().chain(found).collect()))
    })
}
