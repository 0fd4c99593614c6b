//! Whether a process is white or red. A red leader applies no writes, so its keys stay as it
//! recorded them for a cut. Before that it may be drained, and then prepares no transaction.

use std::collections::VecDeque;

use crate::base::limits::{MAX_RED, RELEASES_REMEMBERED};
use crate::base::time::{Moment, earliest};
use crate::format::Task;
use crate::group::replica::Context;
use crate::process::core::{Core, HeldFor};

#[derive(Default)]
pub(in crate::process) struct Colour {
    red: Option<Red>,
    /// The cut that it is drained for, and until when.
    drain: Option<(u64, Moment)>,
    /// The latest cuts whose release has come, each with the red spell that it ended, if any.
    releases: VecDeque<(u64, Option<Red>)>,
}

#[derive(Clone, Copy)]
pub(super) struct Red {
    cut: u64,
    term: u64,
    pub proof: u64,
    pub since: Moment,
    until: Moment,
}

impl Colour {
    pub fn wake_at(&self) -> Option<Moment> {
        earliest([self.red.map(|red| red.until), self.drain.map(|(_, until)| until)])
    }

    pub fn end_if_lapsed(&mut self, core: &mut Core, now: Moment) {
        self.turn_white(core, |red| red.until <= now);
        self.end_drain(core, |(_, until)| until <= now);
    }

    /// Whether this is a mark that its release has overtaken. Nobody would end its red spell.
    pub(super) fn was_overtaken(&self, task: &Task) -> bool {
        matches!(*task, Task::Mark { cut, .. } | Task::Drain { cut, .. } if self.release_of(cut).is_some())
    }

    /// Called as a wave arrives.
    pub(super) fn on_wave(&mut self, cx: &Context<'_>, core: &mut Core, task: &Task) {
        match *task {
            Task::Drain { cut, span } => {
                self.turn_white(core, |red| red.cut != cut);
                let until = cx.now.mono + span.min(2 * MAX_RED);
                self.drain = self.drain.filter(|it| it.0 == cut).or(Some((cut, until)));
                core.follow_term(cx);
                core.queue.locks.close(true);
            }
            // Cuts overlap only when process 0 changes leader. The later one wins, so neither waits.
            Task::Mark { cut, .. } => _ = self.turn_white(core, |red| red.cut != cut),
            Task::Release { cut } => {
                self.end_drain(core, |(drained_for, _)| drained_for == cut);
                let ended = self.turn_white(core, |red| red.cut == cut);
                // Only the first arrival counts, so a repeated release vouches for the same spell.
                if self.release_of(cut).is_none() {
                    self.releases.truncate(RELEASES_REMEMBERED - 1);
                    self.releases.push_front((cut, ended));
                }
            }
            Task::Answer(_) => {}
        }
    }

    /// The spell that a mark begins now, or that a release has ended in this term.
    pub(super) fn red_spell_for(
        &mut self,
        cx: &mut Context<'_>,
        core: &mut Core,
        task: &Task,
    ) -> Option<Red> {
        let (term, since) = (core.group.term(), cx.now.mono);
        match *task {
            Task::Answer(_) | Task::Drain { .. } => None,
            Task::Mark { cut, red_for, .. } => {
                // A repeated mark finds it red already, and changes nothing.
                let same = self.red.filter(|red| (red.cut, red.term) == (cut, term));
                let until = since.saturating_add(red_for);
                self.red =
                    same.or_else(|| Some(Red { cut, term, proof: cx.rng.u64(1..), since, until }));
                core.hold_writes(HeldFor::Cut, true);
                self.red
            }
            Task::Release { cut } => self.release_of(cut)?.1.filter(|red| red.term == term),
        }
    }

    fn release_of(&self, cut: u64) -> Option<&(u64, Option<Red>)> {
        self.releases.iter().find(|&&(released, _)| released == cut)
    }

    fn end_drain(&mut self, core: &mut Core, is_over: impl FnOnce((u64, Moment)) -> bool) {
        if self.drain.take_if(|drain| is_over(*drain)).is_some() {
            core.queue.locks.close(false);
        }
    }

    fn turn_white(&mut self, core: &mut Core, is_over: impl FnOnce(&Red) -> bool) -> Option<Red> {
        let red = self.red.take_if(|red| is_over(red))?;
        core.hold_writes(HeldFor::Cut, false);
        Some(red)
    }
}
