//! One replica of a Raft group, whatever the group replicates.
//!
//! The raft crate keeps the log consistent. It is never ticked: every timeout here is measured on
//! the clock, because a paused process counts no ticks.

mod apply;
mod checkpoint;
mod copy;
mod election;
mod lag;
mod leader;
mod log;
mod membership;
mod reads;
mod ready;
mod reconfigure;
pub mod replica;
mod routine;
mod shortcut;
mod strain;
mod tail;
mod writes;

use std::collections::{BTreeMap, VecDeque};

use raft::eraftpb::Entry;
use raft::{RawNode, StateRole};

use self::checkpoint::Checkpointer;
use self::copy::Incoming;
use self::election::Election;
use self::lag::Chase;
use self::leader::Leadership;
use self::log::Log;
pub(crate) use self::log::continuing_entries;
use self::ready::Unsynced;
use self::routine::Routine;
use self::strain::Strain;
use self::writes::Writes;
pub(crate) use self::writes::replay;
use crate::base::limits::{
    BATCH_BYTES, MAX_INFLIGHT_APPENDS, MAX_SHARE_BYTES, MAX_WAITING_REQUESTS, WRITE_BACK_BYTES,
};
use crate::base::memory::{Charge, Use};
use crate::base::time::{Moment, earliest};
use crate::format::codec::decode;
use crate::format::{Body, Lag, Membership, Message, Packet, Rejection, Summary};
use crate::group::replica::{Context, Input};
use crate::ring::view::View;
use crate::storage::disk::{DiskDone, Stored};
use crate::storage::service::Service;
use crate::storage::table::Table;
use crate::{Fault, GroupId, PeerId, ReplicaId};

/// What became of a read or a write. `W` is whatever the caller needs to go on.
pub(crate) enum Resolved<W, Output> {
    Applied(W, Output),
    /// The service's state is now at least as new as any answer that the group has given.
    Readable(W),
    Rejected(W, Rejection),
}

pub(crate) struct Group<S: Service, W> {
    id: GroupId,
    replica: ReplicaId,
    raw: RawNode<Log>,
    service: S,
    table: Table,
    membership: Membership,
    applied: u64,
    applied_term: u64,
    /// The most that any other replica is known to have committed.
    heard_commit: u64,
    /// The leader's word on how much of the log every replica that is up has.
    held_by_all: u64,
    /// Committed entries that wait for their turn, for memory, or while the leader holds its writes.
    unapplied: VecDeque<Entry>,
    unapplied_bytes: usize,
    /// What has been applied in this turn.
    slice_bytes: usize,
    /// Whether the next turn, and whether this one, is for work that would hold up the node's others.
    awaits_long_turn: bool,
    is_long_turn: bool,
    /// What it may hold of each kind, whatever the rest of its node holds.
    share: usize,
    log_charge: Charge,
    request_charge: Charge,
    routine: Option<Routine>,
    /// Raft will still give the entries through this index as committed, although they were taken.
    taken_by_shortcut: u64,
    strain: Strain,
    chase: Chase,
    voters_behind: usize,
    /// Where replicas are that the membership does not have yet, learnt from their packets.
    strangers: BTreeMap<ReplicaId, PeerId>,
    election: Election,
    leadership: Option<Leadership<W>>,
    writes: Writes<S::Command, W>,
    unsynced: Unsynced,
    checkpointer: Checkpointer,
    incoming: Incoming,
    resolved: Vec<Resolved<W, S::Output>>,
}

