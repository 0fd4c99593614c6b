//! One process's share of a question: ask the fingers, add its own part, pass the sum back.

use std::time::Duration;

use itertools::Itertools;

use super::StorageProcess;
use super::question::{Answer, Ask, Findings, Task, Wave};
use crate::fingers::finger;
use crate::limits::{MAX_RETRY_PAUSE, MAX_TIMEOUT, MAX_WAITING_REQUESTS, RESEND_AFTER};
use crate::message::{Message, Rejection, Ticket};
use crate::replica::Context;
use crate::time::{Moment, WallMillis};
use crate::{Error, GroupId, PeerId, ProcessId};

/// Who gets a gathering's result.
#[derive(Clone, Copy)]
pub(super) enum Origin {
    Controller(Ticket),
    Process(PeerId, ProcessId),
    Cut,
}

pub(super) struct Gathering {
    origin: Origin,
    pub task: Task,
    pub asked_at: WallMillis,
    deadline: Moment,
    pub total: Findings,
    pub has_own_part: bool,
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

impl StorageProcess {
    pub(super) fn gather(
        &mut self,
        cx: &mut Context<'_>,
        wave: Wave,
        origin: Origin,
        task: Task,
        level: u32,
        patience: Duration,
    ) {
        if let Some(gathering) = self.gatherings.get_mut(&wave) {
            gathering.origin = origin;
            return;
        }
        if self.releases.have_overtaken(&task) {
            return;
        }
        // Cuts are few, and need their waves to end in the ordinary way.
        if self.gatherings.len() >= MAX_WAITING_REQUESTS && !matches!(origin, Origin::Cut) {
            return self.report(cx, wave, origin, &task, Err(Rejection::Busy));
        }
        let (m, now) = (cx.view.map().settings.m, cx.now.mono);
        let id = self.id;
        let branch = |level| Branch {
            process: finger(m, id, level),
            level,
            ask_at: now,
            asks: 0,
            asked: None,
            rejection: None,
        };
        self.begin_own_part(cx, wave, &task);
        let gathering = Gathering {
            origin,
            task,
            asked_at: cx.now.wall,
            // Each level gives up a little before the one above, so the failure names the culprit.
            deadline: now + patience.min(MAX_TIMEOUT).mul_f64(0.95),
            total: Findings::default(),
            has_own_part: false,
            missing: (0..level.min(m)).map(branch).collect(),
        };
        self.gatherings.insert(wave, gathering);
    }

    pub(super) fn on_answer(&mut self, cx: &mut Context<'_>, answer: Answer) {
        let Some(gathering) = self.gatherings.get_mut(&answer.wave) else { return };
        let place = gathering.missing.iter().position(|branch| branch.process == answer.from);
        let Some(place) = place else { return };
        match answer.result {
            Ok(part) => {
                gathering.missing.remove(place);
                gathering.task.combine(&mut gathering.total, part);
            }
            Err(failed @ Rejection::Failed(_)) => self.end_gathering(cx, answer.wave, Err(failed)),
            Err(rejection) => {
                let branch = &mut gathering.missing[place];
                branch.ask_at = cx.now.mono + rejection.pause_before_retry(branch.asks as u32);
                (branch.asked, branch.rejection) = (None, Some(rejection));
            }
        }
    }

    pub(super) fn end_gathering(
        &mut self,
        cx: &mut Context<'_>,
        wave: Wave,
        result: Result<Findings, Rejection>,
    ) {
        if let Some(gathering) = self.gatherings.remove(&wave) {
            self.report(cx, wave, gathering.origin, &gathering.task, result);
        }
    }

    fn report(
        &mut self,
        cx: &mut Context<'_>,
        wave: Wave,
        origin: Origin,
        task: &Task,
        result: Result<Findings, Rejection>,
    ) {
        match origin {
            Origin::Controller(ticket) => {
                let question = task.questions().first().ok_or(Rejection::NoLeader);
                cx.respond(ticket, result.and_then(|found| found.reply(0, question?)));
            }
            Origin::Process(node, to) => {
                cx.send(node, Message::Answer(Answer { wave, from: self.id, to, result }))
            }
            Origin::Cut => self.cuts.wave_ended(wave, result),
        }
    }

    pub(super) fn tend_gatherings(&mut self, cx: &mut Context<'_>) {
        let id = self.id;
        let ended = self
            .gatherings
            .iter_mut()
            .filter_map(|(&wave, it)| Some((wave, it.advance(cx, id, wave)?)));
        for (wave, result) in ended.collect_vec() {
            self.end_gathering(cx, wave, result);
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
