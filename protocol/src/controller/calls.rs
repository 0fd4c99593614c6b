//! The attempts of one request. A write is sent again only after word that it had no effect.

use std::time::Duration;

use itertools::Itertools;

use super::job::Job;
use super::walk::Walk;
use super::{Call, Context, Controller, Done};
use crate::base::limits::{
    BUSY_MARGIN, BUSY_RESEND_RATE, LAST_TRY_MARGIN, MAX_CALL_BYTES, MAX_WALK_PROCESSES,
    RENEW_NEED_EVERY, RESEND_AFTER,
};
use crate::base::time::Moment;
use crate::format::{Message, Question, Rejection, Reply, Request, Response, Ticket};
use crate::ring::directory::Directory;
use crate::{Error, GroupId, PeerId};

/// Who gets a request's result.
pub(super) enum Caller<T> {
    Outside(T),
    /// A walk, by the id of its round.
    Walk(u64),
}

pub(super) struct Pending<T> {
    caller: Caller<T>,
    job: Job,
    group: GroupId,
    size: usize,
    deadline: Moment,
    /// After this, a write that was told "busy" is not sent again.
    busy_until: Moment,
    wake_at: Moment,
    attempts: u32,
    /// How many attempts were sent and not rejected. Any of them may yet take effect.
    unanswered: u32,
    /// The nodes of the latest attempt, until it is answered: where it entered, and the leader.
    sent: Option<(PeerId, PeerId)>,
    last_rejection: Option<Rejection>,
}

impl<T> Pending<T> {
    pub fn awaits(&self, node: PeerId) -> bool {
        self.sent.is_some_and(|(entry, leader)| node == entry || node == leader)
    }
}

impl<T> Controller<T> {
    pub(super) fn start_request(
        &mut self,
        cx: &mut Context<'_, T>,
        token: T,
        call: Call,
        deadline: Moment,
    ) {
        let Some(map) = self.directory.as_ref().map(|directory| &directory.map) else {
            return cx.complete(token, Err(self.contacts.why_unreachable()));
        };
        let (job, group) = match Job::new(call, map) {
            Ok(checked) => checked,
            Err(error) => return cx.complete(token, Err(error)),
        };
        if let Job::Question { question: Question::Range(range), .. }
        | Job::Cut { question: Question::Range(range), .. } = &job
        {
            if map.intervals.as_ref().is_some_and(|it| !it.is_wider_than(range, MAX_WALK_PROCESSES))
            {
                let (via, is_exact) = (job.via(), matches!(job, Job::Cut { .. }));
                return self
                    .begin_walk(cx, Walk::new(token, *range.clone(), via, is_exact, deadline));
            }
            // Its pages will come from every node.
            self.need_all(cx);
        }
        self.start_job(cx, Caller::Outside(token), job, group, deadline);
    }

    pub(super) fn start_job(
        &mut self,
        cx: &mut Context<'_, T>,
        caller: Caller<T>,
        job: Job,
        group: GroupId,
        deadline: Moment,
    ) {
        let (call, size) = (self.new_id(), job.size());
        if self.call_bytes + size > MAX_CALL_BYTES {
            return self.answer(cx, caller, Err(Error::Busy));
        }
        self.call_bytes += size;
        let pending = Pending {
            caller,
            job,
            group,
            size,
            deadline,
            busy_until: deadline - BUSY_MARGIN.min(deadline.saturating_sub(cx.now) / 2),
            wake_at: deadline,
            attempts: 0,
            unanswered: 0,
            sent: None,
            last_rejection: None,
        };
        self.calls.insert(call, pending);
        self.attempt(cx, call);
    }

    pub(super) fn run_timers(&mut self, cx: &mut Context<'_, T>) {
        while let Some(&(_, call)) = self.timers.first().filter(|&&(at, _)| at <= cx.now) {
            self.timers.pop_first();
            self.attempt(cx, call);
        }
    }

    /// For when a node has become usable, which may be the one that they wait for.
    pub(super) fn retry_waiting(&mut self, cx: &mut Context<'_, T>) {
        let waiting = self.calls.iter().filter(|(_, pending)| pending.sent.is_none());
        waiting
            .map(|(&call, _)| call)
            .collect_vec()
            .into_iter()
            .for_each(|call| self.schedule(call, cx.now));
    }

