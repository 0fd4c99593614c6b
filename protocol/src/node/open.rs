//! Makes the machine of a replica from what its disk has.

use std::time::Duration;

use crate::group::replica::{Context, Replica};
use crate::map::MapReplica;
use crate::process::StorageProcess;
use crate::storage::disk::Stored;
use crate::{Fault, GroupId, ReplicaId};

pub fn open_replica(
    cx: &mut Context<'_>,
    group: GroupId,
    replica: ReplicaId,
    stored: Stored,
    evict_after: Duration,
) -> Result<Box<dyn Replica>, Fault> {
    Ok(match group {
        GroupId::Map => Box::new(MapReplica::new(cx, replica, stored, evict_after)?),
        GroupId::Process(id) => Box::new(StorageProcess::new(cx, id, replica, stored)?),
    })
}
