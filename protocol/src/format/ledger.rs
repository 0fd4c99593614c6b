//! What a storage process logs and keeps of the transactions that it shares with others.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Holds, Mode, Role, TransactionId};
use crate::base::time::WallMillis;

/// A lock is on this hash of its key. Two keys with one fingerprint only wait for each other.
pub type Fingerprint = u64;

pub fn fingerprint(key: &[u8]) -> Fingerprint {
    xxhash_rust::xxh3::xxh3_64(key)
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub prepared: BTreeMap<TransactionId, Prepared>,
    /// Each stays until nobody can ask about it, who would otherwise take it for aborted.
    pub committed: BTreeMap<TransactionId, Role>,
    /// The locks of all that are prepared, each with the number of its holders.
    pub locks: BTreeMap<Fingerprint, (Mode, u32)>,
    /// The effects that lie in the ledger itself.
    pub bytes_here: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Prepared {
    pub role: Role,
    pub locks: Vec<(Fingerprint, Mode)>,
    pub effects: Effects,
    pub bytes: u64,
    /// The first deadline among the keys that it found. Nothing from then on is reaped before it ends.
    pub first_deadline: Option<WallMillis>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Effects {
    Here(Vec<KeyEffect>),
    /// The length of each row that holds a list of them.
    Rows(Vec<u32>),
}

/// What a transaction leaves under a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum KeyEffect {
    Store {
        key: Bytes,
        value: Bytes,
        deadline: Option<WallMillis>,
    },
    Remove {
        key: Bytes,
    },
    /// It was stored and then removed, which a watch must notice even if it was missing before.
    Pass {
        key: Bytes,
    },
    StoreHead {
        key: Bytes,
        head: Bytes,
        deadline: Option<WallMillis>,
        holds: Holds,
    },
    /// A row of a collection whose head it also changes. These come after those of keys.
    Row {
        row: Bytes,
        value: Option<Bytes>,
        /// For an element, the length of the value that it replaces. That spares the table a read.
        old: Option<u32>,
    },
    /// What it adds to the history, encoded. It comes last.
    Updates(Bytes),
}

/// What a leader has learnt of a transaction, and logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Conclusion {
    Commit,
    Abort,
    /// It was committed, and nobody will ask about it any more.
    Forget,
}
