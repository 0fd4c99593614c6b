//! Moves applied writes from the write-back buffer to the disk.

use super::Group;
use crate::base::limits::CHECKPOINT_AFTER;
use crate::base::memory::Use;
use crate::base::time::Moment;
use crate::format::codec::encode;
use crate::format::{Body, Checkpoint};
use crate::group::replica::{Context, Effect};
use crate::storage::disk::DataWrite;
use crate::storage::service::Service;

pub(super) struct Checkpointer {
    /// The index of the latest checkpoint that is on disk.
    pub durable: u64,
    /// The index through which the disk has been told to drop the log.
    pub trimmed: u64,
    writing: bool,
    /// The entries applied since the latest checkpoint began, and when they are due at the latest.
    entry_bytes: usize,
    due_at: Option<Moment>,
}

impl Checkpointer {
    pub fn new(durable: u64) -> Self {
        Self { durable, trimmed: 0, writing: false, entry_bytes: 0, due_at: None }
    }

    pub fn count(&mut self, entry_bytes: usize, now: Moment) {
        self.entry_bytes += entry_bytes;
        self.due_at.get_or_insert(now + CHECKPOINT_AFTER);
    }

    pub fn wake_at(&self) -> Option<Moment> {
        self.due_at.filter(|_| !self.writing)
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

    pub(super) fn checkpoint_if_due(&mut self, cx: &mut Context<'_>) {
        let Some(due_at) = self.checkpointer.wake_at() else { return };
        // A move waits for the new membership to be on disk.
        let moved = self.membership.index > self.checkpointer.durable
            && !self.membership.is_joint()
            && self.membership.learners.is_empty();
        // The entries are what a restart replays.
        let (dirty, entry_bytes) = (self.table.dirty_bytes(), self.checkpointer.entry_bytes);
        if moved || dirty.max(entry_bytes / 2) >= self.share || due_at <= cx.now.mono {
            // Rows that were each written several times are likely to be written again.
            let keeps_rows = entry_bytes >= (2 * dirty).max(self.share / 2)
                && dirty < self.share / 4 * 3
                && cx.memory.has_room(Use::Buffers);
            let (checkpoint, size) = (self.current_checkpoint(), self.table.size());
            let (changes, is_awaited) =
                (self.table.start_flush(keeps_rows), moved || !cx.memory.has_room(Use::Buffers));
            cx.effects.push(Effect::Data(DataWrite::Checkpoint {
                checkpoint,
                changes,
                size,
                is_awaited,
            }));
            self.checkpointer = Checkpointer {
                writing: true,
                entry_bytes: 0,
                due_at: keeps_rows.then_some(cx.now.mono + CHECKPOINT_AFTER),
                ..self.checkpointer
            };
        }
    }

    pub(super) fn on_checkpointed(&mut self, cx: &mut Context<'_>, index: u64) {
        let saves_membership =
            (self.checkpointer.durable + 1..=index).contains(&self.membership.index);
        self.checkpointer.durable = index;
        self.checkpointer.writing = false;
        self.table.finish_flush();
        if saves_membership && !self.is_leader() {
            self.send(cx, self.raw.raft.leader_id, Body::Durable);
        }
    }
}
