//! Reads of one key that need no lane: this node's replica answers at once, or the node that leads
//! is asked to, in one message for all its processes. What gets no outcome goes to its lane after all.
//!
//! A key's commands keep their order because a process never has a peek beside a lane or a crossing,
//! and no command is begun while peeks are out.

use ringkv_protocol::base::limits::{
    PEEK_BYTES, REDIS_IDLE_READ_BYTES, REDIS_READ_AHEAD_BYTES, REDIS_UNPEEKED_READS,
};
use ringkv_protocol::format::{Op, Outcome};
use ringkv_protocol::{PeerId, ProcessId};
use smallvec::SmallVec;

use super::{Piece, Pipeline, Processes, Turn, bit_of};
use crate::redis::bundler::Ended;
use crate::redis::room::Holding;

/// The most reads that a connection keeps room for between peeks.
const KEPT_READS: usize = 32;

#[derive(Default)]
pub(super) struct Peeks {
    /// In the order of their commands.
    reads: Vec<Read>,
    processes: Processes,
    request_bytes: usize,
    /// How many peeks are out, and what they may bring back.
    out: usize,
    allowed: usize,
    /// How many more reads go to lanes, since a peek was of little use.
    unpeeked: u32,
}

struct Read {
    node: PeerId,
    process: ProcessId,
    piece: Piece,
    outcome: Option<Outcome>,
}

/// How a command with one operation is served.
pub(super) enum Way {
    Answered(Outcome),
    Peek(PeerId),
    Lane,
}

impl Peeks {
    pub fn is_empty(&self) -> bool {
        self.reads.is_empty()
    }

    pub fn takes_more(&self) -> bool {
        self.out == 0 && self.request_bytes < PEEK_BYTES
    }

    pub fn held(&self) -> usize {
        self.reads.capacity() * size_of::<Read>()
    }

    pub fn trim(&mut self) {
        self.reads.shrink_to_fit();
    }

    pub fn add(&mut self, node: PeerId, process: ProcessId, piece: Piece, bytes: usize) {
        self.reads.push(Read { node, process, piece, outcome: None });
        self.processes |= bit_of(process);
        self.request_bytes += bytes;
    }

    fn node_for(&self, process: ProcessId) -> Option<PeerId> {
        let reads = if self.processes & bit_of(process) == 0 { &[] } else { &self.reads[..] };
        reads.iter().rfind(|read| read.process == process).map(|read| read.node)
    }
}

impl Pipeline {
    pub(super) fn way_for(&mut self, process: ProcessId, op: &Op, turn: &mut Turn<'_>) -> Way {
        let earlier = self.peeks.node_for(process);
        if op.writes() || self.lanes.contains_key(&process) || self.crossings.may_need(process) {
            if earlier.is_some() {
                self.end_peeks();
            }
            return Way::Lane;
        }
        if let Some(node) = earlier {
            return Way::Peek(node);
        }
        if self.read_bytes >= REDIS_READ_AHEAD_BYTES {
            return Way::Lane;
        }
        let now = *turn.now.get_or_insert_with(ringkv_actors::now);
        let already = turn.output.len() + self.read_bytes + self.allowed_bytes;
        match self.server.ring.endpoint().read_at_once(process, now, op) {
            Ok(outcome) if turn.holding.take_if_free(outcome.size(), already) => {
                Way::Answered(outcome)
            }
            Err(Some(node)) if self.peeks.unpeeked == 0 => Way::Peek(node),
            _ => {
                self.peeks.unpeeked = self.peeks.unpeeked.saturating_sub(1);
                Way::Lane
            }
        }
    }

    /// Without room for their values, the reads go to lanes, which can wait for it.
    pub(super) fn send_peeks(&mut self, holding: &mut Holding, unsent: usize) {
        let Peeks { reads, out, allowed, .. } = &mut self.peeks;
        if reads.is_empty() || *out > 0 {
            return;
        }
        let per_read = self.recent_value_bytes.saturating_mul(2);
        let bytes_for = |reads: usize| {
            PEEK_BYTES.min(per_read.saturating_mul(reads).saturating_add(REDIS_IDLE_READ_BYTES))
        };
        let mut nodes = SmallVec::<[(PeerId, usize); 4]>::new();
        for read in &*reads {
            match nodes.iter_mut().find(|(node, _)| *node == read.node) {
                Some((_, count)) => *count += 1,
                None => nodes.push((read.node, 1)),
            }
        }
        let wanted = nodes.iter().map(|&(_, count)| bytes_for(count)).sum();
        if !holding.take_if_free(wanted, unsent + self.read_bytes + self.allowed_bytes) {
            return self.end_peeks();
        }
        (*out, *allowed) = (nodes.len(), wanted);
        self.allowed_bytes += wanted;
        self.in_flight += nodes.len();
        for (node, count) in nodes {
            let (mut ops, inbox) = (Vec::with_capacity(count), self.inbox.clone());
            let own = reads.iter().filter(|read| read.node == node);
            ops.extend(own.map(|read| (read.process, read.piece.op.clone())));
            let then = move |outcomes| inbox.put(Ended::Peek(node, outcomes));
            self.server.ring.endpoint().peek(node, ops, bytes_for(count) as u32, then);
        }
    }

    pub(super) fn settle_peek(&mut self, node: PeerId, outcomes: Vec<Option<Outcome>>) {
        let own = self.peeks.reads.iter_mut().filter(|read| read.node == node);
        own.zip(outcomes).for_each(|(read, outcome)| read.outcome = outcome);
        self.in_flight -= 1;
        self.peeks.out -= 1;
        if self.peeks.out == 0 {
            let missed = self.peeks.reads.iter().filter(|read| read.outcome.is_none()).count();
            if 2 * missed > self.peeks.reads.len() {
                self.peeks.unpeeked = REDIS_UNPEEKED_READS;
            }
            self.allowed_bytes -= std::mem::take(&mut self.peeks.allowed);
            self.fade_recent_values();
            self.end_peeks();
        }
    }

    /// For reads that are not out. One that follows a read without an outcome follows it to the lane.
    pub(super) fn end_peeks(&mut self) {
        let mut reads = std::mem::take(&mut self.peeks.reads);
        for Read { process, piece, outcome, .. } in reads.drain(..) {
            match outcome.filter(|_| !self.lanes.contains_key(&process)) {
                Some(outcome) => self.record(&piece, outcome),
                None => self.lane(process).push_back(piece),
            }
        }
        reads.shrink_to(KEPT_READS);
        self.peeks = Peeks { reads, unpeeked: self.peeks.unpeeked, ..Peeks::default() };
    }
}
