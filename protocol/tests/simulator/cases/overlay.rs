//! The CONE overlay: on its own with many nodes, and under a whole ring with a few.

use std::sync::Arc;

use fastrand::Rng;
use itertools::{Itertools, iproduct};
use ringkv_protocol::base::limits::{LINK_IDLE_AFTER, LINK_NEEDED_FOR};
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::codec::{decode, encode};
use ringkv_protocol::format::{Member, Message, Op, RingMap};
use ringkv_protocol::{Error, GroupId, PeerId};

use super::support::{expect_everywhere, key_of, store_everywhere, unreplicated_cone};
use crate::mesh::{Graph, Mesh, add_member, cone_graph, empty_map};
use crate::workload::{self, Registers};
use crate::world::{Verdict, World, ms, secs, store};

type Capacities = fn(&mut Rng) -> f64;

const EQUAL: Capacities = |_| 1.0;
const RANDOM: Capacities = |rng| 1.0 + 9.0 * rng.f64();

/// Who is told of whom. In each, the nodes stand in a random order, and each edge points either way.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Line,
    Star,
    Tree,
    /// A tree whose nodes have old maps with other capacities, and false rumours.
    WrongLists,
}

const SHAPES: [Shape; 4] = [Shape::Line, Shape::Star, Shape::Tree, Shape::WrongLists];

fn scattered(rng: &mut Rng, size: usize, capacities: Capacities, shape: Shape) -> (Mesh, Member) {
    let (mut map, model) = empty_map();
    let add = |_| add_member(&mut map, &model, &mut rng.fork(), capacities(rng));
    let nodes = (0..size).map(add).collect_vec();
    let old_map = |epoch| {
        let mut old = RingMap::clone(&map);
        old.epoch = epoch;
        old.members.values_mut().for_each(|member| member.capacity = RANDOM(rng));
        Arc::new(old)
    };
    let old_maps = (1..4).map(old_map).collect_vec();
    map.epoch = 4;
    let mut mesh = Mesh::new(map);

    let mut seeds = vec![Vec::new(); size];
    for child in 1..size {
        let parent = match shape {
            Shape::Line => child - 1,
            Shape::Star => 0,
            Shape::Tree | Shape::WrongLists => rng.usize(..child),
        };
        let (from, to) = if rng.bool() { (child, parent) } else { (parent, child) };
        seeds[from].push(nodes[to]);
    }
    for (place, (&node, seeds)) in nodes.iter().zip(seeds).enumerate() {
        let is_misled = shape == Shape::WrongLists && place > 0;
        let map = if is_misled { rng.choice(&old_maps).unwrap() } else { &mesh.map };
        mesh.start(node, map.clone(), seeds);
        if is_misled {
            let said_down = decode(&encode(&(rng.u64(..50), None::<()>))).unwrap();
            mesh.tell(node, Message::Rumours(vec![(nodes[rng.usize(..size)], said_down)]));
        }
    }
    (mesh, model)
}

#[track_caller]
fn converge(mesh: &mut Mesh) -> f64 {
    let cone = cone_graph(&mesh.map);
    let took = mesh.run_until("it is the CONE graph", |it| it.graph() == cone && it.is_informed());
    took.as_secs_f64()
}

/// The graph stays, every other link closes, and only heartbeats are left. Gives those of a second.
fn assert_rests(mesh: &mut Mesh) -> Vec<u64> {
    let cone = cone_graph(&mesh.map);
    let end = mesh.now + LINK_IDLE_AFTER + secs(2);
    while mesh.now < end {
        mesh.run_for(ms(200));
        assert!(mesh.graph() == cone, "the overlay changed by itself");
    }
    assert!(mesh.is_informed());
    mesh.sent.clear();
    mesh.run_for(secs(1));
    for (node, it) in &mesh.nodes {
        let either_way = |other: &&PeerId| cone[node].contains(other) || cone[other].contains(node);
        assert!(it.links.0.iter().eq(cone.keys().filter(either_way)), "a link is left over");
        assert_eq!(mesh.sent.get(node).copied().unwrap_or(0), 5 * it.links.0.len() as u64);
    }
    mesh.sent.values().copied().collect()
}

