//! Samples of what the second version has for collections, scripts, waits and messages.

use std::time::Duration;

use bytes::Bytes;

use super::Sample;
use crate::Error;
use crate::base::range::{Way, all_with_elements};
use crate::format::codec::encode;
use crate::format::*;

pub fn samples() -> Vec<Sample> {
    let (k, v) = (|| Bytes::from("k"), || Bytes::from("v"));
    let items = || ["a", "bc"].into_iter().collect::<Items>();
    let (holds, id) = (Holds { kind: Kind::Set, generation: 200 }, StreamId(200, 201));
    let state = StreamState { last: id, highest_deleted: StreamId(202, 203), added: 204 };
    let listed = || Listed { holds, length: 201, goes_on_after: Some(v()) };
    let contents = || Contents { kind: Kind::Stream, elements: items(), stream: Some(state) };
    let rule = AddRule { only_new: true, only_less: true, increments: true, ..AddRule::default() };
    let (span, end) = (|| Span::Ranks(200, -201), End::Back);
    let trim = Trim { keeps: Keep::Latest(200), roughly: Some(201) };
    let rehearsed = || Rehearsed {
        steps: items(),
        writes: true,
        weight: 200,
        scans: 5,
        digest: 1 << 100,
        wall: Some(300),
        doubts_clock: true,
    };
    let shipment = || Shipment {
        id: (200, 201),
        from: 202,
        collections: 203,
        after: v(),
        rows: items(),
        is_last: true,
    };
    let wanted = Awaited::Element(Kind::List);
    let wait =
        || Wait { id: 200, key: k(), wanted, waited: Duration::new(201, 202), minds_type: true };
    let bulletin = || Bulletin { session: 200, number: 201, topics: vec![Topic::Patterns] };
    let mut samples = samples![
        items(),
        Kind::String,
        Kind::Hash,
        Kind::List,
        Kind::Set,
        Kind::SortedSet,
        Kind::Stream,
        holds,
        Head {
            length: 200,
            bytes: 201,
            front: -202,
            low: k(),
            high: v(),
            stream: Some(state),
            rows: items().0
        },
        listed(),
        Entry { key: k(), value: v(), expires_at: Some(202), collection: Some(listed().into()) },
        EntryTail::Lasting,
        EntryTail::Expiring(200),
        EntryTail::Collection(None, listed().into()),
        Way::Ascending,
        Way::Descending,
        Way::WithElements(v()),
        all_with_elements(),
        contents(),
        End::Front,
        End::Back,
        NamedOp::Get(v()),
        NamedOp::GetMany(items()),
        NamedOp::Measure(v()),
        NamedOp::All { names: true, values: false },
        NamedOp::Scan { cursor: 200, count: 201 },
        NamedOp::Sample { count: -200, seed: 201, values: true },
        HashOp::Set { pairs: items(), only_new: true },
        HashOp::Remove(items()),
        HashOp::Add { field: k(), amount: -200 },
        HashOp::AddFloat { field: k(), amount: v() },
        ListOp::Push { end, values: items(), only_existing: true },
        ListOp::Pop { end, count: Some(200) },
        ListOp::Get(-200),
        ListOp::Range { first: 200, last: -201 },
        ListOp::Set { place: 200, value: v() },
        ListOp::Insert { pivot: k(), value: v(), after: true },
        ListOp::Remove { value: v(), count: -200 },
        ListOp::Trim { first: 200, last: -201 },
        ListOp::Find { value: v(), rank: -200, count: 201, within: 202 },
        SetOp::Add(items()),
        SetOp::Remove(items()),
        SetOp::Pop { count: 200, seed: 201 },
        SortedOp::Add { pairs: items(), rule },
        SortedOp::Remove(items()),
        SortedOp::Count(span()),
        SortedOp::Range { span: span(), from: end, skip: 200, most: 201, scores: true },
        SortedOp::RemoveRange(span()),
        SortedOp::Rank { member: v(), from: end },
        SortedOp::Pop { end, count: 200 },
        rule,
        Score(200),
        Span::Ranks(200, -201),
        Span::Scores(Score(200), Score(201)),
        Span::Members(k(), Some(v())),
        id,
        state,
        trim,
        StreamOp::Add {
            id: NewId::Next(None),
            fields: items(),
            only_existing: true,
            trim: Some(trim.into())
        },
        StreamOp::Range { first: id, last: StreamId(202, 203), from: end, most: 204 },
        StreamOp::Remove(items()),
        StreamOp::Trim(trim),
        StreamOp::SetState {
            last: id,
            added: Some(202),
            highest_deleted: Some(StreamId(203, 204))
        },
        StreamOp::Describe,
        NewId::Next(Some(200)),
        NewId::NextIn(200),
        NewId::Exact(id),
        Keep::Latest(200),
        Keep::From(id),
        Fetch::Record,
        Fetch::Row(v()),
        Fetch::Rows { start: k(), end: v(), is_descending: true, most: 200 },
        rehearsed(),
        Op::RetrieveString(k()),
        Op::Take(k()),
        Op::Type(k()),
        Op::Encoding(k()),
        Op::Footprint(k()),
        Op::Elements(k(), Kind::Set),
        Op::OnNamed(k(), Kind::Set, NamedOp::Get(v())),
        Op::OnHash(k(), HashOp::Remove(items())),
        Op::OnList(k(), ListOp::Get(200)),
        Op::OnSet(k(), SetOp::Remove(items())),
        Op::OnSorted(k(), SortedOp::Remove(items())),
        Op::OnStream(k(), StreamOp::Describe),
        Op::Dump(k()),
        Op::Load(k(), contents().into()),
        Op::Fetch(k(), Fetch::Record),
        Op::Rehearsed(k(), rehearsed()),
        Op::KeepScript { hash: k(), body: v(), within: 200 },
        Op::Script(k()),
        Op::ForgetScripts,
        Condition::NoCollection,
        Outcome::Items(items()),
        Refusal::WrongType,
        Refusal::NotAString,
        Refusal::ReplyTooLong,
        Refusal::TooManyElements,
        Refusal::NameTooLong,
        Refusal::FieldNotAnInteger,
        Refusal::FieldNotAFloat,
        Refusal::NoSuchPlace,
        Refusal::ScoreNotANumber,
        Refusal::IdTooSmall,
        Refusal::IdsExhausted,
        Refusal::LastIdBelowEntries,
        Refusal::LastIdBelowDeleted,
        Refusal::AddedBelowLength,
        Error::WrongType,
        KeyEffect::StoreHead { key: k(), head: v(), deadline: Some(201), holds },
        KeyEffect::Row { row: k(), value: Some(v()), old: Some(3) },
        shipment(),
        Staging { id: (200, 201), first_generation: 202, collections: 203, after: Some(v()) },
        Command::Stage(shipment().into()),
        Message::Shipment(200, shipment().into()),
        Message::Staged(200, (201, 202), Some(v())),
        wait(),
        Awaited::Element(Kind::List),
        Awaited::EntryAfter(id),
        Work::Wait(wait().into()),
        Reply::Woken,
        Message::EndWait(200, 201),
        bulletin(),
        Topic::Publish { channel: k(), message: v(), is_sharded: true },
        Topic::Count { channel: k(), is_sharded: true, with_patterns: false },
        Topic::Channels { pattern: k(), is_sharded: true },
        Topic::Patterns,
        Topic::ForgetScripts,
        Topic::Listening,
        Message::Bulletin { call: 200, bulletin: bulletin().into() },
        Message::Heard { call: 200, outcomes: vec![Outcome::Integer(201)] },
    ];
    let record = rows::Record { value: v(), deadline: Some(201), version: 202, holds: Some(holds) };
    samples.extend([
        Sample::raw("collection-record", encode(&record)),
        Sample::raw("element-row", rows::element_row(200, b"v")),
        Sample::raw("dropped-row", rows::dropped_row(200)),
        Sample::raw("staging-row", rows::STAGING_ROW),
        Sample::raw("script-row", rows::script_row(b"k")),
    ]);
    samples
}
