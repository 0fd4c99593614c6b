//! What the scenarios share.

use ringkv_protocol::settings::StatedSettings;
use ringkv_protocol::{GroupId, Placement, ProcessId};

use crate::world::{HostId, World, retrieve, store};

/// A settled ring with one copy of each process, which its nodes hold from their ids on.
pub fn unreplicated_cone(m: u32, ids: &[ProcessId]) -> World {
    let (m, replicas, placement) = (Some(m), Some(1), Some(Placement::Cone));
    let mut world = World::new(0, StatedSettings { m, replicas, placement, partition: None });
    for &id in ids {
        join_at(&mut world, id);
        world.settle();
    }
    world
}

pub fn join_at(world: &mut World, id: ProcessId) -> HostId {
    let host = world.add_node();
    world.hosts[host].id = Some(id);
    world.restart(host);
    host
}

pub fn key_of(world: &World, process: ProcessId) -> String {
    let owned = |key: &String| world.map().settings.process_of(key.as_bytes()) == process;
    (0..).map(|number| format!("k{number}")).find(owned).unwrap()
}

/// One for each process.
pub fn keys(world: &World) -> Vec<String> {
    (0..world.map().settings.processes()).map(|process| key_of(world, process)).collect()
}

#[track_caller]
pub fn store_everywhere(world: &mut World, caller: HostId, value: &str) {
    for key in keys(world) {
        world.value(caller, store(&key, value)).unwrap();
    }
}

#[track_caller]
pub fn expect_everywhere(world: &mut World, caller: HostId, value: &str) {
    for key in keys(world) {
        assert_eq!(world.value(caller, retrieve(&key)), Ok(Some(value.into())), "in {key}");
    }
}

pub fn term(world: &World, host: HostId, group: GroupId) -> u64 {
    world.hosts[host].summary(group).map_or(0, |summary| summary.term)
}
