//! Crashes, pauses, partitions and operators' mistakes, one at a time.

use std::cell::Cell;
use std::rc::Rc;

use itertools::Itertools;
use ringkv_protocol::base::limits::{DEFAULT_TIMEOUT, MAX_VALUE_BYTES};
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Admin, Message, Op, Rejection, Request, Response, Work};
use ringkv_protocol::node::Ending;
use ringkv_protocol::{Error, GroupId};

use super::support::{expect_everywhere, key_of, keys, store_everywhere};
use crate::workload::{self, Registers};
use crate::world::{HostId, Lane, Verdict, World, keyed, ms, retrieve, secs, store};

fn filled_ring(seed: u64, m: u32, nodes: usize) -> (World, HostId) {
    let mut world = World::ring(seed, m, nodes);
    let client = world.client();
    store_everywhere(&mut world, client, "kept");
    (world, client)
}

#[test]
fn a_wiped_node_returns_under_its_old_name_and_address_as_a_new_member() {
    for wiped in 0..3 {
        let (mut world, client) = filled_ring(0, 2, 3);
        let old_self = world.hosts[wiped].peer();
        world.kill(wiped);
        world.wipe(wiped);
        world.restart(wiped);
        world.settle();
        assert!(world.map().evicted.contains(&old_self));
        assert_eq!(world.map().members.len(), 3);
        world.kill((wiped + 1) % 3);
        expect_everywhere(&mut world, client, "kept");
    }
}

#[test]
fn a_wiped_founder_without_seeds_makes_a_ring_that_the_old_one_refuses() {
    let (mut world, client) = filled_ring(0, 2, 3);
    world.kill(0);
    world.wipe(0);
    world.start(0, &[]);
    world.run_for(secs(3));
    assert!(world.trace.counted("other rings refused") > 0);
    let key = key_of(&world, 0);
    assert_eq!(world.value(0, store(&key, "other ring")), Ok(None));
    for caller in [client, 1, 2] {
        expect_everywhere(&mut world, caller, "kept");
    }
}

#[test]
fn every_node_restarts_on_a_new_address_told_only_of_the_one_before() {
    for (seed, nodes) in [(0, 2), (1, 3), (2, 5), (3, 8)] {
        let (mut world, _) = filled_ring(seed, 3, nodes);
        let mut order = world.nodes();
        world.rng.shuffle(&mut order);
        for &host in &order {
            world.kill(host);
            world.readdress(host);
        }
        for (place, &host) in order.iter().enumerate() {
            world.start(host, &order[place.saturating_sub(1)..place]);
            world.run_for(ms(100 * seed));
        }
        world.settle();
        expect_everywhere(&mut world, order[0], "kept");
    }
}

#[test]
fn a_node_that_dies_on_admission_is_found_at_its_new_address() {
    let (mut world, _) = filled_ring(0, 2, 3);
    let joiner = world.join();
    world.wait("it is admitted", |world| world.map().members.len() == 4);
    world.kill(joiner);
    world.readdress(joiner);
    world.restart(joiner);
    world.settle();
    let member = &world.map().members[&world.hosts[joiner].peer()];
    assert_eq!(member.contact.address, world.hosts[joiner].address);
}

#[test]
fn large_values_outrun_a_slow_disk_and_the_log_kept_for_a_node_that_is_down() {
    let (mut world, client) = filled_ring(0, 4, 3);
    let (tag, leader) = (key_of(&world, 0), world.leader(GroupId::Process(0)).unwrap());
    let (absent, slow) = ((leader + 1) % 3, (leader + 2) % 3);
    let row = |n: u8| (format!("{{{tag}}}{n}"), char::from(b'a' + n).to_string().repeat(1 << 20));
    world.kill(absent);
    world.hosts[slow].disk.slowness[Lane::Data as usize] = secs(2);
    for (key, value) in (0..20).map(row) {
        assert_eq!(world.value(client, store(&key, &value)), Ok(None));
    }
    world.hosts[slow].disk.slowness = Default::default();
    world.restart(absent);
    world.wait("it is ready", |world| world.hosts[absent].is_ready());
    assert_eq!(world.hosts[absent].summary(GroupId::Process(0)).unwrap().keys, 21);
    world.settle();
    assert!(world.trace.counted("copies over older data") > 0);
    assert!(world.trace.counted("later chunks") > 10);
    world.check_rest();
    for (key, value) in (0..20).map(row) {
        assert!(world.value(client, retrieve(&key)) == Ok(Some(value)));
    }
}

