//! Ranges: what they list, what they cost, and what becomes of their read views.

use std::collections::BTreeMap;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::base::limits::{
    MAX_KEY_BYTES, MAX_PAGE_BYTES, MAX_SCANS, MAX_VIEWS, SCAN_PATIENCE, VIEW_PATIENCE,
};
use ringkv_protocol::base::range::Range;
use ringkv_protocol::controller::{Call, ScanStep};
use ringkv_protocol::format::{Message, Op, Question, Reply, Response};
use ringkv_protocol::{Error, GroupId};

use super::support::{Scan, cut, key_of, keys, open_views, unreplicated_cone};
use crate::world::Verdict::{Drop, Pass};
use crate::world::{HostId, Weather, World, keyed, ms, secs};

type Model = BTreeMap<Bytes, Bytes>;

fn fill(world: &mut World, caller: HostId, model: &Model) {
    let map = world.map().clone();
    let stores = model
        .clone()
        .into_iter()
        .map(|(key, value)| (map.process_of(&key), Op::Store { key, value, ttl_millis: None }));
    for (_, ops) in stores.into_group_map().into_iter().sorted_by_key(|&(process, _)| process) {
        world.call(caller, Call::Keyed { ops, owner: None, via: None }).unwrap();
    }
}

/// Four processes, each on its own host and with several pages of values.
fn ring_of_long_ranges() -> (World, HostId, Model) {
    let mut world = unreplicated_cone(2, &[0, 1, 2, 3]);
    let (client, value) = (world.client(), Bytes::from(vec![7; MAX_PAGE_BYTES / 2]));
    let keys = (0..6).cartesian_product(keys(&world)).map(|(at, tag)| format!("{at}{{{tag}}}"));
    let model = keys.map(|key| (key.into(), value.clone())).collect();
    fill(&mut world, client, &model);
    (world, client, model)
}

/// Few distinct bytes, the extreme ones among them, so that keys and bounds often meet.
fn random_bytes(rng: &mut fastrand::Rng, longest: usize) -> Vec<u8> {
    (0..rng.usize(..=longest)).map(|_| rng.choice([0, 1, b'a', 254, 255]).unwrap()).collect()
}

fn random_model(rng: &mut fastrand::Rng) -> Model {
    let (skew, size) = (rng.choice([0, 5, 9]).unwrap(), rng.choice([0, 3000, 12_000]).unwrap());
    let entry = |_| {
        let mut key = random_bytes(rng, 4);
        if rng.u8(..10) < skew {
            key.extend(b"{one process}");
        }
        if rng.u8(..40) == 0 {
            key.resize(MAX_KEY_BYTES, 255);
        }
        let size = if rng.u8(..100) == 0 { 3 * MAX_PAGE_BYTES } else { rng.usize(..=size) };
        (key.into(), vec![rng.u8(..); size].into())
    };
    (0..300).map(entry).collect()
}

/// With what it must list, worked out without the range's own arithmetic.
fn random_range(rng: &mut fastrand::Rng, model: &Model) -> (Range, Vec<(Bytes, Bytes)>) {
    let (mut range, mut listed) = (Range::all(), model.clone());
    for _ in 0..rng.u8(..3) {
        let existing = rng.choice(model.keys()).filter(|_| rng.bool());
        let bound = existing.cloned().unwrap_or_else(|| random_bytes(rng, 2).into());
        let keeps: fn(&Bytes, &Bytes) -> bool;
        (range, keeps) = match rng.u8(..5) {
            0 => (range.from(&bound), Bytes::ge as fn(&Bytes, &Bytes) -> bool),
            1 => (range.after(&bound), Bytes::gt as _),
            2 => (range.to(&bound), Bytes::lt as _),
            3 => (range.through(&bound), Bytes::le as _),
            _ => (range.prefix(&bound), (|key: &Bytes, it: &Bytes| key.starts_with(it)) as _),
        };
        listed.retain(|key, _| keeps(key, &bound));
    }
    let mut listed = listed.into_iter().collect_vec();
    if rng.bool() {
        range = range.reverse();
        listed.reverse();
    }
    if let Some(limit) = rng.choice([None, None, Some(3), Some(200)]).unwrap() {
        let limit = rng.usize(..limit);
        range = range.limit(limit as u64);
        listed.truncate(limit);
    }
    (range, listed)
}

#[test]
fn ranges_list_what_a_sorted_map_would() {
    for (seed, m) in [(0, 0), (1, 2), (2, 3), (3, 5), (4, 5), (5, 6)] {
        let mut world = World::ring(seed, m, 2.min(1 << m));
        let (client, model) = (world.client(), random_model(&mut world.rng));
        fill(&mut world, client, &model);
        world.network.weather =
            Weather { loss: 0.0, repeat: 0.1, delay: 0.2, longest_delay: ms(5) };
        for turn in 0..20 {
            let (range, expected) = random_range(&mut world.rng, &model);
            let listed =
                Scan::open(&mut world, client, &range).and_then(|it| it.finish(&mut world));
            assert!(listed.unwrap() == expected, "range {turn} of seed {seed} is wrong");
        }
    }
}

