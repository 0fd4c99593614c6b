//! What one process does for a wave: answer for its own keys, turn red, or turn white again.

use std::collections::VecDeque;

use super::claim::Claim;
use super::question::{Findings, Question, Tally, Task, Wave};
use super::views::{Views, allowance_in_tree};
use super::visit::readable_parcel;
use super::{StorageProcess, Waiter};
use crate::keyspace::{Command, Keyspace};
use crate::limits::{RELEASES_REMEMBERED, WRITERS_WITHIN};
use crate::message::Rejection;
use crate::replica::Context;
use crate::table::{Order, Table};
use crate::time::Moment;
use crate::{Fault, ProcessId};

/// While red, a leader applies no writes, so its keys stay as it recorded them.
#[derive(Clone, Copy)]
pub(super) struct Red {
    cut: u64,
    proof: u64,
    term: u64,
    since: Moment,
    pub until: Moment,
}

/// The latest cuts whose release has come, each with the red spell that it ended, if any.
#[derive(Default)]
pub(super) struct Releases(VecDeque<(u64, Option<Red>)>);

impl Releases {
    fn find(&self, cut: u64) -> Option<&(u64, Option<Red>)> {
        self.0.iter().find(|&&(released, _)| released == cut)
    }

    /// Whether this is a mark that its release has overtaken. Nobody would end its red spell.
    pub fn have_overtaken(&self, task: &Task) -> bool {
        matches!(*task, Task::Mark { cut, .. } if self.find(cut).is_some())
    }

    /// Only the first arrival counts, so a release that is sent again vouches for the same spell.
    fn note(&mut self, cut: u64, ended: Option<Red>) {
        if self.find(cut).is_none() {
            self.0.truncate(RELEASES_REMEMBERED - 1);
            self.0.push_front((cut, ended));
        }
    }
}

impl StorageProcess {
    /// Called as the wave arrives.
    pub(super) fn begin_own_part(&mut self, cx: &Context<'_>, wave: Wave, task: &Task) {
        match *task {
            // Cuts overlap only when process 0 changes leader. The later one wins, so neither waits.
            Task::Mark { cut, .. } => _ = self.turn_white(|red| red.cut != cut),
            Task::Release { cut } => {
                let ended = self.turn_white(|red| red.cut == cut);
                self.releases.note(cut, ended);
            }
            Task::Answer(_) => {}
        }
        self.group.read(cx, 0, Waiter::Question(wave));
    }

    pub(super) fn turn_white(&mut self, is_over: impl FnOnce(&Red) -> bool) -> Option<Red> {
        let red = self.red.take_if(|red| is_over(red))?;
        self.hold_writes_as_needed();
        Some(red)
    }

    pub(super) fn hold_writes_as_needed(&mut self) {
        self.group.hold_writes(self.red.is_some() || !self.holds.is_empty());
    }

    /// Called once the process is sure that it still led after the wave arrived.
    pub(super) fn finish_own_part(
        &mut self,
        cx: &mut Context<'_>,
        wave: Wave,
    ) -> Result<(), Fault> {
        let waiting = self.gatherings.get(&wave).filter(|gathering| !gathering.has_own_part);
        let Some(gathering) = waiting else { return Ok(()) };
        // If the clock has been set back, no reaping would reach the time at which it was asked.
        let (task, asked_at) = (gathering.task.clone(), gathering.asked_at.min(cx.now.wall));
        if !self.group.is_serving() || self.releases.have_overtaken(&task) {
            self.end_gathering(cx, wave, Err(Rejection::NoLeader));
            return Ok(());
        }
        let is_release = matches!(task, Task::Release { .. });
        if !is_release
            && Keyspace::next_deadline(self.group.table())?.is_some_and(|at| at <= asked_at)
        {
            self.group.write(cx, Command::Reap, 0, Waiter::Question(wave));
            return Ok(());
        }
        let term = self.group.term();
        let red = match task {
            Task::Answer(_) => None,
            Task::Mark { cut, red_for, .. } => {
                Some(self.turn_red(cx, cut, term, cx.now.mono.saturating_add(red_for)))
            }
            Task::Release { cut } => {
                self.releases.find(cut).and_then(|&(_, ended)| ended).filter(|red| red.term == term)
            }
        };
        let findings = self.answer(cx, task.questions())?;
        // A writer who is held sends nothing more, so the time spent red does not count as quiet.
        let (proof, since) = red.map_or((0, cx.now.mono), |red| (red.proof, red.since));
        let has_writers = self.written_at.is_some_and(|at| since < at + WRITERS_WITHIN);
        if let Some(gathering) = self.gatherings.get_mut(&wave) {
            task.combine(&mut gathering.total, Findings { proof, has_writers, ..findings });
            gathering.has_own_part = true;
        }
        Ok(())
    }

    fn turn_red(&mut self, cx: &mut Context<'_>, cut: u64, term: u64, until: Moment) -> Red {
        // A repeated mark finds it red already, and changes nothing.
        let same = self.red.filter(|red| (red.cut, red.term) == (cut, term));
        let since = cx.now.mono;
        let red = same.unwrap_or_else(|| Red { cut, proof: cx.rng.u64(1..), term, since, until });
        self.red = Some(red);
        self.group.hold_writes(true);
        red
    }

    fn answer(&mut self, cx: &mut Context<'_>, questions: &[Question]) -> Result<Findings, Fault> {
        let (keyspace, table, process) = (self.group.service(), self.group.table(), self.id);
        let ranges = questions.iter().filter(|question| question.is_range()).count();
        let lacks_views = !self.views.has_room_for(ranges);
        let mut tallies_of = |cx: &mut Context<'_>, table: &Table, count: u64| {
            let tallies = questions.iter().map(|question| match question {
                Question::Range(_) if lacks_views => Ok(Tally::default()),
                _ => tally(cx, &mut self.views, (process, table, count), question, ranges),
            });
            tallies.collect::<Result<Vec<_>, Fault>>()
        };
        let mut findings = Findings { lacks_views, ..Findings::default() };
        findings.tallies = tallies_of(cx, table, keyspace.count())?;
        if let Some(tenure) = keyspace.tenure().filter(|_| !questions.is_empty()) {
            let mut sealed = None;
            if let Some(seal) = &tenure.sealed
                && let Some(parcel) = readable_parcel(table, cx.now.wall)?
            {
                let count = parcel.entries.len() as u64;
                sealed = Some((seal.clone(), tallies_of(cx, &parcel.to_table(), count)?));
            }
            let (interval, decided) = (tenure.interval.clone(), tenure.decided.0);
            findings.claims.push(Claim { process, interval, decided, sealed });
        }
        Ok(findings)
    }
}

/// The answer for a table with `count` keys. `ranges` is how many the wave carries.
fn tally(
    cx: &mut Context<'_>,
    views: &mut Views,
    (process, table, count): (ProcessId, &Table, u64),
    question: &Question,
    ranges: usize,
) -> Result<Tally, Fault> {
    let mut tally = Tally::default();
    match question {
        Question::Range(range) => {
            let allowance = allowance_in_tree(cx.view.map().settings.processes(), range, ranges);
            tally.parts.extend(views.open(cx, process, table, range, allowance)?)
        }
        Question::LastKey => tally.key = Keyspace::edge_key(table, Order::Descending)?,
        Question::FirstKey => tally.key = Keyspace::edge_key(table, Order::Ascending)?,
        Question::NumKeys => tally.count = count,
    }
    Ok(tally)
}
