//! What all collections share: a head under the key, and rows. A small one's rows lie in its head.
//!
//! A type says which rows it has, and keeps the length. It must refuse before it writes.

pub(super) mod contents;
pub(super) mod hash;
pub(super) mod list;
pub(super) mod named;
pub(super) mod set;
pub(super) mod sorted_set;
pub(super) mod stream;
pub(super) mod sweep;
#[cfg(test)]
pub(super) mod tests;

use std::ops::Range;

use bytes::Bytes;

use super::access::Access;
use super::operation::{Effect, Operation, Shape, Step, number};
use crate::Fault;
use crate::base::range::Order;
use crate::base::time::WallMillis;
use crate::format::codec::{decode_front, encode};
use crate::format::rows::Record;
use crate::format::{
    COLLECTION_RULES, End, Head, Holds, Kind, Outcome, Packer, Refusal, Row, RowKey, pack_item,
    take_item,
};
use crate::storage::table::Rows;

/// The first byte of a row's key. Named rows lie by the hash of their name, and numbered ones in
/// one unbroken run.
const NAMED: u8 = 0;
pub(super) const SORTED: u8 = 1;
pub(super) const NUMBERED: u8 = 2;

pub(super) struct Collection<'c, 'a> {
    access: &'c mut Access<'a>,
    holds: Holds,
    head: Head<Bytes>,
    /// The head's rows, once they have been changed.
    edited_rows: Option<Vec<u8>>,
    deadline: Option<WallMillis>,
    exists: bool,
    has_changed: bool,
    /// Whether the first, or the last, sorted row may have been removed.
    lost_edge: [bool; 2],
}

/// The items of a reply, within its bound.
struct Answer {
    items: Packer,
    most: usize,
}

impl Kind {
    pub(crate) const ALL: [Self; 6] =
        [Self::String, Self::Hash, Self::List, Self::Set, Self::SortedSet, Self::Stream];

    /// As the Redis command TYPE gives it.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Hash => "hash",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Stream => "stream",
        }
    }
}

impl<V> Record<V> {
    pub(super) fn kind(&self) -> Kind {
        self.holds.map_or(Kind::String, |holds| holds.kind)
    }
}

impl Head<Bytes> {
    pub fn decode(encoded: &Bytes) -> Result<Self, Fault> {
        let Head { length, bytes, front, low, high, stream, rows } =
            decode_front::<Head<&[u8]>>(encoded)?.0;
        let [low, high, rows] = [low, high, rows].map(|it| encoded.slice_ref(it));
        Ok(Self { length, bytes, front, low, high, stream, rows })
    }

    /// About how much memory the rows of so many of its elements take.
    pub(super) fn weight(&self, elements: u64) -> usize {
        let each = self.bytes / self.length.max(1) + COLLECTION_RULES.row_overhead as u64;
        elements.min(self.length).saturating_mul(each).try_into().unwrap_or(usize::MAX)
    }
}

impl End {
    fn order(self) -> Order {
        if self == Self::Front { Order::Ascending } else { Order::Descending }
    }
}

impl Answer {
    fn push(&mut self, item: impl AsRef<[u8]>) -> Step<()> {
        self.push_option(Some(item))
    }

    fn push_option(&mut self, item: Option<impl AsRef<[u8]>>) -> Step<()> {
        self.items.push_option(item);
        if self.items.bytes() > self.most { Err(Refusal::ReplyTooLong.into()) } else { Ok(()) }
    }

    fn finish(self) -> Step {
        Ok(Outcome::Items(self.items.finish()))
    }
}

impl<'a> Shape<'a> {
    /// An operation on the collection at its key. A missing key is an empty collection.
    fn on(
        self,
        kind: Kind,
        effect: impl FnOnce(&mut Collection<'_, '_>) -> Step,
    ) -> Operation<'a, impl Effect> {
        let key = self.keys[0].map_or(&[][..], |key| key);
        self.with_effect(move |access| {
            let record = access.get(key)?;
            let mut collection = Collection::open(access, kind, record)?;
            let outcome = effect(&mut collection);
            collection.save(key)?;
            outcome
        })
    }
}

pub(super) fn length(key: &Bytes, kind: Kind) -> Operation<'_, impl Effect> {
    Shape::reading(key).on(kind, |collection| Ok(number(collection.len())))
}

fn row_of(parts: &[&[u8]]) -> RowKey {
    let mut row = RowKey::new();
    parts.iter().for_each(|part| row.extend_from_slice(part));
    row
}

/// The first key after this one.
pub(super) fn after(row: &[u8]) -> RowKey {
    row_of(&[row, &[0]])
}

