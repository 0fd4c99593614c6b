//! A range on an ordered ring: a walk along successors, over only the processes that it touches.
//!
//! Each piece must begin where the one before it ended. In an exact walk, every process but the
//! last holds its writes until the walk ends, and then vouches that it did: so all stood as they
//! were listed at the instant of the last visit.

use std::collections::BTreeSet;
use std::time::Duration;

use super::calls::Caller;
use super::job::Job;
use super::{Context, Controller, Done, Transact};
use crate::base::limits::{MAX_PAGE_BYTES, MAX_RED, MIN_RED, MIN_WALK_PAGE_BYTES};
use crate::base::range::Order;
use crate::base::range::Range;
use crate::base::time::Moment;
use crate::format::{
    COORDINATOR, Hold, Message, Part, Piece, Question, Reply, Tally, ViewRequest, Visit, Visited,
};
use crate::{Error, GroupId, ProcessId};

const MOST_FAILED_ROUNDS: u32 = 3;

pub(super) struct Walk<T> {
    token: T,
    range: Range,
    via: Option<ProcessId>,
    is_exact: bool,
    deadline: Moment,
    /// How long the processes are to hold. It grows with each round that fails.
    span: Duration,
    failed_rounds: u32,
    round: Round,
}

#[derive(Default)]
struct Round {
    /// After a failure, a round that holds nobody first finds out that every process answers.
    holds: bool,
    began_at: Moment,
    /// `None` once the last visit is over.
    rest: Option<Range>,
    parts: Vec<Part>,
    /// A parcel that counts if its taker has not decided.
    in_transit: Option<Piece>,
    proofs: BTreeSet<(ProcessId, u64)>,
    lapses_at: Option<Moment>,
    unconfirmed: usize,
}

impl<T> Walk<T> {
    pub fn new(
        token: T,
        range: Range,
        via: Option<ProcessId>,
        is_exact: bool,
        deadline: Moment,
    ) -> Self {
        Self {
            token,
            range,
            via,
            is_exact,
            deadline,
            span: MIN_RED,
            failed_rounds: 0,
            round: Round::default(),
        }
    }
}

impl<T> Controller<T> {
    pub(super) fn begin_walk(&mut self, cx: &mut Context<'_, T>, walk: Walk<T>) {
        let holds = walk.is_exact;
        self.begin_round(cx, walk, holds);
    }

    fn begin_round(&mut self, cx: &mut Context<'_, T>, mut walk: Walk<T>, holds: bool) {
        let rest = Some(walk.range.clone()).filter(|range| !range.is_empty());
        walk.round = Round { holds, began_at: cx.now, rest, ..Round::default() };
        let intervals = self.directory.as_ref().and_then(|it| it.map.intervals.as_ref());
        let first = intervals.map_or(0, |intervals| intervals.first_of(&walk.range));
        let (id, via) = (self.new_id(), walk.via);
        self.go_on(cx, id, walk, first, via);
    }

    /// Visits the next process, or after the last lets the others go.
    fn go_on(
        &mut self,
        cx: &mut Context<'_, T>,
        id: u64,
        mut walk: Walk<T>,
        next: ProcessId,
        via: Option<ProcessId>,
    ) {
        let Walk { round, span, deadline, .. } = &mut walk;
        let Some(rest) = round.rest.clone() else { return self.end_visits(cx, id, walk) };
        // Two walks in opposite directions may each wait for the other. The descending one yields.
        let patience = match rest.order() {
            _ if round.proofs.is_empty() => MAX_RED,
            Order::Ascending => *span / 2,
            Order::Descending => *span / 8,
        };
        let visit = Visit {
            rest,
            page_bytes: (MAX_PAGE_BYTES >> round.parts.len().min(16)).max(MIN_WALK_PAGE_BYTES),
            hold: round.holds.then_some(Hold { walk: id, span: *span, patience }),
            unless_undecided: round.in_transit.as_ref().and_then(|piece| piece.offered_to),
        };
        let deadline = round.lapses_at.map_or(*deadline, |at| at.min(*deadline));
        self.walks.insert(id, walk);
        let job = Job::Visit { visit: Box::new(visit), via };
        self.start_job(cx, Caller::Walk(id), job, GroupId::Process(next), deadline);
    }