/// A join, a leave or a change of capacity, by `kind`. Gives the node.
fn change(
    map: &mut RingMap,
    model: &Member,
    rng: &mut Rng,
    new: Capacities,
    kind: usize,
) -> PeerId {
    map.epoch += 1;
    let node = *rng.choice(map.members.keys()).unwrap();
    match kind % 3 {
        0 => return add_member(map, model, &mut rng.fork(), new(rng)),
        1 => drop(map.members.remove(&node)),
        // Among equals, a node that grows becomes the largest, which has a test of its own.
        _ => map.members.get_mut(&node).unwrap().capacity = new(rng) * 0.9,
    }
    node
}

fn links_changed(old: &Graph, new: &Graph) -> u64 {
    let missing = |these: &Graph, those: &Graph| {
        let edges = these.iter().flat_map(|(from, links)| links.iter().map(move |to| (from, to)));
        edges.filter(|(from, to)| those.get(from).is_none_or(|it| !it.contains(to))).count()
    };
    (missing(old, new) + missing(new, old)) as u64
}

fn mean_and_most(figures: impl IntoIterator<Item = u64>) -> (f64, f64) {
    let figures = figures.into_iter().map(|it| it as f64).collect_vec();
    (figures.iter().sum::<f64>() / figures.len() as f64, figures.into_iter().fold(0.0, f64::max))
}

fn check_and_measure(size: usize) {
    let log = (size as f64).log2();
    for (name, capacities) in [("equal", EQUAL), ("random", RANDOM)] {
        let rng = &mut Rng::with_seed(size as u64);
        let mut meshes = SHAPES.map(|shape| scattered(rng, size, capacities, shape));
        let slowest = meshes.iter_mut().map(|(mesh, _)| converge(mesh)).fold(0.0, f64::max);
        let idle = mean_and_most(meshes.iter_mut().flat_map(|(mesh, _)| assert_rests(mesh)));

        let graphs = meshes.iter().flat_map(|(mesh, _)| mesh.graph().into_values());
        let degree = mean_and_most(graphs.map(|links| links.len() as u64));
        let hops = mean_and_most((0..2000).map(|turn| {
            let mesh = &mut meshes[turn % SHAPES.len()].0;
            let [from, to] = [(); 2].map(|()| *rng.choice(mesh.nodes.keys()).unwrap());
            let path = mesh.route(from, mesh.map.members[&to].id);
            assert_eq!(path.last(), Some(&to));
            path.len() as u64 - 1
        }));
        let changed = mean_and_most((0..120).map(|kind| {
            let (mesh, model) = &meshes[kind % SHAPES.len()];
            let mut map = RingMap::clone(&mesh.map);
            change(&mut map, model, rng, capacities, kind);
            links_changed(&mesh.graph(), &cone_graph(&map))
        }));
        println!(
            "{size} {name}: converged in {slowest:.1} s; as (mean, most): degree {degree:.1?}, \
             hops {hops:.1?}, links changed {changed:.1?}, idle messages a second {idle:.1?}"
        );
        assert!(degree.0 <= 1.5 * log && degree.1 <= 3.5 * log);
        assert!(hops.0 <= 0.75 * log && hops.1 <= 2.0 * log);
        assert!(changed.0 <= log * log);

        let (mesh, model) = &mut meshes[0];
        for kind in 0..3 {
            let mut map = RingMap::clone(&mesh.map);
            let node = change(&mut map, model, rng, capacities, kind);
            let teller = *mesh.nodes.keys().find(|&&it| it != node).unwrap();
            mesh.publish(map, teller);
            match kind {
                0 => mesh.start(node, mesh.map.clone(), vec![teller]),
                1 => mesh.kill(node),
                _ => {}
            }
            converge(mesh);
        }
    }
}

#[test]
fn sixteen_nodes_find_the_cone_graph_and_keep_it() {
    check_and_measure(16);
}

#[test]
fn a_hundred_and_twenty_eight_nodes_find_the_cone_graph_and_keep_it() {
    check_and_measure(128);
}

#[test]
#[ignore = "takes minutes"]
fn a_thousand_and_twenty_four_nodes_find_the_cone_graph_and_keep_it() {
    check_and_measure(1024);
}

