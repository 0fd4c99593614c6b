//! Ordered rings: splits, merges and walks, and the failures that the P-Ring paper describes.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use itertools::{Itertools, iproduct};
use ringkv_protocol::base::limits::{
    CENSUS_EVERY, DEFAULT_TIMEOUT, HEARTBEAT_EVERY, MAX_WALK_PROCESSES,
};
use ringkv_protocol::base::range::Range;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::{Call, ScanStep};
use ringkv_protocol::format::{Message, Op, Outcome, Question, Refusal, Request, Rules, Work};
use ringkv_protocol::{Error, GroupId, Partition, ProcessId};

use super::support::{Scan, cut, open_views};
use crate::workload::{self, Questions, Registers};
use crate::world::Verdict::{Drop, Hold, Pass};
use crate::world::{CallId, HostId, Weather, World, keyed, ms, retrieve, secs, store};

/// A ring, a client of it, and the keys that it must hold.
struct Ring {
    world: World,
    client: HostId,
    keys: BTreeSet<u32>,
    value: Bytes,
}

fn key(number: u32) -> String {
    format!("key:{number:05}")
}

fn between(from: u32, to: u32) -> Range {
    Range::all().from(key(from)).to(key(to))
}

impl Ring {
    fn new(m: u32, nodes: usize, replicas: u32, storage_factor: u64) -> Self {
        let stated = StatedSettings {
            m: Some(m),
            replicas: Some(replicas),
            partition: Some(Partition::Ordered),
            storage_factor: Some(storage_factor),
            placement: None,
        };
        let mut world = World::new(0, stated);
        world.grow(nodes);
        let client = world.client();
        Self { world, client, keys: BTreeSet::new(), value: "value".into() }
    }

    /// Some at a time, and none may fail.
    fn write(&mut self, numbers: impl IntoIterator<Item = u32>, stores: bool) {
        for some in &numbers.into_iter().chunks(20) {
            let begin = |number| {
                let (key, value) = (key(number).into(), self.value.clone());
                let op = match stores {
                    true => Op::Store { key, value, ttl_millis: None },
                    false => Op::Delete { key },
                };
                _ = if stores { self.keys.insert(number) } else { self.keys.remove(&number) };
                self.world.begin(self.client, keyed(op), DEFAULT_TIMEOUT)
            };
            for call in some.map(begin).collect_vec() {
                self.world.result(call).unwrap();
            }
        }
    }

    fn filled(mut self, numbers: impl IntoIterator<Item = u32>) -> Self {
        self.write(numbers, true);
        self.world.settle();
        self
    }

    fn live(&self) -> Vec<ProcessId> {
        self.world.map().intervals.as_ref().unwrap().live().map(|(process, _)| process).collect()
    }

    fn owner(&self, number: u32) -> ProcessId {
        self.world.map().process_of(key(number).as_bytes())
    }

    fn leader(&self, process: ProcessId) -> HostId {
        self.world.leader(GroupId::Process(process)).unwrap()
    }

    fn list(&mut self, range: &Range) -> Result<Vec<u32>, Error> {
        let call = self.world.begin(self.client, cut(range), DEFAULT_TIMEOUT);
        self.listed(call, range)
    }

    /// Leaves the keys of workloads out.
    fn listed(&mut self, call: CallId, range: &Range) -> Result<Vec<u32>, Error> {
        let parts = self.world.result(call)?.into_tally()?.parts;
        let mut scan = Scan::new(&mut self.world, self.client);
        scan.step(&mut self.world, ScanStep::Open(Box::new(range.clone()), parts))?;
        let entries = scan.finish(&mut self.world)?.into_iter();
        let number =
            |(key, _): (Bytes, _)| str::from_utf8(key.strip_prefix(b"key:")?).ok()?.parse().ok();
        Ok(entries.filter_map(number).collect())
    }

    /// Definition 7: what was stored and not deleted is there.
    #[track_caller]
    fn assert_whole(&mut self) {
        assert_eq!(self.list(&Range::all()).unwrap(), self.keys.iter().copied().collect_vec());
    }

