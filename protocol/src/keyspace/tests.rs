use std::collections::BTreeMap;

use super::*;
use crate::base::limits::MAX_VALUE_BYTES;
use crate::base::time::WallMillis;
use crate::format::{Condition, Expiry, KeyPage, Refusal, Rules};

struct Process {
    keyspace: Keyspace,
    table: Table,
    wall: WallMillis,
}

impl Process {
    fn new() -> Self {
        let table = Table::new(Box::new(BTreeMap::new()));
        Self { keyspace: Keyspace::default(), table, wall: 1000 }
    }

    fn apply(&mut self, command: Command) -> Vec<Outcome> {
        let stamp = Stamp { index: 1, wall: self.wall };
        match self.keyspace.apply(&mut self.table, stamp, command).unwrap() {
            Output::Outcomes(outcomes) => outcomes,
            _ => Vec::new(),
        }
    }

    fn next_deadline(&self) -> Result<Option<WallMillis>, Fault> {
        Ok(self.keyspace.reaping_due(&self.table, self.wall, 1)?.map(|(deadline, _)| deadline))
    }

    fn run(&mut self, ops: impl IntoIterator<Item = Op>) -> Vec<Outcome> {
        self.apply(Command::Ops(ops.into_iter().collect()))
    }
}

fn set(key: impl Into<Bytes>, value: impl Into<Bytes>, expiry: Expiry) -> Op {
    Op::Set {
        key: key.into(),
        value: value.into(),
        only_if: Condition::Always,
        expiry,
        give_old: false,
    }
}

fn get(key: &'static str) -> Op {
    Op::Retrieve { key: key.into() }
}

fn value(text: &'static str) -> Outcome {
    Outcome::Value(Some(text.into()))
}

#[test]
fn a_flush_takes_effect_at_once_and_the_reaper_frees_the_space() {
    let mut process = Process::new();
    process.run(
        (0..3 * Rules::FIRST.listing_keys)
            .map(|key| set(key.to_string(), "old", Expiry::After(9000))),
    );
    let outcomes = process.run([Op::Flush, get("999"), set("998", "new", Expiry::Never)]);
    assert_eq!(outcomes[..2], [Outcome::Integer(1), Outcome::Value(None)]);
    assert_eq!(process.keyspace.count(), 1);
    for _ in 0..2 {
        assert_eq!(process.next_deadline(), Ok(Some(0)));
        process.apply(Command::Reap);
    }
    assert_eq!(process.next_deadline(), Ok(None));
    assert_eq!(
        Keyspace::edge_key(&process.table, Dead::default(), Order::Descending),
        Ok(Some("998".into()))
    );
    assert_eq!(process.run([get("998"), Op::Count]), [value("new"), Outcome::Integer(1)]);
}

#[test]
fn an_operation_past_the_allowance_has_no_effect() {
    let mut process = Process::new();
    process.run([set("a", "12345", Expiry::After(50))]);
    let allow = |at_least_one| Op::Allow { bytes: 4, at_least_one };
    let take = || Op::Delete { key: "a".into() };
    assert_eq!(process.run([allow(false), take(), set("b", "", Expiry::Never)]).len(), 1);
    assert_eq!(process.keyspace.count(), 1);
    assert_eq!(process.next_deadline(), Ok(Some(1050)));
    assert_eq!(process.run([allow(true), take()])[1], value("12345"));
}

#[test]
fn short_requests_cannot_write_without_bound() {
    let mut process = Process::new();
    let offset = MAX_VALUE_BYTES as u64 - 1;
    let grow = |key: u8| Op::Overwrite { key: vec![key].into(), offset, value: "x".into() };
    let begin = Op::Begin { watched: Vec::new(), span: 100 };
    let outcomes = process.run([begin].into_iter().chain((0..101).map(grow)));
    assert_eq!(outcomes, vec![Outcome::Refused(Refusal::TransactionTooLarge); 101]);
    assert_eq!(Keyspace::edge_key(&process.table, Dead::default(), Order::Ascending), Ok(None));
    assert_eq!(process.run((0..100).map(grow)).len(), 1);
    assert_eq!(process.keyspace.count(), 1);
}

