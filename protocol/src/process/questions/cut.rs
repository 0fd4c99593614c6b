//! The cut: a marking wave and a releasing wave, which together give answers of one instant.
//!
//! The leader of process 0 runs all cuts, one at a time, so that waiting questions share one and
//! writers get gaps between them. A mark fails where a transaction is prepared, and for a while
//! after that each cut begins with a wave that drains them.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use super::waves::Waves;
use crate::base::limits::{
    DRAIN_CUTS_FOR, GAP_PER_CUT, MAX_CUT_GAP, MAX_RANGES_PER_CUT, MAX_RED, MAX_RETRY_PAUSE,
    MAX_TIMEOUT, MAX_WAITING_REQUESTS, MIN_RED, PROBE_PATIENCE, PROBE_VALID_FOR,
};
use crate::base::time::{Moment, earliest};
use crate::format::{COORDINATOR, Findings, Question, Rejection, Task, Ticket, Wave};
use crate::group::replica::Context;
use crate::process::core::Core;
use crate::{Error, GroupId};

#[derive(Default)]
pub(in crate::process) struct Cuts {
    askers: Vec<Asker>,
    running: Option<Running>,
    not_before: Moment,
    /// Until then every process is taken to have a leader. Otherwise a wave that holds no writer
    /// finds out first, so a process that is down does not make the others stall again and again.
    probed_until: Moment,
    drains_until: Moment,
    /// How long a wave is given. It grows when cuts fail, and shrinks when they are quick.
    allowance: Duration,
    /// Each doubles the next probe's patience, which holds no writer.
    failed_probes: u32,
    /// What to tell those whose time runs out.
    last_failure: Option<Error>,
}

struct Asker {
    ticket: Ticket,
    question: Question,
    deadline: Moment,
    /// Its question's place in the running cut. One that came after the marking began has none.
    place: Option<usize>,
}

struct Running {
    wave: Wave,
    since: Moment,
    stage: Stage,
}

enum Stage {
    Probing,
    Draining { cut: u64 },
    Marking { cut: u64 },
    Releasing { marked: Findings },
}

impl Cuts {
    pub fn wake_at(&self) -> Option<Moment> {
        let start = (self.running.is_none() && !self.askers.is_empty()).then_some(self.not_before);
        earliest([start, self.askers.iter().map(|asker| asker.deadline).min()])
    }

    pub fn enqueue(
        &mut self,
        cx: &mut Context<'_>,
        ticket: Ticket,
        question: Question,
        patience: Duration,
    ) {
        let same_call = |it: &&mut Asker| {
            (it.ticket.controller, it.ticket.call) == (ticket.controller, ticket.call)
        };
        if let Some(asker) = self.askers.iter_mut().find(same_call) {
            asker.ticket = ticket;
        } else if self.askers.len() >= MAX_WAITING_REQUESTS {
            cx.respond(ticket, Err(Rejection::Busy));
        } else {
            // A little early, so that the cause reaches the controller in time.
            let deadline = cx.now.mono + patience.min(MAX_TIMEOUT).mul_f64(0.95);
            self.askers.push(Asker { ticket, question, deadline, place: None });
        }
    }

    pub fn reject_all(&mut self, cx: &mut Context<'_>, rejection: &Rejection) {
        for asker in self.askers.drain(..) {
            cx.respond(asker.ticket, Err(rejection.clone()));
        }
    }

    fn fail_overdue(&mut self, cx: &mut Context<'_>) {
        let now = cx.now.mono;
        for asker in self.askers.extract_if(.., |asker| asker.deadline <= now) {
            let too_slow = || Error::unavailable(GroupId::Process(COORDINATOR), None);
            let error = self.last_failure.clone().unwrap_or_else(too_slow);
            cx.respond(asker.ticket, Err(Rejection::Failed(error)));
        }
        if self.askers.is_empty() && self.running.is_none() {
            (self.last_failure, self.failed_probes) = (None, 0);
        }
    }

    /// Each range needs views of its own. Every other question is asked once, however many wait.
    fn choose_questions(&mut self) -> Arc<[Question]> {
        let (mut questions, mut ranges) = (Vec::new(), 0);
        for asker in &mut self.askers {
            let is_range = asker.question.is_range();
            asker.place = questions.iter().position(|it| !is_range && *it == asker.question);
            if asker.place.is_none() && (!is_range || ranges < MAX_RANGES_PER_CUT) {
                asker.place = Some(questions.len());
                questions.push(asker.question.clone());
                ranges += usize::from(is_range);
            }
        }
        questions.into()
    }

    fn succeed(
        &mut self,
        cx: &mut Context<'_>,
        marked: &Findings,
        has_writers: bool,
        took: Duration,
    ) {
        marked.close_views(cx, |place| self.askers.iter().any(|asker| asker.place == Some(place)));
        for asker in self.askers.extract_if(.., |asker| asker.place.is_some()) {
            let place = asker.place.unwrap_or_default();
            marked.respond(cx, asker.ticket, place, &asker.question);
        }
        let gap = if has_writers { (took * GAP_PER_CUT).min(MAX_CUT_GAP) } else { Duration::ZERO };
        self.not_before = cx.now.mono + gap;
        self.note_success(self.not_before, took);
        self.last_failure = None;
    }

    fn note_success(&mut self, at: Moment, took: Duration) {
        self.probed_until = at + PROBE_VALID_FOR;
        self.allowance = (self.allowance.mul_f64(0.9)).max(4 * took).min(MAX_RED);
        self.failed_probes = 0;
    }