    #[track_caller]
    fn assert_within_bounds(&mut self) {
        self.world.settle();
        let status = self.world.call(self.client, Call::Status).unwrap().into_status().unwrap();
        let (sf, least) =
            (status.storage_factor.unwrap(), self.world.map().settings.storage_factor);
        let (total, processes) = (self.keys.len() as u64, status.processes.len() as u64);
        assert!(status.settled && sf >= least && sf * processes >= total);
        assert!(sf == least || sf * processes <= 4 * total, "sf is {sf} for {total} keys");
        for process in status.processes {
            let keys = process.keys.unwrap();
            match process.live {
                true if total < sf => assert_eq!(keys, total),
                true => assert!((sf..=2 * sf).contains(&keys), "{process:?} with sf {sf}"),
                false => assert_eq!(keys, 0),
            }
        }
        self.assert_whole();
    }

    /// The processes that get a request while the range is listed.
    fn touched_by(&mut self, range: &Range) -> Vec<ProcessId> {
        self.world.trace.messages = Some(Vec::new());
        self.list(range).unwrap();
        let asked = |(_, _, message)| match message {
            Message::Request(Request { at: GroupId::Process(process), .. }) => Some(process),
            Message::Ask(ask) => Some(ask.to),
            _ => None,
        };
        self.world.trace.messages.take().unwrap().into_iter().filter_map(asked).unique().collect()
    }
}

#[test]
fn any_skew_and_mass_deletes_settle_within_the_bounds_without_an_error() {
    let mut rng = fastrand::Rng::with_seed(1);
    let zipfian = (0..4000).map(|_| 50_000f64.powf(rng.f64()) as u32).collect_vec();
    for numbers in [(0..1500).collect(), (0..1500).rev().collect(), zipfian] {
        let mut ring = Ring::new(4, 3, 3, 3);
        for some in numbers.chunks(500) {
            ring.write(some.iter().copied(), true);
            ring.assert_within_bounds();
        }
        assert!(ring.live().len() > 1);
        for kept_of in [2, 9, 300, u32::MAX] {
            let doomed = ring.keys.iter().copied().filter(|number| number % kept_of != 1);
            ring.write(doomed.collect_vec(), false);
            ring.assert_within_bounds();
        }
        assert_eq!(ring.live().len(), 1);
        ring.world.check_rest();
    }
}

#[test]
fn a_ring_of_one_process_raises_its_storage_factor_instead() {
    let mut ring = Ring::new(0, 1, 1, 2).filled(0..50);
    ring.assert_within_bounds();
}

#[test]
fn live_processes_spread_over_the_nodes_by_capacity() {
    let mut ring = Ring::new(6, 4, 2, 10);
    ring.world.call(0, Call::Admin(ring.world.resize(0, 3.0))).unwrap();
    ring.world.settle();
    let ring = ring.filled(0..300);
    let led = ring.live().into_iter().map(|process| ring.leader(process)).counts();
    for (host, capacity) in [3.0, 1.0, 1.0, 1.0].into_iter().enumerate() {
        let share = capacity / 6.0 * ring.live().len() as f64;
        assert!((led[&host] as f64 - share).abs() <= 1.5, "{led:?}");
    }
}

#[test]
fn every_range_lists_what_a_sorted_map_would_by_a_walk_or_by_the_tree() {
    for (m, sf, bytes) in [(4, 8, 10), (3, 8, 30_000), (7, 1, 10)] {
        let mut ring = Ring::new(m, 2, 2, sf);
        ring.value = vec![7; bytes].into();
        let mut ring = ring.filled((0..120).map(|number| 2 * number));
        assert_eq!(ring.live().len() > MAX_WALK_PROCESSES, m == 7);
        for _ in 0..100 {
            let rng = &mut ring.world.rng;
            let (from, to, limit) = (rng.u32(..130), rng.u32(100..260), rng.usize(..130));
            let (mut range, mut expected) = (between(from, to), Vec::new());
            expected.extend(ring.keys.iter().copied().filter(|it| (from..to).contains(it)));
            if rng.bool() {
                range = range.reverse();
                expected.reverse();
            }
            if rng.bool() {
                range = range.limit(limit as u64);
                expected.truncate(limit);
            }
            assert_eq!(ring.list(&range).unwrap(), expected, "{range:?}");
        }
        ring.assert_whole();
        ring.world.run_for(ms(10));
        assert_eq!(open_views(&ring.world), 0);
    }
}

