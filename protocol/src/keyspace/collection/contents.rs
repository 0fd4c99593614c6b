//! A collection apart from its rows: to copy it, to move it to another key, or to save it.

use bytes::Bytes;

use super::named::{check_names, name_in};
use super::{Collection, NAMED, NUMBERED, SORTED, after, row_of, sorted_set, stream};
use crate::Fault;
use crate::base::range::Order;
use crate::format::codec::encode;
use crate::format::rows::Record;
use crate::format::{
    AddRule, COLLECTION_RULES, Contents, End, Items, Kind, NewId, Outcome, Packer, Refusal,
    StreamId,
};
use crate::keyspace::access::Access;
use crate::keyspace::operation::{Effect, Operation, Shape, Step, flag};
use crate::keyspace::parse_integer;

pub(in crate::keyspace) fn dump(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::reading(key).answering().reaching(u64::MAX).with_effect(|access| {
        let Some(record) = access.get(key)? else { return Ok(Outcome::Value(None)) };
        let (most, kind) = (access.rules().reply_bytes, record.kind());
        let contents = match kind {
            Kind::String => Contents {
                kind,
                elements: [&[], &record.value[..]].into_iter().collect(),
                stream: None,
            },
            _ => match Collection::open(access, kind, Some(record))?.contents(&[], most, 0)? {
                (contents, None) => contents,
                (_, Some(_)) => return Err(Refusal::ReplyTooLong.into()),
            },
        };
        Ok(Outcome::Value(Some(encode(&contents))))
    })
}

pub(in crate::keyspace) fn load<'a>(
    key: &'a Bytes,
    Contents { kind, elements, stream: state }: &'a Contents,
) -> Operation<'a, impl Effect> {
    Shape::writing(key).with_items(elements.0.len()).on(*kind, move |it| {
        check_names(elements.pairs().map(|(name, _)| name))?;
        for (name, value) in elements.pairs() {
            match kind {
                Kind::Hash | Kind::Set | Kind::String => drop(it.put_named(name, value, false)?),
                Kind::List => it.push(End::Back, value)?,
                Kind::SortedSet => {
                    drop(sorted_set::add(it, [(name, value)].into_iter(), AddRule::default())?)
                }
                Kind::Stream => {
                    let last = it.head.stream.unwrap_or_default().last;
                    it.append(
                        stream::next_id(last, NewId::Exact(StreamId::read(name)), 0)?,
                        value,
                    )?;
                }
            }
        }
        if let Some(state) =
            state.filter(|it| it.last >= it.highest_deleted && *kind == Kind::Stream)
        {
            let last = state.last.max(it.head.stream.unwrap_or_default().last);
            (it.head.stream, it.has_changed) =
                (Some(crate::format::StreamState { last, ..state }), true);
        }
        Ok(flag(true))
    })
}

/// Gives the record a copy of its rows, if it has any apart from itself.
pub(in crate::keyspace) fn copy_rows(access: &mut Access<'_>, record: &mut Record) -> Step<()> {
    let (Some(old), Some(holds)) = (record.generation(), &mut record.holds) else { return Ok(()) };
    let head = crate::format::Head::decode(&record.value)?;
    if head.weight(head.length) > access.rules().transaction_bytes {
        return Err(Refusal::TooManyElements.into());
    }
    holds.generation = access.new_generations(1);
    let mut start = row_of(&[]);
    loop {
        let rows = access.elements(old, &start, &[u8::MAX], Order::Ascending)?;
        let rows: Vec<_> = rows.take(COLLECTION_RULES.sweep_rows).collect::<Result<_, Fault>>()?;
        let Some((last, _)) = rows.last() else { return Ok(()) };
        start = after(last);
        for (row, value) in &rows {
            access.set_element(holds.generation, row, None, Some(value))?;
        }
    }
}

/// Redis's name for how it would keep a value like this.
pub(in crate::keyspace) fn encoding(access: &mut Access<'_>, record: Record) -> Step<&'static str> {
    let (kind, is_small) = (record.kind(), record.generation().is_none());
    Ok(match kind {
        Kind::String if parse_integer(&record.value).is_some() => "int",
        Kind::String if record.value.len() <= 44 => "embstr",
        Kind::String => "raw",
        Kind::List => "quicklist",
        Kind::Stream => "stream",
        Kind::Hash | Kind::SortedSet if is_small => "listpack",
        Kind::SortedSet => "skiplist",
        Kind::Set if is_small => {
            let set = Collection::open(access, kind, Some(record))?;
            let mut rows = set.part(NAMED, Order::Ascending)?.flatten();
            if rows.all(|(row, _)| parse_integer(name_in(&row)).is_some()) {
                "intset"
            } else {
                "hashtable"
            }
        }
        Kind::Hash | Kind::Set => "hashtable",
    })
}

impl Collection<'_, '_> {
    /// The elements after a row that fit in so many bytes, and at least `fewest` of them. If more
    /// follow, it also gives the row after which those do. One that lies in its head comes whole.
    pub fn contents(
        &self,
        from: &[u8],
        bytes: usize,
        fewest: usize,
    ) -> Step<(Contents, Option<Bytes>)> {
        let kind = self.holds.kind;
        let part = match kind {
            Kind::List => NUMBERED,
            Kind::Stream => SORTED,
            Kind::Hash | Kind::Set | Kind::SortedSet | Kind::String => NAMED,
        };
        let (start, end) = match kind {
            Kind::List => (row_of(&[&self.row_at(0)]), row_of(&[&self.row_at(self.len())])),
            _ => (row_of(&[&[part]]), row_of(&[&[part + 1]])),
        };
        let (mut elements, mut last) = (Packer::default(), Bytes::copy_from_slice(from));
        let mut goes_on_after = None;
        for (count, row) in self.scan(&start.max(after(from)), &end, Order::Ascending)?.enumerate()
        {
            let (row, value) = row?;
            let fits = elements.bytes() + row.len() + value.len() <= bytes;
            if !fits && count >= fewest && !self.is_in_head() {
                goes_on_after = Some(last);
                break;
            }
            elements.push(match part {
                NAMED => name_in(&row),
                SORTED => &row[1..],
                _ => &[],
            });
            elements.push(value);
            last = row;
        }
        // The state comes last, since its id would refuse the entries that followed it.
        let stream = self.head.stream.filter(|_| goes_on_after.is_none());
        let elements: Items = elements.finish();
        Ok((Contents { kind, elements, stream }, goes_on_after))
    }
}