impl<S: Service, W> Group<S, W> {
    pub fn new(
        cx: &mut Context<'_>,
        id: GroupId,
        replica: ReplicaId,
        stored: Stored,
    ) -> Result<Self, Fault> {
        let service = stored.checkpoint.as_ref().map(|it| decode(&it.service)).transpose()?;
        let checkpoint = stored.checkpoint.unwrap_or_default();
        let (log, stale) =
            Log::recover(&checkpoint, stored.hard_state, stored.entries, stored.log)?;
        let config = raft::Config {
            id: replica,
            applied: checkpoint.index,
            pre_vote: true,
            skip_bcast_commit: true,
            max_size_per_msg: BATCH_BYTES as u64,
            max_inflight_msgs: MAX_INFLIGHT_APPENDS,
            ..raft::Config::default()
        };
        let raw = RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!()))?;
        let mut group = Self {
            id,
            replica,
            unsynced: Unsynced::new(stored.hard_state, stale),
            raw,
            service: service.unwrap_or_default(),
            table: Table::charged_to(stored.store, cx.memory),
            applied: checkpoint.index,
            applied_term: checkpoint.term,
            heard_commit: 0,
            held_by_all: 0,
            unapplied: VecDeque::new(),
            unapplied_bytes: 0,
            slice_bytes: 0,
            awaits_long_turn: false,
            is_long_turn: false,
            share: (WRITE_BACK_BYTES / cx.view.map().settings.processes() as usize)
                .min(MAX_SHARE_BYTES),
            log_charge: cx.memory.charge(Use::Logs, 0),
            request_charge: cx.memory.charge(Use::Requests, 0),
            routine: None,
            taken_by_shortcut: 0,
            strain: Strain::default(),
            chase: Chase::default(),
            voters_behind: 0,
            checkpointer: Checkpointer::new(checkpoint.index),
            membership: checkpoint.membership,
            strangers: BTreeMap::new(),
            election: Election::default(),
            leadership: None,
            writes: Writes::default(),
            incoming: Incoming::default(),
            resolved: Vec::new(),
        };
        group.start_following(cx);
        Ok(group)
    }

    pub fn service(&self) -> &S {
        &self.service
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    /// For reads only, and only on being told [`Resolved::Readable`].
    pub fn state(&mut self) -> (&mut S, &mut Table) {
        (&mut self.service, &mut self.table)
    }

    pub fn share(&self) -> usize {
        self.share
    }

    pub fn applied(&self) -> u64 {
        self.applied
    }

    pub fn is_leader(&self) -> bool {
        self.raw.raft.state == StateRole::Leader
    }

    /// A new leader may lack what its predecessor applied, until it applies an entry of its own.
    pub fn is_serving(&self) -> bool {
        self.is_leader() && self.applied_term == self.term()
    }

    pub fn majority_is_up(&self, view: &View) -> bool {
        self.membership.has_majority(|replica| self.is_up(view, replica))
    }

    pub fn handle(&mut self, cx: &mut Context<'_>, input: Input) -> Result<(), Fault> {
        if !matches!(
            input,
            Input::Message(_, Message::Packet(..)) | Input::Disk(DiskDone::Logged { .. })
        ) {
            self.end_routine();
        }
        match input {
            Input::Message(from, Message::Packet(_, packet)) => self.on_packet(cx, from, packet)?,
            Input::Message(..) | Input::PeersAdvanced => {}
            Input::Disk(DiskDone::Logged { number }) => self.on_logged(cx, number)?,
            Input::Disk(DiskDone::Checkpointed { index }) => self.on_checkpointed(cx, index),
            Input::Disk(DiskDone::Staged { copy }) => self.on_staged(cx, copy),
            Input::Disk(DiskDone::Installed) => self.on_installed(cx)?,
            Input::WasBusy => self.excuse_silence(cx.now.mono),
            Input::Refresh => {
                self.wake_leader(cx.now.mono, true);
                self.reconsider_leader(cx);
            }
        }
        Ok(())
    }

    /// Call once for each [`Replica::flush`](replica::Replica::flush), before [`Self::flush`].
    pub fn begin_turn(&mut self) {
        self.slice_bytes = 0;
        self.is_long_turn = std::mem::take(&mut self.awaits_long_turn);
    }

    /// Says whether long work may be done now. If not, it may in the next turn, which comes at once.
    pub fn claim_long_turn(&mut self) -> bool {
        self.awaits_long_turn = !self.is_long_turn;
        self.is_long_turn
    }

    pub fn flush(&mut self, cx: &mut Context<'_>) -> Result<Vec<Resolved<W, S::Output>>, Fault> {
        self.end_routine();
        self.strain.retry_at = None;
        if self.incoming.is_installing() {
            self.propose_writes(cx)?;
        } else {
            self.apply_committed(cx)?;
            self.run_election_timer(cx)?;
            self.run_leader_timers(cx)?;
            loop {
                self.reconfigure(cx)?;
                self.propose_writes(cx)?;
                self.serve_reads(cx);
                if !self.raw.has_ready() {
                    break;
                }
                self.process_ready(cx)?;
            }
            self.raw.store().take_fault()?;
            self.send_due_chunks(cx)?;
            self.checkpoint_if_due(cx);
            self.watch_lag(cx.now.mono);
            self.voters_behind = self.voters_behind(cx);
            self.trim_log(cx);
            self.tell_of_strain(cx);
        }
        self.charge_memory();
        Ok(std::mem::take(&mut self.resolved))
    }

    fn charge_memory(&mut self) {
        self.log_charge.set(self.raw.store().bytes.max(self.unapplied_bytes));
        self.request_charge.set(self.waiting().1);
    }

    /// What [`Self::flush_routinely`] has resolved. The next full turn gives what is left there.
    pub fn resolved(&mut self) -> &mut Vec<Resolved<W, S::Output>> {
        &mut self.resolved
    }

    pub fn wake_at(&self) -> Option<Moment> {
        if self.incoming.is_installing() {
            return None;
        }
        let role_timer = match &self.leadership {
            Some(leadership) => leadership.wake_at(),
            None => self.election.campaign_at,
        };
        let long_turn = self.awaits_long_turn.then_some(Moment::ZERO);
        earliest([role_timer, self.checkpointer.wake_at(), self.strain.retry_at, long_turn])
    }

    pub fn summary(&self) -> Summary {
        let committed = self.raw.raft.raft_log.committed.max(self.heard_commit);
        let follows = self.raw.raft.leader_id != raft::INVALID_ID
            && self.applied_term == self.term()
            && self.reached() >= committed;
        Summary {
            group: self.id,
            replica: self.replica,
            term: self.term(),
            applied: self.applied,
            leads: self.is_serving(),
            leader: self.node_of(self.raw.raft.leader_id),
            caught_up: self.is_serving() || follows,
            owes_answers: self.waiting().0 > 0,
            keys: 0,
            open_views: 0,
            buffered_bytes: self.table.buffered_bytes() + self.raw.store().bytes,
            copied_bytes: self.incoming.copied_bytes,
            lag: Lag {
                entries: committed.saturating_sub(self.reached()),
                is_behind: self.chase.is_behind,
                voters_behind: self.voters_behind,
            },
        }
    }

    pub fn abandon(&mut self) -> Vec<Resolved<W, S::Output>> {
        self.end_routine();
        self.reject_reads(&Rejection::NotHere);
        self.reject_unproposed(&Rejection::NotHere);
        self.give_up_proposals(u64::MAX);
        std::mem::take(&mut self.resolved)
    }

    pub fn term(&self) -> u64 {
        self.raw.raft.term
    }

    fn node_of(&self, replica: ReplicaId) -> Option<PeerId> {
        self.membership.nodes.get(&replica).or(self.strangers.get(&replica)).copied()
    }

    fn is_up(&self, view: &View, replica: ReplicaId) -> bool {
        self.node_of(replica).is_some_and(|node| view.is_up(node))
    }

    /// How many requests wait, and their bytes.
    fn waiting(&self) -> (usize, usize) {
        let reads = self.leadership.as_ref().map(|it| it.reads.waiting()).unwrap_or_default();
        (self.writes.count + reads.0, self.writes.bytes + reads.1)
    }

    /// Whether one more request may wait here. If so, it is charged.
    fn admit(&mut self, cx: &Context<'_>, size: usize) -> Result<(), Rejection> {
        let (count, bytes) = self.waiting();
        if self.leadership.is_none() || (self.routine.is_none() && !self.majority_is_up(cx.view)) {
            return Err(self.redirect(cx.view));
        }
        if count >= MAX_WAITING_REQUESTS {
            return Err(Rejection::Busy);
        }
        let _reserved = match size > 0 && bytes + size > self.share {
            true => Some(cx.memory.reserve(Use::Requests, size).ok_or(Rejection::Busy)?),
            false => None,
        };
        self.request_charge.set(bytes + size);
        Ok(())
    }

    /// What to tell a caller whom this replica cannot serve.
    pub fn redirect(&self, view: &View) -> Rejection {
        let raft = &self.raw.raft;
        // Just after a transfer, the replica that got the vote is about to lead.
        let likely = if raft.leader_id == raft::INVALID_ID { raft.vote } else { raft.leader_id };
        match self.node_of(likely).filter(|&node| node != view.me && view.is_up(node)) {
            _ if self.applied > 0 && !self.majority_is_up(view) => Rejection::NoMajority,
            Some(node) => Rejection::LeaderIs(node),
            None => Rejection::NoLeader,
        }
    }

    fn send(&self, cx: &mut Context<'_>, to: ReplicaId, body: Body) {
        if let Some(node) = self.node_of(to) {
            self.send_to_node(cx, node, to, body);
        }
    }

    fn send_to_node(&self, cx: &mut Context<'_>, node: PeerId, to: ReplicaId, body: Body) {
        let (term, durable) = (self.term(), self.checkpointer.durable);
        let commit = self.raw.raft.raft_log.committed;
        let packet = Packet {
            from: self.replica,
            to,
            term,
            durable,
            commit,
            held_by_all: self.held_by_all,
            body,
        };
        cx.send(node, Message::Packet(self.id, packet));
    }

    fn on_packet(
        &mut self,
        cx: &mut Context<'_>,
        node: PeerId,
        mut packet: Packet,
    ) -> Result<(), Fault> {
        if packet.to == self.replica && self.take_by_shortcut(cx, &mut packet) {
            return Ok(());
        }
        self.end_routine();
        let Packet { from, to, term, durable, commit, held_by_all, body } = packet;
        if to != self.replica || from == raft::INVALID_ID || self.incoming.is_installing() {
            return Ok(());
        }
        if !self.membership.nodes.contains_key(&from) {
            // A node has one replica of a group at a time, which bounds this.
            self.strangers.retain(|_, known| *known != node);
            self.strangers.insert(from, node);
        }
        self.heard_commit = self.heard_commit.max(commit);
        let current = term == self.term();
        if current && from == self.raw.raft.leader_id {
            self.held_by_all = held_by_all;
        }
        if let Some(leadership) = self.leadership.as_mut().filter(|_| current) {
            leadership.hear(from, durable, cx.now.mono);
        }
        match body {
            Body::Raft(message) => self.on_raft(cx, message.into_raft(from, to))?,
            Body::Wake => self.wake_leader(cx.now.mono, true),
            Body::Quiet { commit } if current => self.on_quiet(cx, from, commit),
            Body::Resigned if current => self.on_resigned(cx, from),
            Body::Chunk(chunk) if current => self.on_chunk(cx, from, *chunk)?,
            Body::ChunkTaken { copy, next } if current => {
                self.on_chunk_taken(from, copy, next, cx.now.mono)
            }
            Body::Strained(is_strained) if current => {
                self.on_strained(from, is_strained, cx.now.mono)
            }
            Body::Durable
            | Body::Resigned
            | Body::Quiet { .. }
            | Body::Chunk(_)
            | Body::ChunkTaken { .. }
            | Body::Strained(_) => {}
        }
        Ok(())
    }
}
