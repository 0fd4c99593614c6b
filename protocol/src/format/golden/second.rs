//! Samples of what the second version adds.

use super::{Sample, first};
use crate::format::greeting::Nonce;
use crate::format::*;
use crate::{GroupId, PeerId};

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
        version,
        rules,
        program(),
        Versioned { version, number: 200 },
        RingMap { version, ..first::map() },
        RingMap { joins_from: ABRIDGED, ..first::map() },
        Edit { epoch: Versioned { version, number: 200 }, ..first::edit() },
        Keyspace { rules, ..first::keyspace() },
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
    samples
}
