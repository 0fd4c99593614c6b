//! What lets a write be sent again, and still run only once.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Outcome, Vote};
use crate::base::time::WallMillis;

/// Tells one write from all others. Every copy of it has the same session, number and `begun_at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    /// One run of one controller.
    pub session: u64,
    pub number: u64,
    /// The controller awaits no lower number from this process.
    pub confirmed: u64,
    /// By the controller's clock. It is only ever compared with that of forgotten writes.
    pub begun_at: WallMillis,
    /// For how long the controller may still send it again.
    pub patience_seconds: u16,
}

/// What a storage process remembers of its writers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sessions {
    pub by_id: BTreeMap<u64, Session>,
    /// The latest `begun_at` of the sessions that it has dropped.
    pub forgotten_through: WallMillis,
    pub held: Held,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Session {
    /// No write with a lower number runs.
    pub confirmed: u64,
    /// Nor does one that was begun by then, since it may be of an earlier, dropped self.
    pub forgotten_through: WallMillis,
    /// The latest `begun_at` of its receipts, past and present.
    pub latest: WallMillis,
    /// By the time in log entries.
    pub lapses_at: WallMillis,
    /// In the order of their numbers.
    pub receipts: VecDeque<(u64, Place)>,
}

/// Where an encoded [`Receipt`] lies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Place {
    Here(SmallVec<[u8; 16]>),
    Row { bytes: u64 },
}

/// The totals of a process's receipts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Held {
    pub receipts: u64,
    pub bytes_here: u64,
    pub bytes_in_rows: u64,
}

/// What became of a write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Receipt {
    Outcomes(Vec<Outcome>),
    /// It was refused, because this key and all its others belonged to another process.
    Elsewhere(Bytes),
    Vote(Vote),
}
