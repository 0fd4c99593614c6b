//! The clients that wait at a leader for a key to have elements.
//!
//! A wait only says when a pop is worth trying, and the pop is an ordinary write. So a wait may be
//! lost, or woken in vain, and nothing else is. Those who have slept get a **turn**, one at a time
//! and the oldest first. One who comes later goes at once if there is enough for all before it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::core::Core;
use crate::base::interval::Interval;
use crate::base::limits::{MAX_WAITS, TURN_PATIENCE, WAIT_BYTES, WAIT_LAPSES_AFTER};
use crate::base::memory::{Charge, Use};
use crate::base::time::{Moment, earliest};
use crate::format::rows::{key_of, key_row};
use crate::format::{Awaited, Rejection, Reply, Ticket, Wait};
use crate::group::replica::Context;
use crate::keyspace::Supply;
use crate::storage::service::Stamp;
use crate::{Fault, PeerId};

/// Its client's controller, and the number that it has there.
type WaitId = (PeerId, u64);

#[derive(Default)]
pub(super) struct Waits {
    /// Each key's, the oldest first.
    by_key: BTreeMap<Bytes, Vec<Sleeper>>,
    keys: BTreeSet<(WaitId, Bytes)>,
    /// The keys to look at in this turn.
    due: BTreeSet<Bytes>,
    lapses_at: Option<Moment>,
    /// What it owned when it last looked, on an ordered ring.
    interval: Option<Interval>,
}

struct Sleeper {
    id: WaitId,
    ticket: Ticket,
    wanted: Awaited,
    /// In microseconds on this node's clock, which may have started later.
    since: i128,
    minds_type: bool,
    has_slept: bool,
    has_turn: bool,
    lapses_at: Moment,
    _charge: Charge,
}

impl Waits {
    pub fn wake_at(&self) -> Option<Moment> {
        self.lapses_at
    }

    /// A wait that comes again keeps its place.
    pub fn on_wait(&mut self, cx: &mut Context<'_>, core: &mut Core, ticket: Ticket, wait: Wait) {
        let Wait { id, key, wanted, waited, minds_type } = wait;
        let (id, now) = ((ticket.controller, id), cx.now.mono);
        if !core.group.is_serving() {
            return cx.respond(ticket, Err(core.group.redirect(cx.view)));
        }
        let charge = cx.memory.reserve(Use::Clients, WAIT_BYTES + key.len());
        let Some(_charge) = charge.filter(|_| self.keys.len() < MAX_WAITS) else {
            return cx.respond(ticket, Err(Rejection::Busy));
        };
        // It may be a slice of a large buffer.
        let key = Bytes::copy_from_slice(&key);
        core.group.state().1.watch(&key_row(&key), true);
        let sleepers = self.by_key.entry(key.clone()).or_default();
        let is_known = !self.keys.insert((id, key.clone()));
        let earlier = is_known.then(|| sleepers.extract_if(.., |it| it.id == id).next()).flatten();
        let since = now.as_micros() as i128 - waited.as_micros() as i128;
        let (since, has_slept) =
            earlier.map_or((since, !minds_type), |it| (it.since, it.has_slept));
        let lapses_at = now + WAIT_LAPSES_AFTER;
        let sleeper = Sleeper {
            id,
            ticket,
            wanted,
            since,
            minds_type,
            has_slept,
            has_turn: false,
            lapses_at,
            _charge,
        };
        sleepers.insert(sleepers.partition_point(|it| it.since <= since), sleeper);
        self.lapses_at = earliest([self.lapses_at, Some(lapses_at)]);
        self.due.insert(key);
    }

    pub fn end(&mut self, id: WaitId) {
        let own = self.keys.range((id, Bytes::new())..).take_while(|it| it.0 == id);
        for (_, key) in own.cloned().collect::<Vec<_>>() {
            self.by_key.entry(key.clone()).and_modify(|all| all.retain(|it| it.id != id));
            self.keys.remove(&(id, key.clone()));
            self.due.insert(key);
        }
    }

