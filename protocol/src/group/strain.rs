//! Slows writers down to what the disks and the memory of a majority can take.
//!
//! A write that is in the log can only succeed or end in doubt. So writes wait before they get
//! there, where they can still be told "busy".

use super::Group;
use crate::base::limits::{
    HEARTBEAT_EVERY, INFLIGHT_APPEND_BYTES, MAX_BACKLOG_BYTES, MAX_INFLIGHT_APPENDS,
    SLOW_WRITE_AFTER,
};
use crate::base::memory::Use;
use crate::base::time::Moment;
use crate::format::{Body, Version};
use crate::group::replica::Context;
use crate::storage::service::Service;
use crate::{Fault, ReplicaId};

#[derive(Default)]
pub(super) struct Strain {
    /// When to try again what had to wait. Nothing announces that there is room.
    pub retry_at: Option<Moment>,
    /// Whether committed entries wait for room in the buffers.
    pub is_paused: bool,
    /// When this follower last told its leader that it is strained, if it has not eased since.
    told_at: Option<Moment>,
    /// About the size of the largest recent entry.
    entry_bytes: usize,
}

impl Strain {
    pub fn is_at_ease(&self) -> bool {
        self.retry_at.is_none() && !self.is_paused && self.told_at.is_none()
    }
}

impl<S: Service, W> Group<S, W> {
    /// Entries that only this replica's own disk holds up.
    fn backlog_bytes(&self) -> usize {
        self.unapplied_bytes + self.unsynced.bytes()
    }

    /// Whether it can take no more entries. The leader sends them again when it finds the gap.
    pub(super) fn is_overloaded(&self, cx: &Context<'_>) -> bool {
        self.backlog_bytes() >= self.share && !cx.memory.has_room(Use::Logs)
    }

    /// Whether this much more would go beyond its own share of the buffers.
    pub(super) fn outgrows_share(&self, bytes: usize) -> bool {
        self.table.buffered_bytes() + bytes >= self.share
    }

    pub(super) fn tell_of_strain(&mut self, cx: &mut Context<'_>) {
        let now = cx.now.mono;
        let is_strained = !self.is_leader()
            && (self.strain.is_paused
                || self.backlog_bytes() >= MAX_BACKLOG_BYTES
                || self.is_overloaded(cx));
        let is_news = self
            .strain
            .told_at
            .map_or(is_strained, |at| !is_strained || now >= at + HEARTBEAT_EVERY);
        if is_news && cx.view.map().version >= Version::SECOND {
            self.strain.told_at = is_strained.then_some(now);
            self.send(cx, self.raw.raft.leader_id, Body::Strained(is_strained));
        }
    }

    pub(super) fn on_strained(&mut self, from: ReplicaId, is_strained: bool, now: Moment) {
        if let Some(follower) = self.leadership.as_mut().and_then(|it| it.followers.get_mut(&from))
        {
            follower.strained_until = if is_strained { now + 3 * HEARTBEAT_EVERY } else { now };
        }
    }

    pub(super) fn is_strained(&self, follower: ReplicaId, now: Moment) -> bool {
        let known = self.leadership.as_ref().and_then(|it| it.followers.get(&follower));
        known.is_some_and(|it| now < it.strained_until)
    }

    /// Whether a write of this size may go into the log now.
    pub(super) fn may_propose(&self, cx: &Context<'_>, bytes: usize) -> bool {
        let now = cx.now.mono;
        let is_slow =
            self.writes.oldest_proposed_at().is_some_and(|at| now >= at + SLOW_WRITE_AFTER);
        self.leadership.is_some()
            && self.raw.raft.lead_transferee.is_none()
            && (self.is_serving() || !self.has_backlog())
            && (!is_slow || self.holds_writes())
            && (!self.outgrows_share(bytes) || cx.memory.has_room(Use::Buffers))
            && (self.routine.is_some() || (self.has_fit_majority(cx) && !self.waits_for_move(cx)))
    }

    fn has_fit_majority(&self, cx: &Context<'_>) -> bool {
        let is_fit = |it| !self.is_strained(it, cx.now.mono) && self.is_up(cx.view, it);
        self.membership.has_majority(is_fit)
    }

    pub(super) fn propose(&mut self, cx: &mut Context<'_>, entry: Vec<u8>) -> Result<(), Fault> {
        let typical = entry.len().max(self.strain.entry_bytes - self.strain.entry_bytes / 16);
        self.strain.entry_bytes = typical;
        let Some(entry) = self.propose_by_shortcut(cx, entry) else { return Ok(()) };
        self.end_routine();
        // Raft counts the appends that are under way, and not their bytes.
        let most = (INFLIGHT_APPEND_BYTES / typical.max(1)).clamp(2, MAX_INFLIGHT_APPENDS);
        for &replica in self.membership.nodes.keys() {
            self.raw.raft.adjust_max_inflight_msgs(replica, most);
        }
        Ok(self.raw.propose(Vec::new(), entry)?)
    }
}