/// So no bound below n holds for every change, but only for the change of a random node.
#[test]
fn every_node_links_to_one_that_becomes_the_largest() {
    let (mut mesh, _) = scattered(&mut Rng::with_seed(0), 40, EQUAL, Shape::Tree);
    let mut map = RingMap::clone(&mesh.map);
    let (&node, member) = map.members.iter_mut().next().unwrap();
    (member.capacity, map.epoch) = (2.0, map.epoch + 1);
    mesh.publish(map, node);
    converge(&mut mesh);
    assert_eq!(mesh.graph().values().filter(|links| links.contains(&node)).count(), 39);
}

#[test]
fn any_weakly_connected_start_converges() {
    for (size, shape, capacities) in iproduct!([2, 3, 5, 9, 24], SHAPES, [EQUAL, RANDOM]) {
        for seed in 0..5 {
            converge(&mut scattered(&mut Rng::with_seed(seed), size, capacities, shape).0);
        }
    }
}

#[test]
fn the_overlay_closes_over_dead_nodes_and_everyone_hears_of_them() {
    for seed in 0..5 {
        let rng = &mut Rng::with_seed(seed);
        let (mut mesh, _) = scattered(rng, 40, RANDOM, Shape::Tree);
        converge(&mut mesh);
        // The largest are the ones that most links lead to.
        let mut living = RingMap::clone(&mesh.map);
        let by_size =
            living.hosts().into_iter().sorted_by(|a, b| b.capacity.total_cmp(&a.capacity));
        for (_, host) in by_size.enumerate().filter(|&(place, _)| place < 4 || rng.u8(..3) == 0) {
            living.members.remove(&host.node);
            mesh.kill(host.node);
        }
        let cone = cone_graph(&living);
        mesh.run_until("the living link up", |it| it.graph() == cone && it.is_informed());
    }
}

/// Sixteen nodes that hold one process each, so that replication needs few links.
fn sparse_ring() -> World {
    let mut world = unreplicated_cone(4, &(0..16).collect_vec());
    world.run_for(LINK_NEEDED_FOR + LINK_IDLE_AFTER + secs(2));
    world
}

fn stranger_to(world: &World, host: usize) -> usize {
    let is_stranger = |&it: &usize| !world.hosts[host].linked().contains(&world.hosts[it].peer());
    (0..16).filter(|&it| it != host).find(is_stranger).expect("it links to all")
}

#[test]
fn a_node_links_to_others_only_while_its_callers_need_them() {
    let mut world = sparse_ring();
    let host = (0..16).min_by_key(|&host| world.hosts[host].linked().len()).unwrap();
    let before = world.hosts[host].linked();
    assert!(before.len() < 13, "{} links", before.len());
    store_everywhere(&mut world, host, "kept");
    expect_everywhere(&mut world, host, "kept");
    assert_eq!(world.hosts[host].linked().len(), 15);
    world.run_for(LINK_NEEDED_FOR + LINK_IDLE_AFTER + secs(2));
    assert_eq!(world.hosts[host].linked(), before);

    let status = world.call(host, Call::Status).unwrap().into_status().unwrap();
    assert!(status.settled);
    let cone = cone_graph(world.map());
    for node in status.nodes {
        let links = node.links.iter().map(|name| world.map().node_named(name).unwrap()).sorted();
        assert!(links.eq(cone[&world.map().node_named(&node.name).unwrap()].iter().copied()));
    }
}

#[test]
fn a_route_whose_fingers_are_down_gets_a_link_to_the_owner() {
    for entry in 0..8 {
        let mut world = unreplicated_cone(4, &(0..16).collect_vec());
        // Without seeds, which a node that misses a neighbour would dial.
        (0..16).for_each(|host| world.kill(host));
        (0..16).for_each(|host| world.start(host, &[]));
        world.run_for(LINK_NEEDED_FOR + LINK_IDLE_AFTER + secs(2));
        let (client, key) = (world.client(), key_of(&world, (entry + 5) % 16));
        [1, 4].into_iter().for_each(|finger| world.kill((entry as usize + finger) % 16));
        world.run_for(secs(2));
        let ops = vec![Op::Retrieve { key: key.into() }];
        let done = world.call(client, Call::Keyed { ops, owner: None, via: Some(entry) });
        assert_eq!(done.unwrap().into_value().unwrap().1, [entry, (entry + 5) % 16]);
    }
}

