//! What a rehearsal has of some keys, as a store that fetches the rest when it is read.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use foldhash::HashMap;
use itertools::Itertools;

use crate::Fault;
use crate::base::limits::{CLOCKS_AGREE_WITHIN, FETCH_ROWS, MAX_FETCH_ROWS};
use crate::base::range::Order;
use crate::base::time::WallMillis;
use crate::format::codec::{decode, encode};
use crate::format::rows::{ELEMENT, ELEMENT_PREFIX_BYTES, Record, element_row, generation_of};
use crate::format::{
    COLLECTION_RULES, Fetch, Items, KeyEffect, KeyRange, Op, Outcome, RowKey, TableSize,
};
use crate::keyspace::collection::{NUMBERED, SORTED, after};
use crate::storage::table::{Rows, Store};

/// Processes number their collections each for itself, so the copy numbers them anew from here on.
const FIRST_GENERATION: u64 = 1 << 62;

/// When a fetch was under way, by the controller's clock.
pub(super) type During = std::ops::Range<WallMillis>;

/// Where a rehearsal gets what it must know before it can go on.
pub trait Source: Send + Sync {
    /// An outcome for each read, or `None` after a failure.
    fn fetch(&self, ops: &[Op]) -> Option<Vec<Outcome>>;
}

#[derive(Clone)]
pub(super) struct Copy(Arc<(Mutex<Known>, Box<dyn Source>)>);

#[derive(Default)]
struct Known {
    /// Encoded, with `None` for a key that is missing.
    records: HashMap<Bytes, Kept>,
    rows: HashMap<RowKey, Kept>,
    /// It grows with each use of one of those.
    uses: u64,
    /// They last only until the next commit, which would leave them out of date.
    pages: HashMap<(u64, Vec<u8>), Items>,
    /// Of the collections whose rows their processes have.
    keys: HashMap<u64, Bytes>,
    generations: HashMap<Bytes, u64>,
    fetched_collections: u64,
    may_guess: bool,
    guesses: BTreeSet<(Bytes, Fetch)>,
    guess_bytes: usize,
    bytes: usize,
    /// How far the leaders' clocks are ahead of the controller's, if that is far.
    skew_millis: i64,
    /// Whether that was measured since the last commit or conflict.
    knows_skew: bool,
    most_bytes: Option<usize>,
}

struct Kept {
    value: Option<Bytes>,
    used_at: u64,
}

impl Kept {
    fn bytes(&self, key_bytes: usize) -> usize {
        2 * COLLECTION_RULES.row_overhead + key_bytes + self.value.as_ref().map_or(0, Bytes::len)
    }
}

fn failed() -> Fault {
    Fault("a key could not be fetched".into())
}

impl Known {
    fn is_full(&self) -> bool {
        self.most_bytes.is_some_and(|most| self.bytes + self.guess_bytes > most)
    }

    fn keep_record(&mut self, key: &[u8], record: Option<Record>) {
        let key = Bytes::copy_from_slice(key);
        if let Some(generation) = record.as_ref().and_then(Record::generation) {
            self.keys.insert(generation, key.clone());
            self.generations.insert(key.clone(), generation);
        }
        let (kept, length) = (self.kept(record.map(|it| encode(&it))), key.len());
        self.bytes += kept.bytes(length);
        self.bytes -= self.records.insert(key, kept).map_or(0, |old| old.bytes(length));
    }

    fn keep_row(&mut self, row: RowKey, value: Option<Bytes>) {
        let (kept, length) = (self.kept(value), row.len());
        self.bytes += kept.bytes(length);
        self.bytes -= self.rows.insert(row, kept).map_or(0, |old| old.bytes(length));
    }

    fn kept(&mut self, value: Option<Bytes>) -> Kept {
        self.uses += 1;
        Kept { value, used_at: self.uses }
    }

