//! One step of a walk along an ordered ring: the process lists its piece of a range, and names the
//! next. For an exact answer it then holds its writes, until the walk has reached its end.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Waiter;
use crate::base::limits::{MAX_PAGE_BYTES, MAX_RED, MAX_WAITING_REQUESTS};
use crate::base::range::Order;
use crate::base::time::{Moment, WallMillis};
use crate::format::{Allowance, Piece, Rejection, Reply, Ticket, Visit, Visited};
use crate::group::replica::Context;
use crate::keyspace::Dead;
use crate::process::core::{Core, HeldFor, readable_parcel};
use crate::process::locks::Scope;
use crate::{Error, Fault, PeerId, ProcessId};

pub(in crate::process) struct Visitor {
    pub ticket: Ticket,
    visit: Visit,
    asked_at: WallMillis,
    since: Moment,
    gives_up_at: Moment,
    /// Whether it has let the transactions end that were prepared when it came.
    has_waited: bool,
}

#[derive(Default)]
pub(in crate::process) struct Visits {
    term: u64,
    /// By controller and walk: the proof, and when it lapses.
    held: BTreeMap<(PeerId, u64), (u64, Moment)>,
    /// Visits that let the waiting writers go first. Otherwise overlapping walks would starve them.
    parked: Vec<Visitor>,
}

impl Visits {
    pub fn wake_at(&self) -> Option<Moment> {
        let lapses = self.held.values().map(|&(_, until)| until);
        lapses.chain(self.parked.iter().map(|visitor| visitor.gives_up_at)).min()
    }

    pub fn reject_parked(&mut self, cx: &mut Context<'_>) {
        self.parked.drain(..).for_each(|it| cx.respond(it.ticket, Err(Rejection::NotHere)));
    }

    /// Called once the process is sure that it still led after the visit arrived.
    pub fn serve(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        mut it: Box<Visitor>,
    ) -> Result<(), Fault> {
        let walk = it.visit.hold.map(|hold| (it.ticket.controller, hold.walk));
        let is_new = walk.is_some_and(|walk| !self.held.contains_key(&walk));
        if !core.group.is_serving() {
            cx.respond(it.ticket, Err(Rejection::NoLeader));
        } else if self.parked.len() >= MAX_WAITING_REQUESTS || !core.views.has_room_for(cx, 1) {
            cx.respond(it.ticket, Err(Rejection::Busy));
        } else if is_new && !self.held.is_empty() && core.group.has_held_writes() {
            self.parked.push(*it);
        } else if let Some(awaited) = awaited_by(&mut it, core) {
            match awaited {
                Ok(scope) => core.read_after(cx, scope, it.since, 0, Waiter::Visit(it).into()),
                Err(rejection) => cx.respond(it.ticket, Err(rejection)),
            }
        } else if let Some(expiry) = core.expiry_to_log(cx, it.asked_at)? {
            core.group.write(cx, expiry, 0, Waiter::Visit(it).into());
        } else {
            let visited = list_piece(cx, core, &it.visit)?.map(|(piece, must_hold)| {
                let hold = walk.zip(it.visit.hold).filter(|_| must_hold);
                let proof = hold.map(|(walk, hold)| self.hold(cx, core, walk, hold.span));
                Reply::Visited(Box::new(Visited { process: core.id, piece, proof }))
            });
            cx.respond(it.ticket, visited);
        }
        Ok(())
    }

    fn hold(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        walk: (PeerId, u64),
        span: Duration,
    ) -> u64 {
        if std::mem::replace(&mut self.term, core.group.term()) != self.term {
            self.held.clear();
        }
        let new = (cx.rng.u64(..), cx.now.mono + span.min(MAX_RED));
        let proof = self.held.entry(walk).or_insert(new).0;
        core.hold_writes(HeldFor::Walks, !self.held.is_empty());
        proof
    }

    /// It vouches only for a hold that has not lapsed, and once it is sure that it still leads.
    pub fn let_go(&mut self, cx: &mut Context<'_>, core: &mut Core, ticket: Ticket, proof: u64) {
        let was_held = self.held.extract_if(.., |_, held| held.0 == proof).count() > 0;
        core.hold_writes(HeldFor::Walks, !self.held.is_empty());
        match was_held {
            true => core.group.read(cx, 0, Waiter::LetGo { ticket, term: self.term }.into()),
            false => cx.respond(ticket, Err(lapsed(core.id))),
        }
    }

    pub fn end_lapsed_holds(&mut self, cx: &mut Context<'_>, core: &mut Core) {
        let now = cx.now.mono;
        if self.wake_at().is_some_and(|at| at <= now) {
            let rejection = lapsed(core.id);
            for visitor in self.parked.extract_if(.., |it| it.gives_up_at <= now) {
                cx.respond(visitor.ticket, Err(rejection.clone()));
            }
            self.held.retain(|_, &mut (_, until)| now < until);
            core.hold_writes(HeldFor::Walks, !self.held.is_empty());
        }
    }

