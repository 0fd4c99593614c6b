//! Orders of events that break a naive build, each forced message by message.

use itertools::Itertools;
use ringkv_protocol::GroupId;
use ringkv_protocol::base::limits::{LEASE, TRANSFER_PATIENCE};
use ringkv_protocol::format::Message;
use ringkv_protocol::node::Ending;

use super::support::{expect_everywhere, key_of, store_everywhere, term};
use crate::world::Verdict::{self, Drop, Hold, Pass};
use crate::world::{HostId, Lane, World, kind, ms, retrieve, secs, store};

const GROUP: GroupId = GroupId::Process(0);

/// Decides on the packets of `GROUP` by sender, receiver and kind. All else passes.
fn steer(world: &mut World, mut rule: impl FnMut(HostId, HostId, &str) -> Verdict + 'static) {
    world.set_rule(move |from, to, message| match message {
        Message::Packet(GROUP, _) => rule(from, to, kind(message)),
        _ => Pass,
    });
}

#[test]
fn a_late_order_to_take_over_meets_no_lease() {
    let mut world = World::ring(0, 2, 3);
    let (key, heir) = (key_of(&world, 0), world.leader(GROUP).unwrap());
    world.value(heir, store(&key, "old")).unwrap();
    world.kill(heir);
    world.wait("another node leads", |world| world.leader(GROUP).is_some());
    let leader = world.leader(GROUP).unwrap();
    steer(&mut world, |_, _, kind| if kind == "take over" { Hold } else { Pass });
    world.restart(heir);
    world.wait("a transfer begins", |world| world.held() > 0);
    world.run_for(TRANSFER_PATIENCE + ms(300));

    assert_eq!(world.value(leader, retrieve(&key)), Ok(Some("old".into())));
    let read_at = world.now;
    steer(&mut world, move |_, to, _| if to == leader { Drop } else { Pass });
    world.release_held();
    world.wait("the heir leads", |world| world.leader(GROUP) == Some(heir));
    world.value(heir, store(&key, "new")).unwrap();
    assert!(world.now < read_at + LEASE && world.hosts[leader].summary(GROUP).unwrap().leads);
    assert_eq!(world.value(leader, retrieve(&key)), Ok(Some("new".into())));
}

#[test]
fn a_late_pre_vote_refusal_frees_no_vote_inside_a_lease() {
    let mut world = World::ring(0, 2, 3);
    world.run_for(secs(3));
    let (key, leader) = (key_of(&world, 0), world.leader(GROUP).unwrap());
    let (follower, rival) = ((leader + 1) % 3, (leader + 2) % 3);
    let old_term = term(&world, leader, GROUP);

    // The rival gets as far as a new term, unknown to the others.
    steer(&mut world, move |from, to, kind| match kind {
        "pre-vote?" if (from, to) == (rival, follower) => Pass,
        "pre-vote" => Pass,
        _ => Drop,
    });
    world.restart_replica(follower, GROUP);
    world.restart_replica(rival, GROUP);
    world.wait("the rival stands", |world| term(world, rival, GROUP) > old_term);

    // It refuses the follower, and then asks for its support again. Both are delayed.
    let mut refused = false;
    steer(&mut world, move |from, to, kind| match kind {
        "pre-vote?" if (from, to) == (follower, rival) && !refused => Pass,
        "pre-vote?" if (from, to) == (rival, follower) && refused => Hold,
        "pre-vote refused" => {
            refused = true;
            Hold
        }
        _ => Drop,
    });
    world.wait("both are under way", |world| world.held() == 2);

    steer(&mut world, move |from, to, _| if from == rival || to == rival { Drop } else { Pass });
    assert_eq!(world.value(leader, retrieve(&key)), Ok(None));
    steer(&mut world, move |from, to, _| if from == leader || to == leader { Drop } else { Pass });
    world.release_held();
    let deposed = |world: &World| world.leader(GROUP) != Some(leader);
    assert!(!world.run_until(LEASE, deposed));
    assert_eq!(world.hosts[follower].summary(GROUP).unwrap().leader, None);
    assert!(world.run_until(secs(3), deposed));
}

#[test]
fn the_last_but_one_node_stays_until_the_last_has_saved_the_change() {
    for (leaver, last) in [(0, 1), (1, 0)] {
        let mut world = World::ring(0, 1, 2);
        store_everywhere(&mut world, last, "kept");
        world.stall_disk(last, Lane::Data, true);
        world.leave(last, leaver).unwrap();
        world.run_for(secs(5));
        assert_eq!(world.hosts[leaver].groups().len(), 3);

        world.cut_power(last);
        world.restart(last);
        world.wait("it has left", |world| world.hosts[leaver].ending == Some(Ok(Ending::Left)));
        world.cut_power(last);
        world.restart(last);
        world.settle();
        expect_everywhere(&mut world, last, "kept");
    }
}

#[test]
fn two_evicted_nodes_keep_their_votes_until_no_group_needs_them() {
    let mut world = World::new(0, Default::default());
    (world.stated.m, world.evict_after) = (Some(3), secs(2));
    world.grow(5);
    store_everywhere(&mut world, 0, "kept");
    let peers = world.map().plan(GROUP).target[..2].to_vec();
    let pair = peers.iter().map(|&peer| world.host_of(peer).unwrap()).collect_vec();
    world.isolate(&pair);
    world.run_for(secs(10));
    assert!(peers.iter().all(|peer| world.map().members[peer].evicted));

    world.heal();
    world.settle();
    for &host in &pair {
        assert_eq!(world.hosts[host].ending, Some(Ok(Ending::Evicted)));
        world.start(host, &[]);
    }
    world.settle();
    assert_eq!(world.map().members.len(), 5);
    assert!(peers.iter().all(|peer| !world.map().members.contains_key(peer)));
    expect_everywhere(&mut world, pair[0], "kept");
}

#[test]
fn a_stale_map_deletes_no_replica_that_has_moved_back() {
    let mut world = World::ring(0, 2, 3);
    let replicas = |world: &World| {
        let hosted = world.hosts[..3].iter().flat_map(|host| {
            host.groups().into_iter().map(|group| host.summary(group).unwrap().replica)
        });
        hosted.collect_vec()
    };
    let at_first = replicas(&world);
    store_everywhere(&mut world, 0, "kept");
    world.set_rule(|_, to, message| match message {
        Message::News(_) if to < 3 => Hold,
        _ => Pass,
    });
    world.grow(1);
    assert!(replicas(&world).len() < at_first.len());
    world.leave(0, 3).unwrap();
    world.settle();
    let moved_back = replicas(&world);
    assert!(moved_back.len() == at_first.len() && moved_back != at_first && world.held() > 0);

    world.heal();
    world.release_held();
    world.check_rest();
    assert_eq!(replicas(&world), moved_back);
    expect_everywhere(&mut world, 0, "kept");
}
