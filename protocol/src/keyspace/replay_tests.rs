//! What a log does is format too: the same entries must always give the same answers and rows.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use crc::{CRC_64_XZ, Crc};

use super::Output;
use crate::base::interval::Interval;
use crate::base::limits::{MAX_VALUE_BYTES, MIB};
use crate::base::range::Order;
use crate::format::codec::{decode, encode};
use crate::format::*;
use crate::storage::service::{Service, Stamp};
use crate::storage::table::Table;

/// What the first release gives for [`replay`].
const RELEASED: u64 = 0xad22_9621_4822_b9d1;

static CRC: Crc<u64> = Crc::<u64>::new(&CRC_64_XZ);

struct Replay {
    keyspace: Keyspace,
    table: Table,
    wall: u64,
    digest: u64,
    random: u64,
}

impl Replay {
    fn new(keyspace: Keyspace) -> Self {
        let table = Table::new(Box::new(BTreeMap::new()));
        Self { keyspace, table, wall: 1000, digest: 0, random: 1 }
    }

    /// A generator of its own, which no new release of a library can change.
    fn below(&mut self, bound: u64) -> u64 {
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.random >> 33) % bound
    }

    fn note(&mut self, bytes: &[u8]) {
        let ends = [&bytes[..bytes.len().min(4096)], &bytes[bytes.len().saturating_sub(32)..]];
        self.digest = CRC.checksum(&encode(&(self.digest, bytes.len(), ends)));
    }

    fn apply(&mut self, command: Command) {
        let stamp = Stamp { index: 1, wall: self.wall };
        match self.keyspace.apply(&mut self.table, stamp, command).unwrap() {
            Output::Outcomes(outcomes) => outcomes.iter().for_each(|it| self.note(&encode(it))),
            other => self.note(format!("{other:?}").as_bytes()),
        }
        if self.keyspace.count() < 20 {
            assert_eq!(
                self.keyspace.expiring(),
                self.keyspace.count_expiring(&self.table).unwrap()
            );
        }
        let Keyspace { count, version, flushed_at, sweep_from, tenure, .. } = &self.keyspace;
        self.note(&encode(&(count, version, flushed_at, sweep_from, tenure)));
    }

    fn run(&mut self, ops: impl IntoIterator<Item = Op>) {
        self.apply(Command::Ops(ops.into_iter().collect()));
    }

    fn fill(&mut self, keys: u32, bytes: usize, ttl_millis: Option<u64>) {
        let value = Bytes::from(vec![b'v'; bytes]);
        self.run((0..keys).map(|it| Op::Store {
            key: format!("k{it}").into(),
            value: value.clone(),
            ttl_millis,
        }));
    }

    fn random_op(&mut self) -> Op {
        let [key, other] = [(); 2].map(|()| Bytes::from(format!("k{}", self.below(12))));
        let value = Bytes::from(["7", "-12", "0.1", "1e3", "text", ""][self.below(6) as usize]);
        let (number, flag) = (self.below(40) as i64 - 10, self.below(2) == 0);
        let expiries = [
            Expiry::Never,
            Expiry::Keep,
            Expiry::After(number),
            Expiry::At(self.wall as i64 + number),
        ];
        let expiry = expiries[self.below(4) as usize];
        let conditions = [
            Condition::Always,
            Condition::Absent,
            Condition::Present,
            Condition::Equal(value.clone()),
        ];
        let only_if = conditions[self.below(4) as usize].clone();
        let [has_none, has_one, later, sooner] = [(); 4].map(|()| self.below(4) == 0);
        match self.below(28) {
            0 => Op::Retrieve { key },
            1 => Op::Store { key, value, ttl_millis: flag.then_some(number.unsigned_abs()) },
            2 => Op::Delete { key },
            3 => Op::CompareAndSwap {
                key,
                expected: flag.then_some(value),
                new: later.then_some(other),
            },
            4 => Op::Set { key, value, only_if, expiry, give_old: flag },
            5 => Op::SetAllIfAbsent { pairs: vec![(key, value.clone()), (other, value)] },
            6 => Op::Remove { key, only_if },
            7 => Op::Exists { key },
            8 => Op::Length { key },
            9 => Op::Append { key, value },
            10 => Op::Overwrite { key, offset: number.unsigned_abs(), value },
            11 => Op::Slice { key, first: number / 4, last: self.below(9) as i64 - 4 },
            12 => Op::Add { key, amount: number },
            13 => Op::AddFloat { key, amount: value },
            14 => {
                Op::Expire { key, expiry, rule: DeadlineRule { has_none, has_one, later, sooner } }
            }
            15 => Op::RetrieveAndExpire { key, expiry },
            16 => Op::Deadline { key, from_now: flag },
            17 => Op::Rename { from: key, to: other, replace: flag },
            18 => Op::Copy { from: key, to: other, replace: flag },
            19 => Op::Version { key },
            20 => Op::Begin { watched: later.then_some((key, 0)).into_iter().collect(), span: 2 },
            21 => Op::Allow { bytes: self.below(4) as u32, at_least_one: flag },
            22 => Op::List { prefix: "k1".into(), from: key, most: 2 },
            23 => Op::Pick { seed: self.below(1000) },
            24 if later && sooner => Op::Flush,
            25 => Op::Sweep,
            26 if later => Op::Clear { from: key },
            _ => Op::Count,
        }
    }

    fn finish(mut self) -> u64 {
        let rows = self.table.scan((Bound::Unbounded, Bound::Unbounded), Order::Ascending);
        for (key, value) in rows.unwrap().map(Result::unwrap).collect::<Vec<_>>() {
            self.note(&key);
            self.note(&value);
        }
        self.digest
    }
}

