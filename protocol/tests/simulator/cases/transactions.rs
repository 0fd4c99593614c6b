//! Transactions, stopped at the moments at which a plain two-phase commit goes wrong.

mod turns;

use std::time::Duration;

use bytes::Bytes;
use itertools::{Itertools, iproduct};
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::base::range::Range;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::{Call, Done, ScanStep, Transacted};
use ringkv_protocol::format::{Expiry, Message, Notice, Op, Outcome, Refusal, Request, Work};
use ringkv_protocol::{GroupId, Partition, ProcessId};

use super::support::{Scan, cut};
use crate::workload::{self, Transactions};
use crate::world::Verdict::{Drop, Hold, Pass};
use crate::world::{CallId, HostId, World, keyed, ms, retrieve, secs, store, transact};

const PARTITIONS: [Partition; 2] = [Partition::Hash, Partition::Ordered];

/// Two keys that hold "old", and whose processes different nodes lead. The first one's decides.
struct Pair {
    world: World,
    client: HostId,
    keys: [String; 2],
}

fn put(key: &str, value: &str) -> Op {
    Op::put(key.to_owned().into(), Some((value.to_owned().into(), Expiry::Never)))
}

fn add(key: &str) -> Op {
    Op::Add { key: key.to_owned().into(), amount: 1 }
}

fn outcomes(done: Done) -> Vec<Outcome> {
    done.into_transacted().unwrap().into_outcomes(true).unwrap()
}

fn prepares(message: &Message, key: &str) -> bool {
    let Message::Request(Request { work: work @ Work::Prepare { .. }, .. }) = message else {
        return false;
    };
    work.ops().iter().any(|op| op.writes() && op.keys().contains(&Bytes::from(key.to_owned())))
}

impl Pair {
    fn new(seed: u64, partition: Partition) -> Self {
        let (m, storage_factor) = (Some(3), Some(4));
        let stated =
            StatedSettings { m, partition: Some(partition), storage_factor, ..Default::default() };
        let mut world = World::new(seed, stated);
        world.grow(3);
        let (client, keys) =
            (world.client(), (0..24).map(|it| format!("key{it:02}")).collect_vec());
        keys.iter().for_each(|key| drop(world.value(client, store(key, "old")).unwrap()));
        world.settle();
        let process = |key: &String| world.map().process_of(key.as_bytes());
        let leader = |key| world.leader(GroupId::Process(process(key)));
        let pair = keys
            .iter()
            .tuple_combinations()
            .find(|(a, b)| process(a) < process(b) && leader(a) != leader(b));
        let keys = <[&String; 2]>::from(pair.unwrap()).map(String::clone);
        Self { world, client, keys }
    }

    fn process(&self, place: usize) -> ProcessId {
        self.world.map().process_of(self.keys[place].as_bytes())
    }

    fn leader(&self, place: usize) -> HostId {
        self.world.leader(GroupId::Process(self.process(place))).unwrap()
    }

    fn renewal(&self) -> Vec<Op> {
        self.keys.iter().map(|key| put(key, "new")).collect()
    }

    fn begin(&mut self, call: Call) -> CallId {
        self.world.begin(self.client, call, DEFAULT_TIMEOUT)
    }

    /// The transaction is answered, but the second process stays prepared until the network heals.
    fn commit_by_half(&mut self, ops: Vec<Op>) {
        let second = self.process(1);
        self.world.set_rule(move |_, _, message| match message {
            Message::Notice(to, _) if *to == second => Drop,
            Message::Inquiry(_) => Drop,
            _ => Pass,
        });
        outcomes(self.world.call(self.client, transact(ops)).unwrap());
    }

    /// The first process is prepared, and the second one's part is held.
    fn prepare_by_half(&mut self) -> CallId {
        let second = self.keys[1].clone();
        self.world.set_rule(move |_, _, it| if prepares(it, &second) { Hold } else { Pass });
        let call = self.begin(transact(self.renewal()));
        self.world.run_for(ms(30));
        assert!(self.world.held() > 0);
        call
    }

    fn values(&mut self) -> [String; 2] {
        self.keys
            .clone()
            .map(|key| self.world.value(0, retrieve(&key)).unwrap().unwrap_or_default())
    }

    fn listed(&mut self, caller: HostId, call: CallId) -> [Bytes; 2] {
        let parts = self.world.result(call).unwrap().into_tally().unwrap().parts;
        let mut scan = Scan::new(&mut self.world, caller);
        scan.step(&mut self.world, ScanStep::Open(Box::default(), parts)).unwrap();
        let entries = scan.finish(&mut self.world).unwrap();
        self.keys.each_ref().map(|key| entries.iter().find(|it| it.0 == key).unwrap().1.clone())
    }