    /// For when the map has changed. A process that has given its keys away may be down, and so
    /// unable to say where they went.
    pub(super) fn follow_keys(&mut self) {
        let Some(Directory { map, .. }) = &self.directory else { return };
        let may_move = |it: &&mut Pending<T>| it.sent.is_none() && it.last_rejection.is_some();
        for pending in self.calls.values_mut().filter(may_move) {
            pending.group = pending.job.owner_by(map).map_or(pending.group, GroupId::Process);
        }
    }

    fn schedule(&mut self, call: u64, at: Moment) {
        if let Some(pending) = self.calls.get_mut(&call) {
            self.timers.remove(&(pending.wake_at, call));
            pending.wake_at = at.min(pending.deadline);
            self.timers.insert((pending.wake_at, call));
        }
    }

    fn attempt(&mut self, cx: &mut Context<'_, T>, call: u64) {
        let Some(pending) = self.calls.get(&call) else { return };
        let (now, deadline) = (cx.now, pending.deadline);
        if now >= deadline {
            let error = match self.contacts.any_usable(now) {
                true => Error::unavailable(pending.group, pending.last_rejection.as_ref()),
                false => self.contacts.why_unreachable(),
            };
            return self.fail(cx, call, error);
        }
        if let Some(nodes) = pending.sent.filter(|_| !pending.job.is_safe_to_repeat()) {
            // An idle link is closed, which would leave the write's outcome unknown.
            self.need(cx, <[PeerId; 2]>::from(nodes));
            return self.schedule(call, now + RENEW_NEED_EVERY);
        }
        let was_busy = pending.last_rejection == Some(Rejection::Busy);
        if was_busy && !pending.job.is_safe_to_repeat() && now > pending.busy_until {
            return self.fail(cx, call, Error::Busy);
        }
        let is_late_retry = pending.last_rejection.is_some()
            && pending.attempts > 3
            && now + LAST_TRY_MARGIN > deadline;
        if is_late_retry && pending.job.changes_something() {
            return self.schedule(call, deadline);
        }
        let route = self.route(pending, now);
        let (group, first) =
            (pending.group, pending.job.via().map_or(pending.group, GroupId::Process));
        let is_first = pending.attempts == 0;
        if let (GroupId::Process(entry), GroupId::Process(owner)) = (first, group) {
            self.need_route(cx, entry, owner);
        }
        match route.filter(|_| is_first) {
            Some((entry, leader)) => self.need(cx, [entry, leader]),
            None => self.look_for(cx, [group, first], route.is_none()),
        }
        let Some(pending) = self.calls.get_mut(&call) else { return };
        pending.attempts += 1;
        pending.sent = route;
        let Some((entry, leader)) = route else {
            let rejection = pending.last_rejection.get_or_insert(Rejection::NotHere);
            let pause = rejection.pause_before_retry(pending.attempts + 2);
            return self.schedule(call, now + pause);
        };
        pending.unanswered += 1;
        let (at, work) = (first, pending.job.work(group, leader, deadline - now));
        let ticket = Ticket { controller: self.me, entry, call, attempt: pending.attempts };
        cx.send(entry, Message::Request(Request { ticket, at, work }));
        let pause = if pending.job.is_safe_to_repeat() { RESEND_AFTER } else { RENEW_NEED_EVERY };
        self.schedule(call, now + pause);
    }

    /// For when the first try has not reached a group's leader, perhaps for want of a link.
    fn look_for(&mut self, cx: &mut Context<'_, T>, groups: [GroupId; 2], found_none: bool) {
        let Some(map) = self.directory.as_ref().map(|directory| &directory.map) else { return };
        let seats = groups.iter().flat_map(|&group| &map.plan(group).seats);
        self.need(cx, seats.map(|seat| seat.node).collect_vec());
        if found_none {
            self.doubt_map(cx, None);
        }
    }

    /// The node at which to enter, and the one taken for the leader.
    fn route(&self, pending: &Pending<T>, now: Moment) -> Option<(PeerId, PeerId)> {
        let usable = |&node: &PeerId| self.contacts.is_usable(node, now);
        let in_turn = |group| {
            let nodes = self.directory.as_ref()?.map.plan(group).likely_leaders();
            let nodes = nodes.filter(usable).collect_vec();
            nodes.get(pending.attempts as usize % nodes.len().max(1)).copied()
        };
        let known = self.leaders.get(&pending.group).copied().filter(usable);
        let leader = known.or_else(|| in_turn(pending.group))?;
        match pending.job.via().map(GroupId::Process).filter(|&entry| entry != pending.group) {
            Some(entry) => Some((in_turn(entry)?, leader)),
            None => Some((leader, leader)),
        }
    }

