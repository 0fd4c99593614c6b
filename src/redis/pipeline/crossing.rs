//! Commands on keys of several processes. Each is a barrier in the lanes of those processes: it waits
//! for their earlier pieces, and their later pieces wait for it.
//!
//! A connection has one transaction in flight. Crossings that follow each other share it.

use std::collections::VecDeque;

use ringkv_protocol::ProcessId;
use ringkv_protocol::base::limits::{
    MAX_VALUE_BYTES, REDIS_BATCH_BYTES, REDIS_IDLE_READ_BYTES, REDIS_READ_AHEAD_BYTES,
    REDIS_UNBUNDLED_BATCHES,
};
use ringkv_protocol::controller::{Transact, Transacted};
use ringkv_protocol::format::{Op, Outcome, Refusal};
use ringkv_protocol::ring::retry::met_locked_keys;
use tokio::time::Instant;

use super::{Command, Pipeline, Processes, bit_of};
use crate::Error;
use crate::redis::crossings::{Crossed, Passage};
use crate::redis::reply::{Reply, UNFITTING_OUTCOME};
use crate::redis::room::Holding;
use crate::redis::shape::{self, Shape};

#[derive(Default)]
pub(super) struct Crossings {
    /// Both in the order of their commands.
    waiting: VecDeque<Crossing>,
    sent: Vec<Crossing>,
    /// What those in flight may read.
    allowed: usize,
    /// Those of all crossings since there were none.
    processes: Processes,
    /// When the first was first refused as busy.
    busy_since: Option<Instant>,
}

struct Crossing {
    command: u64,
    ops: Vec<Op>,
    processes: Processes,
    /// What refuses it must not refuse others.
    goes_alone: bool,
    /// It reads more than the first of these, and about the second.
    outgrew: Option<(usize, usize)>,
}

/// A value that changes process passes through the controller.
fn reads_value(op: &Op) -> bool {
    op.gives_value() || matches!(op, Op::Rename { .. } | Op::Copy { .. })
}

impl Crossings {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.sent.is_empty()
    }

    pub fn held(&self) -> usize {
        (self.waiting.capacity() + self.sent.capacity()) * size_of::<Crossing>()
    }

    pub fn trim(&mut self) {
        self.waiting.shrink_to(2 * self.waiting.len());
        self.sent.shrink_to_fit();
    }

    pub fn may_need(&self, process: ProcessId) -> bool {
        self.processes & bit_of(process) != 0
    }

    /// The first command that the process's lane must not pass.
    pub fn barrier(&self, process: ProcessId) -> u64 {
        if !self.may_need(process) {
            return u64::MAX;
        }
        let needs = |it: &&Crossing| it.processes & bit_of(process) != 0;
        let firsts = [self.sent.iter().find(needs), self.waiting.iter().find(needs)];
        firsts.into_iter().flatten().map(|it| it.command).min().unwrap_or(u64::MAX)
    }

    pub fn add(&mut self, command: u64, ops: Vec<Op>, processes: Processes) {
        // A watch may refuse it, and each operation on several keys may need a round of its own.
        let goes_alone = ops.iter().any(Op::may_have_several_keys);
        self.processes |= processes;
        self.put(Crossing { command, ops, processes, goes_alone, outgrew: None });
    }

    fn reset_if_empty(&mut self) {
        if self.is_empty() {
            (self.processes, self.busy_since) = (0, None);
        }
    }

    fn put(&mut self, crossing: Crossing) {
        let place = self.waiting.partition_point(|it| it.command < crossing.command);
        self.waiting.insert(place, crossing);
    }
}

impl Pipeline {
    fn command_of(&self, crossing: &Crossing) -> &Command {
        &self.commands[(crossing.command - self.oldest) as usize]
    }

    fn waits_for_lanes(&self, crossing: &Crossing) -> bool {
        self.lanes.iter().any(|(&process, lane)| {
            crossing.processes & bit_of(process) != 0
                && lane.pieces.front().is_some_and(|piece| piece.command < crossing.command)
        })
    }

    /// How many of the first that wait can go together.
    fn crossings_due(&self, first: &Crossing) -> usize {
        let (writes, mut bytes) = (self.command_of(first).writes, 0);
        let fits = |&(place, it): &(usize, &Crossing)| {
            let command = self.command_of(it);
            bytes += command.request_bytes;
            let may_follow = !first.goes_alone
                && !it.goes_alone
                && command.writes == writes
                && bytes <= REDIS_BATCH_BYTES;
            (place == 0 || may_follow) && !self.waits_for_lanes(it)
        };
        self.crossings.waiting.iter().enumerate().take_while(fits).count()
    }

