//! Builds a new ring of one node from the folders that survive of a ring that cannot go on.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use ringkv_protocol::base::limits::MIN_CACHE_BYTES;
use ringkv_protocol::format::{Applicant, Contact, RingMap, Seat};
use ringkv_protocol::launch::founding_writes;
use ringkv_protocol::recovery::{Completeness, Reunion, Salvage};
use ringkv_protocol::storage::disk::DataWrite;
use ringkv_protocol::{Error, Fault, GroupId, RingId};

use crate::disk::{Disk, Folder, Strictness};
use crate::launch::{Storage, blocking};

pub struct Recovered {
    /// How many the new ring has.
    pub keys: u64,
    /// What was found of each storage process, by its id.
    pub processes: Vec<Completeness>,
}

struct Survivor {
    folder: Arc<Folder>,
    disk: Disk,
    map: Arc<RingMap>,
}

/// The survivors keep their data. The new ring has a new identity, so its nodes and any that
/// remain of the old one refuse each other.
pub async fn recover(
    survivors: Vec<PathBuf>,
    into: PathBuf,
    name: String,
) -> Result<Recovered, Error> {
    ringkv_protocol::base::settings::check_name(&name)?;
    let mut opened = Vec::new();
    for path in survivors {
        opened.push(Survivor::open(path).await?);
    }
    let Some(old) = opened.first().map(|survivor| survivor.map.clone()) else {
        return Err(Error::Invalid(
            "there is no folder to recover from; give one with --from".into(),
        ));
    };
    if let Some(stranger) = opened.iter().find(|survivor| survivor.map.ring != old.ring) {
        let (first, other) = (opened[0].folder.path().display(), stranger.folder.path().display());
        return Err(Error::Refused(format!(
            "{first} and {other} belong to different rings; leave one out"
        )));
    }
    let target = Arc::new(Folder::open(&Storage::Folder(into), Some(&name))?);
    if target.identity().ring.is_some() {
        let path = target.path().display();
        return Err(Error::Refused(format!(
            "{path} holds a node's data; give a new folder with --data"
        )));
    }
    let contact = Contact { start: 0, address: None, redis_cluster: None };
    let (node, stated) = (target.identity().node, old.settings.into());
    let founder = Applicant { node, name, id: None, capacity: None, contact, stated };
    let map = Arc::new(RingMap::found(RingId(crate::random()?.max(1)), &founder)?);

    let disk = Disk::open_async(&target, Strictness::Strict, MIN_CACHE_BYTES).await?;
    founding_writes(&map).for_each(|(replica, write)| disk.write_data(replica, write, None));
    let (mut report, mut ordered) = (Recovered { keys: 0, processes: Vec::new() }, Vec::new());
    let seat = |process| map.plan(GroupId::Process(process)).seats[0];
    for process in 0..map.settings.processes() {
        let Some(mut salvage) = salvage(&opened, GroupId::Process(process)).await? else {
            report.processes.push(Completeness::Lost);
            continue;
        };
        report.processes.push(salvage.completeness);
        if map.settings.is_ordered() {
            ordered.push(salvage);
        } else {
            copy(&disk, seat(process), |seat| salvage.next_writes(seat)).await?;
            report.keys += salvage.keys();
        }
    }
    if map.settings.is_ordered() {
        let mut reunion = Reunion::new(&map.settings, ordered).map_err(unreadable)?;
        copy(&disk, seat(0), |seat| reunion.next_writes(seat)).await?;
        report.keys = reunion.keys();
    }
    disk.save_map(map.clone());
    blocking(move || {
        opened.iter().try_for_each(|survivor| survivor.disk.close())?;
        disk.close()?;
        target.record_start(map.ring)
    })
    .await?;
    Ok(report)
}

impl Survivor {
    async fn open(path: PathBuf) -> Result<Self, Error> {
        let folder = Arc::new(Folder::open(&Storage::Folder(path), None)?);
        if folder.identity().ring.is_none() {
            let path = folder.path().display();
            return Err(Error::Refused(format!(
                "{path} is not the data folder of a ring's member; leave it out"
            )));
        }
        let disk = Disk::open_async(&folder, Strictness::Salvage, MIN_CACHE_BYTES).await?;
        let map = disk
            .saved_map()
            .await?
            .ok_or_else(|| folder.damaged("its data file lacks the ring's map"))?;
        Ok(Self { folder, disk, map })
    }
}

fn unreadable(fault: Fault) -> Error {
    Error::Io(format!("cannot recover: {fault}"))
}

async fn salvage(survivors: &[Survivor], group: GroupId) -> Result<Option<Salvage>, Error> {
    let unreadable = |fault| unreadable(Fault(format!("{group}: {fault}")));
    let (mut copies, mut intact) = (BTreeMap::new(), true);
    for survivor in survivors {
        if let Some(seat) = survivor.map.plan(group).seat_on(survivor.folder.identity().node) {
            copies
                .insert(seat.replica, survivor.disk.load(seat.replica).await.map_err(unreadable)?);
            intact &= survivor.disk.is_intact();
        }
    }
    Salvage::best_of(copies, intact).map_err(unreadable)
}

async fn copy(
    disk: &Disk,
    seat: Seat,
    mut next_writes: impl FnMut(&Seat) -> Result<Vec<DataWrite>, Fault>,
) -> Result<(), Error> {
    loop {
        let writes = next_writes(&seat).map_err(unreadable)?;
        let is_done = matches!(writes.last(), Some(DataWrite::Install(_)));
        writes.into_iter().for_each(|write| disk.write_data(seat.replica, write, None));
        // Waiting for each chunk keeps memory flat.
        disk.saved_map().await?;
        if is_done {
            return Ok(());
        }
    }
}
