//! How the answers of several processes combine.

use super::coverage::in_transit;
use crate::Error;
use crate::format::{Answer, Ask, Findings, Question, Rejection, Reply, Tally, Task};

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
        if let Some(any) = self.coverage.first() {
            let parcels = in_transit(&self.coverage).ok_or(Rejection::Elsewhere(any.process))?;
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
        total.coverage.extend(part.coverage);
        for (question, total, part) in
            itertools::izip!(self.questions(), &mut total.tallies, part.tallies)
        {
            question.combine(total, part);
        }
    }
}
