//! A follower's clock: when it may vote, when it stands, and when it may stop watching its leader.

use std::time::Duration;

use raft::eraftpb::{Message, MessageType};
use raft::{CAMPAIGN_TRANSFER, INVALID_ID};

use super::Group;
use crate::base::limits::{
    CAMPAIGNS_LEFT_TO_OTHERS, ELECTION_SPREAD, HEARTBEAT_EVERY, MAX_BALLOT_PATIENCE, VOTE_GUARD,
};
use crate::base::time::Moment;
use crate::format::Body;
use crate::group::replica::Context;
use crate::storage::service::Service;
use crate::{Fault, ReplicaId};

#[derive(Default)]
pub(super) struct Election {
    /// Until then a leader may hold a lease that rests on this replica. Raft's own state cannot
    /// stand in for it: a late pre-vote rejection makes Raft forget its leader.
    guard_until: Moment,
    pub campaign_at: Option<Moment>,
    failed_campaigns: u32,
    /// The latest term in which it has waited for votes, and how many such there were.
    ballots: (u64, u32),
    /// A quiet leader that a candidate doubts, and until when it may speak up.
    doubted: Option<(ReplicaId, Moment)>,
    /// The leader that said to expect no heartbeats. Its node's health speaks for it.
    quiet_under: Option<ReplicaId>,
}

impl Election {
    pub fn won(&mut self) {
        self.ballots = Default::default();
    }
}

impl<S: Service, W> Group<S, W> {
    pub(super) fn start_following(&mut self, cx: &mut Context<'_>) {
        // Whatever lease it granted before the restart, it has forgotten.
        self.guard(cx);
        if self.membership.voters == [self.replica] && !self.membership.is_joint() {
            self.election.campaign_at = Some(cx.now.mono);
        }
        for seat in cx.view.plan(self.id).seats.clone() {
            if seat.replica != self.replica {
                self.send_to_node(cx, seat.node, seat.replica, Body::Wake);
            }
        }
    }

    pub(super) fn guard(&mut self, cx: &mut Context<'_>) {
        let Election { guard_until: before, campaign_at, .. } = self.election;
        let guard_until = cx.now.mono + VOTE_GUARD;
        self.election = Election { guard_until, ..Election::default() };
        let delay = campaign_at.and_then(|at| at.checked_sub(before));
        // In a routine its rank among the voters stays the same.
        match delay.filter(|&delay| self.routine.is_some() && delay < ELECTION_SPREAD) {
            Some(delay) => self.election.campaign_at = Some(guard_until + delay),
            None => {
                // Its timer may have to ring earlier than it was to.
                self.end_routine();
                self.campaign_after(cx, Duration::ZERO);
            }
        }
    }

    /// Voters take turns in the order of the map's target, so that their votes seldom split.
    pub(super) fn campaign_after(&mut self, cx: &mut Context<'_>, pause: Duration) {
        let view = cx.view;
        let leader = self.node_of(self.raw.raft.leader_id);
        let rivals = view.plan(self.id).target.iter().copied();
        let rivals = rivals.filter(|&node| view.is_staying(node) && Some(node) != leader);
        let rank = rivals.take_while(|&node| node != view.me).count().min(2) as u32;
        let turn = ELECTION_SPREAD / 3;
        let delay = turn * rank + turn.mul_f64(0.2 + 0.3 * cx.rng.f64());
        self.election.quiet_under = None;
        self.election.campaign_at =
            Some(self.election.guard_until.max(cx.now.mono + pause) + delay);
    }

    pub(super) fn on_raft(
        &mut self,
        cx: &mut Context<'_>,
        message: Option<Message>,
    ) -> Result<(), Fault> {
        let Some(message) = message else { return Ok(()) };
        let from_leader = message.term >= self.term()
            && matches!(message.msg_type, MessageType::MsgAppend | MessageType::MsgHeartbeat);
        match message.msg_type {
            MessageType::MsgRequestPreVote | MessageType::MsgRequestVote
                if message.context != CAMPAIGN_TRANSFER && !self.may_vote(cx, message.from) =>
            {
                return Ok(());
            }
            MessageType::MsgAppend if self.is_overloaded(cx) => return Ok(()),
            MessageType::MsgHeartbeat
                if from_leader && message.commit > self.raw.raft.raft_log.last_index() =>
            {
                return Err(Fault("the log has lost entries that it had acknowledged".into()));
            }
            _ => {}
        }
        let ballot = (self.term(), self.raw.raft.vote);
        // Raft refuses only what it may ignore, such as an answer from a removed replica.
        let _ = self.raw.step(message);
        self.follow_role(cx);
        if from_leader {
            self.guard(cx);
        } else if ballot != (self.term(), self.raw.raft.vote) {
            self.await_votes(cx);
        }
        Ok(())
    }