    fn watch(&mut self, place: usize) -> Op {
        let key = Bytes::from(self.keys[place].clone());
        let done = self.world.call(self.client, keyed(Op::Version { key: key.clone() })).unwrap();
        let [Outcome::Integer(version)] = done.into_outcomes().unwrap().0[..] else { panic!() };
        Op::Begin { watched: vec![(key, version as u64)], span: 1 }
    }

    /// Stores keys all around the second, which its process must then hand over.
    fn crowd_the_second(&mut self) {
        let number: u32 = self.keys[1][3..].parse().unwrap();
        for key in
            iproduct!([number - 1, number], 0..12).map(|(it, more)| format!("key{it:02}/{more}"))
        {
            self.world.value(self.client, store(&key, "crowd")).unwrap();
        }
    }
}

#[test]
fn once_one_key_is_seen_new_the_other_is_never_seen_old() {
    for partition in PARTITIONS {
        let mut pair = Pair::new(0, partition);
        let [first, second] = pair.keys.clone();
        pair.commit_by_half(pair.renewal());
        assert_eq!(pair.world.value(0, retrieve(&first)), Ok(Some("new".into())));
        // Every other call of a leader's own node is answered at once, if it may be.
        let hosts = [pair.leader(1), pair.leader(1), pair.client];
        let reads = hosts.map(|host| pair.world.begin(host, retrieve(&second), DEFAULT_TIMEOUT));
        pair.world.run_for(ms(1500));
        assert!(reads.iter().all(|&read| pair.world.calls[read].end.is_none()));
        pair.world.heal();
        for read in reads {
            assert_eq!(pair.world.result(read).unwrap().into_value().unwrap().0.unwrap(), "new");
        }
        pair.world.check_rest();
    }
}

#[test]
fn a_cut_or_a_walk_waits_for_a_half_committed_transaction_and_holds_nobody_meanwhile() {
    for partition in PARTITIONS {
        let mut pair = Pair::new(0, partition);
        pair.commit_by_half(pair.renewal());
        let (listing, first) = (pair.begin(cut(&Range::all())), pair.keys[0].clone());
        pair.world.run_for(ms(20));
        for _ in 0..20 {
            let began = pair.world.now;
            pair.world.value(pair.client, store(&first, "new")).unwrap();
            assert!(pair.world.now - began < ms(50), "{partition}: a write waited for the cut");
            pair.world.run_for(ms(70));
        }
        assert!(pair.world.calls[listing].end.is_none());
        pair.world.heal();
        assert_eq!(pair.listed(pair.client, listing), ["new"; 2]);
    }
}

#[test]
fn a_cut_ends_although_only_the_decider_can_end_the_transaction() {
    for (partition, gap) in iproduct!(PARTITIONS, [0, 300, 990]) {
        let mut pair = Pair::new(gap, partition);
        pair.prepare_by_half();
        pair.world.kill(pair.client);
        pair.world.run_for(ms(gap));
        let listing = pair.world.begin(0, cut(&Range::all()), DEFAULT_TIMEOUT);
        assert_eq!(pair.listed(0, listing), ["old"; 2]);
    }
}

#[test]
fn a_handover_leaves_prepared_keys_alone_even_missing_ones() {
    let mut pair = Pair::new(0, Partition::Ordered);
    let number: u32 = pair.keys[1][3..].parse().unwrap();
    let missing = (0..12).map(|it| format!("key{number:02}/{it}/missing")).collect_vec();
    let ops = missing.iter().map(|key| put(key, "new")).chain(pair.renewal()).collect();
    pair.commit_by_half(ops);
    pair.crowd_the_second();
    pair.world.run_for(secs(5));
    pair.world.heal();
    pair.world.settle();
    let owners = missing.iter().map(|key| pair.world.map().process_of(key.as_bytes()));
    assert!(owners.unique().count() > 1, "the keys have not moved");
    for key in missing.iter().chain(&pair.keys) {
        assert_eq!(pair.world.value(0, retrieve(key)), Ok(Some("new".into())), "{key}");
    }
    pair.world.check_rest();
}

#[test]
fn a_watched_key_that_has_only_moved_refuses_nothing() {
    let mut pair = Pair::new(0, Partition::Ordered);
    pair.keys[1] = "key23".into();
    let (watch, owner) = (pair.watch(1), pair.process(1));
    for key in (0..7).map(|it| format!("key22/{it}")) {
        pair.world.value(pair.client, store(&key, "crowd")).unwrap();
    }
    pair.world.settle();
    assert_ne!(pair.process(1), owner);
    outcomes(
        pair.world.call(pair.client, transact(vec![watch, put(&pair.keys[0], "new")])).unwrap(),
    );
    assert_eq!(pair.values(), ["new", "old"]);
}

