//! Nodes that are all started with one command make one ring.

use std::collections::BTreeSet;
use std::panic::catch_unwind;
use std::time::Duration;

use ringkv_protocol::PeerId;
use ringkv_protocol::base::limits::LINK_DEAD_AFTER;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::format::{Meeting, Message};

use super::seeds::chosen_seeds;
use super::support::{expect_everywhere, store_everywhere};
use crate::world::{HostId, Sabotage, Verdict, Weather, World, ms, secs};

const NAME: &str = "all:7400";

/// Hosts that are yet to start, and a name that stands for all of them.
fn empty_nodes(seed: u64, nodes: usize, bootstrap: u32) -> World {
    let mut world = World::new(seed, StatedSettings { m: Some(3), ..Default::default() });
    world.bootstrap = Some(bootstrap);
    let hosts = (0..nodes).map(|_| world.add_node()).collect();
    world.network.names.insert(NAME.into(), hosts);
    world
}

fn start_by_name(world: &mut World, host: HostId) {
    world.start_with(host, vec![NAME.into()]);
}

fn rings(world: &World) -> BTreeSet<u64> {
    world.hosts.iter().filter_map(|host| Some(host.identity.ring?.0)).collect()
}

fn run_checked(world: &mut World, span: Duration) {
    assert!(!world.run_until(span, |it| rings(it).len() > 1), "there are two rings");
}

fn wait_for_all(world: &mut World) {
    world.wait("all have joined", |it| it.hosts.iter().all(|host| host.is_ready()));
    assert_eq!(rings(world).len(), 1);
}

#[test]
fn no_ring_is_made_until_enough_have_met_and_then_at_once() {
    for by_name in [false, true] {
        let mut world = empty_nodes(0, 3, 3);
        let start = |world: &mut World, host| match by_name {
            true => start_by_name(world, host),
            false => world.start(host, &[0, 1, 2]),
        };
        (0..2).for_each(|host| start(&mut world, host));
        world.run_for(secs(30));
        assert!(rings(&world).is_empty());
        start(&mut world, 2);
        assert!(world.run_until(secs(2), |it| !rings(it).is_empty()));
        wait_for_all(&mut world);
        world.settle();
        assert_eq!(world.map().members.len(), 3);
    }
}

#[test]
fn a_name_that_gains_its_addresses_one_by_one_is_followed() {
    let mut world = empty_nodes(0, 3, 3);
    for host in 0..3 {
        assert!(rings(&world).is_empty());
        world.network.names.insert(NAME.into(), (0..=host).collect());
        start_by_name(&mut world, host);
        world.run_for(secs(10));
    }
    wait_for_all(&mut world);
}

#[test]
fn the_addresses_of_a_name_count_in_both_families() {
    let mut world = empty_nodes(0, 4, 2);
    for (host, address) in
        ["[fd00::1]:1", "[fd00::2]:1", "10.0.0.3:1", "10.0.0.4:1"].iter().enumerate()
    {
        world.hosts[host].address = Some(address.to_string());
    }
    world.isolate(&[0, 1]);
    (0..4).for_each(|host| start_by_name(&mut world, host));
    world.run_for(secs(30));
    assert!(rings(&world).is_empty());
    world.heal();
    wait_for_all(&mut world);
}

#[test]
fn one_of_the_addresses_of_localhost_is_enough() {
    let mut world = empty_nodes(0, 2, 1);
    world.hosts[0].address = Some("127.0.0.1:7400".into());
    world.hosts[1].address = Some("[::1]:7400".into());
    start_by_name(&mut world, 0);
    world.wait("it has made a ring", |it| it.hosts[0].is_ready());
}

#[test]
fn without_the_flag_a_name_leads_past_the_node_itself_and_past_an_empty_one() {
    let mut world = World::ring(0, 2, 1);
    let (empty, joiner) = (world.add_node(), world.add_node());
    world.start(empty, &[empty]);
    world.network.names.insert(NAME.into(), vec![joiner, empty, 0]);
    start_by_name(&mut world, joiner);
    world.wait("it has joined", |it| it.hosts[joiner].is_ready());
}

#[test]
fn nodes_that_all_name_one_of_them_leave_the_ring_to_that_one() {
    for seed in 0..10 {
        let mut world = empty_nodes(seed, 5, 2);
        (0..5).for_each(|host| world.start(host, &[3]));
        world.wait("a ring is made", |it| !rings(it).is_empty());
        assert!(world.hosts[3].identity.ring.is_some());
        wait_for_all(&mut world);
    }
}

#[test]
fn nodes_that_each_name_only_the_next_make_no_ring() {
    let mut world = empty_nodes(0, 3, 3);
    (0..3).for_each(|host| world.start(host, &[(host + 1) % 3]));
    world.run_for(secs(30));
    assert!(rings(&world).is_empty());
}

