//! Runs a recovery on real folders.

use std::path::PathBuf;
use std::sync::Arc;

use ringkv_protocol::base::limits::MIN_CACHE_BYTES;
use ringkv_protocol::base::settings::check_name;
use ringkv_protocol::recovery::{Disks, Recovered, Recovery, Survivor};
use ringkv_protocol::storage::disk::{DataWrite, Stored};
use ringkv_protocol::{Error, Fault, ReplicaId};
use tokio::runtime::Handle;

use crate::disk::{DISK_ADVICE, Disk, Folder, Opening, Source, Storage};
use crate::system::{blocking, new_ring_id};

/// For a thread that may block.
struct OpenDisks {
    survivors: Vec<Source>,
    target: Disk,
}

impl Disks for OpenDisks {
    fn load(&mut self, survivor: usize, replica: ReplicaId) -> Result<Stored, Fault> {
        self.survivors[survivor].load(replica)
    }

    fn is_damage(&self, survivor: usize, fault: &Fault) -> bool {
        self.survivors[survivor].is_damage(fault)
    }

    fn write(&mut self, writes: Vec<(ReplicaId, DataWrite)>) -> Result<(), Error> {
        Handle::current().block_on(self.target.write_all(writes))
    }
}

/// Nothing is written to the survivors' folders.
pub async fn recover(from: Vec<PathBuf>, into: PathBuf, name: String) -> Result<Recovered, Error> {
    let advice = "if a read failed, try again; if a survivor's file is damaged, leave its folder \
        out of --from";
    copy_survivors(from, into, name).await.map_err(|error| match error {
        Error::Io(cause) => Error::Io(cause.replace(DISK_ADVICE, advice)),
        other => other,
    })
}

async fn copy_survivors(
    from: Vec<PathBuf>,
    into: PathBuf,
    name: String,
) -> Result<Recovered, Error> {
    check_name(&name)?;
    let mut sources = Vec::new();
    for path in from {
        let folder = Folder::open_to_read(path)?;
        Survivor::check(&folder.label(), &folder.identity())?;
        sources.push(folder);
    }
    let folder = Arc::new(Folder::open(&Storage::Folder(into.clone()), &name)?);
    let (mut survivors, mut disks, mut losses) = (Vec::new(), Vec::new(), Vec::new());
    for folder in sources {
        let scratch = into.clone();
        let (disk, map) = blocking(move || {
            let disk = Source::open(folder, &scratch)?;
            disk.map().map(|map| (disk, map))
        })
        .await?;
        let (label, node) = (disk.folder.label(), disk.folder.identity().node);
        survivors.push(Survivor::new(label, node, map, disk.loss.is_none())?);
        losses.extend(
            disk.loss.as_ref().map(|it| format!("{} is damaged in {it}", disk.folder.label())),
        );
        disks.push(disk);
    }
    let identity = folder.identity();
    let recovery = Recovery::new(survivors, &folder.label(), &identity, new_ring_id()?)?;
    folder.save_identity(identity.clone())?;
    let target = Disk::open_async(&folder, Opening::Fresh, MIN_CACHE_BYTES).await?;
    let mut disks = OpenDisks { survivors: disks, target };
    blocking(move || {
        // Damage is found only as it is read, and half a copy must not look like a node's folder.
        let report = recovery.copy(&mut disks);
        // What they converted lies within the target, which may be about to go.
        disks.survivors.clear();
        let report = report.inspect_err(|_| {
            let _ = disks.target.close();
            folder.discard();
        })?;
        disks.target.save_map(recovery.map.clone());
        disks.target.close()?;
        folder.save_identity(identity.started_in(recovery.map.ring))?;
        Ok(Recovered { losses, ..report })
    })
    .await
}
