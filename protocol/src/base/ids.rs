//! The identifiers that messages and stored data carry.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A storage process's place on the ring, in `0..2^m`. Nodes take their ids from the same range.
pub type ProcessId = u32;

/// The random identity of a node or a controller. A node keeps its own in the data folder.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PeerId(pub u64);

/// The random identity of a ring, drawn by its first node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingId(pub u64);

/// One replica of one group, and its Raft id. The map hands each out once and never again.
pub type ReplicaId = u64;

/// A Raft group: a storage process, or the one that holds the ring map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum GroupId {
    Map,
    Process(ProcessId),
}

impl fmt::Debug for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

impl fmt::Display for RingId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Map => f.write_str("the ring map"),
            Self::Process(id) => write!(f, "process {id}"),
        }
    }
}