    /// For when an election is under way. Votes count only once they are on disk. The voters' disks
    /// may be slower still than this one, so each election gets longer than the last.
    pub(super) fn await_votes(&mut self, cx: &mut Context<'_>) {
        let (term, (last, count)) = (self.term(), self.election.ballots);
        let count = count + u32::from(term != last);
        self.election.ballots = (term, count);
        let patience = VOTE_GUARD.saturating_mul(2u32.saturating_pow(count.saturating_sub(1)));
        let for_disks = 3 * self.unsynced.last_wait;
        self.campaign_after(cx, (patience + for_disks).min(MAX_BALLOT_PATIENCE));
    }

    /// The guard served that leader's lease. Those of earlier leaders ended before it was elected.
    pub(super) fn on_resigned(&mut self, cx: &mut Context<'_>, from: ReplicaId) {
        if self.raw.raft.leader_id == from {
            self.election = Election::default();
            self.campaign_after(cx, Duration::ZERO);
            self.raw.raft.leader_id = INVALID_ID;
        }
    }

    fn may_vote(&mut self, cx: &mut Context<'_>, candidate: ReplicaId) -> bool {
        if self.is_leader() {
            self.wake_leader(cx.now.mono, true);
            return false;
        }
        match self.election.quiet_under {
            // The candidate may be alone in its doubt, so the leader gets the time to speak up.
            Some(leader) if leader != candidate && self.is_up(cx.view, leader) => {
                self.send(cx, leader, Body::Wake);
                self.election.doubted = Some((leader, cx.now.mono + VOTE_GUARD));
                self.campaign_after(cx, VOTE_GUARD);
            }
            Some(_) => self.campaign_after(cx, HEARTBEAT_EVERY),
            None => {}
        }
        let may_speak_up = |(leader, until)| cx.now.mono < until && self.is_up(cx.view, leader);
        cx.now.mono >= self.election.guard_until && !self.election.doubted.is_some_and(may_speak_up)
    }

    pub(super) fn on_quiet(&mut self, cx: &mut Context<'_>, from: ReplicaId, commit: u64) {
        let raft = &self.raw.raft;
        if raft.leader_id == from && raft.raft_log.committed == commit && self.is_up(cx.view, from)
        {
            self.election.quiet_under = Some(from);
            self.election.campaign_at = None;
        }
    }

    /// Starts the clock again if it was stopped for a reason that no longer holds.
    pub(super) fn reconsider_leader(&mut self, cx: &mut Context<'_>) {
        let view = cx.view;
        if self.election.doubted.is_some_and(|(leader, _)| !self.is_up(view, leader)) {
            (self.election.doubted, self.election.campaign_at) = (None, None);
        }
        let leader = self.election.quiet_under.and_then(|leader| self.node_of(leader));
        match leader.filter(|&node| view.is_up(node)) {
            _ if self.election.campaign_at.is_some() => {}
            Some(node) if view.is_staying(node) => {}
            // A sick node's heartbeats do not speak for a replica that hangs in a read.
            Some(_) => {
                self.send(cx, self.raw.raft.leader_id, Body::Wake);
                self.campaign_after(cx, VOTE_GUARD);
            }
            None => self.campaign_after(cx, Duration::ZERO),
        }
    }

    pub(super) fn run_election_timer(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        if self.is_leader() || self.election.campaign_at.is_none_or(|at| at > cx.now.mono) {
            return Ok(());
        }
        if !self.membership.is_voter(self.replica) || !self.majority_is_up(cx.view) {
            self.raw.raft.leader_id = INVALID_ID;
            self.election.campaign_at = None;
            return Ok(());
        }
        // The others may be unable to elect anyone, because they cannot reach each other.
        let makes_way = self.should_make_way(cx.view)
            && self.election.failed_campaigns < CAMPAIGNS_LEFT_TO_OTHERS;
        // Raft expects a new leader's whole log to be on disk, and a sole voter wins at once.
        let log = &self.raw.raft.raft_log;
        if log.persisted == log.last_index() && !self.unsynced.has_ballot() && !makes_way {
            self.raw.campaign()?;
            self.follow_role(cx);
        }
        self.election.failed_campaigns += 1;
        self.campaign_after(cx, HEARTBEAT_EVERY * self.election.failed_campaigns.min(5));
        Ok(())
    }
}
