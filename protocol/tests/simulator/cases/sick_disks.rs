//! Disks that are slow or hang, and how the ring goes round them.

use std::time::Duration;

use itertools::iproduct;
use ringkv_protocol::GroupId;
use ringkv_protocol::base::limits::{DEFAULT_TIMEOUT, PROBATION};
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Message, Program};
use ringkv_protocol::ring::status::{NodeHealth, Status};

use super::support::{expect_everywhere, keys, store_everywhere, term};
use crate::workload::{self, Counters};
use crate::world::Verdict::{Drop, Pass};
use crate::world::{HostId, Lane, World, kind, ms, secs, store};

fn status(world: &mut World, caller: HostId) -> Status {
    world.call(caller, Call::Status).unwrap().into_status().unwrap()
}

fn leads(world: &World, host: HostId) -> usize {
    world.map().plans().filter(|(group, _)| world.leader(*group) == Some(host)).count()
}

fn terms(world: &World, host: HostId) -> u64 {
    world.map().plans().map(|(group, _)| term(world, host, group)).sum()
}

#[track_caller]
fn assert_shown_as_sick(world: &mut World, host: HostId) {
    let status = status(world, (host + 1) % 3);
    for node in &status.nodes {
        let is_sick = node.name == world.hosts[host].name;
        assert_eq!(node.health, Some(if is_sick { NodeHealth::Sick } else { NodeHealth::Well }));
        assert_eq!((node.ailment.is_some(), node.leads.is_empty()), (is_sick, is_sick));
    }
    assert_eq!((status.settled, status.failures_tolerated), (false, Some(0)));
    assert!(world.hosts[host].view().unwrap().why_unready().unwrap().contains("disk"));
}

#[test]
fn elections_are_won_however_slow_the_disks_are() {
    // The last two are a quick candidate with a slow voter, and the reverse.
    let cases = [[600; 3], [1200; 3], [0, 0, 1400], [0, 1400, 0]];
    for (seed, millis) in iproduct!(0..4, cases) {
        let mut world = World::ring(seed, 2, 3);
        let client = world.client();
        (0..3).for_each(|host| world.hosts[host].disk.latency = [ms(millis[host]); 2]);
        store_everywhere(&mut world, client, "before");
        world.kill(0);
        let all_are_led = |world: &World| leads(world, 1) + leads(world, 2) == 5;
        assert!(world.run_until(secs(15), all_are_led), "{millis:?}: {}", world.report());
        world.run_for(secs(10));
        store_everywhere(&mut world, client, "after");
    }
}

#[test]
fn a_node_whose_log_hangs_leads_nothing_and_costs_no_error() {
    for seed in 0..6 {
        let mut world = World::ring(seed, 3, 3);
        let (sick, mut load) = (seed as usize % 3, Counters::new(8, ms(20)));
        world.stall_disk(sick, Lane::Log, true);
        workload::run(&mut world, &mut [&mut load], secs(8));
        assert_shown_as_sick(&mut world, sick);
        world.stall_disk(sick, Lane::Log, false);
        world.settle();
        workload::finish(&mut world, &mut [&mut load]);
        assert_eq!(load.errors, []);
        assert!(load.longest_wait < ms(2500), "{:?}", load.longest_wait);
    }
}

#[test]
fn a_leader_whose_store_hangs_makes_way_when_its_buffers_are_full() {
    let mut world = World::ring(0, 2, 3);
    let (client, value) = (world.client(), "v".repeat(1 << 20));
    world.stall_disk(0, Lane::Data, true);
    for (number, key) in iproduct!(0..40, keys(&world)) {
        let call =
            world.begin(client, store(&format!("{{{key}}}{number}"), &value), 2 * DEFAULT_TIMEOUT);
        world.result(call).unwrap();
    }
    assert!(world.calls.iter().all(|call| call.end.unwrap() - call.start < secs(4)));
    assert_shown_as_sick(&mut world, 0);
    world.stall_disk(0, Lane::Data, false);
    world.settle();
    assert!(status(&mut world, client).settled && leads(&world, 0) > 0);
}

#[test]
fn a_hung_store_shows_before_any_buffer_is_full() {
    let mut world = World::ring(0, 2, 3);
    world.stall_disk(1, Lane::Data, true);
    store_everywhere(&mut world, 0, "small");
    world.run_for(secs(20));
    assert_shown_as_sick(&mut world, 1);
    expect_everywhere(&mut world, 1, "small");
}

/// Gives how long it then took the node to be well.
fn stall_once(world: &mut World, host: HostId, load: &mut Counters) -> Duration {
    world.hosts[host].disk.latency[Lane::Log as usize] = secs(4);
    store_everywhere(world, 2, "slow");
    world.run_for(secs(1));
    assert!(world.hosts[host].is_sick());

    // Neither under load nor at rest does it get a leader back while its disk stays slow.
    let before = terms(world, 2);
    workload::run(world, &mut [load], secs(30));
    workload::finish(world, &mut [load]);
    world.run_for(secs(60));
    assert!(load.errors.is_empty() && load.longest_wait < ms(100), "{:?}", load.longest_wait);
    assert_eq!((terms(world, 2), leads(world, host)), (before, 0));

    world.hosts[host].disk.latency = Default::default();
    let mended_at = world.now;
    world.wait("it leads again", |world| leads(world, host) > 0);
    let took = world.now - mended_at;
    world.settle();
    took
}

