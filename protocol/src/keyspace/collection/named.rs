//! Elements with names: a hash's fields, and the members of sets and sorted sets.
//!
//! Their rows lie in the order of a hash of the name. So that hash is a cursor which any node can
//! go on from, and a random one leads to a random element.

use std::collections::BTreeSet;

use bytes::Bytes;
use itertools::Itertools;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Answer, Collection, NAMED, row_of};
use crate::base::range::Order::Ascending;
use crate::format::{COLLECTION_RULES, Items, Kind, NamedOp, Outcome, Refusal, Row, RowKey};
use crate::keyspace::operation::{Effect, Operation, Shape, Step, number};
use crate::keyspace::parse_integer;

/// Few enough that clients which read a cursor as a double lose no digit.
const HASH_BYTES: usize = 6;
const HASH_BITS: u32 = 8 * HASH_BYTES as u32;

pub(in crate::keyspace) fn operation<'a>(
    key: &'a Bytes,
    kind: Kind,
    op: &'a NamedOp,
) -> Operation<'a, impl Effect> {
    let shape = Shape::reading(key).answering();
    let shape = match op {
        NamedOp::Get(name) => shape.with_items(name.len()).reaching(1),
        NamedOp::Measure(name) => Shape::reading(key).with_items(name.len()),
        NamedOp::GetMany(names) => shape.with_items(names.0.len()).reaching(names.0.len() as u64),
        NamedOp::All { .. } => shape.reaching(u64::MAX),
        NamedOp::Scan { count, .. } => shape.reaching(*count),
        NamedOp::Sample { count, .. } => shape.reaching(count.unsigned_abs()),
    };
    shape.on(kind, move |it| match *op {
        NamedOp::Get(ref name) => Ok(Outcome::Value(it.get(&row_for(name))?)),
        NamedOp::Measure(ref name) => {
            Ok(it.get(&row_for(name))?.map_or(Outcome::Integer(-1), |value| number(value.len())))
        }
        NamedOp::GetMany(ref names) => {
            let mut answer = it.answer();
            names.iter().try_for_each(|name| answer.push_option(it.get(&row_for(name))?))?;
            answer.finish()
        }
        NamedOp::All { names, values } => {
            let mut answer = it.answer();
            it.each_named(|row| answer.push_named(&row, names, values))?;
            answer.finish()
        }
        NamedOp::Scan { cursor, count } => scan(it, cursor, count),
        NamedOp::Sample { count, seed, values } => sample(it, count, Dice(seed), values),
    })
}

pub(super) fn row_for(name: &[u8]) -> RowKey {
    row_of(&[&first_row_from(xxh3_64(name) >> (u64::BITS - HASH_BITS)), name])
}

pub(super) fn name_in(row: &[u8]) -> &[u8] {
    row.get(1 + HASH_BYTES..).unwrap_or_default()
}

fn first_row_from(hash: u64) -> RowKey {
    row_of(&[&[NAMED], &hash.to_be_bytes()[8 - HASH_BYTES..]])
}

fn hash_in(row: &[u8]) -> u64 {
    row.iter().skip(1).take(HASH_BYTES).fold(0, |hash, &byte| hash << 8 | u64::from(byte))
}

pub(super) fn check_names<'a>(mut names: impl Iterator<Item = &'a [u8]>) -> Step<()> {
    let fit = names.all(|name| name.len() <= COLLECTION_RULES.name_bytes);
    if fit { Ok(()) } else { Err(Refusal::NameTooLong.into()) }
}

/// A generator of its own, which no new release of a library can change.
pub(super) struct Dice(pub u64);

impl Dice {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = xxh3_64_with_seed(&[], self.0).wrapping_add(1);
        self.0 % bound.max(1)
    }
}

impl Answer {
    fn push_named(&mut self, (row, value): &Row, with_name: bool, with_value: bool) -> Step<()> {
        if with_name {
            self.push(name_in(row))?;
        }
        if with_value { self.push(value) } else { Ok(()) }
    }
}

impl Collection<'_, '_> {
    /// Says whether the name is new.
    pub(super) fn put_named(&mut self, name: &[u8], value: &[u8], only_new: bool) -> Step<bool> {
        let row = row_for(name);
        let old = self.get(&row)?.map(|old| old.len());
        if old.is_none() || !only_new {
            self.write(&row, old, Some(value))?;
        }
        self.head.length += u64::from(old.is_none());
        Ok(old.is_none())
    }

    /// Gives the value that it had.
    pub(super) fn remove_named(&mut self, name: &[u8]) -> Step<Option<Bytes>> {
        let row = row_for(name);
        let old = self.get(&row)?;
        if let Some(old) = &old {
            self.write(&row, Some(old.len()), None)?;
            self.head.length = self.len().saturating_sub(1);
        }
        Ok(old)
    }

    pub(super) fn remove_all_named(&mut self, names: &Items) -> Step {
        let before = self.len();
        names.iter().try_for_each(|name| self.remove_named(name).map(drop))?;
        Ok(number(before - self.len()))
    }

