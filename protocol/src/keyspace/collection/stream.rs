//! Streams. An entry is a sorted row whose key is its id, and which holds its fields and values.

use std::fmt;

use bytes::Bytes;

use super::{Answer, Collection, SORTED, after, row_of};
use crate::base::range::Order;
use crate::format::codec::encode;
use crate::format::{
    COLLECTION_RULES, End, Keep, Kind, NewId, Outcome, Refusal, Row, RowKey, StreamId, StreamOp,
    StreamState, Trim,
};
use crate::keyspace::operation::{Effect, Operation, Shape, Step, Stop, flag, number};

type Stream<'c, 'a> = Collection<'c, 'a>;

pub(in crate::keyspace) fn operation<'a>(
    key: &'a Bytes,
    op: &'a StreamOp,
) -> Operation<'a, impl Effect> {
    let (reading, writing) = (Shape::reading(key).answering(), Shape::writing(key));
    let trimming = |trim: Option<&Trim>| Shape {
        spares: if let Some(Keep::Latest(count)) = trim.map(|it| it.keeps) { count } else { 0 },
        ..writing.reaching(trim.map_or(0, |trim| trim.roughly.unwrap_or(u64::MAX)))
    };
    let shape = match op {
        StreamOp::Add { fields, trim, .. } => {
            trimming(trim.as_deref()).carrying([Some(&fields.0), None]).giving_value()
        }
        StreamOp::Range { most, .. } => reading.reaching(*most),
        StreamOp::Remove(ids) => writing.with_items(ids.0.len()),
        StreamOp::Trim(trim) => trimming(Some(trim)),
        StreamOp::SetState { .. } => writing,
        StreamOp::Describe => reading.reaching(2),
    };
    shape.on(Kind::Stream, move |stream| match *op {
        StreamOp::Add { only_existing: true, .. } if !stream.exists => Ok(Outcome::Value(None)),
        StreamOp::Add { id, ref fields, ref trim, .. } => {
            let id = next_id(stream.state().last, id, stream.access.now())?;
            stream.append(id, &fields.0)?;
            // The entry is in, so a trim that is too large must not look like a refusal.
            trim.as_deref().map(|&it| trim_front(stream, it, false)).transpose()?;
            Ok(Outcome::Value(Some(Bytes::copy_from_slice(&id.bytes()))))
        }
        StreamOp::Range { first, last, from, most } => {
            let (mut answer, end) = (stream.answer(), after(&last.row()));
            let rows = stream.scan(&first.row(), &end, from.order())?;
            (0..most).zip(rows).try_for_each(|(_, row)| answer.push_entry(&row?))?;
            answer.finish()
        }
        StreamOp::Remove(ref ids) => {
            let before = stream.len();
            for id in ids.iter().map(StreamId::read) {
                if let Some(fields) = stream.get(&id.row())? {
                    stream.remove_entry(&id.row(), fields.len())?;
                    let state = stream.head.stream.get_or_insert_default();
                    state.highest_deleted = state.highest_deleted.max(id);
                }
            }
            Ok(number(before - stream.len()))
        }
        StreamOp::Trim(trim) => trim_front(stream, trim, true).map(number),
        StreamOp::SetState { .. } | StreamOp::Describe if !stream.exists => {
            Err(Refusal::NoSuchKey.into())
        }
        StreamOp::SetState { last, added, highest_deleted } => {
            set_state(stream, last, added, highest_deleted)
        }
        StreamOp::Describe => {
            let mut answer = stream.answer();
            answer.push(encode(&(stream.state(), stream.len())))?;
            for order in [Order::Ascending, Order::Descending] {
                stream.edge(order)?.iter().try_for_each(|row| answer.push_entry(row))?;
            }
            answer.finish()
        }
    })
}

impl StreamOp {
    pub fn entries_after(id: StreamId, most: u64) -> Self {
        let (first, most) = id.following().map_or((id, 0), |first| (first, most));
        Self::Range { first, last: StreamId::LAST, from: End::Front, most }
    }
}

impl StreamId {
    pub const LAST: Self = Self(u64::MAX, u64::MAX);

    pub fn bytes(self) -> [u8; 16] {
        self.number().to_be_bytes()
    }

    pub fn read(bytes: &[u8]) -> Self {
        Self::of(bytes.last_chunk().map_or(0, |it| u128::from_be_bytes(*it)))
    }

