//! What one process does for a wave: answer for its own keys, turn red, or turn white again.

use super::question::{Findings, Question, Tally, Task, Wave};
use super::{StorageProcess, Waiter};
use crate::Fault;
use crate::keyspace::{Command, Keyspace};
use crate::limits::WRITERS_WITHIN;
use crate::message::Rejection;
use crate::replica::Context;
use crate::table::Order;
use crate::time::Moment;

/// While red, a leader applies no writes, so its keys stay as it recorded them.
#[derive(Clone, Copy)]
pub(super) struct Red {
    cut: u64,
    proof: u64,
    term: u64,
    pub until: Moment,
}

impl StorageProcess {
    /// Called as the wave arrives. Gives what a release found red, to be vouched for.
    pub(super) fn begin_own_part(
        &mut self,
        cx: &Context<'_>,
        wave: Wave,
        task: &Task,
    ) -> Option<Red> {
        let released = match *task {
            // Cuts overlap only when process 0 changes leader. The later one wins, so neither waits.
            Task::Mark { cut, .. } => self.turn_white(|red| red.cut != cut).and(None),
            Task::Release { cut } => self.turn_white(|red| red.cut == cut),
            Task::Answer(_) => None,
        };
        self.group.read(cx, 0, Waiter::Question(wave));
        released
    }

    pub(super) fn turn_white(&mut self, is_over: impl FnOnce(&Red) -> bool) -> Option<Red> {
        let red = self.red.take_if(|red| is_over(red))?;
        self.group.hold_writes(false);
        Some(red)
    }

    /// Called once the process is sure that it still led after the wave arrived.
    pub(super) fn finish_own_part(
        &mut self,
        cx: &mut Context<'_>,
        wave: Wave,
    ) -> Result<(), Fault> {
        let waiting = self.gatherings.get(&wave).filter(|gathering| !gathering.has_own_part);
        let Some(gathering) = waiting else { return Ok(()) };
        let (task, released, asked_at) =
            (gathering.task.clone(), gathering.released, gathering.asked_at);
        let is_release = matches!(task, Task::Release { .. });
        if !is_release
            && Keyspace::next_deadline(self.group.table())?.is_some_and(|at| at <= asked_at)
        {
            self.group.write(cx, Command::Reap, 0, Waiter::Question(wave));
            return Ok(());
        }
        let ranges = task.questions().iter().filter(|it| matches!(it, Question::Range(_))).count();
        if !self.group.is_serving() || !self.views.has_room_for(ranges) {
            let rejection =
                if self.group.is_serving() { Rejection::Busy } else { Rejection::NoLeader };
            self.end_gathering(cx, wave, Err(rejection));
            return Ok(());
        }
        let term = self.group.term();
        let proof = match task {
            Task::Answer(_) => 0,
            Task::Mark { cut, red_for, .. } => {
                self.turn_red(cx, cut, term, cx.now.mono.saturating_add(red_for))
            }
            Task::Release { .. } => {
                released.filter(|red| red.term == term).map_or(0, |red| red.proof)
            }
        };
        let tallies = task.questions().iter().map(|question| self.tally(cx, question));
        let tallies = tallies.collect::<Result<_, _>>()?;
        let has_writers = self.written_at.is_some_and(|at| cx.now.mono < at + WRITERS_WITHIN);
        if let Some(gathering) = self.gatherings.get_mut(&wave) {
            task.combine(&mut gathering.total, Findings { tallies, proof, has_writers });
            gathering.has_own_part = true;
        }
        Ok(())
    }

    fn turn_red(&mut self, cx: &mut Context<'_>, cut: u64, term: u64, until: Moment) -> u64 {
        // A repeated mark finds it red already, and changes nothing.
        let same = self.red.filter(|red| (red.cut, red.term) == (cut, term));
        let red = same.unwrap_or_else(|| Red { cut, proof: cx.rng.u64(1..), term, until });
        self.red = Some(red);
        self.group.hold_writes(true);
        red.proof
    }

    fn tally(&mut self, cx: &mut Context<'_>, question: &Question) -> Result<Tally, Fault> {
        let table = self.group.table();
        let mut tally = Tally::default();
        match question {
            Question::FirstKey => tally.key = Keyspace::edge_key(table, Order::Ascending)?,
            Question::LastKey => tally.key = Keyspace::edge_key(table, Order::Descending)?,
            Question::NumKeys => tally.count = self.group.service().count(),
            Question::Range(range) => {
                tally.parts.extend(self.views.open(cx, self.id, table, range)?)
            }
        }
        Ok(tally)
    }
}