#[test]
fn a_range_needs_only_the_processes_that_it_touches() {
    let mut ring = Ring::new(3, 8, 1, 10).filled(0..80);
    let live = ring.live();
    ring.world.run_for(HEARTBEAT_EVERY * 2);
    assert_eq!(ring.touched_by(&between(1, 5)), live[..1]);
    assert_eq!(ring.touched_by(&Range::all().limit(21)), live[..2]);
    assert_eq!(ring.touched_by(&Range::all().reverse().limit(3)), live[live.len() - 1..]);
    assert_eq!(ring.touched_by(&Range::all()), live);

    let is_spare =
        |&number: &u32| ring.leader(ring.owner(number)) != ring.world.leader(GroupId::Map).unwrap();
    let lost = (40..80).find(is_spare).unwrap();
    let process = ring.owner(lost);
    ring.world.kill(ring.leader(process));
    assert_eq!(ring.list(&between(0, 20)), Ok((0..20).collect()));

    let blocked = ring.world.begin(ring.client, cut(&Range::all()), DEFAULT_TIMEOUT);
    ring.world.run_for(ms(300));
    let began = ring.world.now;
    (0..20).for_each(|number| ring.write([number], true));
    assert!(ring.world.now < began + ms(200), "writers were held for a range that cannot end");
    let error = ring.world.result(blocked).unwrap_err();
    assert!(
        matches!(error, Error::Unavailable { process: Some(it), .. } if it == process),
        "{error}"
    );
}

#[test]
fn a_request_enters_anywhere_and_a_stale_router_is_put_right() {
    let mut ring = Ring::new(3, 3, 3, 5);
    let client = ring.client;
    ring.world.set_rule(
        move |_, to, it| if to == client && matches!(it, Message::News(_)) { Drop } else { Pass },
    );
    let mut ring = ring.filled(0..40);
    for (number, via) in iproduct!([0, 17, 39], 0..8) {
        let ops = vec![Op::Retrieve { key: key(number).into() }];
        let done = ring.world.call(client, Call::Keyed { ops, owner: None, via: Some(via) });
        let (value, path) = done.unwrap().into_value().unwrap();
        assert_eq!(
            (value.is_some(), path[0], path[path.len() - 1]),
            (true, via, ring.owner(number))
        );

        let range = between(number, 99).reverse();
        let question = Question::Range(Box::new(range.clone()));
        let call =
            ring.world.begin(client, Call::Cut { question, via: Some(via) }, DEFAULT_TIMEOUT);
        assert_eq!(ring.listed(call, &range).unwrap(), (number..40).rev().collect_vec());
    }
    let ops = [0, 39, 1].map(|number| Op::Exists { key: key(number).into() }).into();
    let done = ring.world.call(client, Call::Keyed { ops, owner: None, via: None }).unwrap();
    let (found, elsewhere) = (Outcome::Integer(1), Outcome::Refused(Refusal::Elsewhere));
    assert_eq!(done.into_outcomes().unwrap().0, [found.clone(), elsewhere, found]);
}