/// Redis's way to name a run of places: inclusive, with negative ones counted from the end.
fn places_between(first: i64, last: i64, length: u64) -> Range<u64> {
    let from_start = |place: i64| i128::from(place) + if place < 0 { length.into() } else { 0 };
    let within = |place: i128| place.clamp(0, length.into()) as u64;
    let start = within(from_start(first));
    start..within(from_start(last) + 1).max(start)
}

/// The most that [`places_between`] can give, whatever the length.
fn most_between(first: i64, last: i64) -> u64 {
    match (first < 0, last < 0) {
        (false, true) => u64::MAX,
        (true, false) => first.unsigned_abs().min(last.unsigned_abs() + 1),
        _ => fewest_between(first, last),
    }
}

/// The fewest that it gives, if the length is no less.
fn fewest_between(first: i64, last: i64) -> u64 {
    if (first < 0) == (last < 0) && first <= last { last.abs_diff(first) + 1 } else { 0 }
}

fn missing_row() -> Fault {
    Fault("a row of a collection is missing".into())
}

/// Each row of a head, with where it lies there.
fn rows_in(all: &[u8]) -> impl Iterator<Item = (&[u8], &[u8], Range<usize>)> {
    let mut rest = all;
    std::iter::from_fn(move || {
        let start = all.len() - rest.len();
        let (row, value) = take_item(&mut rest)?.zip(take_item(&mut rest)?)?;
        Some((row, value, start..all.len() - rest.len()))
    })
}

impl<'c, 'a> Collection<'c, 'a> {
    pub fn open(access: &'c mut Access<'a>, kind: Kind, record: Option<Record>) -> Step<Self> {
        let (holds, head) = match &record {
            Some(Record { holds: Some(holds), value, .. }) if holds.kind == kind => {
                (*holds, Head::decode(value)?)
            }
            None if kind != Kind::String && access.may_open_collections() => {
                (Holds { kind, generation: 0 }, Head::default())
            }
            _ => return Err(Refusal::WrongType.into()),
        };
        Ok(Self {
            access,
            holds,
            head,
            edited_rows: None,
            deadline: record.as_ref().and_then(|record| record.deadline),
            exists: record.is_some(),
            has_changed: false,
            lost_edge: [false; 2],
        })
    }

    fn len(&self) -> u64 {
        self.head.length
    }

    fn is_in_head(&self) -> bool {
        self.holds.generation == 0
    }

    fn head_rows(&self) -> &[u8] {
        self.edited_rows.as_deref().unwrap_or(&self.head.rows)
    }

    fn shared(&self, part: &[u8]) -> Bytes {
        match self.edited_rows {
            Some(_) => Bytes::copy_from_slice(part),
            None => self.head.rows.slice_ref(part),
        }
    }

    fn answer(&self) -> Answer {
        Answer { items: Packer::default(), most: self.access.rules().reply_bytes }
    }

    /// Refuses to rewrite more elements than a log entry may, going by their average size.
    fn afford(&self, elements: u64) -> Step<()> {
        let fits = self.head.weight(elements) <= self.access.rules().transaction_bytes;
        if fits { Ok(()) } else { Err(Refusal::TooManyElements.into()) }
    }

