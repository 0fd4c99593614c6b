//! Writes in doubt: the ring finds out what became of each, and runs none twice.

use std::time::Duration;

use itertools::iproduct;
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::{Call, Done};
use ringkv_protocol::format::{Message, Op, Outcome, Rejection, Request, Response, Work};
use ringkv_protocol::{Error, Partition};

use super::support::key_of;
use crate::workload::{self, Counters};
use crate::world::Verdict::{Drop, Hold, Pass};
use crate::world::{CallId, HostId, World, keyed, ms, retrieve, secs, store};

const LONG: Duration = secs(120);

fn increment(key: &str) -> Call {
    keyed(Op::Add { key: key.to_owned().into(), amount: 1 })
}

fn sum(result: Result<Done, Error>) -> Result<Outcome, Error> {
    Ok(result?.into_outcomes()?.0.remove(0))
}

fn ring(seed: u64, partition: Partition) -> World {
    let (m, storage_factor) = (Some(3), Some(2));
    let stated =
        StatedSettings { m, partition: Some(partition), storage_factor, ..Default::default() };
    let mut world = World::new(seed, stated);
    world.grow(3);
    world
}

/// Returns once the increment has run. Its client hears no response until the network heals.
fn increment_unheard(world: &mut World, client: HostId, key: &str, timeout: Duration) -> CallId {
    world.value(client, retrieve(key)).unwrap();
    world.set_rule(move |_, to, message| match message {
        Message::Response(_) if to == client => Drop,
        _ => Pass,
    });
    let call = world.begin(client, increment(key), timeout);
    world.run_for(ms(50));
    assert_eq!(world.value(0, retrieve(key)), Ok(Some("1".into())));
    call
}

#[derive(Clone, Copy, Debug)]
enum Outage {
    Kill,
    Freeze,
    Cut,
    CutInbound,
    CutOutbound,
}

#[test]
fn the_clients_of_the_other_nodes_do_not_notice_the_loss_of_one() {
    use Outage::*;
    let outages = [Kill, Freeze, Cut, CutInbound, CutOutbound];
    for (partition, outage, seed) in iproduct!([Partition::Hash, Partition::Ordered], outages, 0..6)
    {
        let mut world = ring(seed, partition);
        let (victim, client) = (seed as usize % 3, world.client());
        let mut load = Counters::new(4, ms(5));
        load.callers = (0..3).filter(|&it| it != victim).chain([client]).collect();
        workload::run(&mut world, &mut [&mut load], ms(500 + 37 * seed));
        // In every other run the groups have gone quiet.
        world.run_for(secs(seed % 2 * 3));
        match outage {
            Kill => world.kill(victim),
            Freeze => world.pause(victim),
            Cut => world.isolate(&[victim]),
            CutInbound => world.network.cuts.extend(load.callers.iter().map(|&it| (it, victim))),
            CutOutbound => world.network.cuts.extend(load.callers.iter().map(|&it| (victim, it))),
        }
        world.network.cuts_hold = true;
        workload::run(&mut world, &mut [&mut load], secs(2));
        load.pace = ms(40);
        workload::run(&mut world, &mut [&mut load], secs(5));
        world.heal();
        world.release_held();
        match outage {
            Kill => world.restart(victim),
            Freeze => world.resume(victim),
            _ => {}
        }
        workload::run(&mut world, &mut [&mut load], secs(3));
        world.settle();
        workload::finish(&mut world, &mut [&mut load]);
        let case = format!("{partition} {outage:?} {seed}: {:?}", load.longest_wait);
        assert_eq!(load.errors, [], "{case}");
        assert!(load.longest_wait < ms(1500), "{case}");
        assert!(partition == Partition::Hash || world.trace.counted("splits") > 2, "{case}");
    }
}

#[test]
fn a_receipt_outlasts_a_restart_of_the_whole_ring_and_a_move_of_every_replica() {
    let mut world = ring(0, Partition::Hash);
    let client = world.client();
    let call = increment_unheard(&mut world, client, "n", LONG);
    // So that it lies in a checkpoint, and not only in the log.
    world.run_for(secs(12));
    (0..3).for_each(|host| world.cut_power(host));
    (0..3).for_each(|host| world.restart(host));
    world.run_for(secs(7));
    world.grow(3);
    for host in 0..3 {
        world.leave(4, host).unwrap();
        world.settle();
    }
    world.heal();
    assert_eq!(sum(world.result(call)), Ok(Outcome::Integer(1)));
    assert_eq!(world.value(client, retrieve("n")), Ok(Some("1".into())));
}

fn store_keys(world: &mut World, prefix: &str) {
    for number in 0..8 {
        world.value(0, store(&format!("{prefix}{number}"), "")).unwrap();
    }
    world.settle();
}

/// Makes a split take "n" away from process 0.
fn move_key_away(world: &mut World) {
    store_keys(world, "a");
    assert_ne!(world.map().process_of(b"n"), 0);
}

