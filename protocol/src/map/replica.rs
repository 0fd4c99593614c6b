//! A replica of the ring map. Its leader admits nodes, steers moves, orders handovers, and
//! raises the version.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::base::limits::{HEARTBEAT_EVERY, MAX_WAITING_REQUESTS};
use crate::base::time::{Moment, earliest};
use crate::format::codec::encode;
use crate::format::{
    Admin, Checkpoint, Count, Edit, HandedOver, Message, Rejection, Reply, Request, RingMap,
    StoredMap, Summary, Ticket, Version, Work,
};
use crate::group::replica::{Context, Flushed, Input, Replica};
use crate::group::{Group, Resolved};
use crate::storage::disk::Stored;
use crate::{Error, Fault, GroupId, PeerId, ProcessId, ReplicaId};

type Verdicts = Vec<(Ticket, Result<(), Error>)>;

enum Waiter {
    /// Waits to be sure of leading, so that no refusal comes from a stale map.
    Request(Ticket, Admin),
    Edit(Verdicts),
}

pub struct MapReplica {
    group: Group<StoredMap, Waiter>,
    evict_after: Duration,
    /// Requests for the next edit. One edit is in the log at a time.
    inbox: Vec<(Ticket, Admin)>,
    editing: bool,
    done: BTreeMap<GroupId, u64>,
    handed_over: BTreeMap<ProcessId, HandedOver>,
    counts: BTreeMap<ProcessId, Count>,
    versions: BTreeMap<PeerId, Version>,
    steer_at: Option<Moment>,
    announced_epoch: u64,
}

impl MapReplica {
    pub fn new(
        cx: &mut Context<'_>,
        replica: ReplicaId,
        stored: Stored,
        evict_after: Duration,
    ) -> Result<Self, Fault> {
        Ok(Self {
            group: Group::new(cx, GroupId::Map, replica, stored)?,
            evict_after,
            inbox: Vec::new(),
            editing: false,
            done: BTreeMap::new(),
            handed_over: BTreeMap::new(),
            counts: BTreeMap::new(),
            versions: BTreeMap::new(),
            steer_at: Some(cx.now.mono),
            announced_epoch: 0,
        })
    }

    pub(crate) fn founding_state(map: &Arc<RingMap>, replica: ReplicaId) -> Checkpoint {
        let founder = map.plan(GroupId::Map).seats[0].node;
        Checkpoint::founding(replica, founder, encode(&StoredMap(Some(map.clone()))))
    }

    fn map(&self) -> Option<Arc<RingMap>> {
        self.group.service().0.clone()
    }

    fn resolve(&mut self, cx: &mut Context<'_>, resolved: Resolved<Waiter, bool>) {
        let (waiter, rejection) = match resolved {
            Resolved::Readable(waiter) | Resolved::Applied(waiter, true) => (waiter, None),
            Resolved::Applied(waiter, false) => (waiter, Some(Rejection::NoLeader)),
            Resolved::Rejected(waiter, rejection) => (waiter, Some(rejection)),
        };
        match (waiter, rejection) {
            (Waiter::Request(ticket, _), Some(rejection)) => cx.respond(ticket, Err(rejection)),
            (Waiter::Request(ticket, Admin::Read), None) => self.answer(cx, ticket, Ok(())),
            (Waiter::Request(ticket, _), None) if self.inbox.len() >= MAX_WAITING_REQUESTS => {
                cx.respond(ticket, Err(Rejection::Busy));
            }
            (Waiter::Request(ticket, admin), None) => self.inbox.push((ticket, admin)),
            (Waiter::Edit(verdicts), rejection) => {
                self.editing = false;
                for (ticket, verdict) in verdicts {
                    match &rejection {
                        Some(rejection) => cx.respond(ticket, Err(rejection.clone())),
                        None => self.answer(cx, ticket, verdict),
                    }
                }
            }
        }
    }

    fn answer(&self, cx: &mut Context<'_>, ticket: Ticket, verdict: Result<(), Error>) {
        let map = self.map().ok_or(Rejection::NoLeader);
        cx.respond(ticket, verdict.map_err(Rejection::Failed).and(map).map(Reply::Map));
    }

    /// Hands each new map to this replica's node, which spreads it.
    fn announce(&mut self, cx: &mut Context<'_>) {
        let Some(map) = self.map().filter(|map| map.epoch > self.announced_epoch) else { return };
        self.announced_epoch = map.epoch;
        self.steer_at = Some(cx.now.mono);
        self.versions.retain(|node, _| map.members.contains_key(node));
        self.done.retain(|&group, _| map.plan(group).is_moving());
        self.handed_over
            .retain(|&from, it| map.handover_from(from).is_some_and(|due| due.order == it.order));
        cx.send(cx.view.me, Message::Committed { map, by_leader: self.group.is_leader() });
    }