#[test]
fn a_slow_node_leads_again_only_after_a_probation_that_grows_with_each_relapse() {
    let mut world = World::ring(0, 2, 3);
    let mut load = Counters::new(8, ms(50));
    for probation in [PROBATION, 2 * PROBATION] {
        let took = stall_once(&mut world, 0, &mut load);
        assert!((probation - secs(2)..probation + secs(5)).contains(&took), "{took:?}");
    }
}

#[test]
fn a_ring_of_sick_nodes_stays_ready_and_goes_on() {
    let mut world = World::ring(0, 2, 3);
    (0..3).for_each(|host| world.hosts[host].disk.latency[Lane::Log as usize] = ms(1800));
    for key in keys(&world).iter().cycle().take(12) {
        let call = world.begin(0, store(key, "slow"), secs(30));
        world.result(call).unwrap();
    }
    for host in &world.hosts {
        assert!(host.is_sick() && host.view().unwrap().why_unready().is_none());
    }
}

#[test]
fn a_pause_of_the_whole_node_is_not_blamed_on_its_disk() {
    let mut world = World::ring(0, 2, 3);
    world.hosts[0].disk.latency = [ms(300); 2];
    let key = &keys(&world)[0];
    world.begin(1, store(key, "v"), DEFAULT_TIMEOUT);
    world.run_for(ms(250));
    world.pause(0);
    world.run_for(secs(10));
    world.resume(0);
    assert!(!world.run_until(secs(5), |world| world.hosts[0].is_sick()));
}

#[test]
fn a_leader_whose_log_hangs_makes_way_even_for_nodes_on_probation() {
    let mut world = World::ring(0, 2, 3);
    let (client, sick) = (world.client(), world.leader(GroupId::Process(0)).unwrap());
    (0..3).for_each(|host| world.stall_disk(host, Lane::Log, true));
    let call = world.begin(client, store(&keys(&world)[0], "v"), secs(8));
    world.run_for(secs(2));
    assert!(world.hosts[..3].iter().all(|host| host.is_sick()));
    (0..3).for_each(|host| world.stall_disk(host, Lane::Log, host == sick));
    world.result(call).unwrap();
}

#[test]
fn a_sick_node_stands_when_the_others_cannot_reach_each_other() {
    let mut world = World::ring(0, 2, 3);
    let (client, sick) = (world.client(), world.leader(GroupId::Process(0)).unwrap());
    let (key, [one, other]) = (&keys(&world)[0], [1, 2].map(|it| (sick + it) % 3));
    world.network.cuts.extend([(one, other), (other, one)]);
    // Only the sick node has the entry, so it gives neither of the others its vote.
    world.set_rule(|_, _, message| if kind(message) == "append" { Drop } else { Pass });
    world.hosts[sick].disk.latency[Lane::Log as usize] = secs(2);
    let call = world.begin(client, store(key, "v"), secs(30));
    world.wait("it is sick", |world| world.hosts[sick].is_sick());
    world.run_for(ms(5));
    world.hosts[sick].disk.latency[Lane::Log as usize] = ms(1000);
    world.set_rule(|_, _, _| Pass);
    world.result(call).unwrap();
    assert!(world.hosts[sick].is_sick());
}

#[test]
fn a_quiet_leader_that_falls_sick_wakes_followers_of_the_first_version() {
    let mut world = World::new(0, StatedSettings { m: Some(2), ..Default::default() });
    world.program = Program::first();
    world.grow(3);
    let (group, sick) = (GroupId::Process(0), world.leader(GroupId::Process(0)).unwrap());
    world.check_rest();
    world.stall_disk(sick, Lane::Log, true);
    world.begin(sick, store(&keys(&world)[1], "v"), DEFAULT_TIMEOUT);
    world.trace.messages = Some(Vec::new());
    world.wait("another leads", |world| world.leader(group).is_some_and(|it| it != sick));
    let sent = world.trace.messages.take().unwrap().into_iter().filter(|it| it.0 == sick);
    let mut packets =
        sent.map(|it| it.2).filter(|it| matches!(it, Message::Packet(to, _) if *to == group));
    assert_eq!(packets.next().as_ref().map(kind), Some("ping"));
}

#[test]
fn a_quiet_leader_that_hangs_in_a_read_is_replaced_without_a_word_from_it() {
    let mut world = World::ring(0, 2, 3);
    world.check_rest();
    world.set_rule(|from, _, message| match message {
        Message::Packet(..) if from == 0 => Drop,
        _ => Pass,
    });
    world.hosts[0].disk.reads_hang = true;
    assert!(world.run_until(secs(2), |world| leads(world, 1) + leads(world, 2) == 5));
    assert_shown_as_sick(&mut world, 0);
}