    pub(super) fn on_response(
        &mut self,
        cx: &mut Context<'_, T>,
        from: PeerId,
        response: Response,
    ) {
        let Response { ticket: Ticket { call, attempt, .. }, result } = response;
        let Some(pending) = self.calls.get_mut(&call) else { return };
        let is_latest = attempt == pending.attempts && pending.sent.is_some();
        let rejection = match result {
            Ok(reply) => {
                if pending.sent.is_some_and(|(_, leader)| leader == from) {
                    self.leaders.insert(pending.group, from);
                }
                if let Reply::Map(map) = &reply {
                    self.learn(cx, map.clone().into());
                }
                return self.finish(cx, call, Ok(Done::Reply(reply)));
            }
            Err(Rejection::Failed(error)) => return self.finish(cx, call, Err(error)),
            Err(Rejection::Unknown) if !pending.job.is_safe_to_repeat() => {
                let cause =
                    format!("the leader of {} changed before it could answer", pending.group);
                return self.finish(cx, call, Err(Error::Unknown(cause)));
            }
            Err(rejection) => rejection,
        };
        if !is_latest {
            return;
        }
        pending.unanswered -= u32::from(rejection != Rejection::Unknown);
        let mut retry_at = cx.now + rejection.pause_before_retry(pending.attempts);
        match rejection {
            Rejection::LeaderIs(node) => drop(self.leaders.insert(pending.group, node)),
            Rejection::Elsewhere(owner) if pending.job.follows_its_key() => {
                // The first pointers to another process are followed at once.
                let before = std::mem::replace(&mut pending.group, GroupId::Process(owner));
                if before != pending.group && pending.attempts <= 3 {
                    retry_at = cx.now;
                }
            }
            Rejection::Busy => {
                retry_at += Duration::from_secs_f64(pending.size as f64 / BUSY_RESEND_RATE as f64)
            }
            Rejection::Elsewhere(_) => {}
            _ => drop(self.leaders.remove(&pending.group)),
        }
        let is_misplaced = matches!(rejection, Rejection::NotHere | Rejection::Elsewhere(_));
        (pending.sent, pending.last_rejection) = (None, Some(rejection));
        self.schedule(call, retry_at);
        if is_misplaced {
            self.doubt_map(cx, Some(from));
        }
    }

    pub(super) fn on_lost(&mut self, cx: &mut Context<'_, T>, node: PeerId) {
        let hit = self.calls.iter().filter(|(_, pending)| pending.awaits(node));
        for (call, repeat) in
            hit.map(|(&call, it)| (call, it.job.is_safe_to_repeat())).collect_vec()
        {
            if repeat {
                self.schedule(call, cx.now);
            } else {
                let name = self.directory.as_ref().map_or("", |it| it.map.name_of(node));
                let cause = format!("the connection to node {name} broke after the write was sent");
                self.finish(cx, call, Err(Error::Unknown(cause)));
            }
        }
    }

    /// Ends the call with `error` if it certainly had no effect, and as unknown otherwise.
    pub(super) fn fail(&mut self, cx: &mut Context<'_, T>, call: u64, error: Error) {
        let in_doubt =
            self.calls.get(&call).filter(|it| it.unanswered > 0 && it.job.changes_something());
        let unknown =
            in_doubt.map(|it| Error::Unknown(format!("{} did not answer in time", it.group)));
        self.finish(cx, call, Err(unknown.unwrap_or(error)));
    }

    fn finish(&mut self, cx: &mut Context<'_, T>, call: u64, result: Result<Done, Error>) {
        if let Some(pending) = self.calls.remove(&call) {
            self.timers.remove(&(pending.wake_at, call));
            self.call_bytes -= pending.size;
            self.answer(cx, pending.caller, result);
        }
    }

    fn answer(&mut self, cx: &mut Context<'_, T>, caller: Caller<T>, result: Result<Done, Error>) {
        match caller {
            Caller::Outside(token) => cx.complete(token, result),
            Caller::Walk(round) => self.on_walk_step(cx, round, result),
        }
    }
}
