//! The attempts of one request. A write in doubt is sent again under its number, to the same
//! process. A ring of the first version has no numbers, and its outcome is then unknown.

use std::collections::BTreeSet;
use std::time::Duration;

use itertools::Itertools;

use super::doubt::Doubt;
use super::job::Job;
use super::session::Numbered;
use super::survey::Wanted;
use super::walk::Walk;
use super::{COLLECTIONS, Call, Context, Controller, Done};
use crate::base::limits::{
    BUSY_MARGIN, BUSY_RESEND_RATE, LAST_TRY_MARGIN, LOCK_PATIENCE, MAX_CALL_BYTES,
    MAX_WALK_PROCESSES, PREPARE_PATIENCE, RENEW_NEED_EVERY, RENEW_WAIT_EVERY, RESEND_AFTER,
    RESEND_BY_FINGERS_AFTER, RESEND_RATE, RESEND_WRITE_AFTER,
};
use crate::base::time::Moment;
use crate::format::{
    Message, Once, Question, Rejection, Reply, Request, Response, Ticket, Version, WatchWork,
    Watched,
};
use crate::{Error, GroupId, PeerId, ProcessId};

/// Who gets a request's result.
pub(super) enum Caller<T> {
    Outside(T),
    /// A walk, by the id of its round.
    Walk(u64),
    Transaction(u64, ProcessId),
    /// The watches, by their number for it.
    Watch(u64),
}

pub(super) struct Pending<T> {
    caller: Caller<T>,
    pub job: Job,
    pub group: GroupId,
    size: usize,
    deadline: Moment,
    /// After this, a write that was told "busy" is not sent again, nor is a part that was rejected.
    busy_until: Moment,
    wake_at: Option<Moment>,
    attempts: u32,
    doubt: Doubt,
    /// Set while a copy of a write may be under way. A write with none holds no receipts up.
    numbered: Option<Numbered>,
    /// The first attempt under that number.
    numbered_from: u32,
    /// The nodes of the latest attempt, until it is answered: where it entered, and the leader.
    pub sent: Option<(PeerId, PeerId)>,
    last_rejection: Option<Rejection>,
}

impl<T> Pending<T> {
    pub fn awaits(&self, node: PeerId) -> bool {
        self.sent.is_some_and(|(entry, leader)| node == entry || node == leader)
    }

    pub fn may_repeat(&self) -> bool {
        self.numbered.is_some() || self.job.is_safe_to_repeat()
    }

    /// Only the process that may have run a write can tell.
    pub fn may_move(&self) -> bool {
        self.sent.is_none() && self.last_rejection.is_some() && !self.is_in_doubt()
    }

    fn is_in_doubt(&self) -> bool {
        self.doubt.remains() && self.job.changes_something()
    }

    fn set_timer(&mut self, timers: &mut BTreeSet<(Moment, u64)>, call: u64, at: Moment) {
        let at = at.min(self.deadline);
        self.wake_at.replace(at).map(|old| timers.remove(&(old, call)));
        timers.insert((at, call));
    }

