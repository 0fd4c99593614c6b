//! One step of a walk along an ordered ring: the process lists its piece of a range, and names the
//! next. For an exact answer it then holds its writes, until the walk has reached its end.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{StorageProcess, Waiter};
use crate::interval::Interval;
use crate::keyspace::{Command, Keyspace, Parcel, ParcelId};
use crate::limits::{MAX_PAGE_BYTES, MAX_RED, MAX_WAITING_REQUESTS};
use crate::message::{Rejection, Reply, Ticket};
use crate::range::{Allowance, Part, Range};
use crate::replica::Context;
use crate::table::{Order, Table};
use crate::time::{Moment, WallMillis};
use crate::{Error, Fault, PeerId, ProcessId};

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
    /// How long the visit may wait for held writers to have their turn.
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

pub(super) struct Visitor {
    pub ticket: Ticket,
    visit: Visit,
    asked_at: WallMillis,
    gives_up_at: Moment,
}

#[derive(Default)]
pub(super) struct Holds {
    term: u64,
    /// By controller and walk: the proof, and when it lapses.
    held: BTreeMap<(PeerId, u64), (u64, Moment)>,
    /// Visits that let the waiting writers go first. Otherwise overlapping walks would starve them.
    parked: Vec<Visitor>,
}

impl Holds {
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn wake_at(&self) -> Option<Moment> {
        let lapses = self.held.values().map(|&(_, until)| until);
        lapses.chain(self.parked.iter().map(|visitor| visitor.gives_up_at)).min()
    }

    pub fn reject_parked(&mut self, cx: &mut Context<'_>) {
        self.parked.drain(..).for_each(|it| cx.respond(it.ticket, Err(Rejection::NotHere)));
    }
}

impl StorageProcess {
    pub(super) fn on_visit(&mut self, cx: &Context<'_>, ticket: Ticket, visit: Visit) {
        let patience = visit.hold.map_or(Duration::ZERO, |hold| hold.patience.min(MAX_RED));
        let visitor =
            Visitor { ticket, visit, asked_at: cx.now.wall, gives_up_at: cx.now.mono + patience };
        self.group.read(cx, 0, Waiter::Visit(Box::new(visitor)));
    }

    /// Called once the process is sure that it still led after the visit arrived.
    pub(super) fn serve_visit(
        &mut self,
        cx: &mut Context<'_>,
        it: Box<Visitor>,
    ) -> Result<(), Fault> {
        let walk = it.visit.hold.map(|hold| (it.ticket.controller, hold.walk));
        let is_new = walk.is_some_and(|walk| !self.holds.held.contains_key(&walk));
        let asked_at = it.asked_at.min(cx.now.wall);
        if !self.group.is_serving() {
            cx.respond(it.ticket, Err(Rejection::NoLeader));
        } else if self.holds.parked.len() >= MAX_WAITING_REQUESTS || !self.views.has_room_for(1) {
            cx.respond(it.ticket, Err(Rejection::Busy));
        } else if is_new && !self.holds.is_empty() && self.group.has_held_writes() {
            self.holds.parked.push(*it);
        } else if Keyspace::next_deadline(self.group.table())?.is_some_and(|at| at <= asked_at) {
            self.group.write(cx, Command::Reap, 0, Waiter::Visit(it));
        } else {
            let visited = self.visit(cx, &it.visit)?.map(|(piece, must_hold)| {
                let hold = walk.zip(it.visit.hold).filter(|_| must_hold);
                let proof = hold.map(|(walk, hold)| self.hold(cx, walk, hold.span));
                Reply::Visited(Box::new(Visited { process: self.id, piece, proof }))
            });
            cx.respond(it.ticket, visited);
        }
        Ok(())
    }

