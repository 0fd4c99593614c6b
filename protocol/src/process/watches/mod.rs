//! A leader's part in watches: it has keys recorded while somebody wants them, and serves feeds.

mod feed;

use std::collections::BTreeMap;
use std::mem::replace;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;

use self::feed::Feed;
use super::core::{self, Core};
use super::locks::Scope;
use crate::base::interval::Interval;
use crate::base::limits::{
    HISTORIES_BYTES, LOOK_FOR_UNWATCHED_EVERY, MAX_HISTORY_BYTES, MAX_VALUE_BYTES,
    MIN_HISTORY_BYTES, RECORD_UNWATCHED_FOR, WAIT_LAPSES_AFTER,
};
use crate::base::range::Range;
use crate::base::time::{Moment, earliest};
use crate::format::{
    Allowance, Command, Follow, ParcelId, Rejection, Reply, Since, Strand, Ticket, WatchWork,
    Watched,
};
use crate::group::replica::Context;
use crate::keyspace::read_page;
use crate::{Error, Fault, PeerId};

pub(super) enum Waiter {
    Open(Ticket, Opening),
    Locate(Ticket, ParcelId),
    /// It is ahead of this replica, which may no longer lead.
    Follow(Ticket, Follow),
    Unwatch,
}

pub(super) struct Opening {
    interval: Interval,
    gives_entry: bool,
    has_waited: bool,
}

impl From<Waiter> for core::Waiter {
    fn from(waiter: Waiter) -> Self {
        Self::Watch(Box::new(waiter))
    }
}

#[derive(Default)]
pub(super) struct Watches {
    /// By controller, and by the number that each has there.
    feeds: BTreeMap<(PeerId, u64), Feed>,
    lapses_at: Option<Moment>,
    /// Where the history ended when the feeds were last served.
    served_through: u64,
    /// When each recorded span, by its start, was last asked for at this leader.
    wanted_at: HashMap<Bytes, Moment>,
    look_at: Option<Moment>,
}

fn answer(cx: &mut Context<'_>, ticket: Ticket, watched: Watched) {
    cx.respond(ticket, Ok(Reply::Watched(Box::new(watched))));
}

impl Watches {
    pub fn wake_at(&self) -> Option<Moment> {
        earliest([self.lapses_at, self.look_at])
    }

    pub fn on_request(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        ticket: Ticket,
        work: WatchWork,
    ) -> Result<(), Fault> {
        let keyspace = core.group.service();
        if !core.group.is_serving() {
            cx.respond(ticket, Err(core.group.redirect(cx.view)));
            return Ok(());
        } else if !keyspace.rules().keeps_history {
            // It is about to switch to the ring's version.
            cx.respond(ticket, Err(Rejection::NoLeader));
            return Ok(());
        }
        match work {
            WatchWork::Open { interval, gives_entry } => {
                self.open(cx, core, ticket, Opening { interval, gives_entry, has_waited: false })
            }
            WatchWork::Locate(parcel) => {
                core.group.read(cx, 0, Waiter::Locate(ticket, parcel).into())
            }
            WatchWork::Follow(follow) if follow.furthest() > keyspace.history.end() => {
                core.group.read(cx, follow.weight(), Waiter::Follow(ticket, follow).into())
            }
            WatchWork::Follow(follow) => self.follow(cx, core, ticket, &follow)?,
        }
        Ok(())
    }

    fn open(&mut self, cx: &mut Context<'_>, core: &mut Core, ticket: Ticket, opening: Opening) {
        let interval = opening.interval.clone();
        if let Err(rejection) = own_part_of(cx, core, &interval) {
            return cx.respond(ticket, Err(rejection));
        }
        self.note_wanted(cx, core, &interval);
        if !core.group.service().history.has_room_for(&interval) {
            self.unwatch(cx, core, WAIT_LAPSES_AFTER);
        }
        let share = HISTORIES_BYTES / cx.view.map().settings.processes() as usize;
        let kept_bytes = share.clamp(MIN_HISTORY_BYTES, MAX_HISTORY_BYTES) as u64;
        let (size, command) = (interval.weight(), Command::Watch { interval, kept_bytes });
        core.write(cx, command, size, Waiter::Open(ticket, opening).into());
    }

    pub fn resolve(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        waiter: Waiter,
        result: Result<(), Rejection>,
    ) -> Result<(), Fault> {
        match (waiter, result) {
            (Waiter::Unwatch, _) => {}
            (Waiter::Open(it, _) | Waiter::Locate(it, _) | Waiter::Follow(it, _), Err(why)) => {
                cx.respond(it, Err(why))
            }
            (Waiter::Open(ticket, mut opening), Ok(())) => {
                // What was prepared before the keys were recorded will leave no updates.
                if !core.group.service().ledger.prepared.is_empty()
                    && !replace(&mut opening.has_waited, true)
                {
                    let waiter = Waiter::Open(ticket, opening).into();
                    core.read_after(cx, Scope::Earlier, cx.now.mono, 0, waiter);
                    return Ok(());
                }
                self.note_wanted(cx, core, &opening.interval);
                let opened = opened(cx, core, ticket, &opening)?;
                cx.respond(ticket, opened.map(|it| Reply::Watched(Box::new(it))));
            }
            (Waiter::Locate(ticket, parcel), Ok(())) => {
                let arrival =
                    core.group.service().history.arrivals.iter().find(|it| it.0 == parcel);
                answer(cx, ticket, Watched::Located(arrival.map(|it| it.1)));
            }
            (Waiter::Follow(ticket, follow), Ok(())) => self.follow(cx, core, ticket, &follow)?,
        }
        Ok(())
    }