/// Every operation at random, and then each rule up to its edge.
fn replay(keyspace: Keyspace) -> u64 {
    let mut log = Replay::new(keyspace);
    for _ in 0..3000 {
        let ops = [(); 5].map(|()| log.random_op());
        log.run(ops);
        log.wall += 1;
    }
    let list = || Op::List { prefix: Bytes::new(), from: Bytes::new(), most: u32::MAX };
    log.fill(1500, 1, Some(5));
    log.run([list()]);
    log.wall += 5;
    log.apply(Command::Reap);
    log.fill(1500, 2000, None);
    log.run([list(), Op::Flush]);

    let chain = |length| Bytes::from(vec![b'z'; length]);
    log.run((1..50).map(|it| Op::Store { key: chain(it), value: Bytes::new(), ttl_millis: None }));
    log.run((0..20_000).map(|seed| Op::Pick { seed }));

    let grow = |key: u8| Op::Overwrite {
        key: vec![key].into(),
        offset: 8 * MIB as u64 - 1,
        value: "x".into(),
    };
    log.run([Op::Begin { watched: Vec::new(), span: 9 }].into_iter().chain((0..9).map(grow)));
    log.run((0..5).map(|key| Op::Retrieve { key: vec![key].into() }));
    log.run((0..9).map(|key| Op::Remove { key: vec![key].into(), only_if: Condition::Always }));

    log.fill(1500, 300, None);
    log.keyspace.tenure =
        Some(Box::new(Tenure { interval: Some(Interval::default()), ..Tenure::default() }));
    for (order, side, accepted) in [(1, Side::Low, false), (2, Side::High, true)] {
        log.apply(Command::Seal(
            0,
            Handover { order, to: 1, side, keys: None, storage_factor: 9000 },
        ));
        let (parcel, mut taker) =
            (Parcel::sealed_in(&log.table).unwrap().unwrap(), Replay::new(Keyspace::default()));
        taker.keyspace.tenure = Some(Box::default());
        taker.apply(Command::Decide(parcel.into()));
        log.note(&taker.finish().to_le_bytes());
        log.apply(Command::Settle { id: (order, 1), accepted });
    }
    log.finish()
}

fn under(rules: Rules) -> Keyspace {
    Keyspace { rules, ..Keyspace::default() }
}

#[test]
fn a_log_replays_as_it_did_in_the_first_release() {
    assert_eq!(replay(under(Rules::FIRST)), RELEASED);
}

#[test]
fn a_log_replays_under_the_second_rules_as_it_always_has() {
    assert_eq!(replay(under(Rules::of(Version::SECOND).unwrap())), 0x7a15_43e8_ba08_55cb);
}

#[test]
fn a_change_to_any_rule_changes_the_replay() {
    let rules: [fn(&mut Rules) -> &mut usize; 8] = [
        |it| &mut it.value_bytes,
        |it| &mut it.reply_bytes,
        |it| &mut it.transaction_bytes,
        |it| &mut it.listing_keys,
        |it| &mut it.listing_bytes,
        |it| &mut it.pick_depth,
        |it| &mut it.reap_keys,
        |it| &mut it.parcel_bytes,
    ];
    for rule in rules {
        let mut changed = Rules::FIRST;
        *rule(&mut changed) /= 2;
        assert_ne!(replay(under(changed)), RELEASED, "{changed:?}");
    }
}

#[test]
fn an_operation_may_make_a_value_as_long_as_a_request_may_carry() {
    assert_eq!(Rules::NEWEST.value_bytes, MAX_VALUE_BYTES);
}

#[test]
fn rules_switch_at_their_entry_and_outlast_a_flush_and_a_checkpoint() {
    let mut log = Replay::new(under(Rules { value_bytes: 1, ..Rules::FIRST }));
    let append = || [Op::Append { key: "k".into(), value: "ab".into() }];
    log.run(append());
    assert_eq!(log.keyspace.count(), 0);
    log.apply(Command::SwitchRules(Version::NEWEST));
    log.run(append());
    assert_eq!(log.keyspace.count(), 1);

    log.run([Op::Flush]);
    log.apply(Command::SwitchRules(Version::FIRST));
    assert_eq!(decode::<Keyspace>(&encode(&log.keyspace)).unwrap().rules, Rules::NEWEST);

    let (stamp, later) = (Stamp { index: 1, wall: 0 }, Version(Version::NEWEST.0 + 1));
    let fault = log.keyspace.apply(&mut log.table, stamp, Command::SwitchRules(later)).unwrap_err();
    assert!(fault.0.contains("upgrade ringkv"), "{fault}");
}

#[test]
fn keys_with_deadlines_are_counted_from_the_switch_on_and_flushed_ones_are_not() {
    let mut log = Replay::new(under(Rules::FIRST));
    log.fill(3000, 1, Some(500));
    log.run([Op::Flush]);
    log.fill(7, 1, Some(300));
    log.fill(2, 1, None);
    assert!(log.keyspace.is_sweeping());
    let restart = |log: &mut Replay| log.keyspace = decode(&encode(&log.keyspace)).unwrap();
    restart(&mut log);
    assert_eq!(log.keyspace.expiring().keys, 0, "the first release could not read the count");
    log.apply(Command::SwitchRules(Version::SECOND));
    restart(&mut log);
    let mut report = |wall| {
        let ask = Command::Ops(vec![Op::CountExpiring, Op::MeanTimeLeft]);
        log.keyspace.apply(&mut log.table, Stamp { index: 1, wall }, ask).unwrap()
    };
    assert_eq!(report(1100), Output::Outcomes([5, 200].map(Outcome::Integer).into()));
    assert_eq!(report(1300), Output::Outcomes([0, 0].map(Outcome::Integer).into()));
}
