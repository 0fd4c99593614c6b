//! How the answers of several processes combine.

use std::collections::BTreeSet;

use super::coverage::in_transit;
use crate::Error;
use crate::format::{Answer, Ask, Findings, Question, Rejection, Reply, Tally, Task, Ticket};
use crate::group::replica::Context;
use crate::process::views;

impl Question {
    pub(super) fn is_range(&self) -> bool {
        matches!(self, Self::Range(_) | Self::Watched(_))
    }

    fn combine(&self, total: &mut Tally, mut part: Tally) {
        let keys = total.key.take().into_iter().chain(part.key);
        total.key = if *self == Self::LastKey { keys.max() } else { keys.min() };
        total.count = total.count.saturating_add(part.count);
        total.parts.append(&mut part.parts);
    }
}

impl Findings {
    /// What was found for the question in this place, in parcels too.
    fn tallies_at(&self, place: usize) -> impl Iterator<Item = &Tally> {
        let sealed = self.coverage.iter().filter_map(|it| it.sealed.as_ref());
        sealed.map(|it| &it.1).chain([&self.tallies]).filter_map(move |it| it.get(place))
    }

    /// Closes the views of the questions that `is_read` does not name.
    pub(super) fn close_views(&self, cx: &mut Context<'_>, is_read: impl Fn(usize) -> bool) {
        for place in (0..self.tallies.len()).filter(|&place| !is_read(place)) {
            views::close(cx, self.tallies_at(place));
        }
    }

    /// Answers the question that was asked in this place, and closes the views that it leaves out.
    pub(super) fn respond(
        &self,
        cx: &mut Context<'_>,
        ticket: Ticket,
        place: usize,
        question: &Question,
    ) {
        let reply = self.reply(place, question);
        let given: BTreeSet<_> = reply.iter().flat_map(Tally::views).collect();
        let is_left_out = |tally: &&Tally| !tally.views().any(|view| given.contains(&view));
        views::close(cx, self.tallies_at(place).filter(is_left_out));
        cx.respond(ticket, reply.map(Reply::Tally));
    }

    fn reply(&self, place: usize, question: &Question) -> Result<Tally, Rejection> {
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
        Ok(total)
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
            Self::Release { .. } | Self::Drain { .. } => &[],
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
