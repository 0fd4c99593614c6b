//! A connection's unanswered commands. Each storage process has a lane, with one batch in flight,
//! so a key's commands keep their order through any retry, and processes work side by side.
//!
//! On an ordered ring, lanes follow one map until the pipeline has run dry, so that a key stays in
//! its lane. What a process finds to be no longer its own is sent again.
//!
//! Only the oldest command may read values of any size. The others read ahead within an
//! allowance, and what does not fit waits for its turn.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::sync::Arc;

use bytes::BytesMut;
use itertools::Itertools;
use ringkv_protocol::ProcessId;
use ringkv_protocol::base::limits::{
    REDIS_BACKLOG_BYTES, REDIS_BATCH_BYTES, REDIS_MAX_REPLY_BYTES, REDIS_PIPELINE_BYTES,
    REDIS_PIPELINE_COMMANDS, REDIS_READ_AHEAD_BYTES, REDIS_UNBUNDLED_BATCHES,
};
use ringkv_protocol::format::{Op, Outcome, Refusal, RingMap};
use smallvec::{SmallVec, smallvec};

use super::bundler::{Batch, Inbox, Settled};
use super::reply::{Protocol, Reply};
use super::server::Server;
use super::shape::{Keyed, Shape};
use crate::Error;

/// How many empty lanes a connection keeps, and the most pieces that each has room for.
const SPARE_ROOM: usize = 16;

pub(super) struct Pipeline {
    server: Arc<Server>,
    map: Arc<RingMap>,
    /// The map's intervals have changed, so no command is admitted until the lanes are empty.
    is_outdated: bool,
    commands: VecDeque<Command>,
    /// The number of the first of `commands`.
    oldest: u64,
    request_bytes: usize,
    read_bytes: usize,
    /// Only lanes with work have an entry.
    lanes: HashMap<ProcessId, Lane, foldhash::fast::RandomState>,
    /// Lanes that have run empty, kept for their room.
    spare_lanes: Vec<Lane>,
    /// The lanes with no batch in flight.
    ready: Vec<ProcessId>,
    in_flight: usize,
    inbox: Arc<Inbox>,
    /// Empty between calls, and kept for its room.
    settled: Vec<Settled>,
    /// How many more batches travel alone, since one did not fit in a bundle.
    unbundled: u32,
    /// The lane whose batch in flight may read past its allowance.
    favoured: Option<ProcessId>,
}

struct Command {
    protocol: Protocol,
    shape: Shape,
    outcomes: SmallVec<[Option<Outcome>; 1]>,
    unsettled: usize,
    /// Takes the place of the outcomes.
    reply: Option<Reply>,
    request_bytes: usize,
    read_bytes: usize,
    writes: bool,
    divided: bool,
}

#[derive(Default)]
struct Lane {
    pieces: VecDeque<Piece>,
    /// How many of the pieces are in flight.
    sent: usize,
    /// Its first piece reads more than the allowance.
    awaits_turn: bool,
    /// How many of its first pieces have left their process. A request follows only its first key,
    /// so these travel alone.
    strays: usize,
}

struct Piece {
    command: u64,
    /// Its place among the command's operations, or `None` for the one that binds an MGET's.
    place: Option<usize>,
    op: Op,
}

impl Command {
    fn new(protocol: Protocol, shape: Shape, request_bytes: usize) -> Self {
        Self {
            protocol,
            shape,
            outcomes: SmallVec::new(),
            unsettled: 0,
            reply: None,
            request_bytes,
            read_bytes: 0,
            writes: false,
            divided: false,
        }
    }

    /// Whether a write may have happened depends on the command, not on its batch.
    fn fail(&mut self, process: ProcessId, error: &Error) {
        self.reply.get_or_insert_with(|| match error {
            Error::Unknown(cause) if !self.writes => Reply::error(format!("TRYAGAIN {cause}")),
            _ if self.writes && self.divided => Reply::error(format!(
                "UNKNOWN some of the keys may be changed, but process {process} failed: {error}"
            )),
            _ => error.clone().into(),
        });
    }
}

