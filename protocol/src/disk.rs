//! What the machines ask of a disk, and what it gives back after a restart.
//!
//! Log writes finish in the order in which they were asked for, and so do data writes.

use std::sync::Arc;

use bytes::Bytes;
use raft::eraftpb::Entry;
use serde::{Deserialize, Serialize};

use crate::codec::encode;
use crate::group::Membership;
use crate::keyspace::Keyspace;
use crate::map::RingMap;
use crate::map::keeper::Keeper;
use crate::table::{Changes, Row, Store};
use crate::{GroupId, PeerId, ReplicaId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HardState {
    pub term: u64,
    pub vote: ReplicaId,
    pub commit: u64,
}

/// A replica's state as of one log index, apart from its table's rows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub index: u64,
    pub term: u64,
    pub membership: Membership,
    pub service: Bytes,
}

impl Checkpoint {
    /// It stands at index 1, so that no later replica can be built from the log alone.
    pub(crate) fn founding(replica: ReplicaId, node: PeerId, service: Bytes) -> Self {
        Self { index: 1, term: 1, membership: Membership::sole(replica, node), service }
    }
}

/// What the founder of a ring writes before it saves the map and starts.
pub fn founding_writes(map: &Arc<RingMap>) -> impl Iterator<Item = (ReplicaId, DataWrite)> {
    let seats = map.plans().flat_map(|(group, plan)| plan.seats.iter().map(move |it| (group, it)));
    seats.map(|(group, seat)| {
        let checkpoint = match group {
            GroupId::Map => Keeper::founding_state(map, seat.replica),
            GroupId::Process(process) => {
                let keyspace = Keyspace::founding(&map.settings, process);
                Checkpoint::founding(seat.replica, seat.node, encode(&keyspace))
            }
        };
        (seat.replica, DataWrite::Checkpoint { checkpoint, changes: Arc::default() })
    })
}

#[derive(Clone, Debug)]
pub enum LogWrite {
    /// Written as a whole or not at all, and fsynced. Answered with [`DiskDone::Logged`].
    Append {
        number: u64,
        /// Whether every earlier entry is to be dropped first.
        reset: bool,
        /// They replace the entries from the first one's index on.
        entries: Vec<Entry>,
        hard_state: HardState,
    },
    /// Drops the entries up to this index, whenever it suits the disk.
    Trim { through: u64 },
}

#[derive(Clone, Debug)]
pub enum DataWrite {
    /// Atomic and durable. Answered with [`DiskDone::Checkpointed`].
    Checkpoint {
        checkpoint: Checkpoint,
        changes: Arc<Changes>,
    },
    /// Sets rows of a leader's copy aside. Answered with [`DiskDone::Staged`].
    Stage {
        copy: u64,
        first: bool,
        rows: Vec<Row>,
    },
    /// Makes the staged rows the table, atomically and durably. Answered with [`DiskDone::Installed`].
    Install(Checkpoint),
    Unstage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskDone {
    Logged { number: u64 },
    Checkpointed { index: u64 },
    Staged { copy: u64 },
    Installed,
}

impl LogWrite {
    pub fn done(&self) -> Option<DiskDone> {
        match *self {
            Self::Append { number, .. } => Some(DiskDone::Logged { number }),
            Self::Trim { .. } => None,
        }
    }
}

impl DataWrite {
    pub fn done(&self) -> Option<DiskDone> {
        match *self {
            Self::Checkpoint { ref checkpoint, .. } => {
                Some(DiskDone::Checkpointed { index: checkpoint.index })
            }
            Self::Stage { copy, .. } => Some(DiskDone::Staged { copy }),
            Self::Install(_) => Some(DiskDone::Installed),
            Self::Unstage => None,
        }
    }
}

/// All that a disk has of one replica. For a new one, that is nothing.
pub struct Stored {
    pub checkpoint: Option<Checkpoint>,
    pub hard_state: HardState,
    pub entries: Vec<Entry>,
    pub store: Box<dyn Store>,
}