    /// Says whether the outcome has anything.
    fn learn(&mut self, op: &Op, outcome: Outcome, during: Option<&During>) -> Result<bool, Fault> {
        let Op::Fetch(key, fetch) = op else { return Ok(false) };
        let generation = self.generations.get(key).copied().unwrap_or(0);
        match (fetch, outcome) {
            (Fetch::Record, Outcome::Value(Some(found))) => {
                let (wall, record) = decode::<(WallMillis, Option<Bytes>)>(&found)?;
                if let Some(during) = during {
                    let gap =
                        during.start.saturating_sub(wall).max(wall.saturating_sub(during.end));
                    let is_far = u128::from(gap) > CLOCKS_AGREE_WITHIN.as_millis();
                    self.knows_skew = true;
                    self.skew_millis =
                        if is_far { wall.wrapping_sub(during.start) as i64 } else { 0 };
                }
                let mut record = record.map(Record::decode).transpose()?;
                let holds = record.as_mut().and_then(|it| it.holds.as_mut());
                if let Some(holds) = holds.filter(|it| it.generation > 0) {
                    self.fetched_collections += 1;
                    holds.generation = FIRST_GENERATION + self.fetched_collections;
                }
                let is_there = record.is_some();
                self.keep_record(key, record);
                Ok(is_there)
            }
            (Fetch::Row(row), Outcome::Value(value)) => {
                let is_there = value.is_some();
                self.keep_row(element_row(generation, row), value);
                Ok(is_there)
            }
            (Fetch::Rows { .. }, Outcome::Items(page)) => {
                for (row, value) in page.split_first().unwrap_or_default().1.pairs() {
                    self.keep_row(
                        element_row(generation, row),
                        Some(Bytes::copy_from_slice(value)),
                    );
                }
                Ok(true)
            }
            _ => Err(Fault("a key has changed since it was fetched".into())),
        }
    }
}