impl Pipeline {
    pub fn new(server: Arc<Server>) -> Self {
        Self {
            map: server.map(),
            is_outdated: false,
            server,
            commands: VecDeque::new(),
            oldest: 0,
            request_bytes: 0,
            read_bytes: 0,
            lanes: HashMap::default(),
            spare_lanes: Vec::new(),
            ready: Vec::new(),
            in_flight: 0,
            inbox: Arc::default(),
            settled: Vec::new(),
            unbundled: 0,
            favoured: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    pub fn is_running(&self) -> bool {
        self.in_flight > 0
    }

    pub fn has_room(&self) -> bool {
        self.commands.len() < REDIS_PIPELINE_COMMANDS
            && self.request_bytes < REDIS_PIPELINE_BYTES
            && (!self.is_outdated || self.lanes.is_empty())
    }

    /// Call before a run of pushes.
    pub fn follow_map(&mut self) {
        if self.map.settings.is_ordered() {
            let newest = self.server.map();
            self.is_outdated = newest.epoch != self.map.epoch && !self.lanes.is_empty();
            if self.lanes.is_empty() {
                self.map = newest;
            }
        }
    }

    pub fn push_reply(&mut self, reply: Reply, protocol: Protocol) {
        let command = Command::new(protocol, Shape::Plain, reply.size());
        self.admit(Command { reply: Some(reply), ..command });
    }

    /// Unless the command is divisible, its keys must share a process.
    pub fn push(&mut self, keyed: Keyed, protocol: Protocol) {
        let (map, number) = (&self.map, self.oldest + self.commands.len() as u64);
        let process_of = |op: &Op| op.keys().next().map(|key| map.process_of(key));
        let (divisible, count) = (keyed.is_divisible(), keyed.ops.len());
        let Keyed { ops, shape } = keyed;
        let mut command = Command::new(protocol, shape, ops.iter().map(Op::size).sum());
        (command.outcomes, command.unsettled) = (smallvec![None; count], count);
        command.writes = ops.iter().any(Op::writes);
        let piece = |(place, op)| Piece { command: number, place: Some(place), op };

        if count == 1 || !divisible {
            let process = ops.iter().find_map(process_of).unwrap_or(0);
            self.lane(process).extend(ops.into_iter().enumerate().map(piece));
        } else {
            let pieces = ops.into_iter().enumerate().map(piece);
            let parts = pieces.into_group_map_by(|piece| process_of(&piece.op).unwrap_or(0));
            let is_ordered = map.settings.is_ordered();
            command.divided = parts.len() > 1 || is_ordered;
            for (process, part) in parts {
                let lane = self.lane(process);
                // Only operations that read values can be cut off from those before them.
                if part.len() > 1 && matches!(command.shape, Shape::List) && !is_ordered {
                    let op = Op::Begin { watched: Vec::new(), span: part.len() as u32 };
                    lane.push_back(Piece { command: number, place: None, op });
                    command.unsettled += 1;
                }
                lane.extend(part);
            }
        }
        self.admit(command);
    }

    fn admit(&mut self, command: Command) {
        self.request_bytes += command.request_bytes;
        self.commands.push_back(command);
    }

    fn lane(&mut self, process: ProcessId) -> &mut VecDeque<Piece> {
        let lane = self.lanes.entry(process).or_insert_with(|| {
            self.ready.push(process);
            self.spare_lanes.pop().unwrap_or_default()
        });
        &mut lane.pieces
    }

    /// Encodes the replies whose turn has come, while there is room for them.
    pub fn take_replies(&mut self, output: &mut BytesMut) {
        while output.len() < REDIS_BACKLOG_BYTES
            && let Some(command) = self.commands.pop_front_if(|command| command.unsettled == 0)
        {
            self.oldest += 1;
            self.request_bytes -= command.request_bytes;
            self.read_bytes -= command.read_bytes;
            let Command { reply, shape, outcomes, protocol, .. } = command;
            let reply = reply.unwrap_or_else(|| shape.reply(&mut outcomes.into_iter().flatten()));
            reply.encode(output, protocol);
        }
    }

    pub fn send(&mut self) {
        let mut ready = std::mem::take(&mut self.ready);
        ready.retain(|&process| !self.send_batch(process));
        self.ready = ready;
    }

    /// Says whether the lane could send.
    fn send_batch(&mut self, process: ProcessId) -> bool {
        let Some(lane) = self.lanes.get_mut(&process) else { return true };
        let has_turn = self.favoured.is_none()
            && lane.pieces.front().is_some_and(|piece| piece.command == self.oldest);
        if has_turn {
            self.favoured = Some(process);
        } else if lane.awaits_turn || self.read_bytes >= REDIS_READ_AHEAD_BYTES {
            return false;
        }
        // A batch holds whole commands.
        let (mut bytes, mut writes, mut last) = (0, false, None);
        let fits = |piece: &&Piece| {
            let command = &self.commands[(piece.command - self.oldest) as usize];
            if last != Some(piece.command) {
                if last.is_some() && bytes + command.request_bytes > REDIS_BATCH_BYTES {
                    return false;
                }
                bytes += command.request_bytes;
            }
            (last, writes) = (Some(piece.command), writes || command.writes);
            true
        };
        let strays = std::mem::take(&mut lane.strays);
        let due = if strays > 0 { strays } else { lane.pieces.len() };
        lane.sent = lane.pieces.iter().take(due).take_while(fits).count();
        let allowed = (REDIS_READ_AHEAD_BYTES >> self.server.settings.m) as u32;
        let allow = Op::Allow { bytes: allowed, at_least_one: has_turn };
        let may_share = self.unbundled == 0 && strays == 0;
        let batch = Batch { process, bytes, writes, allow, may_share };
        let ops = lane.pieces.range(..lane.sent).map(|piece| piece.op.clone());
        self.server.submit(&batch, ops, &self.inbox);
        self.unbundled = self.unbundled.saturating_sub(1);
        self.in_flight += 1;
        true
    }

    /// Waits for a batch, and takes in all that have ended. Safe to cancel.
    pub async fn settle(&mut self) {
        poll_fn(|cx| self.inbox.poll_take(cx, &mut self.settled)).await;
        let mut settled = std::mem::take(&mut self.settled);
        settled.drain(..).for_each(|batch| self.settle_batch(batch));
        self.settled = settled;
    }

    fn settle_batch(&mut self, Settled { process, result, followed }: Settled) {
        self.in_flight -= 1;
        self.favoured.take_if(|favoured| *favoured == process);
        let Some(mut lane) = self.lanes.remove(&process) else { return };
        match result {
            Ok(outcomes) => {
                lane.awaits_turn = outcomes.is_empty() && !followed;
                if followed && outcomes.len() < lane.sent {
                    self.unbundled = REDIS_UNBUNDLED_BATCHES;
                }
                let mut strays = Vec::new();
                for outcome in outcomes {
                    let Some(piece) = lane.pieces.pop_front() else { break };
                    if outcome == Outcome::Refused(Refusal::Elsewhere) {
                        strays.push(piece);
                        continue;
                    }
                    // An MGET too large to read at one instant goes on key by key.
                    let unbound = piece.place.is_none() && matches!(outcome, Outcome::Refused(_));
                    self.record(&piece, outcome);
                    if unbound {
                        break;
                    }
                }
                lane.strays = strays.len();
                strays.into_iter().rev().for_each(|piece| lane.pieces.push_front(piece));
            }
            Err(error) => {
                for piece in lane.pieces.drain(..lane.sent) {
                    let command = self.command(&piece);
                    command.unsettled -= 1;
                    command.fail(process, &error);
                }
            }
        }
        // A read that has failed in part need not read on.
        while let Some(piece) = lane.pieces.front()
            && let command @ Command { reply: Some(_), writes: false, .. } = self.command(piece)
        {
            command.unsettled -= 1;
            lane.pieces.pop_front();
            lane.strays = lane.strays.saturating_sub(1);
        }
        if !lane.pieces.is_empty() {
            self.lanes.insert(process, lane);
            self.ready.push(process);
        } else if self.spare_lanes.len().max(lane.pieces.capacity()) <= SPARE_ROOM {
            self.spare_lanes.push(Lane { pieces: lane.pieces, ..Lane::default() });
        }
    }

    fn record(&mut self, piece: &Piece, outcome: Outcome) {
        let (command, size) = (self.command(piece), outcome.size());
        command.unsettled -= 1;
        if command.read_bytes + size > REDIS_MAX_REPLY_BYTES {
            command.reply = Some(Reply::too_large());
        }
        if let Some(place) = piece.place.filter(|_| command.reply.is_none()) {
            command.outcomes[place] = Some(outcome);
            command.read_bytes += size;
            self.read_bytes += size;
        }
    }

    fn command(&mut self, piece: &Piece) -> &mut Command {
        &mut self.commands[(piece.command - self.oldest) as usize]
    }
}
