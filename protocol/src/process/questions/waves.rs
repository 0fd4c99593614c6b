//! One process's share of a question: ask the fingers, add its own part, pass the sum back.

use std::collections::{BTreeMap, VecDeque};
use std::mem::replace;
use std::time::Duration;

use itertools::Itertools;

use super::colour::Colour;
use super::own_part::own_part;
use crate::base::fingers::finger;
use crate::base::limits::{
    MAX_RETRY_PAUSE, MAX_TIMEOUT, MAX_VIEWS, MAX_WAITING_REQUESTS, RESEND_AFTER,
    TEND_TRANSACTIONS_FOR,
};
use crate::base::time::{Moment, WallMillis, earliest};
use crate::format::{Answer, Ask, Findings, Message, Question, Rejection, Task, Ticket, Wave};
use crate::group::replica::Context;
use crate::process::core::{Core, Waiter};
use crate::process::locks::Scope;
use crate::{Error, Fault, GroupId, PeerId, ProcessId};

#[derive(Default)]
pub(in crate::process) struct Waves {
    gatherings: BTreeMap<Wave, Gathering>,
    /// The latest waves for ranges that ended with answers outstanding.
    failed: VecDeque<Wave>,
    pub colour: Colour,
    /// Of the waves that were started here for a cut, until the cut takes them up.
    results: Vec<(Wave, Result<Findings, Rejection>)>,
}

/// Who gets a gathering's result.
#[derive(Clone, Copy)]
enum Origin {
    Controller(Ticket),
    Process(PeerId, ProcessId),
    Cut,
}

/// A wave at this process.
struct Gathering {
    origin: Origin,
    task: Task,
    asked_at: WallMillis,
    deadline: Moment,
    total: Findings,
    has_own_part: bool,
    /// Whether it has let the transactions end that were prepared when it came.
    has_waited: bool,
    /// The fingers that have not answered.
    missing: Vec<Branch>,
}

struct Branch {
    process: ProcessId,
    level: u32,
    ask_at: Moment,
    asks: usize,
    /// The node that was asked last, and is yet to answer.
    asked: Option<PeerId>,
    rejection: Option<Rejection>,
}

impl Gathering {
    pub fn wake_at(&self) -> Moment {
        self.missing.iter().map(|branch| branch.ask_at).fold(self.deadline, Moment::min)
    }
}

impl Waves {
    pub fn wake_at(&self) -> Option<Moment> {
        earliest([self.gatherings.values().map(Gathering::wake_at).min(), self.colour.wake_at()])
    }

    pub fn on_question(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        ticket: Ticket,
        question: Question,
        patience: Duration,
    ) {
        let (wave, m) = ((ticket.controller, ticket.call), cx.view.map().settings.m);
        let task = Task::Answer([question].into());
        self.gather(cx, core, (wave, Origin::Controller(ticket)), task, m, patience);
    }

    pub fn on_ask(&mut self, cx: &mut Context<'_>, core: &mut Core, node: PeerId, ask: Ask) {
        let Ask { wave, task, from, level, patience, .. } = ask;
        self.gather(cx, core, (wave, Origin::Process(node, from)), task, level, patience);
    }

    /// Sends a wave over the whole ring, for a cut.
    pub fn start(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        task: Task,
        patience: Duration,
    ) -> Wave {
        let (wave, m) = ((cx.view.me, cx.rng.u64(..)), cx.view.map().settings.m);
        self.gather(cx, core, (wave, Origin::Cut), task, m, patience);
        wave
    }

    /// Gives the awaited wave's result if it has ended, and drops those of other waves.
    pub fn take_result(&mut self, awaited: Option<Wave>) -> Option<Result<Findings, Rejection>> {
        self.results.drain(..).find(|&(wave, _)| Some(wave) == awaited).map(|(_, result)| result)
    }

    pub fn abandon(&mut self, cx: &mut Context<'_>, id: ProcessId) {
        while let Some(&wave) = self.gatherings.keys().next() {
            self.end(cx, id, wave, Err(Rejection::NotHere));
        }
    }