    pub(super) fn send_crossings(&mut self, holding: &mut Holding, unsent: usize) {
        let Crossings { waiting, sent, .. } = &self.crossings;
        let Some(first) = waiting.front().filter(|_| sent.is_empty()) else { return };
        let (has_turn, writes) = (first.command == self.oldest, self.command_of(first).writes);
        if !has_turn && (first.outgrew.is_some() || self.read_bytes >= REDIS_READ_AHEAD_BYTES) {
            return;
        }
        let count = self.crossings_due(first);
        if count == 0 {
            return;
        }
        let due = || waiting.range(..count);
        let values = due().flat_map(|it| &it.ops).filter(|op| reads_value(op)).count();
        let wanted = match first.outgrew {
            Some((less, about)) => (2 * less).max(about + about / 4),
            None if values == 0 => 0,
            None => (self.recent_value_bytes.saturating_mul(2 * values))
                .saturating_add(REDIS_IDLE_READ_BYTES)
                .min(MAX_VALUE_BYTES),
        };
        let wanted = wanted.min(Transact::most_read(writes));
        let outgrew = first.outgrew.map(|(less, _)| less);
        let passage = Passage {
            bytes: due().map(|it| self.command_of(it).request_bytes).sum(),
            allowed: 0,
            may_share: !writes && !first.goes_alone && self.unbundled == 0,
        };
        let Some(allowed) = self.room_to_read(holding, unsent, has_turn, wanted, outgrew) else {
            return;
        };
        let Crossings { waiting, sent, .. } = &mut self.crossings;
        sent.extend(waiting.drain(..count));
        let ops = sent.iter().flat_map(|it| it.ops.iter().cloned());
        self.server.cross(&Passage { allowed, ..passage }, ops, &self.inbox);
        self.crossings.allowed = allowed;
        self.allowed_bytes += allowed;
        self.unbundled = self.unbundled.saturating_sub(1);
        self.in_flight += 1;
    }

    pub(super) fn settle_crossings(&mut self, crossed: Crossed) {
        let (allowed, busy_since) = (self.crossings.allowed, self.crossings.busy_since.take());
        let mut sent = std::mem::take(&mut self.crossings.sent);
        self.in_flight -= 1;
        self.allowed_bytes -= allowed;
        match (crossed, &mut sent[..]) {
            (None, _) => self.unbundled = REDIS_UNBUNDLED_BATCHES,
            (Some(Ok(Transacted::Outcomes(outcomes))), _) => {
                self.fade_recent_values();
                let mut outcomes = outcomes.into_iter();
                sent.drain(..).for_each(|it| self.record_crossing(&it, &mut outcomes));
            }
            // Each later one would take as long to be refused, and the port could not drain.
            (Some(Err(Error::Busy)), _) if self.server.room.is_closing() => {
                sent.extend(self.crossings.waiting.drain(..));
                sent.drain(..).for_each(|it| self.fail_crossing(&it, &Error::Busy));
            }
            (Some(Err(error)), [_, _, ..])
                if error == Error::Conflict || met_locked_keys(&error) =>
            {
                sent.iter_mut().for_each(|it| it.goes_alone = true);
            }
            (Some(Err(Error::Busy | Error::Conflict)), _)
                if busy_since.is_none_or(|since| self.server.may_retry(since)) =>
            {
                self.crossings.busy_since = Some(busy_since.unwrap_or_else(Instant::now));
            }
            (Some(Err(error)), _) => self.fail_those_concerned(&mut sent, &error),
            (Some(Ok(Transacted::Outgrown(about))), [only])
                if allowed < Transact::most_read(self.command_of(only).writes) =>
            {
                (only.goes_alone, only.outgrew) = (true, Some((allowed, about)));
            }
            (Some(Ok(other)), [only]) => {
                let command = self.command(only.command);
                command.reply = Some(match (other, &command.shape) {
                    (Transacted::Refused(_, refusal), _) => shape::refused(refusal),
                    (Transacted::Outgrown(_), Shape::List) => Reply::too_large(),
                    (Transacted::Outgrown(_), _) => shape::refused(Refusal::TransactionTooLarge),
                    _ => UNFITTING_OUTCOME,
                });
                command.unsettled = 0;
                sent.clear();
            }
            (Some(Ok(_)), several) => several.iter_mut().for_each(|it| it.goes_alone = true),
        }
        sent.drain(..).rev().for_each(|it| self.crossings.put(it));
        self.crossings.sent = sent;
        self.crossings.reset_if_empty();
    }

    /// Leaves those that do not need the process that was unavailable.
    fn fail_those_concerned(&mut self, sent: &mut Vec<Crossing>, error: &Error) {
        let map = self.server.map();
        let needs = |crossing: &Crossing| match *error {
            Error::Unavailable { process: Some(process), .. } => {
                crossing.ops.iter().flat_map(Op::keys).any(|key| map.process_of(key) == process)
            }
            _ => true,
        };
        let concerns_all = !sent.iter().any(needs);
        let failed = sent.extract_if(.., |it| concerns_all || needs(it));
        failed.for_each(|it| self.fail_crossing(&it, error));
    }

    fn record_crossing(&mut self, it: &Crossing, outcomes: &mut impl Iterator<Item = Outcome>) {
        let command = self.command(it.command);
        command.outcomes = outcomes.take(it.ops.len()).map(Some).collect();
        let sizes = command.outcomes.iter().flatten().map(Outcome::size);
        let (all, largest) = sizes.fold((0, 0), |(all, largest), it| (all + it, it.max(largest)));
        (command.unsettled, command.read_bytes) = (0, all);
        self.read_bytes += all;
        self.recent_value_bytes = self.recent_value_bytes.max(largest);
    }

    fn fail_crossing(&mut self, crossing: &Crossing, error: &Error) {
        let command = self.command(crossing.command);
        command.unsettled = 0;
        command.fail(error);
    }

    /// For those that are not in flight.
    pub(super) fn give_up_crossings(&mut self, error: &Error) {
        while let Some(crossing) = self.crossings.waiting.pop_front() {
            self.fail_crossing(&crossing, error);
        }
        self.crossings.reset_if_empty();
    }
}
