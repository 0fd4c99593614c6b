//! Samples of what the second version adds.

use std::time::Duration;

use super::{Sample, first};
use crate::format::greeting::Nonce;
use crate::format::*;
use crate::{Error, GroupId, PeerId};

pub fn samples() -> Vec<Sample> {
    let (version, rules) = (Version::SECOND, Rules::of(Version::SECOND).unwrap());
    let program = || Program { release: "0.2.0".into(), version };
    let nonce = Nonce::new(version, [4; 16]);
    assert_eq!(nonce.version(), version);
    let size = TableSize { bytes: 200, rows: 201, large_rows: 202 };
    let (first_key, last_key, refers_to) = ("a".into(), "z".into(), [(202, 203)].into());
    let file =
        ListedFile { number: 200, length: 201, end_crc32: 5, first_key, last_key, refers_to };
    let run = ListedRun { floor: "b".into(), files: vec![file.clone()] };
    let place = ValuePlace { file: 200, offset: 201, length: 202, crc32: 203 };
    let tag =
        Tag { session: 200, number: 201, confirmed: 202, begun_at: 203, patience_seconds: 204 };
    let once = Once { tag, is_repeat: true };
    let held = Held { receipts: 200, bytes_here: 201, bytes_in_rows: 202 };
    let receipts = [(204, Place::Row { bytes: 205 })].into();
    let session =
        Session { confirmed: 200, forgotten_through: 201, latest: 202, lapses_at: 203, receipts };
    let sessions =
        Sessions { by_id: [(206, session.clone())].into(), forgotten_through: 207, held };
    let keyed = Keyed { ops: vec![Op::Count], owner: 200, leader: PeerId(201), path: vec![202] };
    let mut samples = samples![
        Meeting::Waiting { run: 200, names_you: true },
        Meeting::Claim { number: 200, run: 201 },
        Meeting::Granted { number: 200 },
        Message::Meeting(Meeting::Granted { number: 200 }),
        version,
        rules,
        program(),
        Versioned { version, number: 200 },
        RingMap { version, ..first::map() },
        RingMap { joins_from: ABRIDGED, ..first::map() },
        Edit { epoch: Versioned { version, number: 200 }, ..first::edit() },
        Keyspace { rules, ..first::keyspace() },
        Keyspace { rules, expiring: Expiring { keys: 200, deadlines: 201 }, ..first::keyspace() },
        Expiring { keys: 200, deadlines: 201 },
        Op::CountExpiring,
        Op::MeanTimeLeft,
        Command::SwitchRules(version),
        Admin::JoinAs(first::applicant().into(), 200, version),
        Message::Knows(version),
        Message::ProgramReport {
            call: 200,
            report: first::report(),
            program: program().into(),
            behind: vec![200],
            bytes_on_disk: 5,
            ailment: Some(Ailment::Store)
        },
        Keyspace { rules, expired_through: Horizon(200), ..first::keyspace() },
        Horizon(200),
        Command::DeclareExpired,
        Body::Strained(true),
        size,
        file.clone(),
        run.clone(),
        Manifest {
            commits: 200,
            next_number: 201,
            tables: [(202, (203, size))].into(),
            runs: vec![run],
            value_files: [(204, 205)].into(),
        },
        place,
        StoredValue::Removed,
        StoredValue::Here,
        StoredValue::Large(place),
        tag,
        once,
        held,
        session,
        sessions.clone(),
        Keyspace { rules, sessions: sessions.into(), ..first::keyspace() },
        Place::Here(vec![200].into()),
        Place::Row { bytes: 200 },
        Receipt::Outcomes(vec![Outcome::Integer(200)]),
        Receipt::Elsewhere("k".into()),
        Work::Once(keyed, once),
        Command::Once(tag, vec![Op::Count]),
        Rejection::ElsewhereForGood(200),
        Rejection::Forgotten(200),
        Message::Elected(GroupId::Process(200)),
        Message::Leads(vec![GroupId::Process(200)]),
        Body::Resigned,
        Ailment::Log,
        Ailment::Store,
        Ailment::Reads,
        Message::Peek { number: 200, bytes: 201, reads: vec![(202, Op::Count)] },
        Message::Peeked { number: 200, outcomes: vec![None, Some(Outcome::Integer(201))] },
    ];
    let layout = (NODE_GENERATION, MAP_ROW, KEY_HEAD_BYTES, LARGE_VALUE_BYTES, FILE_END_BYTES);
    samples.push(Sample::raw("store-layout", codec::encode(&layout)));
    samples.push(Sample::raw("receipt-row", rows::receipt_row(200, 201)));
    samples.push(Sample::raw("opening", nonce.to_opening()));
    samples.extend(transactions(rules, tag));
    samples
}