    /// Also says whether what it found must stay as it is while the walk goes on.
    fn visit(
        &mut self,
        cx: &mut Context<'_>,
        Visit { rest, page_bytes, unless_undecided, .. }: &Visit,
    ) -> Result<Result<(Option<Piece>, bool), Rejection>, Fault> {
        let Some(tenure) = self.group.service().tenure() else {
            return Ok(Err(Rejection::Failed(Error::Invalid("this ring is not ordered".into()))));
        };
        let (table, id) = (self.group.table(), self.id);
        let bytes = MAX_PAGE_BYTES.min(*page_bytes);
        let allowance = Allowance { entries: u64::MAX, bytes, first_is_due: false };
        let sealed = tenure.sealed.as_ref().filter(|sealed| rest.begins_in(&sealed.interval));
        let (interval, part, count, successor, offered_to) =
            if let Some(own) = tenure.interval.as_ref().filter(|own| rest.begins_in(own)) {
                let part = self.views.open(cx, id, table, rest, allowance)?;
                (own, part, self.group.service().count(), tenure.successor, None)
            } else if unless_undecided.is_some_and(|it| it.0 == id && it.1 > tenure.decided.0) {
                return Ok(Ok((None, true)));
            } else if let Some(sealed) = sealed
                // Sent back by the taker, the walk must wait until the parcel is settled.
                && *unless_undecided != Some((sealed.to, sealed.id))
                && let Some(parcel) = readable_parcel(table, cx.now.wall)?
            {
                let part = self.views.open(cx, id, &parcel.to_table(), rest, allowance)?;
                let count = parcel.entries.len() as u64;
                (&sealed.interval, part, count, parcel.successor, Some((sealed.to, sealed.id)))
            } else {
                return Ok(Err(Rejection::Elsewhere(self.whereabouts(cx, rest))));
            };
        let listed = part.as_ref().map_or(0, |part| part.page.entries.len() as u64);
        let keys = if rest.covers(interval) { count } else { listed };
        let beyond = rest.clone().past(interval, keys);
        let next = match beyond.as_ref().map(|beyond| self.whereabouts(cx, beyond)) {
            Some(next) if next == id || rest.order() == Order::Descending => next,
            _ => successor.unwrap_or(id),
        };
        let must_hold = beyond.is_some() && offered_to.is_none();
        Ok(Ok((
            Some(Piece { interval: interval.clone(), part, keys, next, offered_to }),
            must_hold,
        )))
    }

    /// Who most likely owns the place where a range begins. For a sealed one it names itself.
    pub(super) fn whereabouts(&self, cx: &Context<'_>, range: &Range) -> ProcessId {
        let Some(tenure) = self.group.service().tenure() else { return self.id };
        let mut here = tenure.interval.iter().chain(tenure.sealed.as_ref().map(|it| &it.interval));
        let by_map = cx.view.map().intervals.as_ref().map(|intervals| intervals.first_of(range));
        let elsewhere = by_map.filter(|&process| process != self.id).or(tenure.heir);
        elsewhere.filter(|_| !here.any(|interval| range.begins_in(interval))).unwrap_or(self.id)
    }

    fn hold(&mut self, cx: &mut Context<'_>, walk: (PeerId, u64), span: Duration) -> u64 {
        if std::mem::replace(&mut self.holds.term, self.group.term()) != self.holds.term {
            self.holds.held.clear();
        }
        let new = (cx.rng.u64(..), cx.now.mono + span.min(MAX_RED));
        let proof = self.holds.held.entry(walk).or_insert(new).0;
        self.hold_writes_as_needed();
        proof
    }

    /// It vouches only for a hold that has not lapsed, and once it is sure that it still leads.
    pub(super) fn let_go(&mut self, cx: &mut Context<'_>, ticket: Ticket, proof: u64) {
        let was_held = self.holds.held.extract_if(.., |_, held| held.0 == proof).count() > 0;
        self.hold_writes_as_needed();
        match was_held {
            true => self.group.read(cx, 0, Waiter::LetGo { ticket, term: self.holds.term }),
            false => cx.respond(ticket, Err(self.lapsed())),
        }
    }

    pub(super) fn lapsed(&self) -> Rejection {
        let cause =
            "it could not hold still for the whole range; try again, or use --relaxed".into();
        Rejection::Failed(Error::Unavailable { process: Some(self.id), cause })
    }

    pub(super) fn end_lapsed_holds(&mut self, cx: &mut Context<'_>) {
        let now = cx.now.mono;
        if self.holds.wake_at().is_some_and(|at| at <= now) {
            let rejection = self.lapsed();
            for visitor in self.holds.parked.extract_if(.., |it| it.gives_up_at <= now) {
                cx.respond(visitor.ticket, Err(rejection.clone()));
            }
            self.holds.held.retain(|_, &mut (_, until)| now < until);
            self.hold_writes_as_needed();
        }
    }

    /// Call when the group has applied what it can. Says whether it gave it something to do.
    pub(super) fn resume_parked(&mut self, cx: &Context<'_>) -> bool {
        let may_resume = self.holds.is_empty() && !self.holds.parked.is_empty();
        for visitor in self.holds.parked.extract_if(.., |_| may_resume) {
            self.group.read(cx, 0, Waiter::Visit(Box::new(visitor)));
        }
        may_resume
    }
}

/// A parcel with a key past its deadline is not read: only its next owner's log can remove the key.
pub(super) fn readable_parcel(table: &Table, now: WallMillis) -> Result<Option<Parcel>, Fault> {
    let is_current =
        |it: &Parcel| it.entries.iter().all(|it| it.expires_at.is_none_or(|at| now < at));
    Ok(Parcel::sealed_in(table)?.filter(is_current))
}