#[test]
fn an_expired_key_stays_gone_under_a_leader_whose_clock_is_behind() {
    let (mut world, client) = filled_ring(0, 2, 3);
    let (key, leader) = (key_of(&world, 0), world.leader(GroupId::Process(0)).unwrap());
    let op = Op::Store { key: key.clone().into(), value: "brief".into(), ttl_millis: Some(60_000) };
    world.value(client, keyed(op)).unwrap();
    assert_eq!(world.value(client, retrieve(&key)), Ok(Some("brief".into())));
    world.hosts[leader].clock.wall_error = 61_000;
    assert_eq!(world.value(client, retrieve(&key)), Ok(None));
    world.kill(leader);
    assert_eq!(world.value(client, retrieve(&key)), Ok(None));
}

#[test]
fn a_rolling_restart_as_fast_as_nodes_are_ready_costs_a_client_no_error() {
    for seed in 0..10 {
        let (mut world, client) = filled_ring(seed, 3, 3 + seed as usize % 3);
        let mut load = Registers::new(20, ms(3));
        load.callers = vec![client];
        for host in world.nodes() {
            world.stop(host);
            while world.hosts[host].is_running() {
                workload::run(&mut world, &mut [&mut load], ms(1));
            }
            world.restart(host);
            while !world.hosts[host].is_ready() {
                workload::run(&mut world, &mut [&mut load], ms(1));
            }
        }
        world.settle();
        workload::finish(&mut world, &mut [&mut load]);
        assert_eq!(load.errors, [], "with seed {seed}");
    }
}

#[test]
fn a_read_straight_after_the_whole_ring_restarts_has_the_last_write() {
    for seed in 0..10 {
        let (mut world, client) = filled_ring(seed, 2, 3);
        let key = key_of(&world, 0);
        world.value(client, store(&key, "last")).unwrap();
        (0..3).for_each(|host| world.cut_power(host));
        (0..3).for_each(|host| world.restart(host));
        assert_eq!(world.value(seed as usize % 3, retrieve(&key)), Ok(Some("last".into())));
    }
}

#[test]
fn a_cut_off_leader_cannot_change_the_membership() {
    for delay in [ms(0), ms(1500)] {
        let (mut world, _) = filled_ring(0, 2, 3);
        let (leader, before) = (world.leader(GroupId::Map).unwrap(), world.map().members.clone());
        world.isolate(&[leader]);
        world.run_for(delay);
        let other = world.hosts[(leader + 1) % 3].peer();
        for admin in [Admin::Leave(other), Admin::Evict(other)] {
            assert!(world.call(leader, Call::Admin(admin)).is_err());
        }
        world.heal();
        world.settle();
        world.check_rest();
        assert_eq!(world.map().members, before);
    }
}

#[test]
fn a_partition_heals_while_no_client_is_active() {
    for (seed, span) in [(0, ms(1200)), (1, secs(3)), (2, secs(20))] {
        let (mut world, client) = filled_ring(seed, 2, 3);
        world.isolate(&[0]);
        world.run_for(span);
        store_everywhere(&mut world, client, "missed");
        world.run_for(secs(3));
        world.heal();
        world.settle();
        world.check_rest();
        expect_everywhere(&mut world, 0, "missed");
    }
}