    /// Passes rows on until they are more than a log entry may rewrite. Their sizes may be far from even.
    fn affordable<'r>(&self, rows: Rows<'r>) -> impl Iterator<Item = Step<Row>> + use<'r> {
        let mut room = self.access.rules().transaction_bytes;
        rows.map(move |row| {
            let row = row?;
            let bytes = COLLECTION_RULES.row_overhead + row.0.len() + row.1.len();
            room = room.checked_sub(bytes).ok_or(Refusal::TooManyElements)?;
            Ok(row)
        })
    }

    pub fn get(&self, row: &[u8]) -> Step<Option<Bytes>> {
        if self.is_in_head() {
            return Ok(rows_in(self.head_rows())
                .find(|it| it.0 == row)
                .map(|it| self.shared(it.1)));
        }
        self.access.element(self.holds.generation, row)
    }

    /// The rows from `start` to just before `end`. Those in a hash's head come as they were added.
    pub fn scan(&self, start: &[u8], end: &[u8], order: Order) -> Step<Rows<'_>> {
        if self.is_in_head() {
            let rows = rows_in(self.head_rows()).filter(|it| start <= it.0 && it.0 < end);
            let mut rows: Vec<_> = rows.map(|(row, value, _)| (row, value)).collect();
            if order == Order::Descending {
                rows.reverse();
            }
            return Ok(Box::new(
                rows.into_iter().map(|it| Ok((self.shared(it.0), self.shared(it.1)))),
            ));
        }
        let (mut start, mut end, mut above) = (start, end, self.head.high.to_vec());
        if start.first() == Some(&SORTED) {
            while above.pop_if(|byte| *byte == u8::MAX).is_some() {}
            above.last_mut().into_iter().for_each(|last| *last += 1);
            (start, end) = (start.max(&self.head.low), end.min(&above));
        }
        self.access.elements(self.holds.generation, start, end, order)
    }

    /// All the rows with this first byte.
    fn part(&self, first_byte: u8, order: Order) -> Step<Rows<'_>> {
        self.scan(&[first_byte], &[first_byte + 1], order)
    }

    /// Writes a row, or with `None` removes it. `old` is the length of the value that it has.
    fn write(&mut self, row: &[u8], old: Option<usize>, new: Option<&[u8]>) -> Result<(), Fault> {
        let bytes = |length: Option<usize>| length.map_or(0, |it| (row.len() + it) as u64);
        self.head.bytes =
            (self.head.bytes + bytes(new.map(<[u8]>::len))).saturating_sub(bytes(old));
        self.has_changed = true;
        if self.is_in_head() && self.head.bytes <= COLLECTION_RULES.head_bytes as u64 {
            self.write_in_head(row, new);
            return Ok(());
        }
        if self.is_in_head() {
            self.leave_head()?;
        }
        self.note_edge(row, new.is_some());
        self.access.set_element(self.holds.generation, row, old, new)
    }

    /// Empties it at once, and leaves its rows to the sweep.
    fn start_afresh(&mut self) -> Step<()> {
        self.access.drop_rows(self.holds.generation)?;
        self.head = Head { stream: self.head.stream, ..Head::default() };
        (self.holds.generation, self.edited_rows, self.lost_edge) = (0, None, [false; 2]);
        self.has_changed = true;
        Ok(())
    }

    fn write_in_head(&mut self, row: &[u8], new: Option<&[u8]>) {
        let rows = self.edited_rows.get_or_insert_with(|| self.head.rows.to_vec());
        let is_sorted = self.holds.kind != Kind::Hash;
        let place = match rows_in(rows).find(|it| it.0 == row || (is_sorted && it.0 > row)) {
            Some((found, _, place)) if found == row => place,
            Some((.., next)) => next.start..next.start,
            None => rows.len()..rows.len(),
        };
        let mut packed = Vec::new();
        new.into_iter().flat_map(|value| [row, value]).for_each(|it| pack_item(&mut packed, it));
        rows.splice(place, packed);
    }

    fn leave_head(&mut self) -> Result<(), Fault> {
        let stored = std::mem::take(&mut self.head.rows);
        let rows = self.edited_rows.take().map_or(stored, Bytes::from);
        self.holds.generation = self.access.new_generations(1);
        rows_in(&rows).try_for_each(|(row, value, _)| {
            self.note_edge(row, true);
            self.access.set_element(self.holds.generation, row, None, Some(value))
        })
    }

    fn note_edge(&mut self, row: &[u8], is_present: bool) {
        if row.first() != Some(&SORTED) {
            return;
        }
        let (edge, Head { low, high, .. }) = (edge_of(row), &mut self.head);
        if !is_present {
            self.lost_edge[0] |= edge == low;
            self.lost_edge[1] |= edge == high;
            return;
        }
        if low.is_empty() || edge < *low {
            *low = Bytes::copy_from_slice(edge);
        }
        if edge > *high {
            *high = Bytes::copy_from_slice(edge);
        }
    }

    fn find_edges(&mut self) -> Step<()> {
        for (side, order) in [Order::Ascending, Order::Descending].into_iter().enumerate() {
            if self.lost_edge[side] && !self.access.is_rehearsing() {
                let row = self.part(SORTED, order)?.next().transpose()?.unwrap_or_default().0;
                *[&mut self.head.low, &mut self.head.high][side] =
                    Bytes::copy_from_slice(edge_of(&row));
            }
        }
        Ok(())
    }

    /// Only a stream outlasts its last element.
    fn save(mut self, key: &[u8]) -> Step<()> {
        if !self.has_changed {
            return Ok(());
        }
        if self.len() == 0 && self.holds.kind != Kind::Stream {
            self.access.remove(key)?;
            return Ok(self.access.keep_rows(self.holds.generation)?);
        }
        self.find_edges()?;
        self.head.rows = self.edited_rows.take().map_or(self.head.rows, Bytes::from);
        let record =
            Record { value: (), deadline: self.deadline, version: 0, holds: Some(self.holds) };
        Ok(self.access.store_record(key, record.with(&encode(&self.head)))?)
    }
}

fn edge_of(row: &[u8]) -> &[u8] {
    &row[..row.len().min(COLLECTION_RULES.edge_bytes)]
}
