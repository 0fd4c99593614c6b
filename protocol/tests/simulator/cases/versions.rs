//! Rings whose nodes run programs of different versions.

use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::{Call, Done, Feature};
use ringkv_protocol::format::{Admin, Message, Op, Program, Version};
use ringkv_protocol::link::Agreement;
use ringkv_protocol::node::Ending;
use ringkv_protocol::{Error, GroupId};

use super::support::{expect_everywhere, keys, store_everywhere};
use crate::world::{HostId, Verdict, World, retrieve, secs, transact};

const NOVELTY: Call = Call::Require(Feature { name: "the novelty", since: Version::NEWEST });

/// Hosts that are added later run the first release too.
fn old_ring(seed: u64, m: u32, nodes: usize) -> World {
    let mut world = World::new(seed, StatedSettings { m: Some(m), ..Default::default() });
    world.program = Program::first();
    world.grow(nodes);
    store_everywhere(&mut world, 0, "kept");
    world
}

fn upgrade(world: &mut World, host: HostId) {
    world.stop(host);
    world.wait("it has stopped", |world| !world.hosts[host].is_running());
    world.hosts[host].program = Program::this();
    world.restart(host);
    world.wait("it is ready", |world| world.hosts[host].is_ready());
}

fn refusal(world: &mut World, caller: HostId) -> String {
    match world.call(caller, NOVELTY) {
        Err(Error::Refused(why)) => why,
        other => panic!("it was not refused: {other:?}"),
    }
}

#[test]
fn a_transaction_is_refused_until_the_last_node_is_upgraded() {
    let mut world = old_ring(0, 2, 2);
    let keys = keys(&world);
    let clear = || transact(keys.iter().map(|key| Op::put(key.clone().into(), None)).collect());
    upgrade(&mut world, 0);
    let refusal = world.call(0, clear());
    assert!(matches!(&refusal, Err(Error::Refused(why)) if why.ends_with(": n1")), "{refusal:?}");
    expect_everywhere(&mut world, 0, "kept");
    upgrade(&mut world, 1);
    world.settle();
    world.call(0, clear()).unwrap();
    assert_eq!(world.value(1, retrieve(&keys[3])), Ok(None));
}

#[test]
fn the_version_rises_with_the_last_node_and_until_then_a_feature_names_those_it_waits_for() {
    let mut world = old_ring(0, 2, 3);
    upgrade(&mut world, 0);
    let why = refusal(&mut world, 0);
    assert!(why.starts_with("the novelty needs ring version 2, and the ring has 1"), "{why}");
    assert!(why.ends_with(": n1, n2") || why.ends_with(": n2, n1"), "{why}");

    upgrade(&mut world, 1);
    world.kill(2);
    world.run_for(secs(10));
    assert!(refusal(&mut world, 0).ends_with(": n2 (down)"));
    let status = world.call(0, Call::Status).and_then(Done::into_status).unwrap();
    let mut versions: Vec<_> = status.nodes.iter().map(|it| (&*it.name, it.version)).collect();
    versions.sort();
    assert_eq!(
        (status.version, versions),
        (1, vec![("n0", Some(2)), ("n1", Some(2)), ("n2", None)])
    );

    world.hosts[2].program = Program::this();
    world.restart(2);
    world.settle();
    assert_eq!(world.call(0, NOVELTY).and_then(Done::into_map).unwrap().version, Version::NEWEST);
    expect_everywhere(&mut world, 2, "kept");
    world.check_rest();
}

#[test]
fn an_upgraded_node_holds_the_version_back_while_it_is_down() {
    let mut world = old_ring(0, 3, 5);
    [0, 1, 3, 4].into_iter().for_each(|host| upgrade(&mut world, host));
    world.settle();
    world.kill(4);
    world.run_for(secs(2));
    upgrade(&mut world, 2);
    assert!(!world.run_until(secs(10), |world| world.map().version > Version::FIRST));
    assert!(refusal(&mut world, 0).ends_with(": n4 (down)"));
    world.restart(4);
    world.wait("the version rises", |world| world.map().version == Version::NEWEST);
}

