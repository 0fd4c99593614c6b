//! Replicas that lag: when one counts as behind, what the log keeps for it, and how writers make
//! way for one that is being moved.

use super::Group;
use crate::ReplicaId;
use crate::base::limits::{BEHIND_AFTER, LOG_KEPT_BYTES, MOVE_PACE_PATIENCE};
use crate::base::memory::Use;
use crate::base::time::Moment;
use crate::group::replica::{Context, Effect};
use crate::storage::disk::LogWrite;
use crate::storage::service::Service;

/// Under load a replica is never quite level, so it is judged by how long it takes to reach what
/// had been committed.
#[derive(Clone, Copy, Default)]
pub(super) struct Chase {
    goal: Option<(u64, Moment)>,
    pub is_behind: bool,
}

impl Chase {
    pub fn update(&mut self, reached: u64, committed: u64, now: Moment) {
        self.is_behind = reached < committed
            && self.goal.is_some_and(|(goal, since)| {
                now >= since + BEHIND_AFTER || (self.is_behind && reached < goal)
            });
        let next = (reached < committed).then_some((committed, now));
        self.goal = self.goal.filter(|&(goal, _)| reached < goal).or(next);
    }
}

/// A learner's way from its first chunk to its promotion.
pub(super) struct Move {
    /// The tail's total when it began.
    began_at_bytes: u64,
    pub copied_bytes: u64,
    matched: u64,
    pub advanced_at: Moment,
}

impl<S: Service, W> Group<S, W> {
    pub(super) fn begin_move(&mut self, to: ReplicaId, now: Moment) {
        let began_at_bytes = self.raw.store().tail.total_bytes();
        if let Some(leadership) = &mut self.leadership {
            // It holds up no writer before it has shown that it takes anything.
            let advanced_at = now.saturating_sub(MOVE_PACE_PATIENCE);
            let begun = Move { began_at_bytes, copied_bytes: 0, matched: 0, advanced_at };
            leadership.moves.insert(to, begun);
        }
    }

    pub(super) fn watch_lag(&mut self, now: Moment) {
        let (raft, learners) = (&self.raw.raft, &self.membership.learners);
        let committed = raft.raft_log.committed;
        let Some(leadership) = &mut self.leadership else {
            return self.chase.update(self.applied, committed.max(self.heard_commit), now);
        };
        self.chase = Chase::default();
        let matched = |replica| raft.prs().get(replica).map_or(0, |progress| progress.matched);
        for (&replica, follower) in &mut leadership.followers {
            follower.chase.update(matched(replica), committed, now);
        }
        leadership.moves.retain(|replica, _| learners.contains(replica));
        for &learner in learners {
            // One that another leader has copied to needs only the log.
            let (began_at_bytes, matched) = (self.raw.store().tail.total_bytes(), matched(learner));
            let adopted =
                Move { began_at_bytes, copied_bytes: 0, matched, advanced_at: Moment::ZERO };
            let it = leadership.moves.entry(learner).or_insert(adopted);
            if matched > it.matched {
                (it.matched, it.advanced_at) = (matched, now);
            }
        }
    }

    /// The voters that are up and behind, as far as this replica knows.
    pub(super) fn voters_behind(&self, cx: &Context<'_>) -> usize {
        let followers = self.leadership.iter().flat_map(|it| &it.followers);
        let behind = followers.filter(|(_, it)| it.chase.is_behind).map(|(&replica, _)| replica);
        (behind.chain(self.chase.is_behind.then_some(self.replica)))
            .filter(|&it| self.membership.is_voter(it) && self.is_up(cx.view, it))
            .count()
    }

    /// Writers may add half as much as a learner has taken, so that every move ends.
    pub(super) fn waits_for_move(&self, cx: &Context<'_>) -> bool {
        let tail = &self.raw.store().tail;
        self.leadership.iter().flat_map(|it| &it.moves).any(|(&learner, it)| {
            let written = tail.total_bytes() - it.began_at_bytes;
            let lag = tail.bytes_after(it.matched.max(self.copy_index(learner))).min(written);
            cx.now.mono < it.advanced_at + MOVE_PACE_PATIENCE
                && written + lag > it.copied_bytes + 4 * self.share as u64
                && !self.is_caught_up(cx, learner)
        })
    }

    /// Entries are cheaper than a copy, so the disk keeps them for replicas that lag, up to a bound.
    /// A follower keeps some too: if it had to lead, it might need the laggard for its majority.
    pub(super) fn trim_log(&mut self, cx: &mut Context<'_>) {
        let (applied, leads) = (self.applied, self.is_leader());
        let [mut needed_by_moves, mut needed_by_up, mut needed_by_down] = [applied; 3];
        for (&replica, progress) in self.raw.raft.prs().iter() {
            let has = progress.matched.max(self.copy_index(replica));
            match (leads, self.is_up(cx.view, replica)) {
                (true, true) => needed_by_up = needed_by_up.min(has),
                (true, false) => needed_by_down = needed_by_down.min(progress.matched),
                (false, true) => needed_by_up = needed_by_up.min(self.held_by_all),
                (false, false) => needed_by_down = 0,
            }
            let moving = self.leadership.as_ref().and_then(|it| it.moves.get(&replica));
            if moving.is_some_and(|it| cx.now.mono < it.advanced_at + MOVE_PACE_PATIENCE) {
                needed_by_moves = needed_by_moves.min(has);
            }
        }
        if leads {
            self.held_by_all = needed_by_up;
        }
        let (share, has_room) = (self.share, cx.memory.has_room(Use::Logs));
        let worth_a_copy = if leads { 2 * self.table.size().bytes } else { 0 };
        let log = self.raw.mut_store();
        log.tail.trim(needed_by_up.min(needed_by_down), 0);
        log.tail.trim(needed_by_up, share as u64 / 2);
        log.tail.trim(needed_by_moves, worth_a_copy + (16 * share).min(LOG_KEPT_BYTES) as u64);
        log.forget(needed_by_up, 0);
        log.forget(applied, if leads && has_room { 16 * share } else { 0 }.min(LOG_KEPT_BYTES));

        // The entry at the checkpoint stays, to show after a restart that the rest follows from it.
        let through = log.tail.base().min(self.checkpointer.durable.saturating_sub(1));
        if through > self.checkpointer.trimmed && !self.unsynced.log_is_stale {
            self.checkpointer.trimmed = through;
            cx.effects.push(Effect::Log(LogWrite::Trim { through }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_is_behind_only_while_it_takes_long_to_reach_what_was_committed() {
        let (mut chase, tick) = (Chase::default(), BEHIND_AFTER / 10);
        let mut verdicts = |ticks: std::ops::Range<u32>, delay: u32| -> Vec<_> {
            let step = |at: u32| {
                chase.update((at - delay).into(), at.into(), tick * at);
                chase.is_behind
            };
            ticks.map(step).collect()
        };
        assert!(!verdicts(100..200, 3).contains(&true));
        assert!(!verdicts(200..300, 15)[20..].contains(&false));
        assert!(!verdicts(300..400, 3)[20..].contains(&true));
    }
}
