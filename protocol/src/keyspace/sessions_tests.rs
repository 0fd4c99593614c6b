use std::collections::BTreeMap;

use super::*;
use crate::format::codec::decode;
use crate::format::{SESSION_RULES, Tag};

const PATIENCE_SECONDS: u16 = 5;
const LAPSE_MILLIS: u64 = PATIENCE_SECONDS as u64 * 1000 + SESSION_RULES.grace_millis;

struct Process {
    keyspace: Keyspace,
    table: Table,
    wall: WallMillis,
}

fn tag(session: u64, number: u64, confirmed: u64) -> Tag {
    Tag { session, number, confirmed, begun_at: 1000, patience_seconds: PATIENCE_SECONDS }
}

fn sum(sum: i64) -> Output {
    Output::Outcomes(vec![Outcome::Integer(sum)])
}

impl Process {
    fn new() -> Self {
        let keyspace = Keyspace { rules: Rules::NEWEST, ..Keyspace::default() };
        Self { keyspace, table: Table::new(Box::new(BTreeMap::new())), wall: 1000 }
    }

    fn apply(&mut self, command: Command) -> Output {
        let stamp = Stamp { index: 1, wall: self.wall };
        self.keyspace.apply(&mut self.table, stamp, command).unwrap()
    }

    fn add(&mut self, tag: Tag) -> Output {
        self.apply(Command::Once(tag, vec![Op::Add { key: "n".into(), amount: 1 }]))
    }

    fn reap_after(&mut self, millis: u64) {
        self.wall += millis;
        self.apply(Command::Reap);
    }
}

#[test]
fn a_repeat_gets_the_first_answer_also_after_a_checkpoint_and_a_flush() {
    let mut process = Process::new();
    assert_eq!(process.add(tag(1, 2, 1)), sum(1));
    assert_eq!(process.add(tag(1, 1, 1)), sum(2));
    assert_eq!(process.add(tag(2, 1, 1)), sum(3));
    process.apply(Command::Ops(vec![Op::Flush]));
    process.keyspace = decode(&encode(&process.keyspace)).unwrap();
    assert_eq!(process.add(tag(1, 1, 1)), sum(2));
    assert_eq!(process.add(tag(1, 2, 2)), sum(1));
    assert_eq!(process.keyspace.count(), 0);
}

#[test]
fn sessions_that_are_cut_short_do_not_decode_as_none() {
    let mut process = Process::new();
    process.add(tag(1, 1, 1));
    let bytes = encode(&process.keyspace);
    assert!(decode::<Keyspace>(&bytes[..bytes.len() - 1]).is_err());
}

#[test]
fn a_late_copy_of_a_confirmed_write_does_not_run() {
    let mut process = Process::new();
    (1..=100).for_each(|number| drop(process.add(tag(1, number, number))));
    assert_eq!(process.keyspace.receipts(), 1);
    assert_eq!(process.add(tag(1, 7, 7)), Output::Forgotten(0));
    assert_eq!(process.add(tag(1, 101, 101)), sum(101));
}

#[test]
fn a_large_receipt_is_a_row_until_its_session_lapses() {
    let mut process = Process::new();
    let value = Bytes::from(vec![7; 1 << 20]);
    process.apply(Command::Ops(vec![Op::Store {
        key: "k".into(),
        value: value.clone(),
        ttl_millis: None,
    }]));
    let delete = Command::Once(tag(1, 1, 1), vec![Op::Delete { key: "k".into() }]);
    for _ in 0..2 {
        assert!(
            process.apply(delete.clone())
                == Output::Outcomes(vec![Outcome::Value(Some(value.clone()))])
        );
        assert!(encode(&process.keyspace).len() < 100 && process.table.size().large_rows == 1);
        process.reap_after(LAPSE_MILLIS / 2);
    }
    let due = process.keyspace.reaping_due(&process.table, process.wall, 1).unwrap();
    assert_eq!(due, Some((process.wall + LAPSE_MILLIS / 2, 0)));
    process.reap_after(LAPSE_MILLIS / 2);
    assert!(process.table.size().bytes < 100 && process.keyspace.receipts() == 0);
    assert_eq!(process.keyspace.reaping_due(&process.table, process.wall, 1), Ok(None));
    assert_eq!(process.apply(delete), Output::Forgotten(0));
}

#[test]
fn a_dropped_session_that_writes_again_does_not_run_its_old_write_twice() {
    let mut process = Process::new();
    for session in 0..=SESSION_RULES.sessions as u64 {
        process.wall += 1;
        process.add(Tag { begun_at: process.wall, ..tag(session, 1, 1) });
    }
    assert_eq!(process.keyspace.sessions.by_id.len(), SESSION_RULES.sessions);
    let old = Tag { begun_at: 1001, ..tag(0, 1, 1) };
    assert_eq!(process.add(old), Output::Forgotten(1001));
    assert_eq!(
        process.add(Tag { begun_at: 1002, ..tag(0, 2, 1) }),
        sum(SESSION_RULES.sessions as i64 + 2)
    );
    assert_eq!(process.add(old), Output::Forgotten(1001));
}

#[test]
fn one_controller_with_a_clock_far_ahead_turns_no_other_away() {
    let mut process = Process::new();
    process.add(Tag { begun_at: u64::MAX, ..tag(0, 1, 1) });
    for session in 1..200 {
        process.reap_after(LAPSE_MILLIS);
        let now = Tag { begun_at: process.wall, ..tag(session, 1, 1) };
        assert_eq!(process.add(now), sum(session as i64 + 1));
    }
    assert_eq!(process.keyspace.sessions.by_id.len(), SESSION_RULES.lapsed_sessions + 1);
}

#[test]
fn a_process_that_is_full_of_receipts_runs_only_each_sessions_oldest_write() {
    let (mut process, most) = (Process::new(), SESSION_RULES.receipts);
    (2..most + 2).for_each(|number| drop(process.add(tag(1, number, 1))));
    assert_eq!(process.add(tag(1, most + 2, 1)), Output::Busy);
    assert_eq!(process.add(tag(1, most + 1, 1)), sum(most as i64));
    assert_eq!(process.add(tag(1, 1, 1)), sum(most as i64 + 1));
    assert_eq!(process.add(tag(1, most + 3, most + 2)), sum(most as i64 + 2));
    assert_eq!((process.keyspace.receipts(), process.table.size().rows), (1, 1));
}
