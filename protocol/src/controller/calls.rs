//! The attempts of one request. A write is sent again only after word that it had no effect.

use itertools::Itertools;

use super::{Call, Context, Controller, Done};
use crate::keyspace::{Op, check_ops};
use crate::limits::{LAST_TRY_MARGIN, MAX_CALL_BYTES, RESEND_AFTER};
use crate::map::Admin;
use crate::message::{Keyed, Message, Rejection, Reply, Request, Response, Ticket, Work};
use crate::process::{COORDINATOR, Question};
use crate::time::Moment;
use crate::{Error, GroupId, PeerId, ProcessId, Settings};

pub(super) struct Pending<T> {
    token: T,
    job: Job,
    group: GroupId,
    size: usize,
    deadline: Moment,
    wake_at: Moment,
    attempts: u32,
    /// How many attempts were sent and not rejected. Any of them may yet take effect.
    unanswered: u32,
    /// The nodes of the latest attempt, until it is answered: where it entered, and the leader.
    sent: Option<(PeerId, PeerId)>,
    last_rejection: Option<Rejection>,
}

enum Job {
    Keyed { ops: Vec<Op>, owner: ProcessId, via: ProcessId, writes: bool },
    Question(Question),
    Cut { question: Question, via: ProcessId },
    Admin(Admin),
}

impl Job {
    fn new(call: Call, settings: &Settings) -> Result<(Self, GroupId), Error> {
        let checked = |process| settings.check_process(process).map(|()| process);
        if let Call::Question { question: Question::Range(range), .. }
        | Call::Cut { question: Question::Range(range), .. } = &call
        {
            range.check()?;
        }
        match call {
            Call::Keyed { ops, owner, via } => {
                check_ops(&ops)?;
                let by_key =
                    || ops.iter().flat_map(Op::keys).next().map(|key| settings.process_of(key));
                let owner = checked(owner.or_else(by_key).unwrap_or(0))?;
                let (via, writes) = (checked(via.unwrap_or(owner))?, ops.iter().any(Op::writes));
                Ok((Self::Keyed { ops, owner, via, writes }, GroupId::Process(owner)))
            }
            Call::Question { question, via } => {
                Ok((Self::Question(question), GroupId::Process(checked(via.unwrap_or(0))?)))
            }
            Call::Cut { question, via } => {
                let via = checked(via.unwrap_or(COORDINATOR))?;
                Ok((Self::Cut { question, via }, GroupId::Process(COORDINATOR)))
            }
            Call::Admin(admin) => Ok((Self::Admin(admin), GroupId::Map)),
            Call::Connect | Call::Status | Call::Scan(..) => {
                Err(Error::Invalid("this call is not a request".into()))
            }
        }
    }

    /// Where it enters the ring, if it travels by fingers.
    fn entry(&self) -> Option<GroupId> {
        match *self {
            Self::Keyed { via, .. } | Self::Cut { via, .. } => Some(GroupId::Process(via)),
            Self::Question(_) | Self::Admin(_) => None,
        }
    }

    fn is_safe_to_repeat(&self) -> bool {
        !matches!(self, Self::Keyed { writes: true, .. })
    }

    fn changes_something(&self) -> bool {
        !matches!(
            self,
            Self::Keyed { writes: false, .. }
                | Self::Question(_)
                | Self::Cut { .. }
                | Self::Admin(Admin::Read)
        )
    }

    fn size(&self) -> usize {
        match self {
            Self::Keyed { ops, .. } => ops.iter().map(Op::size).sum(),
            Self::Question(_) | Self::Cut { .. } | Self::Admin(_) => 0,
        }
    }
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
        call: u64,
        token: T,
        request: Call,
        settings: &Settings,
        deadline: Moment,
    ) {
        let (job, group) = match Job::new(request, settings) {
            Ok(checked) => checked,
            Err(error) => return cx.complete(token, Err(error)),
        };
        if let Job::Question(Question::Range(_)) | Job::Cut { question: Question::Range(_), .. } =
            job
        {
            // Its pages will come from every node.
            self.need_all(cx);
        }
        let size = job.size();
        if self.call_bytes + size > MAX_CALL_BYTES {
            return cx.complete(token, Err(Error::Busy));
        }
        self.call_bytes += size;
        let pending = Pending {
            token,
            job,
            group,
            size,
            deadline,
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
        let is_late_retry = pending.last_rejection.is_some()
            && pending.attempts > 3
            && now + LAST_TRY_MARGIN > deadline;
        if is_late_retry && pending.job.changes_something() {
            return self.schedule(call, deadline);
        }
        let route = self.route(pending, now);
        let (group, first) = (pending.group, pending.job.entry().unwrap_or(pending.group));
        match route.filter(|_| pending.attempts == 0) {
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
        let (at, work) = match pending.job {
            Job::Keyed { ref ops, owner, via, .. } => {
                let keyed = Keyed { ops: ops.clone(), owner, leader, path: Vec::new() };
                (GroupId::Process(via), Work::Keyed(keyed))
            }
            Job::Question(ref question) => (
                pending.group,
                Work::Question { question: question.clone(), patience: deadline - now },
            ),
            Job::Cut { ref question, via } => (
                GroupId::Process(via),
                Work::Cut { question: question.clone(), patience: deadline - now, leader },
            ),
            Job::Admin(ref admin) => (pending.group, Work::Admin(admin.clone())),
        };
        let ticket = Ticket { controller: self.me, entry, call, attempt: pending.attempts };
        cx.send(entry, Message::Request(Request { ticket, at, work }));
        let wake_at = if pending.job.is_safe_to_repeat() { now + RESEND_AFTER } else { deadline };
        self.schedule(call, wake_at);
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
        match pending.job.entry().filter(|&entry| entry != pending.group) {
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
        match rejection {
            Rejection::LeaderIs(node) => drop(self.leaders.insert(pending.group, node)),
            Rejection::Busy => {}
            _ => drop(self.leaders.remove(&pending.group)),
        }
        let retry_at = cx.now + rejection.pause_before_retry(pending.attempts);
        let is_misplaced = rejection == Rejection::NotHere;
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
            cx.complete(pending.token, result);
        }
    }
}
