//! Samples of what the second version has for watches.

use bytes::Bytes;

use super::{Sample, first};
use crate::RingId;
use crate::base::interval::Interval;
use crate::base::range::Range;
use crate::base::spans::Spans;
use crate::format::*;

pub fn samples() -> Vec<Sample> {
    let (k, v) = (|| Bytes::from("k"), || Bytes::from("v"));
    let interval = || Interval { start: k(), end: Some(v()) };
    let mut watched = Spans::<u64>::default();
    watched.insert(interval(), 200);
    let history = History {
        watched: watched.clone(),
        watched_bytes: 201,
        unwatched_at: 202,
        kept_bytes: 203,
        start: 204,
        blocks: [205].into(),
        tail: vec![3],
        arrivals: [((206, 207), 208)].into(),
    };
    let follow =
        Follow { feed: 200, spans: [(interval(), 201)].into(), after: 202, wants_causes: true };
    let strand = || Strand { keys: interval(), process: 200, since: Since::Offset(201) };
    let updates = Updates {
        after: 200,
        through: 201,
        updates: vec![(202, Update::Flush)],
        is_current: true,
        is_last: false,
    };
    let strands =
        vec![Strand { keys: Some(interval().into()), process: 202, since: Since::Offset(203) }];
    let cursor = Cursor { ring: RingId(200), keys: 201, strands };
    let enclosure =
        || Enclosure { versions: vec![200], watched: vec![interval()], kept_bytes: 201 };
    let mut samples = samples![
        watched,
        history.clone(),
        Keyspace { rules: Rules::NEWEST, history: history.clone(), ..first::keyspace() },
        Update::Key { key: k(), became: Became::Deleted, was_missing: true, cause: v() },
        Update::Flush::<Bytes>,
        Update::Left::<Bytes> { interval: interval(), to: 200, parcel: (201, 202) },
        Update::Mark::<Bytes>,
        Became::String(v(), Some(200)),
        Became::Collection::<Bytes>(Kind::Set),
        Became::Deleted::<Bytes>,
        Became::Expired::<Bytes>,
        WatchWork::Open { interval: interval(), gives_entry: true },
        WatchWork::Locate((200, 201)),
        WatchWork::Follow(follow.clone()),
        follow,
        Watched::Opened(strand(), None),
        Watched::Located(Some(200)),
        Watched::Updates(updates.clone()),
        Watched::Lost(vec![(200, 201)]),
        updates,
        strand(),
        Since::Offset(200),
        Since::Arrival((200, 201)),
        cursor.clone(),
        enclosure(),
        Message::OfferWith(200, first::parcel().into(), enclosure().into()),
        Message::EndFeed(200, 201),
        Command::DecideWith(first::parcel().into(), enclosure().into()),
        Command::Watch { interval: interval(), kept_bytes: 200 },
        Command::Unwatch(vec![k()]),
        Work::Watch(WatchWork::Locate((200, 201)).into()),
        Reply::Watched(Watched::Located(None).into()),
        Question::Watched(Range::all().into()),
        Rest::History(strand().into()),
        KeyEffect::Updates(v()),
        Op::Notifications(Some(v())),
        Topic::Notifications(v(), Some(cursor.clone())),
    ];
    let HistoryRules {
        block_bytes,
        least_blocks,
        command_bytes,
        watched_bytes,
        span_overhead,
        arrivals,
    } = HISTORY_RULES;
    let rules = (block_bytes, least_blocks, command_bytes, watched_bytes, span_overhead, arrivals);
    samples.push(Sample::raw("history-rules", codec::encode(&rules)));
    samples.push(Sample::raw("history-row", rows::history_row(200)));
    samples.push(Sample::raw("notifications-row", rows::NOTIFICATIONS_ROW));
    samples.push(Sample::raw("cursor-text", cursor.to_string()));
    samples
}