#[test]
fn only_the_keys_in_transit_wait_and_questions_count_them_once() {
    for is_accepted in [false, true] {
        let mut ring = Ring::new(2, 4, 1, 5).filled(0..10);
        ring.world.set_rule(move |_, _, message| match message {
            Message::OfferWith(..) if !is_accepted => Drop,
            Message::Verdict(_) => Drop,
            _ => Pass,
        });
        ring.write([10], true);
        ring.world.wait("it is sealed", |world| world.trace.counted("parcels sealed") == 1);
        ring.world.run_for(ms(100));
        assert_eq!(ring.world.trace.counted("splits"), u64::from(is_accepted));

        ring.write([0], true);
        let waiting = ring.world.begin(ring.client, store(&key(10), "new"), DEFAULT_TIMEOUT);
        for (question, relaxed) in iproduct!([Question::NumKeys, Question::LastKey], [false, true])
        {
            let call = match relaxed {
                true => Call::Question { question, via: None },
                false => Call::Cut { question, via: None },
            };
            let tally = ring.world.call(ring.client, call).unwrap().into_tally().unwrap();
            assert!(tally.count == 11 || tally.key == Some(key(10).into()), "{tally:?}");
        }
        ring.assert_whole();
        assert_eq!(ring.list(&Range::all().reverse().limit(7)), Ok((4..11).rev().collect()));
        assert!(ring.world.calls[waiting].end.is_none());
        ring.world.heal();
        ring.world.result(waiting).unwrap();
        ring.assert_within_bounds();
    }
}

#[test]
fn a_taker_that_has_filled_up_refuses_and_the_giver_takes_its_keys_back() {
    let mut ring = Ring::new(2, 4, 1, 5).filled((0..11).map(|number| 10 * number));
    ring.world.set_rule(|_, _, it| if matches!(it, Message::OfferWith(..)) { Hold } else { Pass });
    ring.write([0, 10], false);
    ring.world.wait("a merge is offered", |world| world.held() > 0);
    ring.write(1..5, true);
    ring.world.heal();
    ring.world.release_held();
    ring.assert_within_bounds();
    assert_eq!(ring.world.trace.counted("parcels refused"), 1);
}

#[test]
fn a_deadline_and_a_watch_outlast_a_handover() {
    let mut ring = Ring::new(2, 3, 3, 2).filled(0..3);
    let version = |ring: &mut Ring, key: &'static str| {
        let done = ring.world.call(ring.client, keyed(Op::Version { key: key.into() }));
        done.unwrap().into_outcomes().unwrap().0
    };
    let before = version(&mut ring, "missing");
    ring.world.value(ring.client, store("missing", "for a moment")).unwrap();
    ring.world.value(ring.client, keyed(Op::Delete { key: "missing".into() })).unwrap();
    let brief = Op::Store { key: "short".into(), value: "v".into(), ttl_millis: Some(3000) };
    ring.world.call(ring.client, keyed(brief)).unwrap();
    let mut ring = ring.filled(3..6);
    assert_ne!(ring.world.map().process_of(b"short"), 0);
    assert_ne!(version(&mut ring, "missing"), before);
    assert_eq!(ring.world.value(ring.client, retrieve("short")), Ok(Some("v".into())));
    ring.world.run_for(secs(4));
    ring.assert_within_bounds();
}

/// Each kind begins with one more write, and takes two parcels or more.
fn ring_about_to(change: &str) -> (Ring, u32, bool) {
    let mut ring = Ring::new(3, 4, 3, 4);
    ring.value = vec![1; Rules::FIRST.parcel_bytes / 3].into();
    let ring = ring.filled((0..8).map(|number| 10 * number));
    match change {
        "split" => (ring, 80, true),
        "merge" => (ring.filled([80]).without([0]), 10, false),
        _ => (ring.filled([80]).filled([81, 82, 83, 84]).without([0]), 10, false),
    }
}

impl Ring {
    fn without(mut self, numbers: impl IntoIterator<Item = u32>) -> Self {
        self.write(numbers, false);
        self.world.settle();
        self
    }
}