#[test]
fn writes_in_one_entry_have_versions_of_their_own() {
    let version = || Op::Version { key: "a".into() };
    let write = || set("a", "1", Expiry::Never);
    let outcomes = Process::new().run([write(), version(), write(), version()]);
    assert_ne!(outcomes[1], outcomes[3]);
}

#[test]
fn a_listing_that_meets_an_expired_key_goes_through_the_log() {
    let mut process = Process::new();
    process.run([set("a", "", Expiry::After(5)), set("b", "", Expiry::Never)]);
    process.wall += 5;
    let list = [Op::List { prefix: Bytes::new(), from: Bytes::new(), most: 9 }];
    let stamp = Stamp { index: 1, wall: process.wall };
    assert_eq!(process.keyspace.read(&mut process.table, stamp, &list), Ok(None));
    let page = KeyPage { keys: vec!["b".into()], next: None };
    assert_eq!(process.run(list), [Outcome::Page(Box::new(page))]);
    process.wall -= 5;
    assert_eq!(process.run([get("a")]), [Outcome::Value(None)]);
}

#[test]
fn keys_that_are_declared_expired_stay_gone_on_a_slower_clock_and_only_they() {
    let mut process = Process {
        keyspace: Keyspace { rules: Rules::NEWEST, ..Keyspace::default() },
        ..Process::new()
    };
    let many = 2 * Rules::NEWEST.reap_keys;
    process.run((0..many).map(|key| set(key.to_string(), "brief", Expiry::After(5))));
    process.run([set("lasting", "", Expiry::After(9000))]);
    process.wall += 5;
    assert_eq!(process.run([Op::Count]), [Outcome::Integer(1)]);
    assert_eq!(process.keyspace.count(), many as u64 + 1, "the count has reaped");
    process.wall -= 500;
    assert_eq!(process.run([get("7"), Op::Count]), [Outcome::Value(None), Outcome::Integer(1)]);
    let first = Keyspace::edge_key(&process.table, process.keyspace.dead(), Order::Ascending);
    assert_eq!(first, Ok(Some("lasting".into())));
    (0..2).for_each(|_| drop(process.apply(Command::Reap)));
    assert_eq!(process.keyspace.count(), 1);
    assert_eq!(process.run([set("new", "v", Expiry::After(5)), get("new")])[1], value("v"));
}

#[test]
fn a_request_is_weighed_by_what_it_may_grow_to_and_answer_with() {
    let mut process = Process::new();
    process.run([set("large", vec![0; 1 << 20], Expiry::Never), set("small", "v", Expiry::Never)]);
    let mebibytes =
        |ops: &[Op]| process.keyspace.weigh(&process.table, ops, 0).unwrap().bytes >> 20;
    let grow =
        |key: &'static str| Op::Overwrite { key: key.into(), offset: 2 << 20, value: "x".into() };
    let copy =
        |from: &'static str| Op::Copy { from: from.into(), to: "copy".into(), replace: true };
    assert_eq!(mebibytes(&[set("large", "v", Expiry::Never), get("small"), copy("small")]), 0);
    assert_eq!(mebibytes(&[Op::Delete { key: "large".into() }, copy("large")]), 2);
    assert_eq!(mebibytes(&[grow("new"), copy("new")]), 4);
}

#[test]
fn a_declaration_by_a_clock_far_ahead_is_withdrawn_even_if_nothing_is_left_to_reap() {
    let keyspace = Keyspace { rules: Rules::NEWEST, ..Keyspace::default() };
    let mut process = Process { keyspace, ..Process::new() };
    process.run([set("old", "", Expiry::After(5))]);
    process.wall += 1_000_000;
    process.run([Op::Count, Op::Delete { key: "old".into() }]);
    process.wall -= 1_000_000;
    assert_eq!(process.next_deadline(), Ok(Some(0)));
    process.apply(Command::Reap);
    assert_eq!(process.run([set("new", "v", Expiry::After(5)), get("new")])[1], value("v"));
}
