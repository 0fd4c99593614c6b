//! Builds a new ring of one node from the folders that survive of a ring that cannot go on.

mod salvage;
mod transactions;

use std::sync::Arc;

pub use self::salvage::Completeness;
use self::salvage::{Candidate, Reunion, Salvage};
use self::transactions::Ledgers;
use crate::format::{Applicant, Contact, Identity, RingMap, Seat, Version};
use crate::launch::{founding_writes, lacks_map};
use crate::storage::disk::{DataWrite, Stored};
use crate::{Error, Fault, GroupId, PeerId, ReplicaId, RingId};

/// A folder to recover from.
pub struct Survivor {
    folder: String,
    node: PeerId,
    map: Arc<RingMap>,
    is_intact: bool,
}

/// The survivors' stores, and the new ones.
pub trait Disks {
    /// `survivor` is a place in the list that the recovery was made with.
    fn load(&mut self, survivor: usize, replica: ReplicaId) -> Result<Stored, Fault>;
    /// Whether a fault in reading this survivor shows damage, so that another copy should be tried.
    /// A read that merely failed must end the recovery, since the next one may find everything.
    fn is_damage(&self, _survivor: usize, _fault: &Fault) -> bool {
        false
    }
    /// Returns when they are durable, which keeps memory flat.
    fn write(&mut self, writes: Vec<(ReplicaId, DataWrite)>) -> Result<(), Error>;
}

#[derive(Debug)]
pub struct Recovered {
    /// How many the new ring has.
    pub keys: u64,
    /// What was found of each storage process, by its id.
    pub processes: Vec<Completeness>,
    /// A line for each folder that is known to have lost writes.
    pub losses: Vec<String>,
}

/// The new ring has a new identity, so its nodes and any that remain of the old one refuse each
/// other.
pub struct Recovery {
    survivors: Vec<Survivor>,
    /// To be saved after the copy, and before the identity that makes the folder a member's.
    pub map: Arc<RingMap>,
}

impl Survivor {
    /// Call before its stores are opened.
    pub fn check(folder: &str, identity: &Identity) -> Result<(), Error> {
        let refusal = || {
            Error::Refused(format!(
                "{folder} is not the data folder of a ring's member; leave it out"
            ))
        };
        identity.ring.map(drop).ok_or_else(refusal)
    }

    /// `is_intact` says that its disk is not known to have lost writes.
    pub fn new(
        folder: String,
        node: PeerId,
        map: Option<Arc<RingMap>>,
        is_intact: bool,
    ) -> Result<Self, Error> {
        Ok(Self { map: map.ok_or_else(|| lacks_map(&folder))?, folder, node, is_intact })
    }
}

impl Recovery {
    /// `target` is the identity in `folder`, which is to hold the ring `ring`.
    pub fn new(
        survivors: Vec<Survivor>,
        folder: &str,
        target: &Identity,
        ring: RingId,
    ) -> Result<Self, Error> {
        let Some(first) = survivors.first() else {
            let advice = "there is no folder to recover from; give one with --from";
            return Err(Error::Invalid(advice.into()));
        };
        if let Some(stranger) = survivors.iter().find(|it| it.map.ring != first.map.ring) {
            return Err(Error::Refused(format!(
                "{} and {} belong to different rings; leave one out",
                first.folder, stranger.folder
            )));
        }
        if target.ring.is_some() {
            return Err(Error::Refused(format!(
                "{folder} holds a node's data; give a new folder with --data"
            )));
        }
        let contact = Contact { start: 0, address: None, redis_cluster: None };
        let (node, name, stated) = (target.node, target.name.clone(), first.map.settings.into());
        let founder = Applicant { node, name, id: None, capacity: None, contact, stated };
        Ok(Self { map: Arc::new(RingMap::found(ring, &founder, Version::NEWEST)?), survivors })
    }

