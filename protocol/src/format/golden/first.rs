//! Samples of the first version. Neighbouring fields differ, so that swapping two shows.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use raft::eraftpb::{self, MessageType};

use super::Sample;
use crate::base::interval::Interval;
use crate::base::range::Range;
use crate::base::settings::StatedSettings;
use crate::format::codec::encode;
use crate::format::greeting::{Introduction, Nonce, Role};
use crate::format::*;
use crate::{Error, GroupId, Partition, PeerId, Placement, RingId, Settings, State};

const A: PeerId = PeerId(0xa1a2_a3a4_a5a6_a7a8);
const B: PeerId = PeerId(0xb1b2);
const RING: RingId = RingId(0xc1c2_c3c4_c5c6_c7c8);
const SHORT: Duration = Duration::new(1, 200);
const LONG: Duration = Duration::new(300, 4);
const TICKET: Ticket = Ticket { controller: A, entry: B, call: 300, attempt: 301 };
const PAGE_TICKET: PageTicket = PageTicket { scan: 310, source: 311, page: 312 };
const VIEW: ViewId = ViewId { process: 320, node: A, number: 321 };
const ALLOWANCE: Allowance = Allowance { entries: 330, bytes: 331, first_is_due: true };
const COUNT: Count = Count { process: 340, applied: 341, keys: 342 };
const HANDOVER: Handover =
    Handover { order: 350, to: 351, side: Side::High, keys: Some(352), storage_factor: 353 };
const GIVING: Giving = Giving { order: 360, parcels: 361, keys: 362, is_done: true };
const HOLD: Hold = Hold { walk: 370, span: SHORT, patience: LONG };
const DIGEST: Digest = Digest { ring: RING, epoch: 380, starts: 381 };
const HEARTBEAT: Heartbeat =
    Heartbeat { digest: DIGEST, phase: Phase::Closing, version: 390, rumours: 391, watches: true };
const RUMOUR: Rumour = Rumour { version: 400, up: Some((Phase::HandingOver, 401)) };
const SEAT: Seat = Seat { replica: 410, node: B, state: State::Leaving };
const HARD_STATE: HardState = HardState { term: 420, vote: 421, commit: 422 };
const SETTINGS: Settings = Settings {
    m: 430,
    replicas: 431,
    partition: Partition::Ordered,
    placement: Placement::Cone,
    storage_factor: 432,
};
const STATED: StatedSettings = StatedSettings {
    m: Some(440),
    replicas: Some(441),
    partition: Some(Partition::Sum),
    placement: Some(Placement::Balanced),
    storage_factor: Some(442),
};
const RULE: DeadlineRule =
    DeadlineRule { has_none: true, has_one: false, later: true, sooner: false };
const SUMMARY: Summary = Summary {
    group: GroupId::Process(450),
    replica: 451,
    term: 452,
    applied: 453,
    leads: true,
    leader: Some(B),
    caught_up: false,
    owes_answers: true,
    keys: 454,
    open_views: 455,
    buffered_bytes: 456,
    lag: Lag { entries: 0, is_behind: false, voters_behind: 0 },
    copied_bytes: 457,
};

