//! The history that a process keeps for watches, and how controllers follow it.
//!
//! A history is a run of encoded updates. An **offset** counts the bytes since its very first.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Entry, Kind, ParcelId};
use crate::base::interval::Interval;
use crate::base::spans::Spans;
use crate::base::time::WallMillis;
use crate::{ProcessId, RingId};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct History {
    /// The keys whose changes it records, each with the offset since which it has.
    pub watched: Spans<u64>,
    pub watched_bytes: usize,
    /// The offset at which it last stopped recording some.
    pub unwatched_at: u64,
    pub kept_bytes: u64,
    /// What came before this offset is gone.
    pub start: u64,
    /// Where each of its rows ends.
    pub blocks: VecDeque<u64>,
    /// What is too little for a row yet.
    #[serde(with = "serde_bytes")]
    pub tail: Vec<u8>,
    /// The offsets at which parcels came.
    pub arrivals: VecDeque<(ParcelId, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Update<B = Bytes> {
    Key {
        key: B,
        became: Became<B>,
        was_missing: bool,
        /// What Redis calls the event.
        cause: B,
    },
    /// Every key of the process is gone.
    Flush,
    /// These keys belong to another process, whose history goes on from the parcel's arrival.
    Left { interval: Interval, to: ProcessId, parcel: ParcelId },
    /// It only parts the offsets before it from those after it.
    Mark,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Became<B = Bytes> {
    String(B, Option<WallMillis>),
    Collection(Kind),
    Deleted,
    Expired,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum WatchWork {
    /// Has these keys recorded. On an ordered ring the process must own the first.
    Open {
        interval: Interval,
        gives_entry: bool,
    },
    Locate(ParcelId),
    /// It gets responses until one is the last.
    Follow(Follow),
}

/// They do not overlap. Each is wanted after its own offset, if that is later than its feed's.
pub type WantedSpans = Arc<[(Interval, u64)]>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Follow {
    /// A later request with this number takes its place.
    pub feed: u64,
    pub spans: WantedSpans,
    pub after: u64,
    /// Updates come with their causes or with their values, and the other is empty.
    pub wants_causes: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Watched {
    /// For the keys that the process owns, with the first of them if that was asked for.
    Opened(Strand, Option<Entry>),
    /// `None` if the history no longer reaches back to the parcel.
    Located(Option<u64>),
    Updates(Updates),
    /// The spans that cannot be served, each by its place and with the first offset that could be.
    Lost(Vec<(u32, u64)>),
}

/// All that a feed wants of the history between two offsets.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Updates {
    pub after: u64,
    pub through: u64,
    /// Each with the offset at which it ends.
    pub updates: Vec<(u64, Update)>,
    /// Whether the history ended there.
    pub is_current: bool,
    pub is_last: bool,
}

/// How far a watch has come in the history of one process, for some of its keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Strand<I = Interval> {
    pub keys: I,
    pub process: ProcessId,
    pub since: Since,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Since {
    Offset(u64),
    Arrival(ParcelId),
}

/// A place in the changes of a watch, from which any program can go on.
///
/// Keep it as text: it implements `Display` and `FromStr`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub(crate) ring: RingId,
    /// The fingerprint of the watch's interval.
    pub(crate) keys: u64,
    /// By process, and then by their keys, which they have only on an ordered ring.
    pub(crate) strands: Vec<Strand<Option<Box<Interval>>>>,
}

/// The first byte of a cursor's text, once that is decoded.
pub(crate) const CURSOR_VERSION: u8 = 1;