    fn follow(
        &mut self,
        cx: &mut Context<'_>,
        core: &Core,
        ticket: Ticket,
        follow: &Follow,
    ) -> Result<(), Fault> {
        let id = (ticket.controller, follow.feed);
        if self.feeds.get(&id).is_some_and(|it| it.is_later_than(ticket)) {
            return Ok(());
        }
        self.feeds.remove(&id);
        let mut feed = match Feed::new(cx, ticket, follow) {
            Ok(feed) => feed,
            Err(rejection) => {
                cx.respond(ticket, Err(rejection));
                return Ok(());
            }
        };
        follow.spans.iter().for_each(|(interval, _)| self.note_wanted(cx, core, interval));
        if feed.serve(cx, core)? {
            self.lapses_at = earliest([self.lapses_at, Some(feed.lapses_at)]);
            self.feeds.insert(id, feed);
        }
        Ok(())
    }

    pub fn end_feed(&mut self, id: (PeerId, u64)) {
        self.feeds.remove(&id);
    }

    /// Call at the end of every turn, routine or not.
    pub fn serve(&mut self, cx: &mut Context<'_>, core: &Core) -> Result<(), Fault> {
        if self.feeds.is_empty() {
            return Ok(());
        } else if !core.group.is_serving() {
            self.turn_away(cx, &core.group.redirect(cx.view));
            return Ok(());
        }
        let (end, mut served) = (core.group.service().history.end(), Ok(()));
        if replace(&mut self.served_through, end) != end {
            self.feeds.retain(|_, feed| {
                feed.serve(cx, core).unwrap_or_else(|fault| {
                    served = Err(fault);
                    false
                })
            });
        }
        served
    }

    pub fn turn_away(&mut self, cx: &mut Context<'_>, rejection: &Rejection) {
        for feed in std::mem::take(&mut self.feeds).into_values() {
            cx.respond(feed.ticket, Err(rejection.clone()));
        }
    }

    /// Says whether it gave the group something to do.
    pub fn tend(&mut self, cx: &mut Context<'_>, core: &mut Core) -> bool {
        let now = cx.now.mono;
        if self.lapses_at.is_some_and(|at| at <= now) {
            self.feeds.retain(|_, feed| now < feed.lapses_at);
            self.lapses_at = self.feeds.values().map(|feed| feed.lapses_at).min();
        }
        if !core.group.is_serving() || !core.group.service().history.is_on() {
            (self.wanted_at, self.look_at) = Default::default();
            return false;
        }
        if self.look_at.is_some_and(|at| now < at) {
            return false;
        }
        let has_work = self.unwatch(cx, core, RECORD_UNWATCHED_FOR);
        let oldest = self.wanted_at.values().copied().min().unwrap_or(now);
        self.look_at = Some((oldest + RECORD_UNWATCHED_FOR).max(now + LOOK_FOR_UNWATCHED_EVERY));
        has_work
    }

    fn note_wanted(&mut self, cx: &Context<'_>, core: &Core, interval: &Interval) {
        for (span, _) in core.group.service().history.watched.overlapping(interval) {
            self.wanted_at.insert(span.start.clone(), cx.now.mono);
        }
    }

    /// Ends the recording of what nobody has wanted for so long, and says whether there is any.
    fn unwatch(&mut self, cx: &Context<'_>, core: &mut Core, idle_for: Duration) -> bool {
        let (now, known, mut idle) = (cx.now.mono, std::mem::take(&mut self.wanted_at), Vec::new());
        for (span, _) in core.group.service().history.watched.iter() {
            let wanted_at = known.get(&span.start).copied().unwrap_or(now);
            idle.extend((wanted_at + idle_for <= now).then(|| span.start.clone()));
            self.wanted_at.insert(span.start.clone(), wanted_at);
        }
        if idle.is_empty() {
            return false;
        }
        let size = idle.iter().map(Bytes::len).sum();
        core.write(cx, Command::Unwatch(idle), size, Waiter::Unwatch.into());
        true
    }
}

/// The front of the interval, as far as the process owns it.
fn own_part_of(cx: &Context<'_>, core: &Core, interval: &Interval) -> Result<Interval, Rejection> {
    Range::of(interval).check().map_err(Rejection::Failed)?;
    let Some(tenure) = core.group.service().tenure() else { return Ok(interval.clone()) };
    let own = tenure.interval.as_ref().filter(|own| own.contains(&interval.start));
    own.and_then(|own| own.shared_with(interval))
        .ok_or_else(|| Rejection::Elsewhere(core.owner_of(cx, &interval.start)))
}

fn opened(
    cx: &Context<'_>,
    core: &Core,
    ticket: Ticket,
    opening: &Opening,
) -> Result<Result<Watched, Rejection>, Fault> {
    let (keyspace, table, process) = (core.group.service(), core.group.table(), core.id);
    let keys = match own_part_of(cx, core, &opening.interval) {
        Ok(keys) => keys,
        Err(rejection) => return Ok(Err(rejection)),
    };
    if keyspace.history.reaches_back_to(&keys).is_none() {
        return Ok(Err(Rejection::Failed(Error::Refused(format!(
            "process {process} records as many keys and ranges as it can; replace the watches on \
             single keys by one on a prefix"
        )))));
    }
    let mut entry = None;
    if opening.gives_entry {
        let bytes = if table.size().large_rows > 0 { MAX_VALUE_BYTES } else { 0 };
        let Some(_room) = cx.room_for_reply(ticket.controller, bytes) else {
            return Ok(Err(Rejection::Busy));
        };
        let first = Allowance { entries: 1, bytes: 0, first_is_due: true };
        entry = read_page(table, keyspace.dead(), &Range::of(&keys), first)?.entries.pop();
    }
    let since = Since::Offset(keyspace.history.end());
    Ok(Ok(Watched::Opened(Strand { keys, process, since }, entry)))
}