    pub fn copy<D: Disks>(&self, disks: &mut D) -> Result<Recovered, Error> {
        let settings = &self.map.settings;
        disks.write(founding_writes(&self.map).collect())?;
        let processes = vec![Completeness::Lost; settings.processes() as usize];
        let (mut report, mut ordered) =
            (Recovered { keys: 0, processes, losses: Vec::new() }, Vec::new());
        let (mut ledgers, mut undecided) = (Ledgers::default(), Vec::new());
        let seat = |process| self.map.plan(GroupId::Process(process)).seats[0];
        let mut keep = |disks: &mut D, process, mut salvage: Salvage, ledgers: &Ledgers| {
            salvage.conclude(process, ledgers).map_err(unreadable)?;
            report.processes[process as usize] = salvage.completeness;
            if settings.is_ordered() {
                ordered.push(salvage);
            } else {
                copy_to(disks, seat(process), |seat| salvage.next_writes(seat))?;
                report.keys += salvage.keys();
            }
            Ok::<_, Error>(())
        };
        for process in 0..settings.processes() {
            let group = GroupId::Process(process);
            let salvage = self.salvage(disks, group);
            let Some(salvage) =
                salvage.map_err(|it| unreadable(Fault(format!("{group}: {it}"))))?
            else {
                continue;
            };
            let ledger = salvage.ledger();
            let must_wait = !ledger.prepared.is_empty();
            ledgers.0.insert(process, (ledger, salvage.completeness));
            match must_wait {
                true => undecided.push((process, salvage)),
                false => keep(disks, process, salvage, &ledgers)?,
            }
        }
        undecided.into_iter().try_for_each(|(process, it)| keep(disks, process, it, &ledgers))?;
        if settings.is_ordered() {
            let mut reunion = Reunion::new(&self.map, ordered).map_err(unreadable)?;
            copy_to(disks, seat(0), |seat| reunion.next_writes(seat))?;
            report.keys = reunion.keys();
        }
        Ok(report)
    }

    /// It takes the best copy that is not damaged. If all are, that is an error and not a loss.
    fn salvage(&self, disks: &mut impl Disks, group: GroupId) -> Result<Option<Salvage>, Fault> {
        let (mut copies, mut replicas, mut intact, mut damage) = (vec![], vec![], true, None);
        for (place, survivor) in self.survivors.iter().enumerate() {
            let Some(seat) = survivor.map.plan(group).seat_on(survivor.node) else { continue };
            replicas.push(seat.replica);
            intact &= survivor.is_intact;
            match disks.load(place, seat.replica) {
                Ok(stored) => copies.extend(Candidate::new(stored).map(|it| (place, it))),
                Err(fault) if disks.is_damage(place, &fault) => damage = damage.or(Some(fault)),
                Err(fault) => return Err(fault),
            }
        }
        intact &= copies.iter().all(|(_, copy)| !copy.has_gap);
        copies.sort_by_key(|(_, copy)| copy.last_entry());
        while let Some((place, best)) = copies.pop() {
            let salvage = Salvage::new(best, &replicas, intact && damage.is_none());
            // Once its rows are being copied, it is too late to take another.
            match salvage.and_then(|it| if copies.is_empty() { Ok(it) } else { it.read_through() })
            {
                Ok(salvage) => return Ok(Some(salvage)),
                Err(fault) if disks.is_damage(place, &fault) => damage = damage.or(Some(fault)),
                Err(fault) => return Err(fault),
            }
        }
        damage.map_or(Ok(None), Err)
    }
}

fn copy_to(
    disks: &mut impl Disks,
    seat: Seat,
    mut next_writes: impl FnMut(&Seat) -> Result<Vec<DataWrite>, Fault>,
) -> Result<(), Error> {
    loop {
        let writes = next_writes(&seat).map_err(unreadable)?;
        let is_done = matches!(writes.last(), Some(DataWrite::Install(_)));
        disks.write(writes.into_iter().map(|write| (seat.replica, write)).collect())?;
        if is_done {
            return Ok(());
        }
    }
}

fn unreadable(fault: Fault) -> Error {
    Error::Io(format!("cannot recover: {fault}"))
}
