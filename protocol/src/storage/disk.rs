//! What the machines ask of a disk, and what it gives back after a restart.
//!
//! Log writes finish in the order in which they were asked for, and so do data writes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use raft::eraftpb::Entry;
use smallvec::SmallVec;

use crate::format::{Checkpoint, HardState, Membership, Row, TableSize};
use crate::storage::layer::Layer;
use crate::storage::table::Store;
use crate::{Fault, PeerId, ReplicaId};

impl Checkpoint {
    /// It stands at index 1, so that no later replica can be built from the log alone.
    pub(crate) fn founding(replica: ReplicaId, node: PeerId, service: Bytes) -> Self {
        let (voters, nodes) = (vec![replica], [(replica, node)].into());
        let membership = Membership { voters, nodes, ..Membership::default() };
        Self { index: 1, term: 1, membership, service }
    }
}

/// Most writes have one.
pub type Entries = SmallVec<[Entry; 1]>;

#[derive(Clone, Debug)]
pub enum LogWrite {
    /// Written as a whole or not at all, and fsynced. Answered with [`DiskDone::Logged`].
    Append {
        number: u64,
        /// Whether every earlier entry is to be dropped first.
        reset: bool,
        /// They replace the entries from the first one's index on.
        entries: Entries,
        /// `None` if the one on disk will do.
        hard_state: Option<HardState>,
    },
    /// Drops the entries up to this index, whenever it suits the disk.
    Trim { through: u64 },
}

#[derive(Clone, Debug)]
pub enum DataWrite {
    /// Atomic and durable. Answered with [`DiskDone::Checkpointed`].
    Checkpoint {
        checkpoint: Checkpoint,
        changes: Arc<Layer>,
        /// The table's, with these changes.
        size: TableSize,
        /// Whether something waits for it. Otherwise it may wait for others to share a file with.
        is_awaited: bool,
    },
    /// Sets rows of a leader's copy aside, not yet durably. Answered with [`DiskDone::Staged`].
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
    /// Those before the checkpoint may be left out, but for the last if there is no other.
    pub entries: Vec<Entry>,
    pub store: Box<dyn Store>,
    pub log: Box<dyn LogReader>,
}

/// Reads a replica's durable entries back, for another that lags.
pub trait LogReader: Send + Sync {
    /// Entries from the first index of the range on, up to about `bytes` and at least one. `None`
    /// if they cannot be read just now.
    fn read(&self, indexes: Range<u64>, bytes: usize) -> Result<Option<Vec<Entry>>, Fault>;
}
