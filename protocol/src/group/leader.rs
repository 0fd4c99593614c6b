//! A leader's clock: heartbeats, stepping down without a majority, and going quiet.

use std::collections::BTreeMap;
use std::mem::replace;
use std::time::Duration;

use raft::eraftpb::{Message, MessageType};
use raft::{INVALID_ID, ProgressState};

use super::Group;
use super::copy::Outgoing;
use super::lag::{Chase, Move};
use super::reads::Reads;
use crate::base::limits::{
    CAUGHT_UP_ENTRIES, HEARTBEAT_EVERY, QUIET_AFTER, QUORUM_PATIENCE, SILENT_AFTER,
};
use crate::base::time::Moment;
use crate::format::{self, Body, Phase, RaftMessage, Version};
use crate::group::replica::Context;
use crate::ring::view::View;
use crate::storage::service::Service;
use crate::{Fault, ReplicaId};

/// A group is busy if it applies more than this between two heartbeats.
const BUSY_ENTRIES: u64 = 4;

/// What a leader knows that does not outlast its term.
pub(super) struct Leadership<W> {
    term: u64,
    pub reads: Reads<W>,
    pub holds_writes: bool,
    pub copies: BTreeMap<ReplicaId, Outgoing>,
    pub moves: BTreeMap<ReplicaId, Move>,
    pub followers: BTreeMap<ReplicaId, Follower>,
    /// `None` while the group is quiet.
    heartbeat_at: Option<Moment>,
    /// What it had applied at its last heartbeat.
    pinged_at: u64,
    awake_since: Moment,
    busy_at: Moment,
    /// When the transfer under way is given up, and after that, when the next may begin.
    pub transfer_until: Moment,
    /// The order last reported as done, and when.
    pub reported: Option<(u64, Moment)>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Follower {
    heard_at: Moment,
    durable: u64,
    pub strained_until: Moment,
    pub chase: Chase,
}

impl<W> Leadership<W> {
    pub fn wake_at(&self) -> Option<Moment> {
        self.heartbeat_at
    }

    pub fn hear(&mut self, from: ReplicaId, durable: u64, now: Moment) {
        let follower = self.followers.entry(from).or_default();
        (follower.heard_at, follower.durable) = (now, durable);
    }

    fn heard_within(&self, replica: ReplicaId, span: Duration, now: Moment) -> bool {
        self.followers.get(&replica).is_some_and(|follower| follower.heard_at + span >= now)
    }
}

impl<S: Service, W> Group<S, W> {
    /// Call after anything that may have changed Raft's role.
    pub(super) fn follow_role(&mut self, cx: &mut Context<'_>) {
        let (term, now) = (self.term(), cx.now.mono);
        if self.leadership.as_ref().is_some_and(|it| it.term != term || !self.is_leader()) {
            tracing::info!("{} is no longer led here (term {term})", self.id);
            self.reject_reads(&self.redirect(cx.view));
            self.leadership = None;
            self.campaign_after(cx, HEARTBEAT_EVERY);
        }
        if self.leadership.is_none() && self.is_leader() {
            tracing::info!("{} is led here (term {term})", self.id);
            self.election.won();
            cx.send(cx.view.me, format::Message::Elected(self.id));
            self.leadership = Some(Leadership {
                term,
                reads: Reads::default(),
                holds_writes: false,
                copies: BTreeMap::new(),
                moves: BTreeMap::new(),
                followers: BTreeMap::new(),
                heartbeat_at: Some(now + HEARTBEAT_EVERY),
                pinged_at: self.applied,
                awake_since: now,
                busy_at: now,
                transfer_until: Moment::ZERO,
                reported: None,
            });
        }
    }

    pub(super) fn step_down(&mut self, cx: &mut Context<'_>) {
        let term = self.term();
        self.raw.raft.become_follower(term, INVALID_ID);
        self.follow_role(cx);
    }

    /// Steps down, and spares the followers their wait for its lease to end.
    fn resign(&mut self, cx: &mut Context<'_>) {
        if cx.view.map().version < Version::SECOND {
            // The first version's followers would go on trusting a quiet leader whose node is up.
            self.pulse(cx);
            return self.step_down(cx);
        }
        self.step_down(cx);
        for &follower in self.membership.nodes.keys().filter(|&&it| it != self.replica) {
            self.send(cx, follower, Body::Resigned);
        }
    }

    /// Whether its node is sick or about to end, and the others can elect a leader without it.
    pub(super) fn should_make_way(&self, view: &View) -> bool {
        let is_fit = |it| self.node_of(it).is_some_and(|node| view.is_staying(node));
        (view.own.ailment.is_some() || view.phase_of(view.me) == Some(Phase::Closing))
            && self.membership.has_majority(is_fit)
    }

    pub(super) fn wake_leader(&mut self, now: Moment, heartbeat_now: bool) {
        let Some(leadership) = &mut self.leadership else { return };
        leadership.busy_at = now;
        if leadership.heartbeat_at.is_none() {
            leadership.awake_since = now;
            leadership.heartbeat_at = Some(now + HEARTBEAT_EVERY);
        }
        if heartbeat_now {
            leadership.heartbeat_at = Some(now);
        }
    }

    /// For a replica that was busy for long. The answers to its heartbeats are still unread.
    pub(super) fn excuse_silence(&mut self, now: Moment) {
        if let Some(leadership) = &mut self.leadership {
            leadership.awake_since = now;
        }
    }