#[test]
fn nodes_far_from_the_maps_replicas_are_heard_too() {
    let mut world = old_ring(0, 4, 14);
    world.run_for(secs(45));
    (0..14).rev().for_each(|host| upgrade(&mut world, host));
    world.settle();
    assert_eq!(world.map().version, Version::NEWEST);
}

#[test]
fn an_old_controller_works_on_a_ring_that_has_risen() {
    let mut world = old_ring(0, 2, 3);
    let before = world.client();
    (0..3).for_each(|host| upgrade(&mut world, host));
    world.settle();
    world.program = Program::this();
    world.grow(1);
    world.program = Program::first();
    let after = world.client();
    expect_everywhere(&mut world, before, "kept");
    store_everywhere(&mut world, after, "new");
    world.leave(before, 0).unwrap();
    world.settle();
    let status = world.call(after, Call::Status).and_then(Done::into_status).unwrap();
    assert!(status.settled && status.nodes.len() == 3, "{status:?}");
}

#[test]
fn an_old_node_that_joins_as_the_version_rises_holds_it_back_or_is_refused() {
    let (mut admitted, mut refused) = (0, 0);
    for seed in 0..30 {
        let mut world = old_ring(seed, 2, 3);
        (0..2).for_each(|host| upgrade(&mut world, host));
        world.settle();
        world.kill(2);
        world.hosts[2].program = Program::this();
        world.restart(2);
        world.run_for(secs(seed) / 40);
        let joiner = world.join();
        world.wait("it runs or ends", |it| {
            it.hosts[joiner].is_ready() || it.hosts[joiner].ending.is_some()
        });
        world.settle();
        match world.hosts[joiner].ending.clone() {
            None => admitted += usize::from(world.map().version == Version::FIRST),
            Some(ending) => {
                refused += usize::from(ending.unwrap_err().to_string().contains("upgrade ringkv"))
            }
        }
    }
    assert!(admitted > 0 && refused > 0 && admitted + refused == 30, "{admitted} and {refused}");
}

#[test]
fn a_new_node_that_asked_to_join_before_the_rise_asks_again() {
    let mut world = old_ring(0, 2, 3);
    (0..2).for_each(|host| upgrade(&mut world, host));
    world.settle();
    world.program = Program::this();
    let joiner = world.add_node();
    world.set_rule(move |from, _, message| match message {
        Message::Request(_) if from == joiner => Verdict::Hold,
        _ => Verdict::Pass,
    });
    world.restart(joiner);
    world.wait("it has asked", |world| world.held() > 0);
    upgrade(&mut world, 2);
    world.wait("the version rises", |world| world.map().version == Version::NEWEST);
    world.wait("the map has a leader", |world| world.leader(GroupId::Map).is_some());
    world.heal();
    world.release_held();
    world.settle();
    assert_eq!((world.map().members.len(), &world.hosts[joiner].ending), (4, &None));
}

#[test]
fn an_old_node_that_was_evicted_learns_of_it_and_is_told_to_upgrade() {
    let mut world = old_ring(0, 2, 4);
    (0..3).for_each(|host| upgrade(&mut world, host));
    world.kill(3);
    world.run_for(secs(2));
    world.call(0, Call::Admin(Admin::Evict(world.hosts[3].peer()))).unwrap();
    world.settle();
    assert_eq!(world.map().version, Version::NEWEST);
    world.restart(3);
    world.wait("it ends", |world| world.hosts[3].ending == Some(Ok(Ending::Evicted)));
    world.restart(3);
    world.wait("it ends", |world| world.hosts[3].ending.is_some());
    let why = world.hosts[3].ending.clone().unwrap().unwrap_err().to_string();
    assert!(why.contains("the ring has version 2") && why.contains("node n3"), "{why}");
}

#[test]
fn a_map_that_was_abridged_for_an_old_peer_is_not_taken_back() {
    let mut news = Message::News(World::ring(0, 0, 1).map().clone().into());
    let to_old = Agreement::new(Version::NEWEST, Version::FIRST);
    assert!(to_old.admits(&mut news) && to_old.fit(&mut news));
    assert_eq!(news.since(), Version::FIRST);
    assert!(Agreement::new(Version::FIRST, Version::NEWEST).admits(&mut news));
    assert!(!to_old.admits(&mut news) && !Agreement::default().admits(&mut news));
}