#[test]
fn of_two_that_each_watch_what_the_other_writes_only_one_commits() {
    for (partition, seed) in iproduct!(PARTITIONS, 0..5) {
        let mut pair = Pair::new(seed, partition);
        let (keys, watches) = (pair.keys.clone(), [pair.watch(1), pair.watch(0)]);
        // Both watches are checked before either write arrives.
        pair.world.set_rule(
            move |_, _, it| if keys.iter().any(|key| prepares(it, key)) { Hold } else { Pass },
        );
        let calls = [0, 1]
            .map(|it| pair.begin(transact(vec![watches[it].clone(), put(&pair.keys[it], "new")])));
        pair.world.run_for(ms(30));
        pair.world.heal();
        pair.world.release_held();
        let expected =
            calls.map(|call| match pair.world.result(call).unwrap().into_transacted().unwrap() {
                Transacted::Outcomes(_) => "new",
                Transacted::Refused(0, Refusal::WatchedKeyChanged) => "old",
                other => panic!("{other:?}"),
            });
        assert_ne!(expected[0], expected[1]);
        assert_eq!(pair.values(), expected);
    }
}

#[test]
fn a_part_that_comes_after_the_abort_never_runs() {
    for partition in PARTITIONS {
        let mut pair = Pair::new(0, partition);
        pair.prepare_by_half();
        pair.world.kill(pair.client);
        assert_eq!(pair.values(), ["old"; 2]);
        pair.world.heal();
        pair.world.release_held();
        pair.world.run_for(ms(20));
        let began = pair.world.now;
        assert_eq!(pair.values(), ["old"; 2]);
        assert!(pair.world.now - began < ms(20), "the late part has taken its locks");
        pair.world.check_rest();
    }
}

#[test]
fn a_value_that_passes_through_another_key_is_not_taken_from_before_a_write() {
    let mut pair = Pair::new(0, Partition::Hash);
    let [first, second] = pair.keys.clone();
    let rename = |from: &str, to: &str| Op::Rename {
        from: from.to_owned().into(),
        to: to.to_owned().into(),
        replace: true,
    };
    let between = format!("{{{first}}}between");
    let is_part =
        |it: &Message| matches!(it, Message::Request(Request { work: Work::Prepare { .. }, .. }));
    pair.world.set_rule(move |_, _, it| if is_part(it) { Hold } else { Pass });
    let call = pair.begin(transact(vec![rename(&first, &between), rename(&between, &second)]));
    pair.world.wait("it has looked at its keys", |world| world.held() > 0);
    // This waits until the locks lapse.
    assert_eq!(pair.world.value(0, store(&first, "new")), Ok(Some("old".into())));
    pair.world.heal();
    pair.world.release_held();
    outcomes(pair.world.result(call).unwrap());
    assert_eq!(pair.values(), ["", "new"]);
}

#[test]
fn a_controller_that_cannot_reach_one_process_does_not_keep_the_others_locked() {
    let mut pair = Pair::new(0, Partition::Hash);
    let [first, second] = pair.keys.clone();
    pair.world.set_rule(move |_, _, it| if prepares(it, &second) { Drop } else { Pass });
    pair.world.begin(pair.client, transact(pair.renewal()), secs(600));
    pair.world.run_for(ms(30));
    assert_eq!(pair.world.value(0, retrieve(&first)), Ok(Some("old".into())));
}

#[test]
fn a_voter_is_never_told_of_an_abort_that_its_decider_has_not_logged() {
    let mut pair = Pair::new(0, Partition::Hash);
    pair.prepare_by_half();
    pair.world.kill(pair.client);
    pair.world.trace.messages = Some(Vec::new());
    assert_eq!(pair.values(), ["old"; 2]);
    let mut sent = pair.world.trace.messages.iter().flatten();
    assert!(!sent.any(|it| matches!(it.2, Message::Notice(_, Notice::Abort(_)))));
}

#[test]
fn the_reaper_leaves_a_key_that_a_transaction_found_in_time() {
    let mut pair = Pair::new(0, Partition::Hash);
    let key = Bytes::from(pair.keys[1].clone());
    let brief = Op::Store { key: key.clone(), value: "brief".into(), ttl_millis: Some(200) };
    pair.world.call(pair.client, keyed(brief)).unwrap();
    let persist = Op::RetrieveAndExpire { key, expiry: Expiry::Never };
    pair.commit_by_half(vec![put(&pair.keys[0], "new"), persist]);
    pair.world.run_for(secs(3));
    pair.world.heal();
    assert_eq!(pair.values(), ["new", "brief"]);
}

