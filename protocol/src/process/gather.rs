//! One process's share of a question: ask the fingers, add its own part, pass the sum back.

use std::time::Duration;

use itertools::Itertools;

use super::question::{Answer, Ask, Question, Tally, Wave};
use super::{StorageProcess, Waiter};
use crate::fingers::finger;
use crate::keyspace::{Command, Keyspace};
use crate::limits::{MAX_RETRY_PAUSE, MAX_TIMEOUT, MAX_WAITING_REQUESTS, RESEND_AFTER};
use crate::message::{Message, Rejection, Reply, Ticket};
use crate::replica::Context;
use crate::time::{Moment, WallMillis};
use crate::{Error, Fault, GroupId, PeerId, ProcessId};

#[derive(Clone, Copy)]
pub(super) enum Origin {
    Controller(Ticket),
    Process(PeerId, Ask),
}

impl Origin {
    fn answer(self, cx: &mut Context<'_>, result: Result<Tally, Rejection>) {
        match self {
            Self::Controller(ticket) => cx.respond(ticket, result.map(Reply::Tally)),
            Self::Process(node, ask) => cx.send(node, Message::Answer(ask.answer(result))),
        }
    }
}

pub(super) struct Gathering {
    origin: Origin,
    question: Question,
    asked_at: WallMillis,
    deadline: Moment,
    total: Tally,
    has_own_part: bool,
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

impl Branch {
    fn choose_node(&self, cx: &Context<'_>) -> Option<PeerId> {
        match self.rejection {
            Some(Rejection::LeaderIs(node)) if cx.view.is_up(node) => Some(node),
            _ => {
                let nodes = cx.view.plan(GroupId::Process(self.process)).likely_leaders();
                let up = nodes.filter(|&node| cx.view.is_up(node)).collect_vec();
                up.get(self.asks % up.len().max(1)).copied()
            }
        }
    }
}

impl StorageProcess {
    pub(super) fn gather(
        &mut self,
        cx: &mut Context<'_>,
        wave: Wave,
        origin: Origin,
        question: Question,
        level: u32,
        patience: Duration,
    ) {
        if let Some(gathering) = self.gatherings.get_mut(&wave) {
            gathering.origin = origin;
            return;
        }
        if self.gatherings.len() >= MAX_WAITING_REQUESTS {
            return origin.answer(cx, Err(Rejection::Busy));
        }
        let (m, now) = (cx.view.map().settings.m, cx.now.mono);
        let branch = |level| Branch {
            process: finger(m, self.id, level),
            level,
            ask_at: now,
            asks: 0,
            asked: None,
            rejection: None,
        };
        let gathering = Gathering {
            origin,
            question,
            asked_at: cx.now.wall,
            // Each level gives up a little before the one above, so the failure names the culprit.
            deadline: now + patience.min(MAX_TIMEOUT).mul_f64(0.95),
            total: Tally::default(),
            has_own_part: false,
            missing: (0..level.min(m)).map(branch).collect(),
        };
        self.gatherings.insert(wave, gathering);
        self.group.read(cx, 0, Waiter::Question(wave));
    }

    pub(super) fn answer_own_part(
        &mut self,
        cx: &mut Context<'_>,
        wave: Wave,
    ) -> Result<(), Fault> {
        let waiting = self.gatherings.get_mut(&wave).filter(|gathering| !gathering.has_own_part);
        let Some(gathering) = waiting else { return Ok(()) };
        let table = self.group.table();
        if Keyspace::next_deadline(table)?.is_some_and(|deadline| deadline <= gathering.asked_at) {
            self.group.write(cx, Command::Reap, 0, Waiter::Question(wave));
            return Ok(());
        }
        let part = gathering.question.own_part(self.group.service(), table)?;
        gathering.question.combine(&mut gathering.total, part);
        gathering.has_own_part = true;
        Ok(())
    }

    pub(super) fn on_answer(&mut self, cx: &mut Context<'_>, answer: Answer) {
        let Some(gathering) = self.gatherings.get_mut(&answer.wave) else { return };
        let place = gathering.missing.iter().position(|branch| branch.process == answer.from);
        let Some(place) = place else { return };
        match answer.result {
            Ok(part) => {
                gathering.missing.remove(place);
                gathering.question.combine(&mut gathering.total, part);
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
        result: Result<Tally, Rejection>,
    ) {
        if let Some(gathering) = self.gatherings.remove(&wave) {
            gathering.origin.answer(cx, result);
        }
    }

    pub(super) fn tend_gatherings(&mut self, cx: &mut Context<'_>) {
        let (id, now) = (self.id, cx.now.mono);
        self.gatherings.retain(|&wave, gathering| {
            let Gathering { origin, question, deadline, has_own_part, .. } = *gathering;
            if has_own_part && gathering.missing.is_empty() {
                origin.answer(cx, Ok(std::mem::take(&mut gathering.total)));
                return false;
            }
            if now >= deadline {
                let late = gathering.missing.first().filter(|_| has_own_part);
                let group = GroupId::Process(late.map_or(id, |branch| branch.process));
                let error = Error::unavailable(group, late.and_then(|it| it.rejection.as_ref()));
                origin.answer(cx, Err(Rejection::Failed(error)));
                return false;
            }
            for branch in &mut gathering.missing {
                if branch.ask_at > now && branch.asked.is_none_or(|node| cx.view.is_up(node)) {
                    continue;
                }
                branch.asked = branch.choose_node(cx);
                branch.asks += 1;
                let Some(node) = branch.asked else {
                    branch.rejection = Some(Rejection::NoMajority);
                    branch.ask_at = now + MAX_RETRY_PAUSE;
                    continue;
                };
                branch.ask_at = now + RESEND_AFTER;
                let (to, level, patience) = (branch.process, branch.level, deadline - now);
                tracing::trace!(call = wave.1, level, "question from process {id} to {to}");
                cx.send(node, Message::Ask(Ask { wave, question, from: id, to, level, patience }));
            }
            true
        });
    }
}
