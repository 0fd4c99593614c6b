//! A ring to which nothing bad happens.

use ringkv_protocol::node::Ending;

use crate::workload::{self, Registers};
use crate::world::{World, ms, retrieve, secs, store};

#[test]
fn a_store_answers_with_the_old_value_on_any_ring() {
    for (m, nodes) in [(0, 1), (1, 2), (3, 3), (3, 8)] {
        let mut world = World::ring(0, m, nodes);
        let client = world.client();
        assert_eq!(world.value(client, retrieve("key")), Ok(None));
        assert_eq!(world.value(client, store("key", "one")), Ok(None));
        assert_eq!(world.value(0, store("key", "two")), Ok(Some("one".into())));
        assert_eq!(world.value(client, retrieve("key")), Ok(Some("two".into())));
        world.check_rest();
    }
}

#[test]
fn three_nodes_become_six_and_three_again_without_an_error() {
    for seed in 0..5 {
        let mut world = World::ring(seed, 4, 3);
        let mut load = Registers::new(40, ms(2));
        let client = world.client();
        load.callers = vec![client];
        workload::run(&mut world, &mut [&mut load], ms(200));
        for _ in 0..3 {
            world.join();
            workload::run(&mut world, &mut [&mut load], ms(60 * seed));
        }
        workload::run(&mut world, &mut [&mut load], secs(1));
        for host in 0..3 {
            world.leave(client, host).unwrap();
            workload::run(&mut world, &mut [&mut load], ms(60 * seed));
        }
        workload::run(&mut world, &mut [&mut load], secs(2));
        world.settle();
        workload::finish(&mut world, &mut [&mut load]);
        assert_eq!(load.errors, []);
        assert!(world.hosts[..3].iter().all(|host| host.ending == Some(Ok(Ending::Left))));
        world.check_rest();
    }
}

/// The second join changes the targets while the first one's replicas are joining.
#[test]
fn a_join_that_is_overtaken_costs_no_copy() {
    for gap in 0..60 {
        let mut world = World::new(gap, Default::default());
        (world.stated.m, world.stated.replicas) = (Some(3), Some(2));
        world.grow(1);
        world.join();
        world.run_for(ms(gap));
        let late = world.join();
        world.wait("it is admitted", |world| world.map().members.len() == 3);
        world.hosts[late].disk.slowness = [ms(50); 2];
        world.settle();
    }
}