    /// Sends what keeps the group from an election, and is safe to repeat while this replica is busy.
    pub fn pulse(&self, cx: &mut Context<'_>) {
        let raft = &self.raw.raft;
        if !self.is_leader() {
            return self.send(cx, raft.leader_id, Body::Durable);
        }
        // A heartbeat would make the followers of a quiet leader expect more.
        if self.leadership.as_ref().is_none_or(|it| it.heartbeat_at.is_none()) {
            return;
        }
        for (&to, progress) in raft.prs().iter().filter(|(it, _)| **it != self.replica) {
            let (term, commit) = (self.term(), progress.matched.min(raft.raft_log.committed));
            let heartbeat =
                Message { msg_type: MessageType::MsgHeartbeat, term, commit, ..Message::default() };
            if let Some(heartbeat) =
                RaftMessage::from_raft(heartbeat).filter(|_| self.unsynced.has_synced(term))
            {
                self.send(cx, to, Body::Raft(heartbeat));
            }
        }
    }

    pub(super) fn run_leader_timers(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        let now = cx.now.mono;
        let due = |leadership: &&Leadership<W>| leadership.heartbeat_at.is_some_and(|at| at <= now);
        let Some(leadership) = self.leadership.as_ref().filter(due) else { return Ok(()) };
        let heard = |it| it == self.replica || leadership.heard_within(it, QUORUM_PATIENCE, now);
        let is_alone =
            now > leadership.awake_since + QUORUM_PATIENCE && !self.membership.has_majority(heard);
        // Its heartbeats may still arrive, and would keep the others from an election.
        let is_deaf = cx.view.own.is_deaf && !self.majority_is_up(cx.view);
        // Even followers that are sick themselves are better than a log that hangs.
        let others_suffice = || self.membership.has_majority(|it| it != self.replica && heard(it));
        let is_stuck = self.unsynced.is_stuck(now) && others_suffice();
        if is_alone || is_deaf || is_stuck || self.should_make_way(cx.view) {
            self.resign(cx);
            return Ok(());
        }
        let mut quiet = now >= leadership.busy_at + QUIET_AFTER && self.has_nothing_to_do(cx);
        // The disk keeps the last entry, so a group does not rest on a large one.
        if quiet && self.writes.last_entry_bytes > self.share / 4 {
            self.propose(cx, Vec::new())?;
            quiet = false;
        }
        if quiet {
            for &follower in self.membership.nodes.keys().filter(|&&it| it != self.replica) {
                self.send(cx, follower, Body::Quiet { commit: self.applied });
            }
        } else {
            self.raw.ping();
        }
        if let Some(leadership) = &mut self.leadership {
            // Followers apply at a heartbeat what they have put off, so those of busy groups are spread.
            let is_busy =
                replace(&mut leadership.pinged_at, self.applied) + BUSY_ENTRIES < self.applied;
            let early =
                if is_busy { HEARTBEAT_EVERY / 256 * cx.rng.u32(..64) } else { Duration::ZERO };
            leadership.heartbeat_at = (!quiet).then_some(now + HEARTBEAT_EVERY - early);
            leadership.followers.retain(|replica, _| self.membership.nodes.contains_key(replica));
        }
        self.tend_copies(cx);
        Ok(())
    }

    fn has_nothing_to_do(&self, cx: &Context<'_>) -> bool {
        let raft = &self.raw.raft;
        let last = raft.raft_log.last_index();
        let in_step = |(&replica, progress): (&ReplicaId, &raft::Progress)| {
            let has_all = progress.matched == last && progress.committed_index == last;
            replica == self.replica || has_all || !self.is_up(cx.view, replica)
        };
        self.waiting().0 == 0
            && self.applied == last
            && raft.lead_transferee.is_none()
            && self.leadership.as_ref().is_some_and(|it| it.copies.is_empty())
            && !cx.view.plan(self.id).is_moving()
            && !self.membership.is_joint()
            && self.majority_is_up(cx.view)
            && self.successors(cx.view).next().is_none()
            && raft.prs().iter().all(in_step)
    }

    /// Whether the replica answers, and holds the data but for the latest entries.
    pub(super) fn is_caught_up(&self, cx: &Context<'_>, replica: ReplicaId) -> bool {
        let raft = &self.raw.raft;
        let answers = |it: &Leadership<W>| it.heard_within(replica, SILENT_AFTER, cx.now.mono);
        // One whose disk hangs still answers.
        let is_fit = self.node_of(replica).is_some_and(|node| cx.view.is_staying(node));
        let near = |progress: &raft::Progress| {
            // After a copy Raft goes on probing until the next entry, which may never come.
            progress.matched == raft.raft_log.last_index()
                || (is_fit
                    && progress.state == ProgressState::Replicate
                    && progress.matched + CAUGHT_UP_ENTRIES >= raft.raft_log.committed)
        };
        replica == self.replica
            || (self.is_up(cx.view, replica)
                && self.leadership.as_ref().is_some_and(answers)
                && raft.prs().get(replica).is_some_and(near))
    }

    /// Whether the replica would still have the present membership after a crash.
    pub(super) fn has_saved_membership(&self, replica: ReplicaId) -> bool {
        let reported = || Some(self.leadership.as_ref()?.followers.get(&replica)?.durable);
        let durable =
            if replica == self.replica { Some(self.checkpointer.durable) } else { reported() };
        durable.is_some_and(|durable| durable >= self.membership.index)
    }
}