fn b(text: &'static str) -> Bytes {
    text.into()
}
fn range() -> Range {
    Range::all().from("a").to("z").limit(500).reverse()
}
fn interval() -> Interval {
    Interval { start: b("from"), end: Some(b("to")) }
}
fn entry() -> Entry {
    Entry { key: b("k"), value: b("v"), expires_at: Some(510), collection: None }
}
fn page() -> Page {
    Page { entries: vec![entry()], rest: Rest::Unknown }
}
fn part() -> Part {
    Part { page: page(), view: Some(VIEW) }
}
fn key_page() -> KeyPage {
    KeyPage { keys: vec![b("k"), b("l")], next: Some(b("m")) }
}
fn tally() -> Tally {
    Tally { key: Some(b("k")), count: 520, parts: vec![part()] }
}
fn sealed() -> Sealed {
    Sealed { id: (530, 531), to: 532, interval: interval(), side: Side::Low, is_last: true }
}
fn tenure() -> Tenure {
    Tenure {
        interval: Some(interval()),
        successor: Some(540),
        heir: Some(541),
        giving: GIVING,
        sealed: Some(sealed()),
        decided: ((542, 543), true),
        arrived_at: 544,
    }
}
pub fn parcel() -> Parcel {
    Parcel {
        id: (550, 551),
        from: 552,
        interval: interval(),
        successor: Some(553),
        version: 554,
        most: 555,
        entries: vec![entry()],
    }
}
fn handed_over() -> HandedOver {
    HandedOver { from: 560, order: 561, kept: Some(interval()), counts: vec![COUNT] }
}
fn verdict() -> Verdict {
    Verdict { to: 570, id: (571, 572), result: Ok((true, COUNT)) }
}
fn coverage() -> Coverage {
    Coverage {
        process: 580,
        interval: Some(interval()),
        decided: (581, 582),
        sealed: Some((sealed(), vec![tally()])),
    }
}
fn findings() -> Findings {
    Findings {
        tallies: vec![tally()],
        proof: 590,
        has_writers: true,
        lacks_views: false,
        coverage: vec![coverage()],
    }
}
fn ask() -> Ask {
    Ask {
        wave: (A, 600),
        task: Task::Release { cut: 601 },
        from: 602,
        to: 603,
        level: 604,
        patience: SHORT,
    }
}
fn answer() -> Answer {
    Answer { wave: (A, 610), from: 611, to: 612, result: Ok(findings()) }
}
fn visit() -> Visit {
    Visit {
        rest: range(),
        page_bytes: 620,
        hold: Some(HOLD),
        unless_undecided: Some((621, (622, 623))),
    }
}
fn piece() -> Piece {
    Piece {
        interval: interval(),
        part: Some(part()),
        keys: 630,
        next: 631,
        offered_to: Some((632, (633, 634))),
    }
}
fn visited() -> Visited {
    Visited { process: 640, piece: Some(piece()), proof: Some(641) }
}
fn contact() -> Contact {
    Contact { start: 650, address: Some("a:1".into()), redis_cluster: Some("a:2".into()) }
}
fn member() -> Member {
    Member {
        name: "a".into(),
        id: 660,
        capacity: 1.5,
        resized_at: 661,
        contact: contact(),
        state: State::Joining,
        evicted: true,
    }
}
fn plan() -> Plan {
    Plan { target: vec![A, B], seats: vec![SEAT], order: 670 }
}
fn intervals() -> Intervals {
    Intervals {
        storage_factor: 680,
        starts: [(b("s"), 681)].into(),
        handovers: [(682, HANDOVER)].into(),
    }
}
pub fn map() -> RingMap {
    RingMap {
        version: Version::FIRST,
        ring: RING,
        settings: SETTINGS,
        epoch: 690,
        members: [(A, member())].into(),
        evicted: [B].into(),
        joins_from: 691,
        next_replica: 692,
        intervals: Some(intervals().into()),
        plans: [(GroupId::Map, plan())].into(),
    }
}
pub fn edit() -> Edit {
    Edit {
        epoch: Versioned { version: Version::FIRST, number: 700 },
        members: [(A, member())].into(),
        evicted: [B].into(),
        next_replica: 701,
        changed_plans: vec![(GroupId::Process(702), plan())],
        changed_intervals: Some(intervals().into()),
    }
}
pub fn applicant() -> Applicant {
    Applicant {
        node: A,
        name: "a".into(),
        id: Some(710),
        capacity: Some(2.5),
        contact: contact(),
        stated: STATED,
    }
}
fn news() -> News {
    News { ring: RING, map: Some(map().into()), contacts: Arc::new([(B, contact())].into()) }
}
fn seek() -> Seek {
    Seek { goal: 720, epoch: 721, trail: vec![A, B] }
}
fn reach() -> Reach {
    Reach { nodes: [A, B].into(), seeds: true }
}
pub fn report() -> Report {
    Report { epoch: 730, links: vec![A], replicas: vec![SUMMARY] }
}
fn keyed() -> Keyed {
    Keyed { ops: vec![Op::Count], owner: 740, leader: B, path: vec![741, 742] }
}
fn request() -> Request {
    Request { ticket: TICKET, at: GroupId::Process(750), work: Work::LetGo { proof: 751 } }
}
fn response() -> Response {
    Response { ticket: TICKET, result: Err(Rejection::Busy) }
}
fn membership() -> Membership {
    Membership {
        voters: vec![760],
        outgoing: vec![761],
        learners: vec![762],
        nodes: [(763, B)].into(),
        order: 764,
        index: 765,
    }
}
fn checkpoint() -> Checkpoint {
    Checkpoint { index: 770, term: 771, membership: membership(), service: b("state") }
}
fn chunk() -> Chunk {
    Chunk { copy: 780, number: 781, rows: vec![(b("k"), b("v"))], checkpoint: Some(checkpoint()) }
}
fn packet() -> Packet {
    Packet {
        from: 790,
        to: 791,
        term: 792,
        durable: 793,
        commit: 794,
        held_by_all: 795,
        body: Body::Wake,
    }
}
pub fn keyspace() -> Keyspace {
    Keyspace {
        expired_through: Horizon(0),
        sessions: Default::default(),
        ledger: Default::default(),
        history: History::default(),
        expiring: Expiring::default(),
        count: 800,
        version: 801,
        flushed_at: 802,
        sweep_from: Some(b("s")),
        tenure: Some(tenure().into()),
        rules: Rules::FIRST,
    }
}