    pub fn following(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::of)
    }

    pub fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::of)
    }

    fn number(self) -> u128 {
        u128::from(self.0) << 64 | u128::from(self.1)
    }

    fn of(number: u128) -> Self {
        Self((number >> 64) as u64, number as u64)
    }

    fn row(self) -> RowKey {
        row_of(&[&[SORTED], &self.bytes()])
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

impl Answer {
    fn push_entry(&mut self, (row, fields): &Row) -> Step<()> {
        self.push(StreamId::read(row).bytes())?;
        self.push(fields)
    }
}

impl Stream<'_, '_> {
    fn state(&self) -> StreamState {
        self.head.stream.unwrap_or_default()
    }

    fn edge(&self, order: Order) -> Step<Option<Row>> {
        Ok(self.part(SORTED, order)?.next().transpose()?)
    }

    /// The id must be past the last.
    pub(super) fn append(&mut self, id: StreamId, fields: &[u8]) -> Step<()> {
        let state = self.head.stream.get_or_insert_default();
        (state.last, state.added) = (id, state.added.saturating_add(1));
        self.head.length += 1;
        Ok(self.write(&id.row(), None, Some(fields))?)
    }

    fn remove_entry(&mut self, row: &[u8], length: usize) -> Step<()> {
        self.head.length = self.len().saturating_sub(1);
        Ok(self.write(row, Some(length), None)?)
    }
}

pub(super) fn next_id(last: StreamId, wanted: NewId, now: u64) -> Result<StreamId, Refusal> {
    let following = last.following().ok_or(Refusal::IdsExhausted)?;
    let id = match wanted {
        NewId::Next(at) => StreamId(at.unwrap_or(now), 0).max(following),
        NewId::NextIn(millis) if millis == following.0 => following,
        NewId::NextIn(millis) => StreamId(millis, 0),
        NewId::Exact(id) => id,
    };
    if id > last { Ok(id) } else { Err(Refusal::IdTooSmall) }
}

/// Gives the number of entries that it removed. Unless it `may_refuse`, it removes what it can afford.
fn trim_front(stream: &mut Stream<'_, '_>, trim: Trim, may_refuse: bool) -> Step<u64> {
    let (length, block) = (stream.len(), COLLECTION_RULES.stream_block);
    let rounded = |count: u64| match trim.roughly {
        Some(most) if count < length || count > most => count.min(most) / block * block,
        _ => count,
    };
    let (most, end) = match trim.keeps {
        Keep::Latest(count) => (rounded(length.saturating_sub(count)), row_of(&[&[SORTED + 1]])),
        Keep::From(id) => (trim.roughly.map_or(length, |most| most.saturating_add(1)), id.row()),
    };
    if most == 0 || length == 0 {
        return Ok(0);
    }
    if matches!(trim.keeps, Keep::Latest(_)) && most == length {
        return stream.start_afresh().map(|()| length);
    }
    let mut rows = Vec::new();
    for (_, row) in
        (0..most).zip(stream.affordable(stream.scan(&[SORTED], &end, Order::Ascending)?))
    {
        match row {
            Err(Stop::Refused(_)) if !may_refuse => break,
            row => rows.push(row.map(|(row, fields)| (StreamId::read(&row), fields.len()))?),
        }
    }
    rows.truncate(rounded(rows.len() as u64) as usize);
    rows.iter().try_for_each(|&(id, length)| stream.remove_entry(&id.row(), length))?;
    Ok(rows.len() as u64)
}

fn set_state(
    stream: &mut Stream<'_, '_>,
    last: StreamId,
    added: Option<u64>,
    highest_deleted: Option<StreamId>,
) -> Step {
    let old = stream.state();
    if last < old.highest_deleted {
        return Err(Refusal::LastIdBelowDeleted.into());
    }
    if stream.edge(Order::Descending)?.is_some_and(|(row, _)| last < StreamId::read(&row)) {
        return Err(Refusal::LastIdBelowEntries.into());
    }
    if added.is_some_and(|added| added < stream.len()) {
        return Err(Refusal::AddedBelowLength.into());
    }
    let highest_deleted = highest_deleted.unwrap_or(old.highest_deleted);
    stream.head.stream =
        Some(StreamState { last, highest_deleted, added: added.unwrap_or(old.added) });
    stream.has_changed = true;
    Ok(flag(true))
}