    /// Call at the end of every full turn.
    pub fn tend(&mut self, cx: &mut Context<'_>, core: &mut Core) -> Result<(), Fault> {
        self.due.extend(core.group.state().1.take_touched().iter().map(key_of));
        if !self.by_key.is_empty() {
            let interval = core.group.service().tenure().and_then(|it| it.interval.as_ref());
            let has_lapses = self.lapses_at.take_if(|at| *at <= cx.now.mono).is_some();
            if has_lapses || self.interval.as_ref() != interval || !core.group.is_serving() {
                self.interval = interval.cloned();
                self.due.extend(self.by_key.keys().cloned());
            }
        }
        for key in std::mem::take(&mut self.due) {
            let rejection = match core.group.service().tenure() {
                _ if !core.group.is_serving() => Some(core.group.redirect(cx.view)),
                Some(own) if !own.owns(&key) => Some(Rejection::Elsewhere(core.owner_of(cx, &key))),
                _ => None,
            };
            self.look(cx, core, key, rejection)?;
        }
        self.lapses_at.take_if(|_| self.by_key.is_empty());
        core.queue.has_sleepers = !self.by_key.is_empty();
        Ok(())
    }

    pub fn abandon(&mut self, cx: &mut Context<'_>) {
        let sleepers = std::mem::take(self).by_key.into_values().flatten();
        sleepers
            .filter(|it| !it.has_turn)
            .for_each(|it| cx.respond(it.ticket, Err(Rejection::NotHere)));
    }

    /// Wakes those for whom the key has something, or with a rejection sends them all away.
    fn look(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        key: Bytes,
        rejection: Option<Rejection>,
    ) -> Result<(), Fault> {
        let (now, mut sleepers) = (cx.now.mono, self.by_key.remove(&key).unwrap_or_default());
        let stamp = Stamp { index: core.group.applied(), wall: cx.now.wall };
        let (keyspace, table) = core.group.state();
        let turns = sleepers.iter().filter(|it| it.has_turn && now < it.lapses_at);
        let (mut ahead, mut is_taken) =
            turns.fold((0, false), |(count, any), it| (count + 1, any || it.has_slept));
        let mut supply = None;
        for it in &mut sleepers {
            if let Some(rejection) = &rejection {
                (!it.has_turn).then(|| cx.respond(it.ticket, Err(rejection.clone())));
                it.lapses_at = now;
            }
            if it.has_turn || it.lapses_at <= now {
                continue;
            }
            let found = match supply {
                Some((wanted, found)) if wanted == it.wanted => found,
                _ => supply.insert((it.wanted, keyspace.supply(table, stamp, &key, it.wanted)?)).1,
            };
            // A turn would be lost on a client whose node is down.
            let is_up = cx.view.is_up(it.id.0);
            match (found, it.wanted) {
                (Supply::WrongType, _) if it.minds_type && !it.has_slept => it.lapses_at = now,
                (Supply::For(1..), Awaited::EntryAfter(_)) => it.lapses_at = now,
                (Supply::For(count), _) if count > ahead && !(it.has_slept && is_taken) => {
                    (it.has_turn, it.lapses_at) = (true, now + TURN_PATIENCE);
                    (ahead, is_taken) =
                        (ahead + u64::from(is_up), is_taken || it.has_slept && is_up);
                }
                _ => {
                    ahead += u64::from(is_up && found != Supply::WrongType);
                    it.has_slept = true;
                    continue;
                }
            }
            cx.respond(it.ticket, Ok(Reply::Woken));
        }
        for ended in sleepers.extract_if(.., |it| it.lapses_at <= now) {
            self.keys.remove(&(ended.id, key.clone()));
        }
        self.lapses_at = earliest([self.lapses_at, sleepers.iter().map(|it| it.lapses_at).min()]);
        match sleepers.is_empty() {
            true => table.watch(&key_row(&key), false),
            false => drop(self.by_key.insert(key, sleepers)),
        }
        Ok(())
    }
}