#[test]
fn a_repeat_goes_to_the_process_that_ran_it_although_the_key_has_moved() {
    let mut world = ring(0, Partition::Ordered);
    let client = world.client();
    let call = increment_unheard(&mut world, client, "n", LONG);
    move_key_away(&mut world);
    world.run_for(secs(5));
    world.heal();
    assert_eq!(sum(world.result(call)), Ok(Outcome::Integer(1)));
    assert_eq!(world.value(client, retrieve("n")), Ok(Some("1".into())));
}

fn hold_first_attempt(world: &mut World, client: HostId) {
    let mut is_first = true;
    world.set_rule(move |from, _, message| match message {
        Message::Request(Request { work: Work::Once(..), .. })
            if from == client && std::mem::take(&mut is_first) =>
        {
            Hold
        }
        _ => Pass,
    });
}

#[test]
fn a_delayed_copy_does_not_run_when_its_key_has_come_back() {
    let mut world = ring(0, Partition::Ordered);
    let client = world.client();
    hold_first_attempt(&mut world, client);
    let call = world.begin(client, increment("n"), LONG);
    world.run_for(ms(1));
    world.pause(client);
    move_key_away(&mut world);
    world.resume(client);
    assert_eq!(sum(world.result(call)), Ok(Outcome::Integer(1)));
    for number in 0..8 {
        world.value(0, keyed(Op::Delete { key: format!("a{number}").into() })).unwrap();
    }
    world.settle();
    assert_eq!((world.map().process_of(b"n"), world.held()), (0, 1));
    world.release_held();
    world.run_for(ms(100));
    assert_eq!(world.value(client, retrieve("n")), Ok(Some("1".into())));
}

#[test]
fn a_delayed_copy_does_not_run_when_its_session_has_lapsed() {
    let mut world = ring(0, Partition::Hash);
    let client = world.client();
    hold_first_attempt(&mut world, client);
    assert_eq!(sum(world.call(client, increment("n"))), Ok(Outcome::Integer(1)));
    world.check_rest();
    assert_eq!(world.held(), 1);
    world.release_held();
    world.run_for(ms(100));
    assert_eq!(world.value(client, retrieve("n")), Ok(Some("1".into())));
}

#[test]
fn a_refusal_after_an_attempt_in_doubt_is_no_failure() {
    let mut world = ring(0, Partition::Hash);
    let client = world.client();
    let call = increment_unheard(&mut world, client, "n", DEFAULT_TIMEOUT);
    world.heal();
    (0..2).for_each(|host| world.kill(host));
    world.trace.messages = Some(Vec::new());
    assert!(matches!(world.result(call), Err(Error::Unknown(cause)) if cause.contains("majority")));
    let is_refusal = |it: &(_, _, Message)| {
        matches!(it.2, Message::Response(Response { result: Err(Rejection::NoMajority), .. }))
    };
    assert!(world.trace.messages.unwrap().iter().any(is_refusal));
}

#[test]
fn a_write_whose_session_has_lapsed_is_unknown_and_not_run_again() {
    let mut world = ring(0, Partition::Hash);
    let client = world.client();
    let call = increment_unheard(&mut world, client, "n", DEFAULT_TIMEOUT);
    (0..3).for_each(|host| world.hosts[host].clock.wall_error = 60_000);
    world.run_for(ms(1500));
    world.heal();
    assert!(
        matches!(world.result(call), Err(Error::Unknown(cause)) if cause.contains("remembers"))
    );
    assert_eq!(sum(world.call(client, increment("n"))), Ok(Outcome::Integer(2)));
}

#[test]
fn a_long_timeout_outlasts_a_long_loss_of_the_majority() {
    let mut world = ring(0, Partition::Hash);
    let client = world.client();
    let call = increment_unheard(&mut world, client, "n", LONG);
    (0..2).for_each(|host| world.kill(host));
    world.run_for(secs(90));
    (0..2).for_each(|host| world.restart(host));
    world.settle();
    world.heal();
    assert_eq!(sum(world.result(call)), Ok(Outcome::Integer(1)));
}

#[test]
fn a_controller_whose_clock_is_far_behind_those_of_forgotten_ones_still_writes() {
    let mut world = ring(0, Partition::Hash);
    let (key, client) = (key_of(&world, 0), world.client());
    let write_anew = |world: &mut World, wall_error| {
        world.kill(client);
        world.hosts[client].clock.wall_error = wall_error;
        world.restart(client);
        world.wait("it connects", |world| world.hosts[client].is_ready());
        sum(world.call(client, increment(&key))).unwrap()
    };
    (0..40).for_each(|_| drop(write_anew(&mut world, 0)));
    world.run_for(secs(20));
    world.check_rest();
    assert_eq!(write_anew(&mut world, -3_600_000), Outcome::Integer(41));
    assert_eq!(world.trace.counted("writes refused as forgotten"), 1);
}