#[test]
fn either_side_or_the_map_loses_its_leader_at_each_step_of_a_handover() {
    for change in ["split", "merge", "redistribute"] {
        'steps: for steps in 0.. {
            for victim in 0..3 {
                let (mut ring, number, stores) = ring_about_to(change);
                // With counts that are out of date, the map's leader might order another kind.
                ring.world.run_for(2 * CENSUS_EVERY);
                ring.write([number], stores);
                let order = |world: &World| {
                    (0..8).find_map(|it| Some((it, *world.map().handover_from(it)?)))
                };
                ring.world.wait("it is ordered", |world| order(world).is_some());
                let (from, order) = order(&ring.world).unwrap();
                assert_eq!(order.keys.is_none(), change == "merge");
                // A step is a log entry that one of the two applies, or a message between them.
                let sent = Rc::new(RefCell::new(0));
                let counter = sent.clone();
                ring.world.set_rule(move |_, _, it| {
                    let counts = matches!(
                        it,
                        Message::OfferWith(..) | Message::Verdict(_) | Message::HandedOver(_)
                    );
                    *counter.borrow_mut() += u64::from(counts);
                    Pass
                });
                let taken = |world: &World| {
                    *sent.borrow() + world.ownership.0[&from].0 + world.ownership.0[&order.to].0
                };
                let goal = taken(&ring.world) + steps;
                if !ring.world.run_until(secs(1), |world| taken(world) >= goal) {
                    assert!(steps > 4, "a {change} has only {steps} steps");
                    break 'steps;
                }
                let group =
                    [GroupId::Process(from), GroupId::Process(order.to), GroupId::Map][victim];
                let host = ring.world.leader(group).unwrap();
                ring.world.cut_power(host);

                let (mut registers, mut questions) =
                    (Registers::new(3, ms(60)), Questions::new(2, ms(60)));
                questions.others = 0..=u64::MAX;
                workload::run(
                    &mut ring.world,
                    &mut [&mut registers, &mut questions],
                    ms(steps % 2 * 2000),
                );
                ring.world.restart(host);
                ring.world.settle();
                workload::finish(&mut ring.world, &mut [&mut registers, &mut questions]);
                ring.assert_whole();
            }
        }
    }
}

/// Section 4.2.1. The scanner's map still has the ring as it was before the split.
#[test]
fn a_scan_does_not_pass_a_newly_split_process_whose_predecessor_dies() {
    let mut ring = Ring::new(3, 5, 3, 5).filled((0..22).map(|number| 10 * number));
    let (client, before) = (ring.client, ring.live());
    ring.world.set_rule(
        move |_, to, it| if to == client && matches!(it, Message::News(_)) { Drop } else { Pass },
    );
    let mut ring = ring.filled(1..7);
    assert!(!before.contains(&ring.live()[1]) && ring.live()[2] == before[1]);
    ring.world.cut_power(ring.leader(before[0]));
    ring.assert_whole();
    let descending = ring.keys.iter().rev().copied().collect();
    assert_eq!(ring.list(&Range::all().reverse()), Ok(descending));
}

/// Section 4.2.2. Keys move back from the next process to the one that the scan has just read.
#[test]
fn a_scan_misses_nothing_that_is_redistributed_behind_it() {
    for is_relaxed in [true, false] {
        let mut ring = Ring::new(2, 4, 1, 5).filled(0..11).filled(11..16).without([0]);
        let [first, second] = ring.live().try_into().unwrap();
        ring.world.set_rule(move |_, _, message| match message {
            Message::Request(Request { work: Work::Visit { owner, .. }, .. })
                if *owner == second =>
            {
                Hold
            }
            _ => Pass,
        });
        let (question, via) = (Question::Range(Box::default()), None);
        let call =
            if is_relaxed { Call::Question { question, via } } else { Call::Cut { question, via } };
        let scan = ring.world.begin(ring.client, call, DEFAULT_TIMEOUT);
        ring.world.wait("the first is read", |world| world.held() > 0);
        ring.write([1], false);
        ring.world.settle();
        assert_eq!(ring.owner(7), first);
        ring.world.heal();
        ring.world.release_held();
        let listed = ring.listed(scan, &Range::all()).unwrap();
        assert_eq!(listed, (if is_relaxed { 1 } else { 2 }..16).collect_vec());
    }
}

/// Sections 5.1 and 5.2. The crash comes the moment that the leave or the merge is over.
#[test]
fn one_crash_after_a_leave_or_a_merge_costs_no_key() {
    for (merges, victim) in iproduct!([false, true], 0..4) {
        let mut ring = Ring::new(3, 5, 3, 5).filled(0..30);
        if merges {
            ring.write(3..12, false);
            ring.world.wait("a merge is over", |world| world.trace.counted("merges") > 0);
        } else {
            ring.world.leave(ring.client, 4).unwrap();
            ring.world.wait("it has left", |world| world.map().members.len() == 4);
        }
        ring.world.cut_power(victim);
        ring.world.wipe(victim);
        ring.assert_whole();
        // A write that is sent to the dead node has an unknown outcome.
        ring.world.run_for(secs(2));
        ring.write(0..40, true);
        ring.assert_whole();
    }
}

