//! `ringkv recover`, on the disks of hosts that have stopped.

use ringkv_protocol::recovery::{Disks, Recovered, Recovery, Survivor};
use ringkv_protocol::storage::disk::{DataWrite, Stored};
use ringkv_protocol::{Error, Fault, ReplicaId, RingId};

use super::disk::Disk;
use super::{Host, HostId, World};

struct Stopped<'a> {
    hosts: &'a mut [Host],
    survivors: &'a [HostId],
    target: &'a mut Disk,
}

impl Disks for Stopped<'_> {
    fn load(&mut self, survivor: usize, replica: ReplicaId) -> Result<Stored, Fault> {
        Ok(self.hosts[self.survivors[survivor]].disk.load(replica))
    }

    fn write(&mut self, writes: Vec<(ReplicaId, DataWrite)>) -> Result<(), Error> {
        self.target.write_at_once(writes);
        Ok(())
    }
}

impl World {
    /// Gives a world whose one node runs the new ring.
    pub fn recover(&mut self, from: &[HostId]) -> Result<(World, Recovered), Error> {
        let mut survivors = Vec::new();
        for host in from.iter().map(|&host| &self.hosts[host]) {
            assert!(!host.is_running());
            Survivor::check(&host.name, &host.identity)?;
            survivors.push(Survivor::new(
                host.name.clone(),
                host.peer(),
                host.disk.map.clone(),
                true,
            )?);
        }
        let mut world = World::new(self.rng.u64(..), self.stated);
        let founder = world.add_node();
        let Host { name, identity, disk, .. } = &mut world.hosts[founder];
        let recovery = Recovery::new(survivors, name, identity, RingId(self.rng.u64(1..)))?;
        let report = recovery.copy(&mut Stopped {
            hosts: &mut self.hosts,
            survivors: from,
            target: disk,
        })?;
        (disk.map, *identity) =
            (Some(recovery.map.clone()), identity.started_in(recovery.map.ring));
        world.invariants.on_founded(&recovery.map);
        world.restart(founder);
        world.settle();
        Ok((world, report))
    }
}