#[test]
fn wiped_nodes_wait_for_a_member_that_is_down_or_cut_off() {
    let mut world = empty_nodes(0, 5, 2);
    (0..5).for_each(|host| start_by_name(&mut world, host));
    wait_for_all(&mut world);
    world.settle();
    store_everywhere(&mut world, 0, "kept");
    let ring = rings(&world);
    for (wiped, is_down) in [(0, true), (1, false)] {
        (0..5).for_each(|host| world.kill(host));
        world.wipe(wiped);
        let (new, others): (_, Vec<_>) =
            (world.add_node(), (0..5).filter(|&it| it != wiped).collect());
        world.isolate(&[wiped, new]);
        [wiped, new].into_iter().for_each(|host| start_by_name(&mut world, host));
        others.iter().filter(|_| !is_down).for_each(|&host| start_by_name(&mut world, host));
        run_checked(&mut world, secs(30));
        world.heal();
        others.iter().filter(|_| is_down).for_each(|&host| start_by_name(&mut world, host));
        wait_for_all(&mut world);
        world.settle();
        assert_eq!(rings(&world), ring);
        expect_everywhere(&mut world, wiped, "kept");
    }
}

#[test]
fn a_grant_that_comes_late_makes_no_second_ring() {
    let mut world = empty_nodes(0, 3, 3);
    let first = (0..3).min_by_key(|&host| world.hosts[host].peer()).unwrap();
    world.set_rule(move |from, to, message| match message {
        Message::Meeting(Meeting::Granted { .. }) if to == first => Verdict::Hold,
        Message::Meeting(Meeting::Claim { .. }) if from != first => Verdict::Drop,
        _ => Verdict::Pass,
    });
    (0..3).for_each(|host| start_by_name(&mut world, host));
    world.wait("both have granted", |it| it.held() == 2);
    // One of them comes back with the lowest identity, and has the first grant its claim.
    let other = (first + 1) % 3;
    world.kill(other);
    world.wipe(other);
    world.hosts[other].identity.node = PeerId(0);
    start_by_name(&mut world, other);
    world.set_rule(move |_, to, message| match message {
        Message::Meeting(Meeting::Granted { .. }) if to == first => Verdict::Drop,
        _ => Verdict::Pass,
    });
    let began = world.now;
    world.wait("it has made the ring", |it| it.hosts[other].identity.ring.is_some());
    assert!(world.now < began + secs(1), "the first claim had lapsed anyway");
    world.release_held();
    run_checked(&mut world, secs(10));
    wait_for_all(&mut world);
}

/// Starts, kills, wipes, pauses and cuts in any order, with as many nodes as the flag asks for or more.
/// Gives the number of rings that were made, one after another.
fn upheaval(seed: u64, sabotage: Option<Sabotage>) -> usize {
    let mut rng = fastrand::Rng::with_seed(!seed);
    let nodes = rng.usize(2..=6);
    let mut world = empty_nodes(seed, nodes, rng.u32(1..=nodes as u32));
    (world.sabotage, world.uneven, world.network.cuts_hold) = (sabotage, true, rng.bool());
    world.network.weather =
        Weather { loss: 0.03, repeat: 0.05, delay: 0.2, longest_delay: ms(900) };
    let (by_name, all, mut made) = (rng.bool(), world.nodes(), BTreeSet::new());
    let start = |world: &mut World, host| match by_name {
        true => start_by_name(world, host),
        false => world.start(host, &all),
    };
    for _ in 0..80 {
        let host = rng.usize(..nodes);
        match (world.hosts[host].is_running(), rng.u8(..12)) {
            (false, what) => {
                if what < 6 {
                    world.wipe(host);
                }
                world.hosts[host].steps_to_live = (what % 6 == 0).then(|| rng.usize(..12));
                start(&mut world, host);
            }
            (true, 0) => world.kill(host),
            (true, 1) => world.cut_power(host),
            (true, 2) => world.pause(host),
            (true, 3) => world.isolate(&rng.choose_multiple(0..nodes, nodes / 2)),
            (true, 4) => drop(world.network.cuts.insert((host, rng.usize(..nodes)))),
            (true, 5) => world.break_link(host, rng.usize(..nodes)),
            (true, _) => {
                world.heal();
                world.release_held();
                (0..nodes).for_each(|host| world.resume(host));
            }
        }
        run_checked(&mut world, ms(rng.u64(..1200)).mul_f64(rng.f64()));
        made.extend(rings(&world));
    }
    world.heal();
    world.release_held();
    world.network.weather = Weather::default();
    for host in 0..nodes {
        world.resume(host);
        world.hosts[host].steps_to_live = None;
        if !world.hosts[host].is_running() {
            start(&mut world, host);
        }
    }
    run_checked(&mut world, LINK_DEAD_AFTER * 2);
    // A ring that has lost a majority to wipes is not replaced, so not all need be ready.
    world.wait("there is a ring", |it| rings(it).len() == 1);
    made.union(&rings(&world)).count()
}

#[test]
fn no_order_of_starts_cuts_and_wipes_makes_two_rings() {
    let outcome =
        |seed| catch_unwind(|| upheaval(seed, None)).unwrap_or_else(|_| panic!("seed {seed}"));
    let made: Vec<_> = chosen_seeds().unwrap_or(0..100).map(outcome).collect();
    let has_second = made.iter().any(|&it| it > 1);
    assert!(chosen_seeds().is_some() || has_second, "no ring was ever wiped out and replaced");
}

#[test]
fn claims_that_nobody_is_asked_about_make_two_rings() {
    let has_two = |seed| {
        let failure = catch_unwind(|| upheaval(seed, Some(Sabotage::GrantUnasked))).err();
        failure.is_some_and(|it| it.downcast_ref() == Some(&"there are two rings"))
    };
    assert!((0..100).any(has_two));
}