    fn gather(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        (wave, origin): (Wave, Origin),
        task: Task,
        level: u32,
        patience: Duration,
    ) {
        if let Some(gathering) = self.gatherings.get_mut(&wave) {
            gathering.origin = origin;
            return;
        }
        if self.colour.was_overtaken(&task) {
            return;
        }
        // Cuts are few, and need their waves to end in the ordinary way.
        if self.gatherings.len() >= MAX_WAITING_REQUESTS && !matches!(origin, Origin::Cut) {
            return self.report(cx, core.id, (wave, origin), &task, Err(Rejection::Busy));
        }
        let (m, now) = (cx.view.map().settings.m, cx.now.mono);
        let id = core.id;
        let branch = |level| Branch {
            process: finger(m, id, level),
            level,
            ask_at: now,
            asks: 0,
            asked: None,
            rejection: None,
        };
        self.failed.retain(|&failed| failed != wave);
        self.colour.on_wave(cx, core, &task);
        core.group.read(cx, 0, Waiter::Question(wave));
        let gathering = Gathering {
            origin,
            task,
            asked_at: cx.now.wall,
            // Each level gives up a little before the one above, so the failure names the culprit.
            deadline: now + patience.min(MAX_TIMEOUT).mul_f64(0.95),
            total: Findings::default(),
            has_own_part: false,
            has_waited: false,
            missing: (0..level.min(m)).map(branch).collect(),
        };
        self.gatherings.insert(wave, gathering);
    }

    /// Adds this process's own part, once it is sure that it still led after the wave arrived.
    pub fn resolve(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        wave: Wave,
        has_led: Result<(), Rejection>,
    ) -> Result<(), Fault> {
        let waiting = self.gatherings.get_mut(&wave).filter(|gathering| !gathering.has_own_part);
        match (has_led, waiting) {
            (Err(rejection), _) => self.end(cx, core.id, wave, Err(rejection)),
            (Ok(()), None) => {}
            (Ok(()), Some(it))
                if !core.group.is_serving() || self.colour.was_overtaken(&it.task) =>
            {
                self.end(cx, core.id, wave, Err(Rejection::NoLeader));
            }
            (Ok(()), Some(it)) => {
                let has_prepared = !core.group.service().ledger.prepared.is_empty();
                match it.task {
                    // The transaction may show elsewhere already, and its decider may be red.
                    Task::Mark { .. } if has_prepared => {
                        self.end(cx, core.id, wave, Err(Rejection::Locked));
                        return Ok(());
                    }
                    Task::Answer(_) | Task::Drain { .. }
                        if (has_prepared || !core.queue.locks.is_empty())
                            && !replace(&mut it.has_waited, true) =>
                    {
                        core.read_after(cx, Scope::Earlier, cx.now.mono, 0, Waiter::Question(wave));
                        return Ok(());
                    }
                    Task::Drain { .. } => {
                        let is_recent = |at| cx.now.mono < at + TEND_TRANSACTIONS_FOR;
                        it.total.has_writers |= core.transacted_at.is_some_and(is_recent);
                        it.has_own_part = true;
                        return Ok(());
                    }
                    _ => {}
                }
                if !matches!(it.task, Task::Release { .. })
                    && let Some(expiry) = core.expiry_to_log(cx, it.asked_at)?
                {
                    core.group.write(cx, expiry, 0, Waiter::Question(wave));
                    return Ok(());
                }
                let red = self.colour.red_spell_for(cx, core, &it.task);
                it.task.combine(&mut it.total, own_part(cx, core, it.task.questions(), red)?);
                it.has_own_part = true;
            }
        }
        Ok(())
    }

