//! Moves applied writes from the write-back buffer to the disk, and trims the log behind them.

use super::Group;
use super::packet::Body;
use crate::codec::encode;
use crate::disk::{Checkpoint, DataWrite, LogWrite};
use crate::limits::{
    CHECKPOINT_AFTER, LOG_KEPT_BYTES, MIN_WRITE_BACK_BYTES, WRITE_BACK_BYTES, WRITE_BACK_SLACK,
};
use crate::replica::{Context, Effect};
use crate::service::Service;
use crate::time::Moment;
use crate::view::View;

pub(super) struct Checkpointer {
    /// The index of the latest checkpoint that is on disk.
    pub durable: u64,
    writing: bool,
    budget: usize,
    /// The entries applied since the latest checkpoint began, and when they are due at the latest.
    entry_bytes: usize,
    due_at: Option<Moment>,
}

impl Checkpointer {
    pub fn new(durable: u64, processes: u32) -> Self {
        let budget = (WRITE_BACK_BYTES / processes as usize).max(MIN_WRITE_BACK_BYTES);
        Self { durable, writing: false, budget, entry_bytes: 0, due_at: None }
    }

    pub fn count(&mut self, entry_bytes: usize, now: Moment) {
        self.entry_bytes += entry_bytes;
        self.due_at.get_or_insert(now + CHECKPOINT_AFTER);
    }

    pub fn wake_at(&self) -> Option<Moment> {
        self.due_at.filter(|_| !self.writing)
    }

    pub fn restart_at(&mut self, durable: u64) {
        *self = Self { durable, writing: false, entry_bytes: 0, due_at: None, ..*self };
    }
}

impl<S: Service, W> Group<S, W> {
    pub(super) fn current_checkpoint(&self) -> Checkpoint {
        Checkpoint {
            index: self.applied,
            term: self.applied_term,
            membership: self.membership.clone(),
            service: encode(&self.service),
        }
    }

    fn unsaved_bytes(&self) -> usize {
        self.checkpointer.entry_bytes.max(self.table.dirty_bytes())
    }

    /// Whether the disk has fallen so far behind that no more entries may be taken.
    pub(super) fn is_overloaded(&self) -> bool {
        self.checkpointer.writing
            && self.unsaved_bytes() > WRITE_BACK_SLACK * self.checkpointer.budget
    }

    pub(super) fn checkpoint_if_due(&mut self, cx: &mut Context<'_>) {
        let Some(due_at) = self.checkpointer.wake_at() else { return };
        // A move waits for the new membership to be on disk.
        let moved = self.membership.index > self.checkpointer.durable
            && !self.membership.is_joint()
            && self.membership.learners.is_empty();
        if moved || due_at <= cx.now.mono || self.unsaved_bytes() >= self.checkpointer.budget {
            let (checkpoint, changes) = (self.current_checkpoint(), self.table.start_flush());
            cx.effects.push(Effect::Data(DataWrite::Checkpoint { checkpoint, changes }));
            self.checkpointer.restart_at(self.checkpointer.durable);
            self.checkpointer.writing = true;
        }
    }

    pub(super) fn on_checkpointed(&mut self, cx: &mut Context<'_>, index: u64) {
        let saves_membership =
            (self.checkpointer.durable + 1..=index).contains(&self.membership.index);
        self.checkpointer.durable = index;
        self.checkpointer.writing = false;
        self.table.finish_flush();
        // The entry at the index stays, to show after a restart that the rest follows from it.
        cx.effects.push(Effect::Log(LogWrite::Trim { through: index - 1 }));
        self.trim_log(cx.view);
        if saves_membership && !self.is_leader() {
            self.send(cx, self.raw.raft.leader_id, Body::Durable);
        }
    }

    /// Keeps a bounded tail for replicas that lag, because entries are cheaper than a whole copy.
    pub(super) fn trim_log(&mut self, view: &View) {
        let Checkpointer { durable, budget, .. } = self.checkpointer;
        let (mut needed_by_up, mut needed_by_down) = (durable, durable);
        for (&replica, progress) in self.raw.raft.prs().iter() {
            let held = if self.is_leader() { progress.matched } else { 0 };
            if !self.is_up(view, replica) {
                needed_by_down = needed_by_down.min(held);
            } else if self.is_leader() {
                needed_by_up = needed_by_up.min(held.max(self.copy_index(replica)));
            }
        }
        let log = self.raw.mut_store();
        log.trim(needed_by_up.min(needed_by_down), 0);
        log.trim(needed_by_up, budget);
        log.trim(durable, LOG_KEPT_BYTES.max(budget));
    }
}