#[test]
fn a_limit_bounds_the_entries_that_are_sent() {
    const PROCESSES: usize = 16;
    let mut world = World::ring(0, 4, 1);
    let (client, tags) = (world.client(), keys(&world));
    // Spread evenly, all in one process, and in runs that each outlast a first page.
    let layouts = [("even", 1), ("single", usize::MAX), ("runs", 45)];
    for (name, run) in layouts {
        let key = |at: usize| format!("{name}{at:05}{{{}}}", tags[at / run % PROCESSES]).into();
        fill(&mut world, client, &(0..5000).map(|at| (key(at), Bytes::new())).collect());
    }
    for ((name, _), limit) in layouts.into_iter().cartesian_product([1, 20, 300]) {
        world.trace.messages = Some(Vec::new());
        let range = Range::all().prefix(name).limit(limit as u64);
        let listed = Scan::open(&mut world, client, &range).and_then(|it| it.finish(&mut world));
        assert_eq!(listed.unwrap().len(), limit);
        let sent = world.trace.messages.iter().flatten().map(|(_, _, message)| match message {
            Message::Page(_, Some(page)) => page.entries.len(),
            Message::Response(Response { result: Ok(Reply::Tally(tally)), .. }) => {
                tally.parts.iter().map(|part| part.page.entries.len()).sum()
            }
            _ => 0,
        });
        let sent: usize = sent.sum();
        println!("{name}, limit {limit}: {sent} entries sent");
        assert!((limit..=4 * limit + 2 * PROCESSES).contains(&sent), "{name}, {limit}: {sent}");
    }
}

#[test]
fn a_slow_reader_sees_the_instant_of_its_cut_through_writes_and_a_lost_page() {
    let (mut world, client, model) = ring_of_long_ranges();
    let scan = Scan::open(&mut world, client, &Range::all()).unwrap();
    for key in model.keys().cloned() {
        world.call(client, keyed(Op::Delete { key })).unwrap();
    }
    world.run_for(3 * VIEW_PATIENCE);
    let mut is_first = true;
    world.set_rule(move |_, _, message| match message {
        Message::Page(..) if std::mem::take(&mut is_first) => Drop,
        _ => Pass,
    });
    assert!(scan.finish(&mut world).unwrap() == model.into_iter().collect_vec());
    world.run_for(ms(10));
    assert_eq!((open_views(&world), world.trace.counted("messages lost")), (0, 1));
}

#[test]
fn a_range_outlives_the_move_of_a_process() {
    let (mut world, client, model) = ring_of_long_ranges();
    let scan = Scan::open(&mut world, client, &Range::all()).unwrap();
    world.leave(client, 2).unwrap();
    world.run_for(secs(20));
    assert_ne!(world.leader(GroupId::Process(2)), Some(2));
    assert!(scan.finish(&mut world).unwrap() == model.into_iter().collect_vec());
    world.settle();
}

#[test]
fn an_abandoned_view_is_released() {
    type Abandon = fn(&mut World, &mut Scan);
    let ways: [(Abandon, _); 3] = [
        (|world, scan| scan.step(world, ScanStep::Close).unwrap(), ms(10)),
        (|world, scan| world.kill(scan.caller), VIEW_PATIENCE + secs(1)),
        (|_, _| {}, SCAN_PATIENCE + secs(1)),
    ];
    for (abandon, patience) in ways {
        let (mut world, client, _) = ring_of_long_ranges();
        let mut scan = Scan::open(&mut world, client, &Range::all()).unwrap();
        assert_eq!(open_views(&world), 4);
        abandon(&mut world, &mut scan);
        world.run_for(patience);
        assert_eq!(open_views(&world), 0);
    }
}

#[test]
fn a_range_fails_rather_than_skips_a_process_that_is_lost() {
    for restarts in [false, true] {
        let (mut world, client, _) = ring_of_long_ranges();
        let scan = Scan::open(&mut world, client, &Range::all()).unwrap();
        world.kill(2);
        if restarts {
            world.restart(2);
        }
        let error = scan.finish(&mut world).map(|listed| listed.len()).unwrap_err();
        assert!(matches!(error, Error::Unavailable { process: Some(2), .. }), "{error:?}");
        world.run_for(ms(10));
        assert_eq!(open_views(&world), 0);
    }
}

#[test]
fn a_process_without_room_for_views_refuses_ranges_only() {
    let mut world = unreplicated_cone(1, &[0, 1]);
    let (client, tag) = (world.client(), key_of(&world, 1));
    let value = Bytes::from(vec![0; MAX_PAGE_BYTES]);
    fill(&mut world, client, &Model::from([(tag.into(), value)]));
    for _ in 0..MAX_VIEWS / MAX_SCANS {
        let ask = |_| world.begin(client, cut(&Range::all()), secs(5));
        let calls = (0..MAX_SCANS).map(ask).collect_vec();
        calls.into_iter().for_each(|call| drop(world.result(call).unwrap()));
    }
    assert_eq!(open_views(&world), MAX_VIEWS);
    let range = world.begin(client, cut(&Range::all()), secs(5));
    let count = world.begin(client, Call::Cut { question: Question::NumKeys, via: None }, secs(1));
    assert_eq!(world.result(count).unwrap().into_tally().unwrap().count, 1);
    assert_eq!(world.result(range).unwrap_err(), Error::Busy);
    world.run_for(VIEW_PATIENCE);
    assert!(Scan::open(&mut world, client, &Range::all()).is_ok());
}