#[test]
fn a_flush_waits_for_a_prepared_key_and_then_removes_it() {
    let mut pair = Pair::new(0, Partition::Hash);
    pair.commit_by_half(pair.renewal());
    let flush =
        pair.begin(Call::Keyed { ops: vec![Op::Flush], owner: Some(pair.process(1)), via: None });
    pair.world.run_for(secs(1));
    pair.world.heal();
    pair.world.result(flush).unwrap();
    assert_eq!(pair.values(), ["new", ""]);
}

#[test]
fn recover_ends_what_is_prepared_as_the_ring_would_have() {
    for (partition, state) in
        iproduct!(PARTITIONS, ["one prepared", "both prepared", "one committed"])
    {
        let mut pair = Pair::new(0, partition);
        match state {
            "one prepared" => drop(pair.prepare_by_half()),
            "one committed" => pair.commit_by_half(pair.renewal()),
            _ => outcomes(pair.world.call(pair.client, transact(pair.renewal())).unwrap()).clear(),
        }
        pair.world.run_for(if state == "both prepared" { Duration::ZERO } else { ms(200) });
        (0..pair.world.hosts.len()).for_each(|host| pair.world.cut_power(host));
        pair.world = pair.world.recover(&[0, 1, 2]).unwrap().0;
        assert_eq!(
            pair.values(),
            [if state == "one prepared" { "old" } else { "new" }; 2],
            "{state}"
        );
        pair.world.check_rest();
    }
}

#[test]
fn the_keys_of_a_dead_or_frozen_controller_are_free_within_two_seconds() {
    for (partition, micros, freezes) in iproduct!(PARTITIONS, (0..6000).step_by(500), [false, true])
    {
        let mut pair = Pair::new(micros, partition);
        match micros {
            0 => drop(pair.prepare_by_half()),
            _ => drop(pair.begin(transact(pair.renewal()))),
        }
        pair.world.run_for(Duration::from_micros(micros));
        if freezes {
            pair.world.pause(pair.client)
        } else {
            pair.world.kill(pair.client)
        }
        let died = pair.world.now;
        pair.world.run_for(ms(1));
        let found = pair.keys.clone().map(|key| pair.world.value(0, store(&key, "mine")).unwrap());
        assert_eq!(found[0], found[1]);
        assert!(
            pair.world.now - died < secs(2),
            "they were blocked for {:?}",
            pair.world.now - died
        );
    }
}

#[test]
fn it_runs_exactly_once_whenever_a_leader_dies() {
    for (partition, place, micros) in iproduct!(PARTITIONS, [0, 1], (0..8000).step_by(700)) {
        let mut pair = Pair::new(micros, partition);
        let zeros = pair.keys.iter().map(|key| put(key, "0")).collect();
        pair.world.call(pair.client, transact(zeros)).unwrap();
        let (call, victim) = (
            pair.begin(transact(pair.keys.iter().map(|key| add(key)).collect())),
            pair.leader(place),
        );
        pair.world.run_for(Duration::from_micros(micros));
        pair.world.kill(victim);
        assert_eq!(
            outcomes(pair.world.result(call).unwrap()),
            [Outcome::Integer(1), Outcome::Integer(1)]
        );
        pair.world.restart(victim);
        pair.world.settle();
        assert_eq!(pair.values(), ["1"; 2]);
    }
}

#[test]
fn a_watch_notices_a_key_that_a_transaction_made_and_removed() {
    for (partition, is_alone) in iproduct!(PARTITIONS, [false, true]) {
        let mut pair = Pair::new(0, partition);
        let [first, second] = pair.keys.clone();
        let remove = || Op::put(second.clone().into(), None);
        outcomes(pair.world.call(0, transact(vec![remove()])).unwrap());
        let watch = pair.watch(1);
        let mut ops = vec![put(&second, "brief"), remove(), remove()];
        ops.extend((!is_alone).then(|| put(&first, "old")));
        outcomes(pair.world.call(0, transact(ops)).unwrap());
        let done = pair.world.call(pair.client, transact(vec![watch, put(&first, "new")])).unwrap();
        assert!(matches!(
            done,
            Done::Transacted(Transacted::Refused(0, Refusal::WatchedKeyChanged))
        ));
        assert_eq!(pair.values(), ["old", ""]);
        pair.world.check_rest();
    }
}

#[test]
fn none_fails_while_nodes_join_and_leave() {
    for (partition, seed) in iproduct!(PARTITIONS, 0..3) {
        let Pair { mut world, client, .. } = Pair::new(seed, partition);
        let mut load = Transactions::new(5, ms(3));
        load.callers = vec![client];
        world.join();
        workload::run(&mut world, &mut [&mut load], secs(2));
        world.leave(client, 0).unwrap();
        workload::run(&mut world, &mut [&mut load], secs(2));
        world.settle_while(|world| workload::Workload::act(&mut load, world, false));
        workload::finish(&mut world, &mut [&mut load]);
        assert_eq!(load.errors, []);
        world.check_rest();
    }
}
