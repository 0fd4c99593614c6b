//! Runs a recovery on real folders.

use std::path::PathBuf;
use std::sync::Arc;

use ringkv_protocol::base::limits::MIN_CACHE_BYTES;
use ringkv_protocol::base::settings::check_name;
use ringkv_protocol::recovery::{Disks, Recovered, Recovery, Survivor};
use ringkv_protocol::storage::disk::{DataWrite, Stored};
use ringkv_protocol::{Error, Fault, ReplicaId};
use tokio::runtime::Handle;

use crate::disk::{DISK_ADVICE, Disk, Folder, Opening, Storage};
use crate::system::{blocking, new_ring_id};

/// For a thread that may block.
struct OpenDisks {
    survivors: Vec<Disk>,
    target: Disk,
}

impl Disks for OpenDisks {
    fn load(&mut self, survivor: usize, replica: ReplicaId) -> Result<Stored, Fault> {
        Handle::current().block_on(self.survivors[survivor].load(replica))
    }

    fn write(&mut self, writes: Vec<(ReplicaId, DataWrite)>) -> Result<(), Error> {
        Handle::current().block_on(self.target.write_all(writes))
    }
}

/// The survivors keep their data, and their format.
pub async fn recover(from: Vec<PathBuf>, into: PathBuf, name: String) -> Result<Recovered, Error> {
    let advice = "if a survivor's file is damaged, leave its folder out of --from";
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
        let folder = Arc::new(Folder::open(&Storage::Folder(path), None)?);
        Survivor::check(&folder.label(), &folder.identity())?;
        sources.push(folder);
    }
    let folder = Arc::new(Folder::open(&Storage::Folder(into.clone()), Some(&name))?);
    let (mut survivors, mut disks) = (Vec::new(), Vec::new());
    for folder in sources {
        let (label, identity) = (folder.label(), folder.identity());
        let disk =
            Disk::open_async(&folder, Opening::Salvage(into.clone()), MIN_CACHE_BYTES).await?;
        survivors.push(Survivor::new(
            label,
            identity.node,
            disk.saved_map().await?,
            disk.is_intact(),
        )?);
        disks.push(disk);
    }
    let identity = folder.identity();
    let recovery = Recovery::new(survivors, &folder.label(), &identity, new_ring_id()?)?;
    folder.save_identity(identity.clone())?;
    let target = Disk::open_async(&folder, Opening::Fresh, MIN_CACHE_BYTES).await?;
    let mut disks = OpenDisks { survivors: disks, target };
    blocking(move || {
        // Damage is found only as it is read, and half a copy must not look like a node's folder.
        let report = recovery.copy(&mut disks).inspect_err(|_| {
            let _ = disks.target.close();
            folder.discard();
        })?;
        disks.target.save_map(recovery.map.clone());
        disks.survivors.iter().chain([&disks.target]).try_for_each(Disk::close)?;
        folder.save_identity(identity.started_in(recovery.map.ring))?;
        Ok(report)
    })
    .await
}