fn raft(msg_type: MessageType) -> RaftMessage {
    let entries = vec![eraftpb::Entry { term: 810, data: b("data"), ..Default::default() }].into();
    let message = eraftpb::Message {
        msg_type,
        term: 811,
        log_term: 812,
        index: 813,
        commit: 814,
        commit_term: 815,
        reject: true,
        reject_hint: 816,
        context: b("context"),
        entries,
        ..Default::default()
    };
    RaftMessage::from_raft(message).unwrap()
}

#[rustfmt::skip]
pub fn samples() -> Vec<Sample> {
    samples![
        A, RING, GroupId::Map, GroupId::Process(200), SETTINGS, STATED, range(), interval(),
        State::Joining, State::Available, State::Leaving, State::Gone,
        Partition::Hash, Partition::Sum, Partition::Ordered, Placement::Balanced, Placement::Cone,
        Error::Invalid("a".into()), Error::Refused("a".into()), Error::Unreachable("a".into()),
        Error::TooLarge { what: "key".into(), size: 200, limit: 201 },
        Error::NoSuchProcess { process: 200, processes: 201 },
        Error::Unavailable { process: Some(200), cause: "a".into() },
        Error::Busy, Error::Unknown("a".into()), Error::Stalled("a".into()), Error::Io("a".into()),
        Error::Stopped,

        Op::Retrieve { key: b("k") },
        Op::Store { key: b("k"), value: b("v"), ttl_millis: Some(200) },
        Op::Delete { key: b("k") },
        Op::CompareAndSwap { key: b("k"), expected: Some(b("e")), new: Some(b("n")) },
        Op::Set {
            key: b("k"), value: b("v"), only_if: Condition::Present, expiry: Expiry::Never,
            give_old: true,
        },
        Op::SetAllIfAbsent { pairs: vec![(b("k"), b("v"))] },
        Op::Remove { key: b("k"), only_if: Condition::Absent },
        Op::Exists { key: b("k") },
        Op::Length { key: b("k") },
        Op::Append { key: b("k"), value: b("v") },
        Op::Overwrite { key: b("k"), offset: 200, value: b("v") },
        Op::Slice { key: b("k"), first: -200, last: 201 },
        Op::Add { key: b("k"), amount: -200 },
        Op::AddFloat { key: b("k"), amount: b("1.5") },
        Op::Expire { key: b("k"), expiry: Expiry::Keep, rule: RULE },
        Op::RetrieveAndExpire { key: b("k"), expiry: Expiry::Keep },
        Op::Deadline { key: b("k"), from_now: true },
        Op::Rename { from: b("f"), to: b("t"), replace: true },
        Op::Copy { from: b("f"), to: b("t"), replace: true },
        Op::Version { key: b("k") },
        Op::Begin { watched: vec![(b("k"), 200)], span: 201 },
        Op::Allow { bytes: 200, at_least_one: true },
        Op::List { prefix: b("p"), from: b("f"), most: 200 },
        Op::Pick { seed: 200 },
        Op::Count, Op::Flush, Op::Sweep, Op::Clear { from: b("f") },
        Condition::Always, Condition::Absent, Condition::Present, Condition::Equal(b("v")),
        Expiry::Never, Expiry::Keep, Expiry::After(-200), Expiry::At(200),
        RULE, DeadlineRule { has_one: true, later: false, ..RULE },
        Outcome::Value(Some(b("v"))), Outcome::Integer(-200), Outcome::Page(key_page().into()),
        Outcome::Refused(Refusal::Overflow), key_page(),
        Refusal::NotAnInteger, Refusal::Overflow, Refusal::NotAFloat, Refusal::NotFinite,
        Refusal::ValueTooLong, Refusal::NoSuchKey, Refusal::WatchedKeyChanged,
        Refusal::TransactionTooLarge, Refusal::Elsewhere,

        keyspace(), Command::Ops(vec![Op::Count]), Command::Reap, Command::Seal(200, HANDOVER),
        Command::Decide(parcel().into()), Command::Settle { id: (200, 201), accepted: true },
        HANDOVER, Side::Low, Side::High, COUNT, GIVING, handed_over(), tenure(), sealed(), parcel(),
        verdict(),

        map(), member(), contact(), plan(), SEAT, intervals(), StoredMap(Some(map().into())), edit(),
        applicant(), Admin::Read, Admin::Join(applicant().into(), 200), Admin::Leave(A),
        Admin::Evict(A), Admin::Resize { node: A, capacity: 0.5, epoch: 200 },

        Batch { wall: 200, commands: [Command::Reap].into() },
        Change { order: 200, step: Step::LeaveJoint },
        Step::Learners { add: vec![(200, B)], remove: vec![201] },
        Step::EnterJoint { promote: vec![200], remove: vec![201] },
        Step::LeaveJoint, membership(), HARD_STATE, checkpoint(),
        LogHead { hard_state: HARD_STATE, last_index: Some(200) },
        LogSeal { batches: 200, heads: 201 },

        packet(), chunk(), Body::Raft(raft(MessageType::MsgAppend)), Body::Quiet { commit: 200 },
        Body::Wake, Body::Durable, Body::Chunk(chunk().into()),
        Body::ChunkTaken { copy: 200, next: Some(201) },
        Payload::Commands(b("c")), Payload::Change(b("c")),
        raft(MessageType::MsgAppendResponse), raft(MessageType::MsgHeartbeat),
        raft(MessageType::MsgHeartbeatResponse), raft(MessageType::MsgRequestPreVote),
        raft(MessageType::MsgRequestPreVoteResponse), raft(MessageType::MsgRequestVote),
        raft(MessageType::MsgRequestVoteResponse), raft(MessageType::MsgTimeoutNow),

        TICKET, request(), keyed(), response(), Work::Keyed(keyed()), Work::Admin(Admin::Read),
        Work::Question { question: Question::NumKeys, patience: SHORT },
        Work::Cut { question: Question::NumKeys, patience: SHORT, leader: B },
        Work::Visit { visit: visit().into(), owner: 200, leader: B },
        Work::LetGo { proof: 200 },
        Reply::Outcomes { outcomes: vec![Outcome::Integer(1)], path: vec![200] },
        Reply::Tally(tally()), Reply::Map(map().into()), Reply::Visited(visited().into()),
        Reply::HeldStill,
        Rejection::LeaderIs(B), Rejection::NoLeader, Rejection::NoMajority, Rejection::NotHere,
        Rejection::Busy, Rejection::Unknown, Rejection::Failed(Error::Busy),
        Rejection::Elsewhere(200),

        Question::FirstKey, Question::LastKey, Question::NumKeys, Question::Range(range().into()),
        Task::Answer([Question::LastKey].into()),
        Task::Mark { cut: 200, red_for: SHORT, questions: [Question::LastKey].into() },
        Task::Release { cut: 200 },
        tally(), findings(), coverage(), ask(), answer(), visit(), HOLD, visited(), piece(),
        entry(), ALLOWANCE, page(), Rest::Nothing, Rest::StartsAt(b("k")), Rest::Unknown, part(),
        VIEW, PAGE_TICKET, ViewRequest::Keep, ViewRequest::Close,
        ViewRequest::Read { ticket: PAGE_TICKET, range: range(), allowance: ALLOWANCE },

        HEARTBEAT, reach(), Phase::Serving, Phase::HandingOver, Phase::Closing, DIGEST, news(),
        RUMOUR, seek(), report(), SUMMARY, Summary { leads: false, ..SUMMARY },

        Frame { credit: 200, urgent: vec![Message::Released], stream: b("stream") },
        Message::Packet(GroupId::Map, packet()), Message::Request(request()),
        Message::Response(response()), Message::Ask(ask()), Message::Answer(answer()),
        Message::MoveDone { group: GroupId::Map, order: 200 },
        Message::Committed { map: map().into(), by_leader: true },
        Message::Heartbeat(HEARTBEAT), Message::WantNews { epoch: 200 }, Message::News(news()),
        Message::WantReport { call: 200, epoch: 201 },
        Message::Report { call: 200, report: report() },
        Message::Released, Message::View(VIEW, ViewRequest::Keep),
        Message::Page(PAGE_TICKET, Some(page())), Message::WantRumours,
        Message::Rumours(vec![(B, RUMOUR)]), Message::Seek(seek()),
        Message::Found { news: news(), trail: vec![B] },
        Message::Need(vec![B]), Message::Reach(reach()), Message::Census(vec![COUNT]),
        Message::Offer(200, parcel().into()), Message::Verdict(verdict()),
        Message::HandedOver(handed_over().into()),
    ]
}