    /// Call when the group has applied what it can. Says whether it gave it something to do.
    pub fn resume_parked(&mut self, cx: &Context<'_>, core: &mut Core) -> bool {
        let may_resume =
            self.held.is_empty() && !self.parked.is_empty() && !core.group.has_held_writes();
        for visitor in self.parked.extract_if(.., |_| may_resume) {
            core.group.read(cx, 0, Waiter::Visit(Box::new(visitor)).into());
        }
        may_resume
    }
}

pub(in crate::process) fn on_visit(
    cx: &Context<'_>,
    core: &mut Core,
    ticket: Ticket,
    visit: Visit,
) {
    let patience = visit.hold.map_or(Duration::ZERO, |hold| hold.patience.min(MAX_RED));
    let (asked_at, since) = (cx.now.wall, cx.now.mono);
    let visitor = Visitor {
        ticket,
        visit,
        asked_at,
        since,
        gives_up_at: since + patience,
        has_waited: false,
    };
    core.group.read(cx, 0, Waiter::Visit(Box::new(visitor)).into());
}

/// What a visit must wait for, if a prepared transaction may change its range. A walk that holds
/// other processes must let go first, since that transaction may need one of them.
fn awaited_by(it: &mut Visitor, core: &Core) -> Option<Result<Scope, Rejection>> {
    let mut changing = core.group.service().ledger.changing(&it.visit.rest).peekable();
    changing.peek()?;
    let is_decided = changing.all(|id| core.queue.locks.is_concluded(id));
    match it.visit.hold {
        None => (!std::mem::replace(&mut it.has_waited, true)).then_some(Ok(Scope::Earlier)),
        Some(_) if is_decided => Some(Ok(Scope::Concluded)),
        Some(hold) if hold.patience >= MAX_RED => Some(Ok(Scope::All)),
        Some(_) => Some(Err(lapsed(core.id))),
    }
}

/// Also says whether what it found must stay as it is while the walk goes on.
fn list_piece(
    cx: &mut Context<'_>,
    core: &mut Core,
    Visit { rest, page_bytes, unless_undecided, .. }: &Visit,
) -> Result<Result<(Option<Piece>, bool), Rejection>, Fault> {
    let Some(tenure) = core.group.service().tenure() else {
        return Ok(Err(Rejection::Failed(Error::Invalid("this ring is not ordered".into()))));
    };
    let (table, id) = (core.group.table(), core.id);
    let bytes = MAX_PAGE_BYTES.min(*page_bytes);
    let allowance = Allowance { entries: u64::MAX, bytes, first_is_due: false };
    let sealed = tenure.sealed.as_ref().filter(|sealed| rest.begins_in(&sealed.interval));
    let (interval, part, count, successor, offered_to) =
        if let Some(own) = tenure.interval.as_ref().filter(|own| rest.begins_in(own)) {
            let keyspace = core.group.service();
            let part = core.views.open(cx, id, (table, keyspace.dead()), rest, allowance)?;
            (own, part, keyspace.live_count(table)?, tenure.successor, None)
        } else if unless_undecided.is_some_and(|it| it.0 == id && it.1 > tenure.decided.0) {
            return Ok(Ok((None, true)));
        } else if let Some(sealed) = sealed
                // Sent back by the taker, the walk must wait until the parcel is settled.
                && *unless_undecided != Some((sealed.to, sealed.id))
                && let Some(parcel) = readable_parcel(table, cx.now.wall)?
        {
            let part = core.views.open(
                cx,
                id,
                (&parcel.to_table(table)?, Dead::default()),
                rest,
                allowance,
            )?;
            let count = parcel.entries.len() as u64;
            (&sealed.interval, part, count, parcel.successor, Some((sealed.to, sealed.id)))
        } else {
            return Ok(Err(Rejection::Elsewhere(core.whereabouts(cx, rest))));
        };
    let listed = part.as_ref().map_or(0, |part| part.page.entries.len() as u64);
    let keys = if rest.covers(interval) { count } else { listed };
    let beyond = rest.clone().past(interval, keys);
    let next = match beyond.as_ref().map(|beyond| core.whereabouts(cx, beyond)) {
        Some(next) if next == id || rest.order() == Order::Descending => next,
        _ => successor.unwrap_or(id),
    };
    let must_hold = beyond.is_some() && offered_to.is_none();
    Ok(Ok((Some(Piece { interval: interval.clone(), part, keys, next, offered_to }), must_hold)))
}

pub(super) fn lapsed(process: ProcessId) -> Rejection {
    let cause = "it could not hold still for the whole range; try again, or use --relaxed".into();
    Rejection::Failed(Error::Unavailable { process: Some(process), cause })
}