    fn end_visits(&mut self, cx: &mut Context<'_, T>, id: u64, mut walk: Walk<T>) {
        if walk.is_exact && !walk.round.holds {
            close_views(cx, walk.round.parts.drain(..));
            walk.span = walk.span.max(2 * cx.now.saturating_sub(walk.round.began_at));
            // Only a cut can keep transactions back, which may be what fails its rounds.
            let is_hopeless = walk.failed_rounds >= MOST_FAILED_ROUNDS
                && self.directory.as_ref().is_some_and(|it| it.map.version >= Transact::SINCE);
            return match walk.span <= MAX_RED && !is_hopeless {
                true => self.begin_round(cx, walk, true),
                false => self.cut_instead(cx, walk),
            };
        }
        let (proofs, deadline) = (std::mem::take(&mut walk.round.proofs), walk.deadline);
        if proofs.is_empty() {
            let tally = Tally { parts: walk.round.parts, ..Tally::default() };
            return cx.complete(walk.token, Ok(Done::Reply(Reply::Tally(tally))));
        }
        walk.round.unconfirmed = proofs.len();
        self.walks.insert(id, walk);
        self.let_go(cx, id, proofs, deadline);
    }

    /// For a walk for which the processes cannot hold still. The tree asks them side by side.
    fn cut_instead(&mut self, cx: &mut Context<'_, T>, walk: Walk<T>) {
        let Walk { token, range, via, deadline, .. } = walk;
        let job = Job::Cut { question: Question::Range(Box::new(range)), via };
        self.need_all(cx);
        self.start_job(cx, Caller::Outside(token), job, GroupId::Process(COORDINATOR), deadline);
    }

    fn let_go(
        &mut self,
        cx: &mut Context<'_, T>,
        id: u64,
        proofs: BTreeSet<(ProcessId, u64)>,
        deadline: Moment,
    ) {
        for (process, proof) in proofs {
            let group = GroupId::Process(process);
            self.start_job(cx, Caller::Walk(id), Job::LetGo { proof }, group, deadline);
        }
    }

    /// Takes the result of one of a round's requests. A round that has failed is no longer there.
    pub(super) fn on_walk_step(
        &mut self,
        cx: &mut Context<'_, T>,
        id: u64,
        result: Result<Done, Error>,
    ) {
        let Some(mut walk) = self.walks.remove(&id) else { return };
        match result {
            Ok(Done::Reply(Reply::Visited(visited))) => match walk.take(cx, *visited) {
                Ok(next) => self.go_on(cx, id, walk, next, None),
                Err(error) => self.fail_round(cx, id, walk, error),
            },
            Ok(Done::Reply(Reply::HeldStill)) if walk.round.unconfirmed > 1 => {
                walk.round.unconfirmed -= 1;
                self.walks.insert(id, walk);
            }
            Ok(Done::Reply(Reply::HeldStill)) if walk.round.unconfirmed == 1 => {
                self.end_visits(cx, id, walk)
            }
            Ok(_) => self.fail_round(cx, id, walk, Done::mismatch()),
            Err(error) => self.fail_round(cx, id, walk, error),
        }
    }

    fn fail_round(&mut self, cx: &mut Context<'_, T>, id: u64, mut walk: Walk<T>, error: Error) {
        let Round { holds, parts, in_transit, proofs, .. } = std::mem::take(&mut walk.round);
        close_views(cx, parts.into_iter().chain(in_transit.and_then(|piece| piece.part)));
        self.let_go(cx, id, proofs, cx.now + walk.span);
        if holds && cx.now < walk.deadline && matches!(error, Error::Unavailable { .. }) {
            (walk.span, walk.failed_rounds) = (MAX_RED.min(2 * walk.span), walk.failed_rounds + 1);
            self.begin_round(cx, walk, false);
        } else {
            cx.complete(walk.token, Err(error));
        }
    }
}

impl<T> Walk<T> {
    /// Gives the process to visit next.
    fn take(&mut self, cx: &mut Context<'_, T>, visited: Visited) -> Result<ProcessId, Error> {
        let (Visited { process, piece, proof }, round) = (visited, &mut self.round);
        if let Some(proof) = proof {
            round.proofs.insert((process, proof));
            round.lapses_at.get_or_insert(cx.now + self.span);
        }
        let mut in_transit = round.in_transit.take();
        let piece = piece.or_else(|| in_transit.take().map(|it| Piece { offered_to: None, ..it }));
        close_views(cx, in_transit.and_then(|outdated| outdated.part));
        let tiles =
            |piece: &Piece| round.rest.as_ref().is_some_and(|it| it.begins_in(&piece.interval));
        let piece = piece.filter(tiles).ok_or_else(Done::mismatch)?;
        if let Some((taker, _)) = piece.offered_to {
            round.in_transit = Some(piece);
            return Ok(taker);
        }
        round.rest = round.rest.take().and_then(|rest| rest.past(&piece.interval, piece.keys));
        round.parts.extend(piece.part);
        Ok(piece.next)
    }
}

fn close_views<T>(cx: &mut Context<'_, T>, parts: impl IntoIterator<Item = Part>) {
    for view in parts.into_iter().filter_map(|part| part.view) {
        cx.send(view.node, Message::View(view, ViewRequest::Close));
    }
}