    fn note_failure(&mut self, cx: &mut Context<'_>, rejection: Rejection, held_writers: Duration) {
        match rejection {
            Rejection::Failed(error) => self.last_failure = Some(error),
            Rejection::Locked => {
                self.last_failure =
                    Some(Error::unavailable(GroupId::Process(COORDINATOR), Some(&rejection)))
            }
            // This replica does not lead, so the controllers must look for the one that does.
            other => self.reject_all(cx, &other),
        }
        self.askers.iter_mut().for_each(|asker| asker.place = None);
        self.probed_until = Moment::ZERO;
        self.not_before = cx.now.mono + held_writers.clamp(MAX_RETRY_PAUSE / 10, MAX_CUT_GAP);
    }

    fn note_failed_cut(&mut self, cx: &mut Context<'_>, rejection: Rejection, took: Duration) {
        self.allowance = (2 * self.allowance.max(MIN_RED)).min(MAX_RED);
        self.note_failure(cx, rejection, took);
    }

    fn probe_patience(&self, now: Moment) -> Duration {
        let patience = (PROBE_PATIENCE * (1 << self.failed_probes.min(3))).max(2 * self.allowance);
        // A hurried probe may blame a process that is only slow, so it is for want of any culprit.
        let soonest = self.askers.iter().map(|asker| asker.deadline - now).min();
        let hurry = soonest.filter(|_| self.last_failure.is_none());
        hurry.map_or(patience, |left| patience.min(left.mul_f64(0.9).max(MIN_RED / 4)))
    }
}

impl Cuts {
    /// Says whether it started a wave.
    pub fn tend(&mut self, cx: &mut Context<'_>, core: &mut Core, waves: &mut Waves) -> bool {
        let ended = waves.take_result(self.running.as_ref().map(|running| running.wave));
        let started = ended.is_some_and(|result| self.advance(cx, core, waves, result));
        self.fail_overdue(cx);
        let Cuts { running, askers, not_before, probed_until, allowance, .. } = &*self;
        let now = cx.now.mono;
        if running.is_some() || askers.is_empty() || now < *not_before {
            return started;
        }
        if now < *probed_until && now < self.drains_until {
            let (cut, patience) = (cx.rng.u64(..), MIN_RED.max(*allowance));
            let wave = waves.start(cx, core, Task::Drain { cut, span: 2 * patience }, patience);
            self.running = Some(Running { wave, since: now, stage: Stage::Draining { cut } });
        } else if now < *probed_until {
            let cut = cx.rng.u64(..);
            self.mark(cx, core, waves, cut, now);
        } else {
            let patience = self.probe_patience(now);
            let wave = waves.start(cx, core, Task::Answer([].into()), patience);
            self.running = Some(Running { wave, since: now, stage: Stage::Probing });
        }
        true
    }

    fn mark(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        waves: &mut Waves,
        cut: u64,
        since: Moment,
    ) {
        let red_for = MIN_RED.max(self.allowance);
        let task = Task::Mark { cut, red_for, questions: self.choose_questions() };
        let wave = waves.start(cx, core, task, red_for / 2);
        self.running = Some(Running { wave, since, stage: Stage::Marking { cut } });
    }

    fn advance(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        waves: &mut Waves,
        result: Result<Findings, Rejection>,
    ) -> bool {
        let Some(Running { since, stage, .. }) = take(&mut self.running) else { return false };
        let (took, patience) = (cx.now.mono - since, MIN_RED.max(self.allowance));
        let leads_on = matches!(stage, Stage::Draining { .. } | Stage::Marking { .. });
        match (stage, result) {
            // It has waited out an outage, which says nothing about how long a wave takes.
            (Stage::Probing, Ok(_)) if self.failed_probes > 0 => {
                self.note_success(cx.now.mono, Duration::ZERO)
            }
            (Stage::Probing, Ok(_)) => self.note_success(cx.now.mono, took),
            (Stage::Probing, Err(rejection)) => {
                self.failed_probes = self.failed_probes.saturating_add(1);
                self.note_failure(cx, rejection, Duration::ZERO);
            }
            (Stage::Marking { cut }, Ok(marked)) => {
                let wave = waves.start(cx, core, Task::Release { cut }, patience);
                self.running = Some(Running { wave, since, stage: Stage::Releasing { marked } });
            }
            (Stage::Draining { cut }, Ok(drained)) => {
                if drained.has_writers {
                    self.drains_until = cx.now.mono + DRAIN_CUTS_FOR;
                }
                self.mark(cx, core, waves, cut, since);
            }
            (Stage::Marking { cut }, Err(Rejection::Locked)) if self.drains_until <= since => {
                waves.start(cx, core, Task::Release { cut }, patience);
                self.askers.iter_mut().for_each(|asker| asker.place = None);
                self.drains_until = cx.now.mono + DRAIN_CUTS_FOR;
            }
            (Stage::Draining { cut } | Stage::Marking { cut }, Err(rejection)) => {
                waves.start(cx, core, Task::Release { cut }, patience);
                self.note_failed_cut(cx, rejection, took);
            }
            (Stage::Releasing { marked }, Ok(released)) if released.proof == marked.proof => {
                self.succeed(cx, &marked, released.has_writers, took);
            }
            (Stage::Releasing { marked }, released) => {
                marked.close_views(cx, |_| false);
                let cause =
                    "leaders kept changing during the cut; try again, or use --relaxed".into();
                let lapsed =
                    Rejection::Failed(Error::Unavailable { process: Some(COORDINATOR), cause });
                self.note_failed_cut(cx, released.err().unwrap_or(lapsed), took);
            }
        }
        leads_on
    }
}
