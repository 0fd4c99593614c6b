//! Starts that are killed, replicas that fail, and replicas that are slow to stop.

use ringkv_protocol::base::limits::{KILL_PATIENCE, MAX_RESTARTS, RESTART_WINDOW, STOP_PATIENCE};
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::{Error, GroupId};

use super::support::{expect_everywhere, store_everywhere};
use crate::world::{HostId, Lane, World, ms, secs};

const GROUP: GroupId = GroupId::Process(0);

/// Says whether the start had that many steps.
fn is_killed_after(world: &mut World, host: HostId, steps: usize) -> bool {
    world.hosts[host].steps_to_live = Some(steps);
    world.restart(host);
    world.wait("it dies or runs", |it| {
        !it.hosts[host].is_running() || it.hosts[host].view().is_some()
    });
    !world.hosts[host].is_running()
}

#[test]
fn a_founder_that_is_killed_after_any_step_makes_one_ring() {
    for steps in 0.. {
        let mut world = World::new(0, StatedSettings { m: Some(1), ..Default::default() });
        let founder = world.add_node();
        if !is_killed_after(&mut world, founder, steps) {
            return assert_eq!(steps, 5);
        }
        world.restart(founder);
        world.grow(1);
        assert_eq!(world.hosts[founder].identity.ring, Some(world.map().ring));
        store_everywhere(&mut world, founder, "kept");
    }
}

#[test]
fn a_joiner_that_is_killed_after_any_step_is_one_member() {
    for steps in 0.. {
        let mut world = World::ring(0, 2, 2);
        store_everywhere(&mut world, 0, "kept");
        let joiner = world.add_node();
        if !is_killed_after(&mut world, joiner, steps) {
            return assert_eq!(steps, 7);
        }
        world.restart(joiner);
        world.settle();
        assert_eq!((world.map().members.len(), world.map().evicted.len()), (3, 0));
        expect_everywhere(&mut world, joiner, "kept");
    }
}

#[test]
fn a_node_that_has_left_founds_no_second_ring() {
    let mut world = World::ring(0, 1, 2);
    world.leave(0, 1).unwrap();
    world.settle();
    world.start(1, &[]);
    let ending = world.hosts[1].ending.clone();
    assert!(matches!(ending, Some(Err(Error::Refused(why))) if why.contains("has left its ring")));
}

#[test]
fn a_replica_restarts_from_its_disk_unless_it_keeps_failing() {
    let mut world = World::ring(0, 2, 3);
    store_everywhere(&mut world, 0, "kept");
    let fail = |world: &mut World| {
        world.wait("it runs", |world| world.hosts[1].summary(GROUP).is_some());
        world.restart_replica(1, GROUP);
    };
    (0..MAX_RESTARTS).for_each(|_| fail(&mut world));
    world.run_for(RESTART_WINDOW + secs(1));
    (0..MAX_RESTARTS).for_each(|_| fail(&mut world));
    world.run_for(ms(100));
    assert_eq!(world.hosts[1].ending, None);

    fail(&mut world);
    world.run_for(ms(100));
    let cause = "the replica of process 0 keeps failing: it panicked";
    assert_eq!(world.hosts[1].ending, Some(Err(Error::Io(cause.into()))));
    expect_everywhere(&mut world, 0, "kept");
}

/// Node 0 loses seats to a fourth, and the replicas that it tells to stop do not.
fn with_stuck_replicas() -> (World, usize) {
    let mut world = World::ring(0, 2, 3);
    store_everywhere(&mut world, 0, "kept");
    world.stop_delay = secs(3600);
    let before = world.hosts[0].groups().len();
    world.join();
    world.wait("a replica is told to stop", |world| world.hosts[0].groups().len() < before);
    (world, before)
}

#[test]
fn a_replica_that_does_not_stop_is_killed_and_its_node_is_heard_throughout() {
    let (mut world, before) = with_stuck_replicas();
    let node = world.hosts[0].peer();
    let is_missed = |world: &World| !world.hosts[1].view().unwrap().is_up(node);
    assert!(!world.run_until(STOP_PATIENCE - ms(100), is_missed));
    assert_eq!(world.hosts[0].disk.data.len(), before);
    assert!(!world.run_until(secs(1), is_missed));
    assert!(world.hosts[0].disk.data.len() < before && world.trace.counted("replicas killed") > 0);
    world.settle();
    world.check_rest();
}

#[test]
fn a_replica_that_outlives_its_kill_fails_its_node_and_the_next_start_deletes_it() {
    let (mut world, before) = with_stuck_replicas();
    world.ignores_kills = Some(0);
    let has_ended = |world: &World| world.hosts[0].ending.is_some();
    assert!(!world.run_until(KILL_PATIENCE, has_ended));
    assert!(world.run_until(STOP_PATIENCE + secs(1), has_ended));
    let why = world.hosts[0].ending.clone().unwrap().unwrap_err().to_string();
    assert!(why.contains("does not stop") && world.hosts[0].disk.data.len() == before, "{why}");
    world.restart(0);
    world.settle();
    assert!(world.trace.counted("leftovers swept") > 0);
    expect_everywhere(&mut world, 0, "kept");
    world.check_rest();
}

#[test]
fn a_seat_that_comes_back_waits_for_the_replica_that_had_it() {
    let (mut world, before) = with_stuck_replicas();
    world.leave(0, 3).unwrap();
    world.settle();
    assert_eq!(world.hosts[0].groups().len(), before);
    expect_everywhere(&mut world, 0, "kept");
}

#[test]
fn what_a_kill_leaves_of_a_retired_replica_is_swept_at_the_next_start() {
    let (mut world, before) = with_stuck_replicas();
    world.run_for(secs(1));
    world.stall_disk(0, Lane::Data, true);
    world.kill(0);
    assert_eq!(world.hosts[0].disk.data.len(), before);
    world.restart(0);
    world.settle();
    assert!(world.trace.counted("leftovers swept") > 0);
    world.check_rest();
}
