//! Stops and deaths at the worst point of a move.

use itertools::Itertools;
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Admin, Message, Plan};
use ringkv_protocol::{GroupId, State};

use super::support::{expect_everywhere, store_everywhere};
use crate::workload::{self, Counters};
use crate::world::Verdict::{Drop, Pass};
use crate::world::{World, kind, ms, secs};

#[test]
fn a_clean_stop_during_a_join_hands_over_at_once() {
    for stopped in 0..3 {
        let mut world = World::ring(0, 3, 3);
        let mut load = Counters::new(8, ms(3));
        load.callers = vec![world.client()];
        // The copies never arrive, so every moving group keeps its learner.
        world.set_rule(|_, _, message| if kind(message) == "chunk" { Drop } else { Pass });
        world.join();
        workload::run(&mut world, &mut [&mut load], secs(1));
        assert!(world.map().plans().filter(|(_, plan)| plan.is_moving()).count() > 4);
        let asked_at = world.now;
        world.stop(stopped);
        while world.hosts[stopped].is_running() {
            workload::run(&mut world, &mut [&mut load], ms(1));
        }
        assert!(world.now < asked_at + ms(500), "it took {:?}", world.now - asked_at);
        workload::run(&mut world, &mut [&mut load], secs(2));
        world.heal();
        world.restart(stopped);
        world.settle();
        workload::finish(&mut world, &mut [&mut load]);
        assert!(load.errors.is_empty() && load.longest_wait < ms(200), "{:?}", load.longest_wait);
    }
}

/// Voters A, X, Y, D and E, of which X and Y are leaving, when D and E die.
fn ring_whose_newcomers_have_died() -> (World, GroupId, Vec<usize>) {
    let mut world = World::ring(0, 3, 3);
    store_everywhere(&mut world, 0, "kept");
    // No move ends until both have their seats.
    world.set_rule(|_, _, message| if kind(message) == "chunk" { Drop } else { Pass });
    let newcomers = vec![world.join(), world.join()];
    world.wait("they are admitted", |world| world.map().members.len() == 5);
    for host in [0, 1] {
        world.call(2, Call::Admin(world.resize(host, 0.01))).unwrap();
    }
    world.heal();
    let has_two_leaving = |world: &World| {
        let is_it = |(_, plan): &(_, &Plan)| {
            plan.seats.len() == 5
                && plan.seats.iter().filter(|seat| seat.state == State::Leaving).count() == 2
        };
        world.map().plans().find(is_it).map(|(group, _)| group)
    };
    world.wait("two replicas are leaving", |world| has_two_leaving(world).is_some());
    let group = has_two_leaving(&world).unwrap();
    // Its leader learns of the deaths before it learns of the order.
    world.set_rule(|_, _, message| if matches!(message, Message::News(_)) { Drop } else { Pass });
    newcomers.iter().for_each(|&host| world.kill(host));
    world.run_for(secs(2));
    world.heal();
    world.run_for(secs(10));
    let states =
        world.map().plan(group).seats.iter().map(|seat| seat.state).counts_by(|it| it.to_string());
    assert_eq!((states["leaving"], states["available"]), (2, 3));
    (world, group, newcomers)
}

#[test]
fn a_removal_is_taken_back_when_those_that_were_to_stay_are_evicted() {
    let (mut world, group, dead) = ring_whose_newcomers_have_died();
    let replicas = |world: &World| {
        let seats = world.map().plan(group).seats.iter();
        let alive = seats.filter(|seat| world.host_of(seat.node).is_some_and(|it| it < 3));
        alive.map(|seat| seat.replica).collect_vec()
    };
    let before = replicas(&world);
    for host in dead {
        world.call(2, Call::Admin(Admin::Evict(world.hosts[host].peer()))).unwrap();
    }
    world.settle();
    assert_eq!((replicas(&world), world.map().members.len()), (before, 3));
    world.check_rest();
    world.kill(2);
    expect_everywhere(&mut world, 0, "kept");
}

#[test]
fn such_a_move_also_ends_when_its_leaving_nodes_leave_the_ring() {
    let (mut world, _, dead) = ring_whose_newcomers_have_died();
    world.join();
    world.wait("it is admitted", |world| world.map().members.len() == 6);
    (0..2).for_each(|host| world.leave(2, host).unwrap());
    for host in dead {
        world.call(2, Call::Admin(Admin::Evict(world.hosts[host].peer()))).unwrap();
    }
    world.settle();
    assert_eq!(world.map().members.len(), 2);
    expect_everywhere(&mut world, 2, "kept");
}

#[test]
fn such_a_move_also_ends_when_the_next_newcomer_dies_too() {
    let (mut world, _, dead) = ring_whose_newcomers_have_died();
    world.set_rule(|_, _, message| if kind(message) == "chunk" { Drop } else { Pass });
    let next = world.join();
    world.wait("it is admitted", |world| world.map().members.len() == 6);
    (0..2).for_each(|host| world.leave(2, host).unwrap());
    for host in dead {
        world.call(2, Call::Admin(Admin::Evict(world.hosts[host].peer()))).unwrap();
    }
    world.run_for(secs(2));
    world.kill(next);
    world.run_for(secs(2));
    world.join();
    world.run_for(secs(2));
    world.call(2, Call::Admin(Admin::Evict(world.hosts[next].peer()))).unwrap();
    world.heal();
    world.settle();
    assert_eq!(world.map().members.len(), 2);
    expect_everywhere(&mut world, 2, "kept");
}
