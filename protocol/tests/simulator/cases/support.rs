//! What the scenarios share.

use bytes::Bytes;
use ringkv_protocol::base::range::Range;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::{Call, ScanStep};
use ringkv_protocol::format::{Entry, Question};
use ringkv_protocol::{Error, GroupId, Placement, ProcessId};

use crate::world::{HostId, World, retrieve, store};

/// A settled ring with one copy of each process, which its nodes hold from their ids on.
pub fn unreplicated_cone(m: u32, ids: &[ProcessId]) -> World {
    let (m, replicas, placement) = (Some(m), Some(1), Some(Placement::Cone));
    let mut world = World::new(0, StatedSettings { m, replicas, placement, ..Default::default() });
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
    let owned = |key: &String| world.map().process_of(key.as_bytes()) == process;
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

pub fn cut(range: &Range) -> Call {
    Call::Cut { question: Question::Range(Box::new(range.clone())), via: None }
}

pub struct Scan {
    pub caller: HostId,
    pub id: u64,
    pub entries: Vec<Entry>,
    pub more: bool,
}

impl Scan {
    pub fn new(world: &mut World, caller: HostId) -> Self {
        Self { caller, id: world.rng.u64(..), entries: Vec::new(), more: true }
    }

    pub fn open(world: &mut World, caller: HostId, range: &Range) -> Result<Self, Error> {
        let parts = world.call(caller, cut(range))?.into_tally()?.parts;
        let mut scan = Self::new(world, caller);
        scan.step(world, ScanStep::Open(Box::new(range.clone()), parts))?;
        Ok(scan)
    }

    pub fn step(&mut self, world: &mut World, step: ScanStep) -> Result<(), Error> {
        let (entries, more) = world.call(self.caller, Call::Scan(self.id, step))?.into_entries()?;
        self.entries.extend(entries);
        self.more = more;
        Ok(())
    }

    pub fn finish(mut self, world: &mut World) -> Result<Vec<(Bytes, Bytes)>, Error> {
        while self.more {
            self.step(world, ScanStep::More)?;
        }
        Ok(self.entries.into_iter().map(|entry| (entry.key, entry.value)).collect())
    }
}

pub fn open_views(world: &World) -> usize {
    let running = world.hosts.iter().filter(|host| host.is_running());
    let summaries = running.flat_map(|it| it.groups().into_iter().filter_map(|at| it.summary(at)));
    summaries.map(|summary| summary.open_views).sum()
}