#[test]
fn a_paused_leader_wakes_with_a_read_waiting() {
    for seed in 0..10 {
        let (mut world, client) = filled_ring(seed, 2, 3);
        let (key, leader) = (key_of(&world, 0), world.leader(GroupId::Process(0)).unwrap());
        world.value(leader, retrieve(&key)).unwrap();
        world.pause(leader);
        world.run_for(secs(2));
        world.value(client, store(&key, "new")).unwrap();
        let read = world.begin(leader, retrieve(&key), DEFAULT_TIMEOUT);
        // It hears nothing of the new leader before it has looked at the read.
        world.run_for(ms(1));
        world.resume(leader);
        assert_eq!(world.result(read).unwrap().into_value().unwrap().0.unwrap(), "new");
    }
}

#[test]
fn every_process_takes_writes_within_two_seconds_of_a_kill() {
    for seed in 0..12 {
        let (mut world, client) = filled_ring(seed, 3, 3);
        world.run_for(secs(seed % 4));
        world.kill(seed as usize % 3);
        let killed_at = world.now;
        world.run_for(ms(1));
        store_everywhere(&mut world, client, "new");
        assert!(world.now < killed_at + secs(2), "it took {:?}", world.now - killed_at);
    }
}

#[test]
fn a_minority_refuses_in_time_with_the_reason() {
    let (mut world, client) = filled_ring(0, 2, 3);
    world.isolate(&[0, client]);
    world.run_for(secs(2));
    for key in keys(&world) {
        for call in [retrieve(&key), store(&key, "refused")] {
            let asked_at = world.now;
            let error = world.value(client, call).unwrap_err();
            assert!(
                matches!(&error, Error::Unavailable { cause, .. } if cause.contains("majority"))
            );
            assert!(world.now < asked_at + DEFAULT_TIMEOUT + ms(5));
        }
    }
    world.heal();
    world.settle();
    expect_everywhere(&mut world, client, "kept");
}

#[test]
fn a_silent_node_is_evicted_only_if_others_can_take_its_copies() {
    let mut world = World::new(0, Default::default());
    (world.stated.m, world.evict_after) = (Some(2), secs(2));
    world.grow(4);
    store_everywhere(&mut world, 3, "kept");
    world.cut_power(0);
    world.settle();
    assert_eq!(world.map().members.len(), 3);
    world.cut_power(1);
    world.run_for(secs(20));
    assert_eq!(world.map().hosts().len(), 3);
    expect_everywhere(&mut world, 3, "kept");
}

#[test]
fn the_first_nodes_back_from_an_outage_do_not_evict_the_rest() {
    let mut world = World::new(0, Default::default());
    (world.stated.m, world.evict_after) = (Some(3), secs(10));
    world.grow(7);
    (0..7).for_each(|host| world.isolate(&[host]));
    world.run_for(secs(30));
    let keepers = world.map().plan(GroupId::Map).target.clone();
    let first: Vec<_> = keepers.iter().take(3).map(|&it| world.host_of(it).unwrap()).collect();
    world.heal();
    world.isolate(&first);
    world.run_for(secs(9));
    assert!(world.leader(GroupId::Map).is_some());
    assert_eq!(world.map().hosts().len(), 7);
    world.wait("those that stay away are evicted", |world| world.map().hosts().len() == 3);
}

#[test]
fn a_node_that_only_the_maps_leader_cannot_reach_is_not_evicted() {
    for other in 0..5 {
        let mut world = World::new(0, Default::default());
        (world.stated.m, world.evict_after) = (Some(3), secs(3));
        world.grow(5);
        let leader = world.leader(GroupId::Map).unwrap();
        world
            .network
            .cuts
            .extend([(leader, other), (other, leader)].iter().filter(|it| it.0 != it.1));
        world.run_for(secs(20));
        assert_eq!(world.map().hosts().len(), 5, "{other}");
    }
}

