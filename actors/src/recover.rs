//! Builds a new ring of one node from the folders that survive of a ring that cannot go on.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use ringkv_protocol::disk::founding_writes;
use ringkv_protocol::limits::MIN_CACHE_BYTES;
use ringkv_protocol::map::{Applicant, Contact, RingMap};
use ringkv_protocol::recovery::{Completeness, Salvage};
use ringkv_protocol::{Error, GroupId, ProcessId, RingId};

use crate::disk::{Disk, Folder, Strictness};
use crate::launch::{Storage, blocking};

/// What `recover` found of one storage process.
pub struct Recovered {
    pub process: ProcessId,
    pub keys: u64,
    pub completeness: Completeness,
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
) -> Result<Vec<Recovered>, Error> {
    ringkv_protocol::settings::check_name(&name)?;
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
    let mut report = Vec::new();
    for process in 0..map.settings.processes() {
        report.push(recover_process(&opened, &disk, &map, process).await?);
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

async fn recover_process(
    survivors: &[Survivor],
    disk: &Disk,
    map: &RingMap,
    process: ProcessId,
) -> Result<Recovered, Error> {
    let group = GroupId::Process(process);
    let unreadable = |fault| Error::Io(format!("cannot recover {group}: {fault}"));
    let (mut copies, mut intact) = (BTreeMap::new(), true);
    for survivor in survivors {
        if let Some(seat) = survivor.map.plan(group).seat_on(survivor.folder.identity().node) {
            copies
                .insert(seat.replica, survivor.disk.load(seat.replica).await.map_err(unreadable)?);
            intact &= survivor.disk.is_intact();
        }
    }
    let Some(salvage) = Salvage::best_of(copies, intact).map_err(unreadable)? else {
        return Ok(Recovered { process, keys: 0, completeness: Completeness::Lost });
    };
    let seat = map.plan(group).seats[0];
    let (mut after, mut done) = (None, false);
    while !done {
        let writes = salvage.next_writes(&seat, &mut after).map_err(unreadable)?;
        done = after.is_none();
        writes.into_iter().for_each(|write| disk.write_data(seat.replica, write, None));
        // Waiting for each chunk keeps memory flat.
        disk.saved_map().await?;
    }
    Ok(Recovered { process, keys: salvage.keys(), completeness: salvage.completeness })
}
