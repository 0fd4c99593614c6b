//! Routine turns, which only move writes and reads along.
//!
//! Under load a group has six turns for each write, and their chores cost more than the write:
//! moves, checkpoints, trimming, timers. So a full turn that finds nothing pressing begins a
//! routine. In it the chores wait, entries take the [`shortcut`](super::shortcut), and a follower
//! applies nothing. Any other input ends it, as do a timer and enough bytes.

use raft::{INVALID_ID, ProgressState};
use smallvec::SmallVec;

use super::Group;
use crate::base::limits::{HEARTBEAT_EVERY, ROUTINE_BYTES};
use crate::base::time::Moment;
use crate::group::replica::Context;
use crate::storage::service::Service;
use crate::{Fault, PeerId, ReplicaId};

pub(super) struct Routine {
    until: Moment,
    /// What may still be logged.
    pub bytes_left: usize,
    /// Whether the log has been told the commit index since it began.
    pub has_saved_commit: bool,
    /// A follower's leader, or those of a leader's followers that have been sent the whole log.
    pub partners: SmallVec<[Partner; 2]>,
    pub majority: usize,
    /// The commit index when it began.
    first_commit: u64,
}

/// What is known of another replica. Raft is told when the routine ends.
pub(super) struct Partner {
    pub replica: ReplicaId,
    pub node: PeerId,
    pub matched: u64,
    pub committed: u64,
    /// When it last spoke, and its durable checkpoint.
    pub heard: Option<(Moment, u64)>,
}

impl<S: Service, W> Group<S, W> {
    /// Call after a full turn, with the time of the next. A timer is then sure to end the routine.
    pub fn begin_routine(&mut self, cx: &mut Context<'_>, wake_at: Option<Moment>) {
        let Some(wake_at) = wake_at.filter(|_| self.is_settled(cx)) else { return };
        debug_assert!(
            !self.is_leader() || !self.raw.raft.maybe_commit(),
            "a write that a majority has acknowledged waits for another input"
        );
        let (raft, majority) = (&self.raw.raft, self.membership.voters.len() / 2 + 1);
        let partner = |replica, matched| {
            let node = *self.membership.nodes.get(&replica)?;
            Some(Partner { replica, node, matched, committed: 0, heard: None })
        };
        let is_streaming = |&(&replica, progress): &(&ReplicaId, &raft::Progress)| {
            replica != self.replica
                && progress.state == ProgressState::Replicate
                && progress.next_idx == raft.raft_log.last_index() + 1
                && !progress.is_paused()
                && !self.is_strained(replica, cx.now.mono)
                && self.is_up(cx.view, replica)
        };
        let mut partners: SmallVec<_> = match self.leadership {
            Some(_) => (raft.prs().iter().filter(is_streaming))
                .filter_map(|(&replica, progress)| partner(replica, progress.matched))
                .collect(),
            None => partner(raft.leader_id, 0).into_iter().collect(),
        };
        partners.sort_unstable_by_key(|it: &Partner| it.replica);
        let most_bytes = ROUTINE_BYTES.min(self.share / 4);
        // A follower that is up and left out might be needed at any moment.
        let others_up = self
            .membership
            .voters
            .iter()
            .filter(|&&it| it != self.replica && self.is_up(cx.view, it));
        let needed =
            if self.leadership.is_some() { others_up.count().max(majority - 1) } else { 1 };
        self.routine = (partners.len() >= needed).then(|| Routine {
            until: wake_at.min(cx.now.mono + 2 * HEARTBEAT_EVERY),
            // Groups that fill alike would otherwise all do their chores at once.
            bytes_left: cx.rng.usize(most_bytes / 2..=most_bytes),
            has_saved_commit: false,
            partners,
            majority,
            first_commit: raft.raft_log.committed,
        });
    }

    /// The shortcut relies on this: the log ends in the present term, that term is on disk, the
    /// voters are one set that is not about to change, and Raft has nothing ready.
    fn is_settled(&self, cx: &Context<'_>) -> bool {
        let (raft, view) = (&self.raw.raft, cx.view);
        let is_ready = || match &self.leadership {
            Some(leadership) => {
                leadership.wake_at().is_some()
                    && !leadership.holds_writes
                    && leadership.copies.is_empty()
                    && raft.lead_transferee.is_none()
                    && !raft.has_pending_conf()
                    && self.membership.is_voter(self.replica)
                    && self.successors(view).next().is_none()
            }
            None => self.election.campaign_at.is_some() && self.waiting().0 == 0,
        };
        raft.leader_id != INVALID_ID
            && self.applied_term == raft.term
            && self.unsynced.is_settled(raft.term)
            && self.unsynced.bytes() < self.share / 2
            && self.unapplied.is_empty()
            && self.strain.is_at_ease()
            && !self.incoming.is_installing()
            && !self.membership.is_joint()
            && self.membership.learners.is_empty()
            && !view.plan(self.id).is_moving()
            && view.is_staying(view.me)
            && is_ready()
            && !self.raw.has_ready()
    }

    /// Tells Raft what it has missed. Call it before Raft is asked to do anything.
    pub fn end_routine(&mut self) {
        let Some((routine, leadership)) = self.routine.take().zip(self.leadership.as_mut()) else {
            return;
        };
        let log = &self.raw.raft.raft_log;
        let (last, persisted, committed) = (log.last_index(), log.persisted, log.committed);
        let progress = self.raw.raft.mut_prs();
        for partner in routine.partners {
            if let Some((at, durable)) = partner.heard {
                leadership.hear(partner.replica, durable, at);
            }
            if let Some(progress) = progress.get_mut(partner.replica) {
                progress.maybe_update(partner.matched);
                progress.update_committed(partner.committed);
                progress.ins.free_to(partner.matched);
                progress.optimistic_update(last);
            }
        }
        if let Some(own) = progress.get_mut(self.replica) {
            own.maybe_update(persisted);
            own.update_committed(committed);
        }
        debug_assert!(
            committed <= progress.maximal_committed_index().0.max(routine.first_commit),
            "the shortcut has committed what Raft would not"
        );
        // For the acknowledgements of this very turn.
        self.raw.raft.maybe_commit();
    }

    /// Says whether the routine holds. If not, a full turn must follow.
    pub fn flush_routinely(&mut self, cx: &mut Context<'_>) -> Result<bool, Fault> {
        let must_confirm = self.leadership.as_ref().is_some_and(|it| it.reads.has_fresh())
            && !self.may_read_at_once(cx.now.mono);
        if must_confirm || self.routine.as_ref().is_none_or(|it| cx.now.mono >= it.until) {
            self.end_routine();
            return Ok(false);
        }
        if self.leadership.is_some() {
            self.propose_writes(cx)?;
            self.apply_by_shortcut(cx)?;
            self.serve_reads(cx);
        }
        if self.strain.retry_at.is_some() || self.awaits_long_turn {
            self.end_routine();
        }
        self.charge_memory();
        Ok(self.routine.is_some())
    }

    /// The index through which it has applied, or could have but for the routine.
    pub(super) fn reached(&self) -> u64 {
        let log = &self.raw.raft.raft_log;
        if self.routine.is_some() { log.committed.min(log.persisted) } else { self.applied }
    }
}
