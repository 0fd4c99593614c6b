//! What controllers and processes say about a transaction. docs/transactions.md has the protocol.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Op, Outcome, Refusal, Tag};
use crate::ProcessId;
use crate::base::time::WallMillis;

/// Names one attempt to commit. It is what all of that attempt's tags have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TransactionId {
    pub session: u64,
    pub number: u64,
    pub begun_at: WallMillis,
}

/// The lower goes first. A transaction keeps its age through its attempts, and so wins in the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank {
    pub born: WallMillis,
    pub nonce: u64,
    /// Falls with each attempt, so that none waits for the locks that an earlier one left behind.
    pub countdown: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Mode {
    Shared,
    Exclusive,
}

/// How a key stood when it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen {
    /// That of a missing key may rise although the key stays missing.
    pub version: u64,
    pub is_present: bool,
}

/// Asks a leader what some operations would give now. Their writes are thrown away.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Look {
    pub ops: Vec<Op>,
    /// The answer says how each of these stood before the operations.
    pub keys: Vec<(Bytes, Mode)>,
    pub locking: Locking,
    /// It ends with the operation that takes the values read past this.
    pub allowed: u32,
    /// The transaction's time. Without one, the leader takes its own.
    pub wall: Option<WallMillis>,
    /// A version of the process. The answer says whether a key that was read has changed since.
    pub since: Option<u64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Locking {
    None,
    /// Locks the look's keys in the leader's memory, for this long at most.
    Take(Rank, Duration),
    /// Gives up those locks, once the look has been answered.
    Release(Rank),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Looked {
    pub outcomes: Vec<Outcome>,
    pub seen: Vec<Seen>,
    pub has_changed: bool,
    /// The process's present version, and its leader's clock.
    pub version: u64,
    pub wall: WallMillis,
}

/// One process's part of a transaction. That is committed once all its parts have the vote "yes".
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prepare {
    pub tag: Tag,
    pub role: Role,
    /// What the transaction has read before, and relies on.
    pub premises: Vec<(Bytes, Seen)>,
    pub ops: Vec<Op>,
    /// The values that the operations may read.
    pub allowed: u32,
    pub wall: Option<WallMillis>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// There is no other part, so it commits in the same entry.
    Alone,
    /// If the controller falls silent, it asks these others for their votes.
    Decider(Vec<ProcessId>),
    /// If the controller falls silent, it asks this decider.
    Voter(ProcessId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Vote {
    Yes(Vec<Outcome>),
    /// The operation at this place ends the transaction.
    Never(u32, Refusal),
    /// This attempt has failed, and another may not.
    Again,
}

/// From a controller or a decider to a leader. If one is lost, an inquiry makes up for it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Notice {
    Commit(TransactionId),
    Abort(TransactionId),
    /// Its controller still waits for other votes.
    Alive(TransactionId),
    Unlock(Rank),
}

/// From one process's leader to another's: how the transactions that they share stand in its log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inquiry {
    pub from: ProcessId,
    pub to: ProcessId,
    pub standings: Vec<(TransactionId, Standing)>,
    pub is_answer: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// Its part has not come, and still may.
    Awaited,
    Prepared,
    /// Prepared, and tired of waiting: a part that has not come is to be shut out.
    Overdue,
    Committed,
    /// It is not prepared there, and never will be.
    Absent,
}
