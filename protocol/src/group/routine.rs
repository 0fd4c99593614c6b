//! Routine turns, which only move writes and reads along.
//!
//! Under load a replica has several turns for each write, and its chores cost more than the write:
//! moves, checkpoints, trimming, timers. So a full turn that finds none of them pressing begins a
//! routine, in which they wait and a follower applies nothing. Any input but a request on keys, an
//! append, its acknowledgement or the log's notice ends it. So does a timer, a heartbeat, or enough
//! bytes. No rule of Raft depends on it.

use raft::INVALID_ID;
use raft::eraftpb::MessageType;

use super::Group;
use crate::Fault;
use crate::base::limits::{HEARTBEAT_EVERY, ROUTINE_BYTES};
use crate::base::time::Moment;
use crate::format::{Body, Payload};
use crate::group::replica::Context;
use crate::storage::service::Service;

pub(super) struct Routine {
    /// The term and the leader.
    reign: (u64, u64),
    until: Moment,
    /// What may still be logged.
    pub bytes_left: usize,
}

impl Body {
    pub(super) fn is_routine(&self) -> bool {
        let Self::Raft(message) = self else { return false };
        let has_commands = |(_, payload): &(u64, Payload)| matches!(payload, Payload::Commands(_));
        match message.message_type() {
            Some(MessageType::MsgAppend) => message.entries.iter().all(has_commands),
            Some(MessageType::MsgAppendResponse) => !message.reject,
            _ => false,
        }
    }
}

impl<S: Service, W> Group<S, W> {
    /// Call after a full turn, with the time of the next.
    pub fn begin_routine(&mut self, cx: &Context<'_>, wake_at: Option<Moment>) {
        let (raft, view, now) = (&self.raw.raft, cx.view, cx.now.mono);
        let is_settled = raft.leader_id != INVALID_ID
            && self.applied_term == raft.term
            && self.unapplied.is_empty()
            && self.strain.is_at_ease()
            && !self.incoming.is_installing()
            && !self.membership.is_joint()
            && self.membership.learners.is_empty()
            && !view.plan(self.id).is_moving()
            && view.is_staying(view.me);
        // Either has a timer running, so a full turn is sure to come.
        let is_ready = || match &self.leadership {
            Some(leadership) => {
                leadership.wake_at().is_some()
                    && !leadership.holds_writes
                    && leadership.copies.is_empty()
                    && raft.lead_transferee.is_none()
                    && !raft.has_pending_conf()
                    && self.has_fit_majority(cx)
                    && self.successors(view).next().is_none()
            }
            None => self.election.campaign_at.is_some() && self.waiting().0 == 0,
        };
        self.routine = wake_at.filter(|_| is_settled && is_ready()).map(|wake_at| Routine {
            reign: (raft.term, raft.leader_id),
            until: wake_at.min(now + 2 * HEARTBEAT_EVERY),
            bytes_left: ROUTINE_BYTES.min(self.share / 4),
        });
    }

    pub fn end_routine(&mut self) {
        self.routine = None;
    }

    /// Says whether the routine holds. If not, a full turn must follow.
    pub fn flush_routinely(&mut self, cx: &mut Context<'_>) -> Result<bool, Fault> {
        let reign = (self.term(), self.raw.raft.leader_id);
        self.routine.take_if(|it| it.reign != reign || cx.now.mono >= it.until);
        while self.routine.is_some() {
            self.propose_writes(cx)?;
            self.serve_reads(cx);
            if !self.raw.has_ready() {
                break;
            }
            self.process_ready(cx)?;
        }
        self.raw.store().take_fault()?;
        self.routine.take_if(|it| it.bytes_left == 0 || self.strain.retry_at.is_some());
        self.charge_memory();
        Ok(self.routine.is_some())
    }

    /// The index through which it has applied, or could have but for the routine.
    pub(super) fn reached(&self) -> u64 {
        let put_off = self.unapplied.back().filter(|_| self.routine.is_some());
        put_off.map_or(self.applied, |entry| entry.index)
    }
}