#[test]
fn walks_in_both_directions_neither_starve_writers_nor_each_other() {
    let mut ring = Ring::new(3, 3, 3, 5).filled(0..40);
    let ranges = [Range::all(), Range::all().reverse(), between(7, 30)];
    let mut walks = Vec::new();
    for (turn, range) in (0..1500).zip(ranges.iter().cycle()) {
        walks.push(ring.world.begin(ring.client, cut(range), DEFAULT_TIMEOUT));
        if turn % 5 == 0 {
            walks.push(ring.world.begin(ring.client, store(&key(turn / 5 % 40), "v"), ms(500)));
        }
        ring.world.run_for(ms(1));
    }
    walks.into_iter().for_each(|call| drop(ring.world.result(call).unwrap()));
}

/// The proof that the holds are needed, and that the check of exact answers can fail here too.
#[test]
fn a_relaxed_walk_is_not_of_one_instant() {
    let is_inexact = |seed| {
        let mut ring = Ring::new(4, 3, 3, 1);
        ring.world.rng.seed(seed);
        ring.world.network.weather.delay = 0.3;
        ring.world.network.weather.longest_delay = ms(20);
        let mut questions = Questions::new(3, ms(3));
        questions.relaxed_share = 0.5;
        workload::run(&mut ring.world, &mut [&mut questions], secs(3));
        workload::finish(&mut ring.world, &mut [&mut questions]);
        questions.relaxed_as_exact().is_err()
    };
    assert!((0..4).filter(|&seed| is_inexact(seed)).count() > 0);
}

#[test]
fn a_key_in_transit_holds_up_no_other_key_of_its_request() {
    let mut ring = Ring::new(2, 2, 1, 5).filled(0..10);
    ring.world.set_rule(|_, _, it| if matches!(it, Message::OfferWith(..)) { Hold } else { Pass });
    ring.write([10], true);
    ring.world.wait("a parcel is on its way", |world| world.held() > 0);
    let ops = [10, 0].map(|number| Op::Delete { key: key(number).into() }).into();
    let done = ring.world.call(ring.client, Call::Keyed { ops, owner: None, via: None });
    let expected = [Outcome::Refused(Refusal::Elsewhere), Outcome::Value(Some("value".into()))];
    assert_eq!(done.unwrap().into_outcomes().unwrap().0, expected);
}

#[test]
fn a_giver_that_cannot_reach_its_taker_does_not_make_the_map_spin() {
    let mut ring = Ring::new(2, 4, 1, 5);
    let keeper = ring.world.leader(GroupId::Map).unwrap();
    ring = ring.filled(0..11);
    let number = [0, 10].into_iter().find(|&it| ring.leader(ring.owner(it)) != keeper).unwrap();
    let giver = ring.leader(ring.owner(number));
    for other in (0..4).filter(|&it| it != keeper && it != giver) {
        ring.world.network.cuts.extend([(giver, other), (other, giver)]);
    }
    ring.world.run_for(secs(2));
    let epoch = ring.world.map().epoch;
    for extra in 0..6 {
        ring.world.value(ring.client, store(&format!("{}+{extra}", key(number)), "")).unwrap();
    }
    ring.world.run_for(secs(5));
    assert!((epoch + 2..epoch + 12).contains(&ring.world.map().epoch));
    ring.world.heal();
    ring.world.settle();
    assert_eq!(ring.live().len(), 3);
}

#[test]
fn an_exact_walk_ends_on_a_slow_network() {
    for latency in [ms(15), ms(60)] {
        let mut ring = Ring::new(6, 2, 2, 2).filled(0..120);
        assert!(ring.live().len() >= 30);
        ring.world.network.weather =
            Weather { delay: 1.0, longest_delay: latency, ..Weather::default() };
        ring.assert_whole();
    }
}
