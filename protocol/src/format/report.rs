//! What a node says of itself, for `status`.

use serde::{Deserialize, Serialize};

use crate::{GroupId, PeerId, ReplicaId};

/// A node's account of itself, for `status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub epoch: u64,
    pub links: Vec<PeerId>,
    pub replicas: Vec<Summary>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub group: GroupId,
    pub replica: ReplicaId,
    pub term: u64,
    pub applied: u64,
    /// Whether it leads, and has applied an entry of its own term.
    pub leads: bool,
    /// The node that it takes for the leader's.
    pub leader: Option<PeerId>,
    /// Whether it leads, or follows a leader and has applied all that the leader had committed.
    pub caught_up: bool,
    /// Whether callers are waiting for it.
    pub owes_answers: bool,
    pub keys: u64,
    pub open_views: usize,
    /// The writes and log entries that it holds in memory.
    pub buffered_bytes: usize,
    /// Received in leaders' copies and in handovers since the replica started.
    pub copied_bytes: u64,
    #[serde(skip)]
    pub lag: Lag,
}

/// What is wrong with a node's disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ailment {
    Log,
    Store,
    Reads,
}

/// The part of a summary that stays on its node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lag {
    /// The committed entries that the replica has not applied.
    pub entries: u64,
    pub is_behind: bool,
    /// How many of its group's voters it knows to be up and behind.
    pub voters_behind: usize,
}