    /// For losses that nothing announces. A slow write is no quicker for being sent twice.
    fn resend_after(&self) -> Duration {
        let pause = match self.job.via() {
            _ if !self.may_repeat() => return RENEW_NEED_EVERY,
            _ if self.job.is_wait() => return RENEW_WAIT_EVERY,
            Some(_) if self.job.is_keyed() => RESEND_BY_FINGERS_AFTER,
            _ if self.numbered.is_some() => RESEND_WRITE_AFTER,
            _ => RESEND_AFTER,
        };
        pause + Duration::from_micros(self.size as u64 * 1_000_000 / RESEND_RATE as u64)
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
            return cx
                .complete(token, Err(self.contacts.why_unreachable(self.directory.is_some())));
        };
        let (job, group) = match Job::new(call, map) {
            Ok(checked) => checked,
            Err(error) => return cx.complete(token, Err(error)),
        };
        if let Job::Keyed { ops, .. } = &job
            && map.version < COLLECTIONS.since
            && ops.iter().any(|op| op.since() > map.version)
        {
            return self.start_survey(cx, token, Wanted::Refusal(COLLECTIONS), deadline);
        }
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
        let (call, size, numbered) = (self.new_id(), job.size(), job.number());
        if self.call_bytes + size > MAX_CALL_BYTES {
            self.session.end(numbered);
            return self.answer(cx, caller, Err(Error::Busy));
        }
        self.call_bytes += size;
        let pending = Pending {
            caller,
            job,
            group,
            size,
            deadline,
            busy_until: match numbered {
                Some(_) => cx.now + PREPARE_PATIENCE,
                None => deadline - BUSY_MARGIN.min(deadline.saturating_sub(cx.now) / 2),
            },
            wake_at: None,
            attempts: 0,
            doubt: Doubt::default(),
            numbered,
            numbered_from: 0,
            sent: None,
            last_rejection: None,
        };
        self.calls.insert(call, Box::new(pending));
        self.attempt(cx, call);
    }

    pub(super) fn run_timers(&mut self, cx: &mut Context<'_, T>) {
        while let Some(&(_, call)) = self.timers.first().filter(|&&(at, _)| at <= cx.now) {
            self.timers.pop_first();
            self.attempt(cx, call);
        }
    }

    pub(super) fn schedule(&mut self, call: u64, at: Moment) {
        if let Some(pending) = self.calls.get_mut(&call) {
            pending.set_timer(&mut self.timers, call, at);
        }
    }

    fn attempt(&mut self, cx: &mut Context<'_, T>, call: u64) {
        let Some(pending) = self.calls.get(&call) else { return };
        let (now, deadline) = (cx.now, pending.deadline);
        if now >= deadline {
            let error = match self.contacts.any_usable(now) {
                true => Error::unavailable(pending.group, pending.last_rejection.as_ref()),
                false => self.contacts.why_unreachable(self.directory.is_some()),
            };
            return self.fail(cx, call, error);
        }
        if let Some(nodes) = pending.sent.filter(|_| !pending.may_repeat()) {
            // An idle link is closed, which would leave the write's outcome unknown.
            self.need(cx, <[PeerId; 2]>::from(nodes));
            return self.schedule(call, now + RENEW_NEED_EVERY);
        }
        if pending.sent.is_some() && pending.job.via().is_none() && !pending.job.is_wait() {
            // It has not answered, and another replica may know better.
            self.leaders.remove(&pending.group);
        }
        let can_fail_cleanly = pending.job.changes_something() && !pending.doubt.remains();
        let was_busy = can_fail_cleanly && pending.last_rejection == Some(Rejection::Busy);
        if was_busy && !pending.job.is_safe_to_repeat() && now > pending.busy_until {
            return self.fail(cx, call, Error::Busy);
        }
        if can_fail_cleanly && pending.job.number().is_some() && now > pending.busy_until {
            let error = Error::unavailable(pending.group, pending.last_rejection.as_ref());
            return self.fail(cx, call, error);
        }
        let is_late_retry = match pending.last_rejection {
            Some(Rejection::Locked) => now + LOCK_PATIENCE + LAST_TRY_MARGIN > deadline,
            Some(_) => pending.attempts > 3 && now + LAST_TRY_MARGIN > deadline,
            None => false,
        };
        if is_late_retry && can_fail_cleanly {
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
        let is_repeat = pending.doubt.remains();
        pending.attempts += 1;
        pending.doubt.add(route.is_some());
        pending.sent = route;
        let Some((entry, leader)) = route else {
            let rejection = pending.last_rejection.get_or_insert(Rejection::NotHere);
            let pause = rejection.pause_before_retry(pending.attempts + 2);
            return self.schedule(call, now + pause);
        };
        if let GroupId::Process(process) = group
            && !pending.may_repeat()
            && self.directory.as_ref().is_some_and(|it| it.map.version >= Version::SECOND)
        {
            pending.numbered = Some(self.session.begin(process, now));
            pending.numbered_from = pending.attempts;
        }
        let once =
            pending.numbered.map(|it| Once { tag: self.session.tag(it, now, deadline), is_repeat });
        let (at, work) = (first, pending.job.work(group, leader, deadline - now, once));
        let ticket = Ticket { controller: self.me, entry, call, attempt: pending.attempts };
        cx.send(entry, Message::Request(Request { ticket, at, work }));
        pending.set_timer(&mut self.timers, call, now + pending.resend_after());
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

    /// For a notice, which is not sent again.
    pub(super) fn likely_leader(&self, group: GroupId) -> Option<PeerId> {
        let by_map = || self.directory.as_ref()?.map.plan(group).likely_leaders().next();
        self.leaders.get(&group).copied().or_else(by_map)
    }

    /// The node at which to enter, and the one taken for the leader.
    fn route(&self, pending: &Pending<T>, now: Moment) -> Option<(PeerId, PeerId)> {
        let usable = |&node: &PeerId| self.contacts.is_usable(node, now);
        let in_turn = |group| {
            let plan = self.directory.as_ref()?.map.plan(group);
            let is_staying = |node| self.contacts.is_staying(node, now);
            plan.node_to_try(pending.attempts as usize, |node| usable(&node), is_staying)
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
                let reply = match (reply, &pending.caller) {
                    (Reply::Watched(it), &Caller::Watch(number))
                        if matches!(*it, Watched::Updates(_)) =>
                    {
                        return self.go_on_with_feed(call, number, *it);
                    }
                    (reply, _) => reply,
                };
                if let Reply::Map(map) = &reply {
                    self.learn(cx, map.clone().into());
                }
                return self.finish(cx, call, Ok(Done::Reply(reply)));
            }
            Err(Rejection::Unknown) if is_latest && !pending.may_repeat() => {
                let cause =
                    format!("the leader of {} changed before it could answer", pending.group);
                return self.finish(cx, call, Err(Error::Unknown(cause)));
            }
            Err(rejection) => rejection,
        };
        let is_for_good = matches!(rejection, Rejection::ElsewhereForGood(_))
            && pending.numbered.is_some()
            && attempt >= pending.numbered_from;
        if is_for_good {
            pending.doubt = Doubt::default();
        } else if rejection != Rejection::Unknown {
            pending.doubt.clear(pending.attempts.wrapping_sub(attempt));
        }
        let is_part = pending.job.number().is_some();
        if !pending.doubt.remains() && !is_part {
            self.session.end(pending.numbered.take());
        }
        match rejection {
            Rejection::Conflict(wall) => self.transactions.hear_clock(cx.wall, wall),
            Rejection::Forgotten(through) if is_part => self.session.skip_past(through, cx.now),
            _ => {}
        }
        let rejection = match rejection {
            Rejection::Failed(error) if pending.numbered.is_some() => {
                return self.fail(cx, call, error);
            }
            Rejection::Failed(error) => return self.finish(cx, call, Err(error)),
            Rejection::Conflict(_) | Rejection::Forgotten(_)
                if is_part && !pending.is_in_doubt() =>
            {
                return self.finish(cx, call, Err(Error::Conflict));
            }
            _ if !is_latest && !is_for_good => return,
            Rejection::Forgotten(_) if pending.is_in_doubt() => {
                let cause = format!("{} no longer remembers writes of that time", pending.group);
                return self.finish(cx, call, Err(Error::Unknown(cause)));
            }
            Rejection::Locked if pending.job.is_shared() && !pending.is_in_doubt() => {
                let error = Error::unavailable(pending.group, Some(&Rejection::Locked));
                return self.finish(cx, call, Err(error));
            }
            Rejection::ElsewhereForGood(owner) => Rejection::Elsewhere(owner),
            other => other,
        };
        let mut retry_at = cx.now + rejection.pause_before_retry(pending.attempts);
        match rejection {
            Rejection::LeaderIs(node) => drop(self.leaders.insert(pending.group, node)),
            Rejection::Forgotten(through) => self.session.skip_past(through, cx.now),
            Rejection::Elsewhere(owner)
                if pending.job.follows_its_key() && !pending.is_in_doubt() =>
            {
                // The first pointers to another process are followed at once.
                let before = std::mem::replace(&mut pending.group, GroupId::Process(owner));
                if before != pending.group && pending.attempts <= 3 {
                    retry_at = cx.now;
                }
            }
            Rejection::Busy => {
                retry_at += Duration::from_secs_f64(pending.size as f64 / BUSY_RESEND_RATE as f64)
            }
            Rejection::Elsewhere(_) | Rejection::Locked | Rejection::Conflict(_) => {}
            _ => drop(self.leaders.remove(&pending.group)),
        }
        let is_misplaced = matches!(rejection, Rejection::NotHere | Rejection::Elsewhere(_));
        (pending.sent, pending.last_rejection) = (None, Some(rejection));
        self.schedule(call, retry_at);
        if is_misplaced {
            self.doubt_map(cx, Some(from));
        }
    }

    /// Its call goes on, and if it is sent again, asks for what comes next.
    fn go_on_with_feed(&mut self, call: u64, number: u64, watched: Watched) {
        if let Watched::Updates(updates) = watched
            && let Some(through) = self.on_updates(number, updates)
            && let Some(Job::Watch(work)) = self.calls.get_mut(&call).map(|it| &mut it.job)
            && let WatchWork::Follow(follow) = &mut **work
        {
            follow.after = through;
        }
    }

    /// Ends the call with `error` if it certainly had no effect, and as unknown otherwise.
    pub(super) fn fail(&mut self, cx: &mut Context<'_, T>, call: u64, error: Error) {
        let unknown = self.calls.get(&call).filter(|it| it.is_in_doubt()).map(|it| {
            Error::Unknown(match (&error, &it.last_rejection) {
                (Error::Stopped, _) => "the controller stopped after the write was sent".into(),
                (_, Some(Rejection::NoMajority)) => {
                    format!("{} lost its majority after the write was sent", it.group)
                }
                _ => format!("{} did not answer in time", it.group),
            })
        });
        self.finish(cx, call, Err(unknown.unwrap_or(error)));
    }

    pub(super) fn finish(
        &mut self,
        cx: &mut Context<'_, T>,
        call: u64,
        result: Result<Done, Error>,
    ) {
        if let Some(pending) = self.calls.remove(&call) {
            pending.wake_at.map(|at| self.timers.remove(&(at, call)));
            self.call_bytes -= pending.size;
            self.session.end(pending.numbered);
            if let Job::Wait { wait, .. } = &pending.job {
                self.waits.remove(&(wait.id, call));
            }
            self.answer(cx, pending.caller, result);
        }
    }

    fn answer(&mut self, cx: &mut Context<'_, T>, caller: Caller<T>, result: Result<Done, Error>) {
        match caller {
            Caller::Outside(token) => cx.complete(token, result),
            Caller::Walk(round) => self.on_walk_step(cx, round, result),
            Caller::Watch(number) => self.watches.results.push_back((number, result)),
            Caller::Transaction(id, process) => {
                self.transactions.results.push_back((id, process, result))
            }
        }
    }
}
