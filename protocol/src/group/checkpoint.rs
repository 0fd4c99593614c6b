//! Moves applied writes from the write-back buffer to the disk, and trims the log behind them.

use super::Group;
use crate::base::limits::{
    CHECKPOINT_AFTER, LOG_KEPT_BYTES, MAX_SHARE_BYTES, MAX_UNSAVED_BYTES, WRITE_BACK_BYTES,
};
use crate::base::time::Moment;
use crate::format::codec::encode;
use crate::format::{Body, Checkpoint};
use crate::group::replica::{Context, Effect};
use crate::storage::disk::{DataWrite, LogWrite};
use crate::storage::service::Service;

pub(super) struct Checkpointer {
    /// The index of the latest checkpoint that is on disk.
    pub durable: u64,
    writing: bool,
    /// This replica's even share of its node's buffer. A busy one may use what the others do not.
    share: usize,
    /// The entries applied since the latest checkpoint began, and when they are due at the latest.
    entry_bytes: usize,
    due_at: Option<Moment>,
}

impl Checkpointer {
    pub fn new(durable: u64, processes: u32) -> Self {
        let share = (WRITE_BACK_BYTES / processes as usize).min(MAX_SHARE_BYTES);
        Self { durable, writing: false, share, entry_bytes: 0, due_at: None }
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

    /// Whether it holds too much, if its node's replicas may hold `together`.
    fn is_full(&self, cx: &Context<'_>, together: usize) -> bool {
        let dirty = self.table.dirty_bytes();
        dirty.max(self.checkpointer.entry_bytes) >= MAX_UNSAVED_BYTES
            || (dirty >= self.checkpointer.share && cx.node_buffered_bytes >= together)
    }

    /// Whether the disk has fallen so far behind that no more entries may be taken.
    pub(super) fn is_overloaded(&self, cx: &Context<'_>) -> bool {
        self.checkpointer.writing && self.is_full(cx, 2 * WRITE_BACK_BYTES)
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.table.buffered_bytes() + self.raw.store().bytes
    }

    pub(super) fn checkpoint_if_due(&mut self, cx: &mut Context<'_>) {
        let Some(due_at) = self.checkpointer.wake_at() else { return };
        // A move waits for the new membership to be on disk.
        let moved = self.membership.index > self.checkpointer.durable
            && !self.membership.is_joint()
            && self.membership.learners.is_empty();
        if moved || due_at <= cx.now.mono || self.is_full(cx, WRITE_BACK_BYTES) {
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
        if saves_membership && !self.is_leader() {
            self.send(cx, self.raw.raft.leader_id, Body::Durable);
        }
    }

    /// Memory keeps only a bounded tail for replicas that lag, as entries are cheaper than a copy.
    /// A follower keeps it too: if it had to lead, it might need the laggard for its majority.
    pub(super) fn trim_log(&mut self, cx: &Context<'_>) {
        let (applied, leads) = (self.applied, self.is_leader());
        let (mut needed_by_up, mut needed_by_down) = (applied, applied);
        for (&replica, progress) in self.raw.raft.prs().iter() {
            match (leads, self.is_up(cx.view, replica)) {
                (true, true) => {
                    needed_by_up = needed_by_up.min(progress.matched.max(self.copy_index(replica)))
                }
                (true, false) => needed_by_down = needed_by_down.min(progress.matched),
                (false, true) => needed_by_up = needed_by_up.min(self.held_by_all),
                (false, false) => needed_by_down = 0,
            }
        }
        if leads {
            self.held_by_all = needed_by_up;
        }
        let share = self.checkpointer.share;
        // A copy that finds a gap at its end starts over, so its tail is kept whatever the node holds.
        let copies = self.leadership.as_ref().is_some_and(|it| !it.copies.is_empty());
        let has_room = copies || cx.node_buffered_bytes < 3 * WRITE_BACK_BYTES;
        let log = self.raw.mut_store();
        log.trim(needed_by_up.min(needed_by_down), 0);
        log.trim(needed_by_up, share / 2);
        log.trim(applied, if has_room { LOG_KEPT_BYTES } else { share });
    }
}
