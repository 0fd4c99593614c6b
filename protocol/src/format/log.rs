//! What a replica keeps in its log and its checkpoints, whatever it replicates.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::codec::encode_on_stack;
use crate::base::time::WallMillis;
use crate::{PeerId, ReplicaId};

/// The payload of an ordinary log entry. A new leader's first entry is empty instead.
#[derive(Serialize, Deserialize)]
pub(crate) struct Batch<Command> {
    pub(crate) wall: WallMillis,
    pub(crate) commands: SmallVec<[Command; 1]>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Change {
    pub order: u64,
    pub step: Step,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Step {
    /// With both lists empty, it only records the order.
    Learners {
        add: Vec<(ReplicaId, PeerId)>,
        remove: Vec<ReplicaId>,
    },
    EnterJoint {
        promote: Vec<ReplicaId>,
        remove: Vec<ReplicaId>,
    },
    LeaveJoint,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub voters: Vec<ReplicaId>,
    /// During joint consensus, the voters from before it.
    pub outgoing: Vec<ReplicaId>,
    pub learners: Vec<ReplicaId>,
    pub nodes: BTreeMap<ReplicaId, PeerId>,
    /// The map's order that the latest change was made for, and that change's log index.
    pub order: u64,
    pub index: u64,
}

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

/// What must be found of a replica's log. It is not written with every append, so the last index
/// in the file may be too low. The seal's sum is over the true one.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct LogHead {
    pub hard_state: HardState,
    pub last_index: Option<u64>,
}

/// Ends every write to the file that all of a node's logs share. The engine may lose the end of
/// its file, or of the file to which it moves old records. The count shows the first, and the sum
/// over all heads the second.
#[derive(Default, Serialize, Deserialize)]
pub struct LogSeal {
    pub batches: u64,
    pub heads: u32,
}

impl LogHead {
    /// Its part in the first version's seal, which is the exclusive or of these.
    pub fn checksum(&self, replica: ReplicaId) -> u32 {
        crc32fast::hash(encode_on_stack(&(replica, self), &mut [0; 64]))
    }

    /// Its part in later seals, which are the sum of these. Checksums alone would often cancel out
    /// when two logs have each lost an entry.
    pub fn share_of_seal(&self, replica: ReplicaId) -> u32 {
        let checksum = u64::from(self.checksum(replica));
        ((checksum * (checksum ^ 0x9E37_79B9)) >> 16) as u32
    }
}