impl Copy {
    pub fn new(source: Box<dyn Source>) -> Self {
        Self(Arc::new((Mutex::default(), source)))
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives the time by the leaders' clocks, and whether that is in doubt.
    pub fn begin(&self, wall: WallMillis, may_guess: bool) -> (WallMillis, bool) {
        let mut known = self.known();
        known.guesses.clear();
        known.guess_bytes = 0;
        known.may_guess = may_guess;
        (wall.saturating_add_signed(known.skew_millis), !known.knows_skew)
    }

    pub fn limit_to(&self, bytes: usize) {
        self.known().most_bytes = Some(bytes);
    }

    pub fn bytes(&self) -> usize {
        let known = self.known();
        known.bytes + known.guess_bytes
    }

    pub fn knows(&self, key: &[u8]) -> bool {
        self.known().records.contains_key(key)
    }

    pub fn guesses(&self) -> Vec<Op> {
        self.known().guesses.iter().map(|(key, it)| Op::Fetch(key.clone(), it.clone())).collect()
    }

    pub fn learn(
        &self,
        ops: &[Op],
        outcomes: Vec<Outcome>,
        during: Option<&During>,
    ) -> Result<bool, Fault> {
        let mut known = self.known();
        ops.iter()
            .zip(outcomes)
            .try_fold(false, |any, (op, it)| Ok(known.learn(op, it, during)? || any))
    }

    pub fn forget(&self) {
        let mut known = self.known();
        *known = Known { skew_millis: known.skew_millis, ..Known::default() };
    }

    /// Keeps only what was used last, up to so many bytes.
    pub fn shrink_to(&self, most_bytes: usize) {
        let Known { records, rows, pages, keys, generations, bytes, .. } = &mut *self.known();
        let of_records = records.iter().map(|(key, it)| (it.used_at, it.bytes(key.len())));
        let all = of_records.chain(rows.iter().map(|(row, it)| (it.used_at, it.bytes(row.len()))));
        let mut oldest = u64::MAX;
        (*bytes, *pages) = Default::default();
        for (used_at, size) in all.sorted_unstable().rev() {
            if *bytes + size > most_bytes {
                break;
            }
            (oldest, *bytes) = (used_at, *bytes + size);
        }
        records.retain(|_, it| it.used_at >= oldest);
        rows.retain(|_, it| it.used_at >= oldest);
        generations.retain(|key, _| records.contains_key(key));
        keys.retain(|generation, key| generations.get(key) == Some(generation));
    }

    pub fn apply(&self, effects: impl Iterator<Item = KeyEffect>) {
        let mut known = self.known();
        known.knows_skew = false;
        known.bytes -= known.pages.drain().map(|(_, page)| page.0.len()).sum::<usize>();
        let record = |value, deadline, holds| Some(Record { value, deadline, version: 0, holds });
        for effect in effects {
            match effect {
                KeyEffect::Store { key, value, deadline } => {
                    known.keep_record(&key, record(value, deadline, None))
                }
                KeyEffect::StoreHead { key, head, deadline, holds } => {
                    known.keep_record(&key, record(head, deadline, Some(holds)))
                }
                KeyEffect::Remove { key } | KeyEffect::Pass { key } => {
                    known.keep_record(&key, None)
                }
                // Sorted rows are read by scans, which fetch them anyway.
                KeyEffect::Row { row, value: Some(value), .. }
                    if row.get(ELEMENT_PREFIX_BYTES) != Some(&SORTED) =>
                {
                    known.keep_row(row[..].into(), Some(value))
                }
                KeyEffect::Row { row, .. } => {
                    known.bytes -= known.rows.remove(&row[..]).map_or(0, |old| old.bytes(row.len()))
                }
                KeyEffect::Updates(_) => {}
            }
        }
    }

    /// Gives a flag for whether more follow, and then rows.
    fn page(&self, generation: u64, fetch: Fetch) -> Result<Items, Fault> {
        let name = (generation, encode(&fetch).to_vec());
        let key = match &*self.known() {
            known if known.pages.contains_key(&name) => return Ok(known.pages[&name].clone()),
            known if known.is_full() => return Err(failed()),
            known => known.keys.get(&generation).cloned(),
        };
        let Some(key) = key else { return Ok(Items::default()) };
        let outcome = self.0.1.fetch(&[Op::Fetch(key, fetch)]).and_then(|mut all| all.pop());
        let Some(Outcome::Items(page)) = outcome else { return Err(failed()) };
        let mut known = self.known();
        known.bytes += page.0.len();
        known.pages.insert(name, page.clone());
        Ok(page)
    }

    fn found(&self, row: &[u8]) -> Option<Option<Bytes>> {
        let known = &mut *self.known();
        let kept = match row.split_first()? {
            (&ELEMENT, _) => known.rows.get_mut(row)?,
            (_, key) => known.records.get_mut(key)?,
        };
        known.uses += 1;
        kept.used_at = known.uses;
        Some(kept.value.clone())
    }
}

impl Store for Copy {
    fn get(&self, row: &[u8]) -> Result<Option<Bytes>, Fault> {
        if let Some(found) = self.found(row) {
            return Ok(found);
        }
        let mut known = self.known();
        let own = Bytes::copy_from_slice(row.get(ELEMENT_PREFIX_BYTES..).unwrap_or_default());
        let (key, fetch) = match (row.split_first(), known.keys.get(&generation_of(row))) {
            (Some((&ELEMENT, _)), Some(key)) => (key.clone(), Fetch::Row(own.clone())),
            (Some((&ELEMENT, _)), None) | (None, _) => return Ok(None),
            (Some((_, key)), _) => (Bytes::copy_from_slice(key), Fetch::Record),
        };
        let ops = if known.is_full() {
            return Err(failed());
        } else if fetch != Fetch::Record && own.first() == Some(&NUMBERED) {
            // A list has no gaps to guess, and its next values are likely to be wanted too.
            let around = [
                (own.clone(), Bytes::from_static(&[NUMBERED + 1]), false),
                (Bytes::from_static(&[NUMBERED]), own, true),
            ];
            let rows = |(start, end, is_descending)| Fetch::Rows {
                start,
                end,
                is_descending,
                most: FETCH_ROWS,
            };
            around.map(|it| Op::Fetch(key.clone(), rows(it))).into()
        } else if known.may_guess {
            let bytes = COLLECTION_RULES.row_overhead + key.len() + own.len();
            known.guess_bytes += if known.guesses.insert((key, fetch)) { bytes } else { 0 };
            return Ok(None);
        } else {
            vec![Op::Fetch(key, fetch)]
        };
        drop(known);
        self.learn(&ops, self.0.1.fetch(&ops).ok_or_else(failed)?, None)?;
        Ok(self.found(row).flatten())
    }

    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        let (Bound::Included(start), Bound::Excluded(end)) = range else { return Err(failed()) };
        let own = |row: &[u8]| {
            Bytes::copy_from_slice(row.get(ELEMENT_PREFIX_BYTES..).unwrap_or_default())
        };
        let (generation, is_descending) = (generation_of(start), order == Order::Descending);
        let (mut unread, mut most, mut page) =
            (Some((own(start), own(end))), FETCH_ROWS, Items::default());
        let next = move || loop {
            if let Some((row, rest)) = page.split_first() {
                let (value, rest) = rest.split_first()?;
                page = rest;
                return Some(Ok((Bytes::copy_from_slice(&element_row(generation, &row)), value)));
            }
            let (start, end) = unread.take()?;
            let fetch = Fetch::Rows { start: start.clone(), end: end.clone(), is_descending, most };
            let has_more;
            (has_more, page) = match self.page(generation, fetch) {
                Ok(fetched) => fetched.split_first()?,
                Err(fault) => return Some(Err(fault)),
            };
            most = (4 * most).min(MAX_FETCH_ROWS);
            unread =
                page.pairs().last().filter(|_| has_more[..] == [1]).map(|(last, _)| match order {
                    Order::Ascending => (Bytes::copy_from_slice(&after(last)), end),
                    Order::Descending => (start, Bytes::copy_from_slice(last)),
                });
        };
        Ok(Box::new(std::iter::from_fn(next)))
    }

    fn freeze(&self) -> Result<Box<dyn Store>, Fault> {
        Ok(Box::new(self.clone()))
    }

    fn size(&self) -> TableSize {
        TableSize::default()
    }
}