pub fn rows() -> Vec<Sample> {
    let record = rows::Record { value: b("v"), deadline: Some(200), version: 201, holds: None };
    assert_eq!(rows::Record::decode(encode(&record)).as_ref(), Ok(&record));
    vec![
        Sample::raw("Record", encode(&record)),
        Sample::raw("key_row", rows::key_row(b"key")),
        Sample::raw("deadline_row", rows::deadline_row(200, b"key")),
        Sample::raw("sweep_row", rows::deadline_row(rows::SWEEP_DUE, b"")),
        Sample::raw("removal_row", rows::removal_row(b"key")),
        Sample::raw("parcel_row", rows::PARCEL_ROW),
        Sample::raw("contact_hash", contact().hash(A).to_be_bytes()),
        Sample::raw("rumour_hash", RUMOUR.hash(A).to_be_bytes()),
    ]
}

pub fn greeting_and_identity() -> Vec<Sample> {
    let introduction =
        Introduction { peer: A, incarnation: 1, ring: Some(RING), gateway_pid: 2, token: 3 };
    assert_eq!(
        Introduction::from_bytes(&introduction.to_bytes().try_into().unwrap()),
        introduction
    );
    let (own, theirs) = (Nonce([4; 16]), Nonce([5; 16]));
    assert_eq!(own.version(), Version::FIRST);
    let identity = Identity {
        format: 1,
        node: A,
        name: "a".into(),
        starts: 2,
        ring: Some(RING),
        former_ring: Some(RingId(3)),
        rejoin_through: vec!["b:1".into()],
    };
    let json = serde_json::to_vec(&identity).unwrap();
    assert_eq!(serde_json::from_slice::<Identity>(&json).unwrap(), identity);
    vec![
        Sample::raw("opening", own.to_opening()),
        Sample::raw("signed_by_dialler", introduction.to_sign(Role::Dials, own, theirs)),
        Sample::raw("signed_by_acceptor", introduction.to_sign(Role::Accepts, own, theirs)),
        Sample::raw("Identity", json),
    ]
}