    pub fn on_answer(&mut self, cx: &mut Context<'_>, id: ProcessId, answer: Answer) {
        let awaited = self.gatherings.get_mut(&answer.wave).and_then(|gathering| {
            let place =
                gathering.missing.iter().position(|branch| branch.process == answer.from)?;
            Some((gathering, place))
        });
        let Some((gathering, place)) = awaited else {
            // Otherwise it may be a repeat, whose views are being read.
            let late = answer.result.iter().filter(|_| self.failed.contains(&answer.wave));
            return late.for_each(|late| late.close_views(cx, |_| false));
        };
        match answer.result {
            Ok(part) => {
                gathering.missing.remove(place);
                gathering.task.combine(&mut gathering.total, part);
            }
            Err(failed @ (Rejection::Failed(_) | Rejection::Locked)) => {
                self.end(cx, id, answer.wave, Err(failed))
            }
            Err(rejection) => {
                let branch = &mut gathering.missing[place];
                branch.ask_at = cx.now.mono + rejection.pause_before_retry(branch.asks as u32);
                (branch.asked, branch.rejection) = (None, Some(rejection));
            }
        }
    }

    fn end(
        &mut self,
        cx: &mut Context<'_>,
        id: ProcessId,
        wave: Wave,
        result: Result<Findings, Rejection>,
    ) {
        if let Some(gathering) = self.gatherings.remove(&wave) {
            // What it has gathered is still here only if it failed.
            gathering.total.close_views(cx, |_| false);
            if !gathering.missing.is_empty()
                && gathering.task.questions().iter().any(Question::is_range)
            {
                self.failed.truncate(MAX_VIEWS - 1);
                self.failed.push_front(wave);
            }
            self.report(cx, id, (wave, gathering.origin), &gathering.task, result);
        }
    }

    fn report(
        &mut self,
        cx: &mut Context<'_>,
        id: ProcessId,
        (wave, origin): (Wave, Origin),
        task: &Task,
        result: Result<Findings, Rejection>,
    ) {
        match origin {
            Origin::Controller(ticket) => match (result, task.questions().first()) {
                (Ok(found), Some(question)) => found.respond(cx, ticket, 0, question),
                (result, _) => cx.respond(ticket, Err(result.err().unwrap_or(Rejection::NoLeader))),
            },
            Origin::Process(node, to) => {
                cx.send(node, Message::Answer(Answer { wave, from: id, to, result }))
            }
            Origin::Cut => self.results.push((wave, result)),
        }
    }

    pub fn tend(&mut self, cx: &mut Context<'_>, id: ProcessId) {
        let ended = self
            .gatherings
            .iter_mut()
            .filter_map(|(&wave, it)| Some((wave, it.advance(cx, id, wave)?)));
        for (wave, result) in ended.collect_vec() {
            self.end(cx, id, wave, result);
        }
    }
}

impl Gathering {
    /// Asks the fingers that are due to be asked, and gives the result once there is one.
    fn advance(
        &mut self,
        cx: &mut Context<'_>,
        id: ProcessId,
        wave: Wave,
    ) -> Option<Result<Findings, Rejection>> {
        let now = cx.now.mono;
        if self.has_own_part && self.missing.is_empty() {
            return Some(Ok(std::mem::take(&mut self.total)));
        }
        if now >= self.deadline {
            let late = self.missing.first().filter(|_| self.has_own_part);
            let group = GroupId::Process(late.map_or(id, |branch| branch.process));
            let error = Error::unavailable(group, late.and_then(|it| it.rejection.as_ref()));
            return Some(Err(Rejection::Failed(error)));
        }
        // The largest branch first, because it takes the longest.
        for branch in self.missing.iter_mut().rev() {
            if branch.ask_at > now && branch.asked.is_none_or(|node| cx.view.is_up(node)) {
                continue;
            }
            let hint = branch.rejection.as_ref().and_then(Rejection::leader);
            branch.asked =
                cx.view.leader_to_try(GroupId::Process(branch.process), hint, branch.asks);
            branch.asks += 1;
            let Some(node) = branch.asked else {
                branch.rejection = Some(Rejection::NoMajority);
                branch.ask_at = now + MAX_RETRY_PAUSE;
                continue;
            };
            branch.ask_at = now + RESEND_AFTER;
            let (to, level, patience) = (branch.process, branch.level, self.deadline - now);
            tracing::trace!(wave = wave.1, rank = level, "question from process {id} to {to}");
            let task = self.task.clone();
            cx.send(node, Message::Ask(Ask { wave, task, from: id, to, level, patience }));
        }
        None
    }
}
