//! Questions about the whole ring, the waves that carry them, and how partial answers combine.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::claim::{Claim, in_transit};
use crate::message::{Rejection, Reply};
use crate::range::{Part, Range};
use crate::{Error, PeerId, ProcessId};

/// Who started a wave, and a number of their choosing.
pub(super) type Wave = (PeerId, u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    FirstKey,
    LastKey,
    NumKeys,
    Range(Box<Range>),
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
    /// Whether any of them has been written to lately.
    pub has_writers: bool,
    /// Whether any of them had no room for more read views, and so left the ranges unanswered.
    pub lacks_views: bool,
    /// Only on an ordered ring.
    pub claims: Vec<Claim>,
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

impl Question {
    pub(super) fn is_range(&self) -> bool {
        matches!(self, Self::Range(_))
    }

    fn combine(&self, total: &mut Tally, mut part: Tally) {
        let keys = total.key.take().into_iter().chain(part.key);
        total.key = if *self == Self::LastKey { keys.max() } else { keys.min() };
        total.count = total.count.saturating_add(part.count);
        total.parts.append(&mut part.parts);
    }
}

impl Findings {
    /// The reply to the question that was asked in this place.
    pub(super) fn reply(&self, place: usize, question: &Question) -> Result<Reply, Rejection> {
        if self.lacks_views && question.is_range() {
            return Err(Rejection::Failed(Error::Busy));
        }
        let mut total = self.tallies.get(place).cloned().ok_or(Rejection::NoLeader)?;
        if let Some(any) = self.claims.first() {
            let parcels = in_transit(&self.claims).ok_or(Rejection::Elsewhere(any.process))?;
            for tallies in parcels {
                question
                    .combine(&mut total, tallies.get(place).cloned().ok_or(Rejection::NoLeader)?);
            }
        }
        Ok(Reply::Tally(total))
    }
}

impl Ask {
    pub(crate) fn answer(&self, result: Result<Findings, Rejection>) -> Answer {
        Answer { wave: self.wave, from: self.to, to: self.from, result }
    }
}

impl Task {
    pub(super) fn questions(&self) -> &[Question] {
        match self {
            Self::Answer(questions) | Self::Mark { questions, .. } => questions,
            Self::Release { .. } => &[],
        }
    }

    pub(super) fn combine(&self, total: &mut Findings, part: Findings) {
        total.proof = total.proof.wrapping_add(part.proof);
        total.has_writers |= part.has_writers;
        total.lacks_views |= part.lacks_views;
        total.tallies.resize_with(self.questions().len(), Tally::default);
        total.claims.extend(part.claims);
        for (question, total, part) in
            itertools::izip!(self.questions(), &mut total.tallies, part.tallies)
        {
            question.combine(total, part);
        }
    }
}