#[test]
fn a_write_keeps_its_link_for_as_long_as_it_waits() {
    let mut world = sparse_ring();
    let host = (0..16).min_by_key(|&host| world.hosts[host].linked().len()).unwrap();
    let key = key_of(&world, stranger_to(&world, host) as u32);
    world.set_rule(
        |_, _, it| if matches!(it, Message::Response(_)) { Verdict::Hold } else { Verdict::Pass },
    );
    let write = world.begin(host, store(&key, "kept"), secs(120));
    world.run_for(secs(90));
    world.release_held();
    world.result(write).unwrap();
}

#[test]
fn a_death_and_a_return_reach_nodes_that_have_no_link_to_it() {
    let mut world = sparse_ring();
    let host = (0..16).min_by_key(|&host| world.hosts[host].linked().len()).unwrap();
    let stranger = stranger_to(&world, host);
    let peer = world.hosts[stranger].peer();
    let is_up = |world: &World| world.hosts[host].view().unwrap().is_up(peer);
    world.cut_power(stranger);
    assert!(world.run_until(secs(2), |world| !is_up(world)));
    world.readdress(stranger);
    world.start(stranger, &[]);
    assert!(world.run_until(secs(2), is_up));
    world.settle();
    assert_eq!(
        world.hosts[host].view().unwrap().directory.address(peer),
        world.hosts[stranger].address.as_ref()
    );
}

#[test]
fn a_node_with_a_stale_map_finds_a_moved_process_by_greedy_routing() {
    let mut world = unreplicated_cone(4, &(0..16).collect_vec());
    let client = world.client();
    store_everywhere(&mut world, client, "kept");
    let keepers = &world.map().plan(GroupId::Map).target;
    let mut others = (0..16).filter(|&host| !keepers.contains(&world.hosts[host].peer()));
    let (stale, leaver) = (others.next_back().unwrap(), others.next().unwrap());
    world.set_rule(move |_, to, message| match message {
        Message::News(_) | Message::Leads(_) if to == stale => Verdict::Drop,
        _ => Verdict::Pass,
    });
    // While it is paused, no move waits for its acknowledgement.
    world.pause(stale);
    world.leave(client, leaver).unwrap();
    world.wait("the node has left", |world| !world.hosts[leaver].is_running());
    world.resume(stale);
    assert!(world.hosts[stale].view().unwrap().map().epoch < world.map().epoch);
    expect_everywhere(&mut world, stale, "kept");
    assert_eq!(world.hosts[stale].view().unwrap().map().members.len(), 15);
}

#[test]
fn a_change_of_capacity_moves_replicas_without_an_error() {
    let mut world = World::ring(0, 5, 5);
    let (client, mut load) = (world.client(), Registers::new(40, ms(2)));
    for (capacity, leads, hosts) in [(0.25, 1..=2, 5..=6), (12.0, 24..=24, 32..=32)] {
        world.call(client, Call::Admin(world.resize(2, capacity))).unwrap();
        workload::run(&mut world, &mut [&mut load], secs(2));
        world.settle();
        let status = world.call(client, Call::Status).unwrap().into_status().unwrap();
        let node = status.nodes.iter().find(|node| node.name == "n2").unwrap();
        assert!(leads.contains(&node.leads.len()) && hosts.contains(&node.hosts.len()), "{node:?}");
        assert_eq!(node.capped, capacity > 1.0);
    }
    workload::finish(&mut world, &mut [&mut load]);
    assert_eq!(load.errors, []);
}

#[test]
fn a_late_repeat_does_not_undo_a_later_change_of_capacity() {
    let mut world = World::ring(0, 2, 2);
    let first = world.resize(1, 2.0);
    world.call(0, Call::Admin(first.clone())).unwrap();
    world.call(0, Call::Admin(first.clone())).unwrap();
    world.call(0, Call::Admin(world.resize(1, 3.0))).unwrap();
    assert!(matches!(world.call(0, Call::Admin(first)), Err(Error::Refused(_))));
    for capacity in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        let refused = world.call(0, Call::Admin(world.resize(1, capacity)));
        assert!(matches!(refused, Err(Error::Invalid(_))));
    }
    assert_eq!(world.map().members[&world.hosts[1].peer()].capacity, 3.0);
}
