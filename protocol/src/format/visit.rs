//! One step of a walk along an ordered ring.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{ParcelId, Part};
use crate::ProcessId;
use crate::base::interval::Interval;
use crate::base::range::Range;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Visit {
    /// What is left to list. The process must own the place where that begins.
    pub rest: Range,
    pub page_bytes: usize,
    /// `None` for a relaxed walk.
    pub hold: Option<Hold>,
    /// For the taker of a parcel that the walk has read: is that copy still the true one?
    pub unless_undecided: Option<(ProcessId, ParcelId)>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Hold {
    pub walk: u64,
    /// It lapses after this long.
    pub span: Duration,
    /// How long the visit may wait for held writers to have their turn. It is as long as the longest
    /// hold only if the walk holds no process yet.
    pub patience: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Visited {
    pub process: ProcessId,
    /// `None` if it has not decided on the parcel.
    pub piece: Option<Piece>,
    /// Set if it now holds its writes. It lets go, and vouches for the time between, on seeing this.
    pub proof: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Piece {
    pub interval: Interval,
    pub part: Option<Part>,
    /// It has at least this many keys in the range.
    pub keys: u64,
    pub next: ProcessId,
    /// Set if this is a sealed parcel, which counts only while its taker has not decided.
    pub offered_to: Option<(ProcessId, ParcelId)>,
}
