//! Questions about the whole ring, and the waves that carry them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{ParcelId, Part, Rejection, Sealed};
use crate::base::interval::Interval;
use crate::base::range::Range;
use crate::{PeerId, ProcessId};

pub(crate) const COORDINATOR: ProcessId = 0;
/// Who started a wave, and a number of their choosing.
pub(crate) type Wave = (PeerId, u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    FirstKey,
    LastKey,
    NumKeys,
    Range(Box<Range>),
    /// Like a range, with one more part for each process that says where its history ends.
    Watched(Box<Range>),
}

/// What a wave asks of each process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Task {
    /// Answer, and hold no writer.
    Answer(Arc<[Question]>),
    /// Answer, and turn red until the release, or for `red_for` at most.
    Mark { cut: u64, red_for: Duration, questions: Arc<[Question]> },
    /// Turn white, and vouch for having stayed red.
    Release { cut: u64 },
    /// Prepare no transaction until the release, or for `span` at most, and answer when none is left.
    Drain { cut: u64, span: Duration },
}

/// One question's answer for a run of processes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// `None` where they are all empty, so that an empty table never competes as a key.
    pub key: Option<Bytes>,
    pub count: u64,
    /// For a range, the parts of those processes that have keys in it.
    pub parts: Vec<Part>,
}

/// What a wave brings back from a run of processes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Findings {
    /// One for each question.
    pub tallies: Vec<Tally>,
    /// Each process draws a random number as it turns red, and gives it again on release only if it
    /// has been red ever since. These are their sum, so one lapse anywhere shows at the root.
    pub proof: u64,
    /// Whether any of them has been written to lately. For a drain, only transactions count.
    pub has_writers: bool,
    /// Whether any of them had no room for more read views, and so left the ranges unanswered.
    pub lacks_views: bool,
    /// Only on an ordered ring.
    pub coverage: Vec<Coverage>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Coverage {
    pub process: ProcessId,
    pub interval: Option<Interval>,
    pub decided: ParcelId,
    /// What it has sealed, with that parcel's own answers.
    pub sealed: Option<(Sealed, Vec<Tally>)>,
}

/// Asks a finger about itself and the 2^level - 1 processes after it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ask {
    pub wave: Wave,
    pub task: Task,
    pub from: ProcessId,
    pub to: ProcessId,
    pub level: u32,
    pub patience: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    pub wave: Wave,
    pub from: ProcessId,
    pub to: ProcessId,
    pub result: Result<Findings, Rejection>,
}
