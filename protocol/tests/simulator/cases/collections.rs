//! Large collections as they change process, are listed and are recovered; waits; and bulletins.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::base::limits::{SILENT_AFTER, TURN_PATIENCE, WAIT_LAPSES_AFTER};
use ringkv_protocol::base::range::all_with_elements;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Awaited, End, Kind, ListOp, Message, Op, Topic, Wait};
use ringkv_protocol::keyspace::contents_of;
use ringkv_protocol::{GroupId, Partition};

use super::support::Scan;
use crate::world::Verdict::{Drop, Pass};
use crate::world::{CallId, HostId, World, keyed, ms, secs, store};

const VALUES: usize = 400;

fn ordered_ring() -> World {
    let (partition, storage_factor) = (Some(Partition::Ordered), Some(2));
    let mut world = World::new(
        0,
        StatedSettings { m: Some(3), partition, storage_factor, ..Default::default() },
    );
    world.grow(3);
    world
}

fn value(number: usize) -> String {
    format!("{number:010000}")
}

fn push(world: &mut World, key: &'static str, values: impl Iterator<Item = String>) {
    let push = ListOp::Push { end: End::Back, values: values.collect(), only_existing: false };
    let caller = world.hosts.len() - 1;
    world.call(caller, keyed(Op::OnList(key.into(), push))).unwrap();
}

/// Several shipments' worth, beside one that fits in its parcel's first and one that lies in its head.
fn fill(world: &mut World) {
    (0..VALUES)
        .chunks(50)
        .into_iter()
        .for_each(|numbers| push(world, "z-large", numbers.map(value)));
    push(world, "z-middle", (0..3).map(value));
    push(world, "z-small", ["only".to_owned()].into_iter());
}

fn assert_whole(world: &mut World, caller: HostId) {
    let mut scan = Scan::open(world, caller, &all_with_elements()).unwrap();
    while scan.more {
        scan.step(world, ringkv_protocol::controller::ScanStep::More).unwrap();
    }
    let lists = scan
        .entries
        .iter()
        .filter_map(|entry| Some((entry.key.clone(), contents_of(entry)?.0.elements)));
    let lists = lists.into_group_map();
    let values = |key: &str| {
        lists[key.as_bytes()].iter().flat_map(|it| it.pairs().map(|it| it.1.to_vec())).collect_vec()
    };
    assert!(values("z-large") == (0..VALUES).map(|it| value(it).into_bytes()).collect_vec());
    assert_eq!((values("z-middle").len(), values("z-small")), (3, vec![b"only".to_vec()]));
}

/// Makes the lists change process, and returns once so many shipments have been sent. From then on
/// they are lost.
fn begin_handover(world: &mut World, client: HostId, shipments: usize) {
    let sent = Rc::new(Cell::new(0));
    let count = sent.clone();
    world.set_rule(move |_, _, message| {
        count.set(count.get() + usize::from(matches!(message, Message::Shipment(..))));
        if matches!(message, Message::Shipment(..)) && count.get() > shipments {
            Drop
        } else {
            Pass
        }
    });
    (0..4).for_each(|number| drop(world.call(client, store(&format!("a{number}"), "")).unwrap()));
    world.wait("shipments are under way", |_| sent.get() > shipments);
}

#[test]
fn a_large_collection_changes_process_whoever_fails_on_the_way() {
    for victim in 0..3 {
        let mut world = ordered_ring();
        let client = world.client();
        fill(&mut world);
        begin_handover(&mut world, client, 2);
        // It is read out of its sealed parcel.
        assert_whole(&mut world, client);
        world.cut_power(victim);
        world.set_rule(|_, _, _| Pass);
        world.run_for(secs(3));
        world.restart(victim);
        world.settle();
        assert_ne!(world.map().process_of(b"z-large"), 0);
        assert_whole(&mut world, client);
        world.check_rest();
    }
}

#[test]
fn recover_finds_a_collection_whose_handover_had_begun() {
    let mut world = ordered_ring();
    let client = world.client();
    fill(&mut world);
    begin_handover(&mut world, client, 2);
    (0..world.hosts.len()).for_each(|host| world.cut_power(host));
    let (mut recovered, _) = world.recover(&[0, 1]).unwrap();
    recovered.settle();
    assert_whole(&mut recovered, 0);
    recovered.check_rest();
}

fn wait(world: &mut World, host: HostId, id: u64) -> CallId {
    let wait = Wait {
        id,
        key: "z".into(),
        wanted: Awaited::Element(Kind::List),
        waited: Duration::ZERO,
        minds_type: true,
    };
    let call = world.begin(host, Call::Wait(wait.into()), secs(600));
    world.run_for(ms(100));
    call
}

fn woken(world: &mut World, calls: &[CallId]) -> Vec<usize> {
    world.run_for(ms(300));
    calls.iter().positions(|&call| world.calls[call].end.is_some()).collect()
}

#[test]
fn waits_keep_their_order_through_an_election_and_a_handover_and_take_turns() {
    let mut world = ordered_ring();
    let leader = world.leader(GroupId::Process(0)).unwrap();
    let hosts = [1, 2, 1].map(|it| (leader + it) % 3);
    let client = world.client();
    let calls = (0..3).map(|id| wait(&mut world, hosts[id], id as u64)).collect_vec();
    world.kill(leader);
    world.run_for(secs(3));
    (0..9).for_each(|number| drop(world.call(client, store(&format!("a{number}"), "")).unwrap()));
    world.run_for(2 * WAIT_LAPSES_AFTER);
    assert_ne!(world.map().process_of(b"z"), 0);
    assert_eq!(woken(&mut world, &calls), [0; 0]);

    push(&mut world, "z", ["a", "b"].map(String::from).into_iter());
    assert_eq!(woken(&mut world, &calls), [0]);
    world
        .call(hosts[0], keyed(Op::OnList("z".into(), ListOp::Pop { end: End::Front, count: None })))
        .unwrap();
    world.call(hosts[0], Call::EndWait { id: 0, keys: vec![Bytes::from("z")] }).unwrap();
    assert_eq!(woken(&mut world, &calls), [0, 1]);
    // A newcomer does not overtake, and one who never takes its turn loses it.
    let late = wait(&mut world, hosts[0], 3);
    world.run_for(TURN_PATIENCE - ms(300));
    assert_eq!(woken(&mut world, &[&calls[..], &[late]].concat()), [0, 1, 2]);
}

#[test]
fn a_ring_with_sleepers_logs_nothing_and_stays_quiet() {
    let mut world = World::ring(0, 2, 3);
    let call = wait(&mut world, 0, 0);
    world.run_for(secs(5));
    let quiet_since = world.trace.last_packet_at;
    world.run_for(secs(60));
    assert_eq!((world.trace.last_packet_at, world.calls[call].end), (quiet_since, None));
}

#[test]
fn a_bulletin_reaches_every_node_that_is_up_and_waits_for_a_silent_one_only_once() {
    let mut world = World::ring(0, 4, 12);
    let announce = |world: &mut World| {
        let start = world.now;
        let heard =
            world.call(0, Call::Announce(vec![Topic::Patterns])).unwrap().into_heard().unwrap();
        (heard.len(), world.now - start)
    };
    assert_eq!(announce(&mut world).0, 12);
    world.pause(5);
    let [first, second] = [(); 2].map(|()| announce(&mut world));
    assert!(
        first.0 == 11 && first.1 < 2 * SILENT_AFTER && second.0 == 11 && second.1 < ms(50),
        "{first:?} {second:?}"
    );
    world.resume(5);
    world.run_for(secs(2));
    assert_eq!(announce(&mut world).0, 12);
}