fn transactions(rules: Rules, tag: Tag) -> Vec<Sample> {
    let (id, rank) = (
        TransactionId { session: 200, number: 201, begun_at: 203 },
        Rank { born: 200, nonce: 201, countdown: 202 },
    );
    let (seen, span) = (Seen { version: 200, is_present: true }, Duration::from_millis(200));
    let (ops, keys) = (vec![Op::Count], vec![("k".into(), Mode::Exclusive)]);
    let look =
        Look { ops, keys, locking: Locking::None, allowed: 200, wall: Some(201), since: Some(202) };
    let outcomes = vec![Outcome::Integer(200)];
    let looked = Looked { outcomes, seen: vec![seen], has_changed: true, version: 201, wall: 202 };
    let (premises, ops) = (vec![("k".into(), seen)], vec![Op::Count]);
    let prepare =
        Prepare { tag, role: Role::Voter(200), premises, ops, allowed: 201, wall: Some(202) };
    let inquiry =
        Inquiry { from: 200, to: 201, standings: vec![(id, Standing::Overdue)], is_answer: true };
    let prepared = Prepared {
        role: Role::Voter(200),
        locks: vec![(201, Mode::Shared)],
        effects: Effects::Rows(vec![202]),
        bytes: 203,
        first_deadline: Some(204),
    };
    let ledger = Ledger {
        prepared: [(id, prepared.clone())].into(),
        committed: [(id, Role::Voter(200))].into(),
        locks: [(201, (Mode::Exclusive, 202))].into(),
        bytes_here: 203,
    };
    let mut samples = samples![
        id,
        rank,
        seen,
        look.clone(),
        looked.clone(),
        prepare.clone(),
        inquiry.clone(),
        prepared,
        ledger.clone(),
        Keyspace { rules, ledger: ledger.into(), ..first::keyspace() },
        Mode::Shared,
        Mode::Exclusive,
        Locking::None,
        Locking::Take(rank, span),
        Locking::Release(rank),
        Role::Alone,
        Role::Decider(vec![200]),
        Role::Voter(200),
        Vote::Yes(vec![Outcome::Integer(200)]),
        Vote::Never(200, Refusal::NotAsExpected),
        Vote::Again,
        Notice::Commit(id),
        Notice::Abort(id),
        Notice::Alive(id),
        Notice::Unlock(rank),
        Standing::Awaited,
        Standing::Prepared,
        Standing::Overdue,
        Standing::Committed,
        Standing::Absent,
        Effects::Here(vec![KeyEffect::Remove { key: "k".into() }]),
        Effects::Rows(vec![200]),
        KeyEffect::Store { key: "k".into(), value: "v".into(), deadline: Some(200) },
        KeyEffect::Remove { key: "k".into() },
        KeyEffect::Pass { key: "k".into() },
        Conclusion::Commit,
        Conclusion::Abort,
        Conclusion::Forget,
        Op::Expect { key: "k".into(), value: Some("v".into()) },
        Refusal::NotAsExpected,
        Error::Conflict,
        Work::Look(look.into()),
        Work::Prepare { prepare: prepare.clone().into(), rank, is_repeat: true },
        Reply::Looked(looked.into()),
        Reply::Moved(vec![("k".into(), 200)]),
        Reply::Voted(Vote::Again),
        Rejection::Locked,
        Rejection::Conflict(200),
        Receipt::Vote(Vote::Again),
        Message::Notice(200, Notice::Commit(id)),
        Message::Inquiry(inquiry),
        Task::Drain { cut: 200, span },
        Command::Prepare(prepare.into()),
        Command::Fence(id),
        Command::Conclude(vec![(id, Conclusion::Abort)]),
        Command::RemoveExpired(vec!["k".into()], 200),
    ];
    samples.push(Sample::raw("effects-row", rows::effects_row(id, 200)));
    samples.push(Sample::raw("parcel-versions-row", rows::PARCEL_VERSIONS_ROW));
    samples.push(Sample::raw("fingerprint", fingerprint(b"key").to_be_bytes()));
    samples
}