    /// Says whether it gave the group something to do.
    fn edit(&mut self, cx: &mut Context<'_>) -> bool {
        let now = cx.now.mono;
        if !self.group.is_leader() {
            for (ticket, _) in self.inbox.drain(..) {
                cx.respond(ticket, Err(Rejection::NoLeader));
            }
        }
        let due = self.steer_at.is_some_and(|at| at <= now) || !self.inbox.is_empty();
        let Some(current) = self.map().filter(|_| due && self.may_edit(cx)) else { return false };
        let someone_is_down = current.members.keys().any(|&node| !cx.view.is_up(node));
        self.steer_at = someone_is_down.then_some(now + HEARTBEAT_EVERY);

        let mut next = RingMap { epoch: current.epoch + 1, ..RingMap::clone(&current) };
        let verdicts: Verdicts = (self.inbox.drain(..))
            .map(|(ticket, admin)| (ticket, next.administer(&admin, cx.view, now)))
            .collect();
        next.evict_the_silent(cx.view, now, self.evict_after);
        next.steer(cx.view, &self.done);
        next.balance(cx.view, self.handed_over.values(), |it| Some(self.counts.get(&it)?.keys));
        next.raise_version(cx.view, &self.versions);
        let Some(edit) = Edit::between(&current, next) else {
            verdicts.into_iter().for_each(|(ticket, verdict)| self.answer(cx, ticket, verdict));
            return false;
        };
        self.editing = true;
        self.group.write(cx, edit, 0, Waiter::Edit(verdicts));
        true
    }

    fn note_counts(&mut self, cx: &Context<'_>, counts: &[Count]) {
        for &count in counts.iter().filter(|it| it.process < cx.view.map().settings.processes()) {
            let known = self.counts.get(&count.process).copied();
            if known.is_none_or(|known| known.applied < count.applied) {
                self.counts.insert(count.process, count);
                if known.is_none_or(|known| known.keys != count.keys) {
                    self.steer_at = Some(cx.now.mono);
                }
            }
        }
    }

    fn may_edit(&self, cx: &Context<'_>) -> bool {
        !self.editing && self.group.is_serving() && self.group.majority_is_up(cx.view)
    }
}

impl Replica for MapReplica {
    fn handle(&mut self, cx: &mut Context<'_>, input: Input) -> Result<(), Fault> {
        match input {
            Input::Message(
                _,
                Message::Request(Request { ticket, work: Work::Admin(admin), .. }),
            ) => {
                self.group.read(cx, 0, Waiter::Request(ticket, admin));
            }
            Input::Message(_, Message::MoveDone { group, order }) => {
                let plan = self.map().map(|map| map.plan(group).clone()).unwrap_or_default();
                if plan.is_moving() && plan.order == order {
                    self.done.insert(group, order);
                    self.steer_at = Some(cx.now.mono);
                }
            }
            Input::Message(_, Message::Census(counts)) => self.note_counts(cx, &counts),
            Input::Message(_, Message::HandedOver(report)) => {
                self.note_counts(cx, &report.counts);
                let order = self.map().and_then(|map| Some(map.handover_from(report.from)?.order));
                if order == Some(report.order) {
                    self.handed_over.insert(report.from, *report);
                    self.steer_at = Some(cx.now.mono);
                }
            }
            Input::Message(node, Message::Knows(version)) => {
                let is_member = self.map().is_some_and(|map| map.members.contains_key(&node));
                if is_member && self.versions.get(&node) < Some(&version) {
                    self.versions.insert(node, version);
                    self.steer_at = Some(cx.now.mono);
                }
            }
            Input::Refresh | Input::PeersAdvanced => {
                self.steer_at = Some(cx.now.mono);
                self.group.handle(cx, input)?;
            }
            other => self.group.handle(cx, other)?,
        }
        Ok(())
    }

    fn flush(&mut self, cx: &mut Context<'_>) -> Result<Flushed, Fault> {
        self.group.begin_turn();
        loop {
            for resolved in self.group.flush(cx)? {
                self.resolve(cx, resolved);
            }
            self.announce(cx);
            if !self.edit(cx) {
                break;
            }
        }
        // Steering that could not be done now stays due, without a timer that fires at once.
        if self.steer_at.is_some_and(|at| at <= cx.now.mono) {
            self.steer_at = Some(Moment::ZERO);
        }
        Ok(Flushed::Fully)
    }

    fn wake_at(&self) -> Option<Moment> {
        earliest([self.group.wake_at(), self.steer_at.filter(|&at| at > Moment::ZERO)])
    }

    fn summary(&self) -> Summary {
        self.group.summary()
    }

    fn abandon(&mut self, cx: &mut Context<'_>) {
        for resolved in self.group.abandon() {
            self.resolve(cx, resolved);
        }
    }
}
