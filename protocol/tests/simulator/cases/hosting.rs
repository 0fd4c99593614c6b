//! Joins and leaves as the course design describes them.

use itertools::Itertools;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Admin, Message};
use ringkv_protocol::node::Ending;
use ringkv_protocol::{Error, GroupId, Placement, State};

use super::support::{expect_everywhere, join_at, store_everywhere, unreplicated_cone};
use crate::world::{HostId, Verdict, World, ms, secs};

/// `World::settle` checks S16.
#[test]
fn cone_leaders_follow_node_ids_from_one_node_to_a_full_ring_and_back() {
    for seed in 0..3 {
        let stated =
            StatedSettings { m: Some(3), placement: Some(Placement::Cone), ..Default::default() };
        let (mut world, mut ids) = (World::new(seed, stated), (0..8).collect_vec());
        world.rng.shuffle(&mut ids);
        for &id in &ids {
            join_at(&mut world, id);
            world.settle();
        }
        let client = world.client();
        store_everywhere(&mut world, client, "kept");
        for (host, rest) in (0..7).zip(1..) {
            world.leave(client, host).unwrap();
            world.settle();
            assert_eq!(world.hosts[host].ending, Some(Ok(Ending::Left)));
            let map = world.call(client, Call::Admin(Admin::Read)).unwrap().into_map().unwrap();
            let listed = map.node_list().into_iter().map(|node| node.id).collect_vec();
            assert_eq!(listed, ids[rest..].iter().copied().sorted().collect_vec());
        }
        assert!(matches!(world.leave(client, 7), Err(Error::Refused(_))));
        expect_everywhere(&mut world, client, "kept");
    }
}

fn refusal(world: &mut World, host: HostId) -> String {
    let epoch = world.map().epoch;
    world.wait("the node is turned away", |world| world.hosts[host].ending.is_some());
    assert_eq!(world.map().epoch, epoch);
    world.hosts[host].ending.clone().unwrap().unwrap_err().to_string()
}

#[test]
fn a_node_can_join_unless_the_ring_is_full_or_its_id_is_taken() {
    for m in 0..3 {
        let mut world = World::ring(0, m, 1 << m);
        let extra = world.join();
        assert!(refusal(&mut world, extra).contains("the ring is full"));
    }
    let mut world = World::ring(0, 2, 1);
    let clashing = join_at(&mut world, 0);
    assert!(refusal(&mut world, clashing).contains("node n0 has id 0"));
}

/// Node 3 joins and takes process 6, whose neighbour 2 is on a node that hears of no new map.
fn join_beside_a_deaf_neighbour() -> (World, impl Fn(&World) -> bool) {
    let mut world = unreplicated_cone(3, &[0, 4, 2]);
    world.set_rule(|_, to, message| match message {
        Message::News(_) | Message::Packet(GroupId::Map, _) if to == 2 => Verdict::Drop,
        _ => Verdict::Pass,
    });
    let joiner = join_at(&mut world, 6);
    let has_arrived = move |world: &World| {
        world.map().plan(GroupId::Process(6)).is_available_on(world.hosts[joiner].peer())
    };
    assert!(!world.run_until(secs(5), has_arrived));
    assert!(world.hosts[joiner].summary(GroupId::Process(6)).unwrap().caught_up);
    (world, has_arrived)
}

#[test]
fn a_replica_is_available_only_once_its_finger_neighbours_know() {
    let (mut world, has_arrived) = join_beside_a_deaf_neighbour();
    world.heal();
    assert!(world.run_until(ms(500), has_arrived));
}

#[test]
fn a_neighbour_that_is_down_does_not_block_a_join() {
    let (mut world, has_arrived) = join_beside_a_deaf_neighbour();
    world.cut_power(2);
    assert!(world.run_until(secs(2), has_arrived));
}

#[test]
fn a_replica_is_gone_only_once_its_finger_neighbours_know() {
    let mut world = unreplicated_cone(3, &[0, 4, 2, 6]);
    let (group, leaver) = (GroupId::Process(6), world.hosts[3].peer());
    let state = |world: &World| world.map().plan(group).seat_on(leaver).map(|seat| seat.state);
    world.leave(0, 3).unwrap();
    world.wait("the replica is leaving", |world| state(world) == Some(State::Leaving));
    world.pause(2);
    assert!(!world.run_until(ms(500), |world| state(world).is_none()));
    world.resume(2);
    assert!(world.run_until(ms(300), |world| state(world).is_none()));
}

/// Every change to process 1, until the ring is idle.
fn story(world: &mut World) -> Vec<String> {
    let (group, mut lines) = (GroupId::Process(1), Vec::new());
    world.run_until(secs(2), |world| {
        let map = world.map();
        let seats = map.plan(group).seats.iter().map(|seat| {
            let disk = &world.hosts[world.host_of(seat.node).unwrap()].disk;
            let has_data = disk.data.get(&seat.replica).is_some_and(|it| it.checkpoint.is_some());
            let empty = if has_data { "" } else { " (empty)" };
            format!("{} {}{empty}", map.name_of(seat.node), seat.state)
        });
        lines.push(seats.collect_vec().join(", "));
        false
    });
    lines.into_iter().dedup().collect()
}

#[test]
fn a_join_step_by_step() {
    let mut world = unreplicated_cone(1, &[0]);
    join_at(&mut world, 1);
    let expected = [
        "n0 available",
        "n0 available, n1 joining (empty)",
        "n0 available, n1 joining",
        "n0 leaving, n1 available",
        "n1 available",
    ];
    assert_eq!(story(&mut world), expected);
}

#[test]
fn a_leave_step_by_step() {
    let mut world = unreplicated_cone(1, &[0, 1]);
    world.begin(0, Call::Admin(Admin::Leave(world.hosts[1].peer())), secs(5));
    let expected = [
        "n1 available",
        "n1 available, n0 joining (empty)",
        "n1 available, n0 joining",
        "n1 leaving, n0 available",
        "n0 available",
    ];
    assert_eq!(story(&mut world), expected);
    assert_eq!(world.hosts[1].ending, Some(Ok(Ending::Left)));
}