/// Runs until the map, a replica's place in its log, or its checkpoint has changed.
fn take_step(world: &mut World) -> bool {
    let state = |world: &World| {
        let hosts = world.hosts.iter().flat_map(|host| {
            let summaries = host.groups().into_iter().filter_map(|group| host.summary(group));
            let saved = host.disk.data.values().filter_map(|data| data.checkpoint.as_ref());
            summaries.map(|it| it.applied + it.term + 1).chain(saved.map(|it| it.index))
        });
        hosts.sum::<u64>()
    };
    let before = state(world);
    world.run_until(secs(1), |world| state(world) != before)
}

/// Whichever node dies after whichever step of `change`, the ring gets to `members` with its data.
fn survives_a_death_at_each_step(nodes: usize, members: usize, change: fn(&mut World, HostId)) {
    for steps in 0.. {
        for victim in 0..nodes.max(members) {
            let (mut world, client) = filled_ring(0, 2, nodes);
            change(&mut world, client);
            if !(0..steps).all(|_| take_step(&mut world)) {
                return assert!(steps > 20);
            }
            let victim = world.nodes()[victim];
            if world.hosts[victim].is_running() {
                world.kill(victim);
                world.run_for(ms(steps % 2 * 1500));
                world.restart(victim);
            }
            world.settle();
            assert_eq!(world.map().members.len(), members, "n{victim} died at step {steps}");
            let left = world.hosts.iter().filter(|host| host.ending == Some(Ok(Ending::Left)));
            assert_eq!(left.collect_vec().len(), nodes.saturating_sub(members));
            expect_everywhere(&mut world, client, "kept");
        }
    }
}

#[test]
fn a_node_dies_at_each_step_of_a_join() {
    survives_a_death_at_each_step(3, 4, |world, _| _ = world.join());
}

#[test]
fn a_node_dies_at_each_step_of_a_leave() {
    survives_a_death_at_each_step(4, 3, |world, client| world.leave(client, 0).unwrap());
}

#[test]
fn a_node_dies_at_each_step_of_a_leave_down_to_one() {
    survives_a_death_at_each_step(2, 1, |world, client| world.leave(client, 0).unwrap());
}

#[test]
fn reads_of_a_large_value_are_answered_a_bounded_number_at_a_time() {
    let (mut world, client) = filled_ring(0, 2, 3);
    let value = "v".repeat(MAX_VALUE_BYTES);
    world.value(client, store("large", &value)).unwrap();
    // Without a lease they wait together, and so would be read together.
    world.run_for(secs(2));
    let busy = Rc::new(Cell::new(0));
    let counter = busy.clone();
    world.set_rule(move |_, _, message| {
        if let Message::Response(Response { result: Err(Rejection::Busy), .. }) = message {
            counter.set(counter.get() + 1);
        }
        Verdict::Pass
    });
    let reads =
        (0..12).map(|_| world.begin(client, retrieve("large"), DEFAULT_TIMEOUT)).collect_vec();
    for read in reads {
        assert!(world.result(read).unwrap().into_value().unwrap().0.unwrap() == value);
    }
    assert!(busy.get() > 0);
}

#[test]
fn a_late_repeat_of_a_join_does_not_bring_back_a_node_that_has_left() {
    let (mut world, client) = filled_ring(0, 2, 2);
    let request = Rc::new(Cell::new(None));
    let copy = request.clone();
    world.set_rule(move |_, _, message| {
        if let Message::Request(Request { work: Work::Admin(join), .. }) = message
            && matches!(join, Admin::Join(..) | Admin::JoinAs(..))
        {
            copy.set(Some(join.clone()));
        }
        Verdict::Pass
    });
    let node = world.join();
    world.settle();
    world.leave(client, node).unwrap();
    world.settle();
    let repeat = world.call(client, Call::Admin(request.take().unwrap()));
    assert!(matches!(repeat, Err(Error::Unavailable { .. })));
    assert_eq!(world.map().members.len(), 2);
}