    /// A small collection comes in the order that Redis has for it.
    fn each_named(&self, mut visit: impl FnMut(Row) -> Step<()>) -> Step<()> {
        let mut rows = self.part(NAMED, Ascending)?;
        if !self.is_in_head() || self.holds.kind == Kind::Hash {
            return rows.try_for_each(|row| visit(row?));
        }
        let rows: Vec<_> = rows.try_collect()?;
        let order = |a: &Row, b: &Row| {
            let [a, b] = [a, b].map(|(row, value)| {
                let as_number = parse_integer(name_in(row)).filter(|_| value.is_empty());
                (value, as_number, name_in(row))
            });
            a.cmp(&b)
        };
        rows.into_iter().sorted_by(order).try_for_each(visit)
    }

    fn random_row(&self, dice: &mut Dice) -> Step<Row> {
        let start = first_row_from(dice.below(1 << HASH_BITS));
        // The row that follows a wide gap would come far more often than one of several.
        let skipped = dice.below(self.len().min(COLLECTION_RULES.sample_rows as u64));
        let mut rows = self.scan(&start, &[NAMED + 1], Ascending)?;
        let mut has_wrapped = false;
        for _ in 0..skipped {
            if rows.next().transpose()?.is_none() && !std::mem::replace(&mut has_wrapped, true) {
                rows = self.part(NAMED, Ascending)?;
                rows.next().transpose()?;
            }
        }
        match rows.next() {
            Some(row) => Ok(row?),
            None => Ok(self.part(NAMED, Ascending)?.next().ok_or_else(super::missing_row)??),
        }
    }

    /// Whether reading all of it is cheaper than finding so many elements one by one.
    fn is_quicker_whole(&self, count: u64) -> bool {
        self.is_in_head() || count.saturating_mul(COLLECTION_RULES.sample_rows as u64) >= self.len()
    }

    /// Up to so many rows, all different.
    pub(super) fn distinct_rows(&self, count: u64, dice: &mut Dice) -> Step<Vec<Row>> {
        let (count, most) = (count.min(self.len()), self.access.rules().reply_bytes);
        let (mut rows, mut bytes) = (Vec::new(), 0);
        let mut keep = |rows: &mut Vec<Row>, row: Row| {
            bytes += row.0.len() + row.1.len();
            rows.push(row);
            if bytes > most { Err(Refusal::ReplyTooLong.into()) } else { Step::Ok(()) }
        };
        if self.is_quicker_whole(count) {
            let mut left = self.len();
            self.each_named(|row| {
                let is_chosen = dice.below(left) < count - rows.len() as u64;
                left = left.saturating_sub(1);
                if is_chosen { keep(&mut rows, row) } else { Ok(()) }
            })?;
        } else {
            let mut seen = BTreeSet::new();
            // The bound is for a copy whose length is out of date.
            for _ in 0..count.saturating_mul(64) {
                if rows.len() as u64 == count {
                    break;
                }
                let row = self.random_row(dice)?;
                if seen.insert(row.0.clone()) {
                    keep(&mut rows, row)?;
                }
            }
        }
        Ok(rows)
    }
}

fn sample(it: &Collection<'_, '_>, count: i64, mut dice: Dice, values: bool) -> Step {
    let (mut answer, wanted) = (it.answer(), count.unsigned_abs());
    if count >= 0 || it.len() == 0 {
        let rows = it.distinct_rows(wanted, &mut dice)?;
        rows.iter().try_for_each(|row| answer.push_named(row, true, values))?;
    } else if wanted > answer.most as u64 {
        return Err(Refusal::ReplyTooLong.into());
    } else if it.is_quicker_whole(wanted) {
        let rows = it.distinct_rows(u64::MAX, &mut dice)?;
        for _ in 0..wanted {
            let row = rows.get(dice.below(rows.len() as u64) as usize);
            answer.push_named(row.ok_or_else(super::missing_row)?, true, values)?;
        }
    } else {
        (0..wanted)
            .try_for_each(|_| answer.push_named(&it.random_row(&mut dice)?, true, values))?;
    }
    answer.finish()
}

/// A small collection comes whole. A page ends only between two hashes.
fn scan(it: &Collection<'_, '_>, cursor: u64, count: u64) -> Step {
    let (mut rows, mut next) = (Vec::<Row>::new(), 0);
    if it.is_in_head() {
        it.each_named(|row| {
            rows.push(row);
            Ok(())
        })?;
    } else if cursor >> HASH_BITS == 0 {
        let mut bytes = 0;
        for row in it.scan(&first_row_from(cursor), &[NAMED + 1], Ascending)? {
            let row = row?;
            let is_full = rows.len() as u64 >= count || bytes >= it.access.rules().listing_bytes;
            if is_full && rows.last().is_some_and(|last| hash_in(&last.0) != hash_in(&row.0)) {
                next = hash_in(&row.0);
                break;
            }
            bytes += COLLECTION_RULES.row_overhead + row.0.len() + row.1.len();
            rows.push(row);
        }
    }
    let mut answer = it.answer();
    answer.push(next.to_be_bytes())?;
    rows.iter().try_for_each(|row| answer.push_named(row, true, true))?;
    answer.finish()
}
