//! A connection's unanswered commands. Each storage process has a lane, with one batch in flight,
//! so a key's commands keep their order through any retry, and processes work side by side.
//! A command that needs several processes is a `crossing` of their lanes.
//!
//! On an ordered ring, lanes follow one map until the pipeline has run dry, so that a key stays in
//! its lane. What a process finds to be no longer its own is sent again.
//!
//! Only the oldest command may read values of any size. The others read ahead within a bound, and
//! what does not fit waits for its turn.

mod crossing;
mod errands;
mod peeking;
mod sending;
mod settling;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use itertools::Itertools;
use ringkv_protocol::ProcessId;
use ringkv_protocol::base::limits::{
    REDIS_BACKLOG_BYTES, REDIS_IDLE_READ_BYTES, REDIS_PIPELINE_BYTES, REDIS_PIPELINE_COMMANDS,
};
use ringkv_protocol::base::time::Now;
use ringkv_protocol::format::{Op, Outcome, RingMap};
use smallvec::{SmallVec, smallvec};
use tokio::time::Instant;

use self::crossing::Crossings;
use self::errands::Errands;
pub(super) use self::errands::{Errand, Return};
use self::peeking::{Peeks, Way};
use super::bundler::{Ended, Inbox};
use super::output::Output;
use super::reply::{Protocol, Reply};
use super::room::Holding;
use super::server::Server;
use super::shape::{Keyed, Shape};
use super::stats::{Lookup, Lookups};
use crate::Error;

/// What an operation takes beyond its keys and values: in its lane, in its batch, and as an outcome.
pub(super) const OP_BYTES: usize = size_of::<Piece>() + size_of::<Op>() + size_of::<Outcome>();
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
    /// What the commands take, without the values that they have read.
    command_bytes: usize,
    read_bytes: usize,
    /// What the batches in flight may read.
    allowed_bytes: usize,
    /// The largest of the values that were read lately.
    recent_value_bytes: usize,
    /// The oldest command found no room for its reply.
    lacks_room: bool,
    /// Only lanes with work have an entry.
    lanes: HashMap<ProcessId, Lane, foldhash::fast::RandomState>,
    /// Lanes that have run empty, kept for their room.
    spare_lanes: Vec<Lane>,
    spare_pieces: usize,
    /// The lanes with no batch in flight.
    ready: Vec<ProcessId>,
    peeks: Peeks,
    crossings: Crossings,
    errands: Errands,
    /// Batches, peeks, crossings and errands.
    in_flight: usize,
    inbox: Arc<Inbox>,
    /// Empty between calls, and kept for its room.
    settled: Vec<Ended>,
    /// How many more batches travel alone, since one did not fit in a bundle.
    unbundled: u32,
    /// The lane whose batch in flight began with the oldest command.
    favoured: Option<ProcessId>,
    /// Whether the last of the commands that came together has been answered.
    has_ended_run: bool,
    pub lookups: Lookups,
}

/// What a run of commands, whose input has all arrived, needs from its connection.
pub(super) struct Turn<'a> {
    pub output: &'a mut Output,
    pub holding: &'a mut Holding,
    pub now: &'a mut Option<Now>,
}

struct Command {
    protocol: Protocol,
    shape: Shape,
    outcomes: SmallVec<[Option<Outcome>; 1]>,
    /// One for each outcome.
    lookups: SmallVec<[Lookup; 8]>,
    unsettled: usize,
    /// Takes the place of the outcomes.
    reply: Option<Reply>,
    request_bytes: usize,
    /// The input buffers that it is the last to have slices of.
    buffer_bytes: usize,
    read_bytes: usize,
    writes: bool,
    /// It goes key by key, as on a ring that is too old for transactions.
    divided: bool,
    /// No other had come yet when it was begun.
    ends_run: bool,
}

#[derive(Default)]
struct Lane {
    pieces: VecDeque<Piece>,
    /// How many of the pieces are in flight.
    sent: usize,
    /// What those may read.
    allowed: usize,
    /// Its first piece reads more than this.
    outgrew: Option<usize>,
    /// When its first piece was first refused as busy.
    busy_since: Option<Instant>,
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

/// A bit for each process, modulo 64.
type Processes = u64;

fn bit_of(process: ProcessId) -> Processes {
    1 << (process % Processes::BITS)
}

impl Command {
    fn new(protocol: Protocol, shape: Shape, request_bytes: usize) -> Self {
        Self {
            protocol,
            shape,
            outcomes: SmallVec::new(),
            lookups: SmallVec::new(),
            unsettled: 0,
            reply: None,
            request_bytes,
            buffer_bytes: 0,
            read_bytes: 0,
            writes: false,
            divided: false,
            ends_run: false,
        }
    }

    fn bytes(&self) -> usize {
        self.request_bytes.max(self.buffer_bytes) + self.outcomes.len() * OP_BYTES
    }

    /// Whether a write may have happened depends on the command, not on its batch.
    fn fail(&mut self, error: &Error) {
        self.reply.get_or_insert_with(|| match error {
            Error::Unknown(cause) if !self.writes => Reply::error(format!("TRYAGAIN {cause}")),
            _ if self.writes && self.divided => {
                Reply::error(format!("UNKNOWN some of the keys may be changed: {error}"))
            }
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
            command_bytes: 0,
            read_bytes: 0,
            allowed_bytes: 0,
            recent_value_bytes: REDIS_IDLE_READ_BYTES,
            lacks_room: false,
            spare_pieces: 0,
            lanes: HashMap::default(),
            spare_lanes: Vec::new(),
            ready: Vec::new(),
            peeks: Peeks::default(),
            crossings: Crossings::default(),
            errands: Errands::default(),
            in_flight: 0,
            inbox: Arc::default(),
            settled: Vec::new(),
            unbundled: 0,
            favoured: None,
            has_ended_run: false,
            lookups: Lookups::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    pub fn is_running(&self) -> bool {
        self.in_flight > 0
    }

    pub fn lacks_room(&self) -> bool {
        self.lacks_room
    }

    pub fn command_bytes(&self) -> usize {
        self.command_bytes
    }

    pub fn held(&self) -> usize {
        let tables = self.commands.capacity() * size_of::<Command>()
            + (self.lanes.capacity() + self.spare_lanes.capacity()) * size_of::<Lane>()
            + self.spare_pieces * size_of::<Piece>()
            + self.crossings.held();
        self.command_bytes + self.read_bytes + self.allowed_bytes + tables + self.peeks.held()
    }

    /// Frees what is only kept for later commands.
    pub fn trim(&mut self) {
        self.commands.shrink_to(2 * self.commands.len());
        self.lanes.shrink_to_fit();
        self.peeks.trim();
        self.crossings.trim();
        (self.spare_lanes, self.spare_pieces, self.settled) = Default::default();
    }

    /// Counts input buffers until the commands so far have been answered.
    pub fn keep_buffers(&mut self, bytes: usize) {
        if bytes > 0
            && let Some(last) = self.commands.back_mut()
        {
            self.command_bytes -= last.bytes();
            last.buffer_bytes += bytes;
            self.command_bytes += last.bytes();
        }
    }

    /// For when all the input so far has been begun. Its client may wait for just those replies.
    pub fn end_run(&mut self) {
        self.commands.back_mut().into_iter().for_each(|last| last.ends_run = true);
    }

    pub fn take_ended_run(&mut self) -> bool {
        std::mem::take(&mut self.has_ended_run)
    }

    pub fn takes_more(&self) -> bool {
        !self.lacks_room
            && self.peeks.takes_more()
            && self.commands.len() < REDIS_PIPELINE_COMMANDS
            && self.request_bytes < REDIS_PIPELINE_BYTES
            && (!self.is_outdated || self.has_run_dry())
    }

    fn has_run_dry(&self) -> bool {
        self.lanes.is_empty() && self.peeks.is_empty() && self.crossings.is_empty()
    }

    /// Call before a run of pushes.
    pub fn follow_map(&mut self) {
        if self.map.settings.is_ordered() {
            let newest = self.server.map();
            self.is_outdated = newest.epoch != self.map.epoch && !self.has_run_dry();
            if self.has_run_dry() {
                self.map = newest;
            }
        }
    }

    pub fn push_reply(&mut self, reply: Reply, protocol: Protocol) {
        let command = Command::new(protocol, Shape::Plain, reply.size());
        self.admit(Command { reply: Some(reply), ..command });
    }

    pub fn push(&mut self, keyed: Keyed, protocol: Protocol, turn: &mut Turn<'_>) {
        let op = match &keyed.ops[..] {
            [op] if !op.may_have_several_keys() => op,
            _ => return self.push_several(keyed, protocol),
        };
        let by_key = || op.keys().next().map_or(0, |key| self.map.process_of(key));
        let process = keyed.process.unwrap_or_else(by_key);
        let (way, lookup) = (self.way_for(process, op, turn), Lookup::of(op));
        let Keyed { mut ops, shape, .. } = keyed;
        let outcome = match way {
            Way::Answered(outcome) if self.commands.is_empty() => {
                self.lookups.count(lookup, &outcome);
                return shape.reply(&mut [outcome].into_iter()).encode(turn.output, protocol);
            }
            Way::Answered(ref outcome) => Some(outcome.clone()),
            Way::Peek(_) | Way::Lane => None,
        };
        let Some(op) = ops.pop() else { return };
        let mut command = Command::new(protocol, shape, op.size());
        command.read_bytes = outcome.as_ref().map_or(0, Outcome::size);
        (command.unsettled, command.writes) = (outcome.is_none().into(), op.writes());
        command.outcomes.push(outcome);
        command.lookups.push(lookup);
        let piece = Piece { command: self.oldest + self.commands.len() as u64, place: Some(0), op };
        match way {
            Way::Answered(_) => self.read_bytes += command.read_bytes,
            Way::Peek(node) => self.peeks.add(node, process, piece, command.request_bytes),
            Way::Lane => self.lane(process).push_back(piece),
        }
        self.admit(command);
    }

    fn push_several(&mut self, keyed: Keyed, protocol: Protocol) {
        self.end_peeks();
        let (map, number) = (&self.map, self.oldest + self.commands.len() as u64);
        let process_of = |op: &Op| op.keys().next().map(|key| map.process_of(key));
        let (divisible, count) = (keyed.is_divisible(), keyed.ops.len());
        let Keyed { ops, shape, .. } = keyed;
        let mut command = Command::new(protocol, shape, ops.iter().map(Op::size).sum());
        (command.outcomes, command.unsettled) = (smallvec![None; count], count);
        command.writes = ops.iter().any(Op::writes);
        command.lookups = ops.iter().map(Lookup::of).collect();
        let piece = |(place, op)| Piece { command: number, place: Some(place), op };

        let is_together = map.has_together(ops.iter().flat_map(Op::keys))
            // Only a transaction keeps the reads of an ordered ring together.
            && !(divisible && map.settings.is_ordered());
        if !is_together && (!divisible || self.server.has_transactions()) {
            let keys = ops.iter().flat_map(Op::keys);
            let processes = keys.fold(0, |all, key| all | bit_of(map.process_of(key)));
            self.crossings.add(number, ops.into_vec(), processes);
        } else if !divisible {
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
        self.command_bytes += command.bytes();
        self.commands.push_back(command);
    }

    fn lane(&mut self, process: ProcessId) -> &mut VecDeque<Piece> {
        let lane = self.lanes.entry(process).or_insert_with(|| {
            self.ready.push(process);
            let spare = self.spare_lanes.pop().unwrap_or_default();
            self.spare_pieces -= spare.pieces.capacity();
            spare
        });
        &mut lane.pieces
    }

    /// Encodes the replies whose turn has come, while there is room for them.
    pub fn take_replies(&mut self, output: &mut Output) {
        while output.len() < REDIS_BACKLOG_BYTES
            && let Some(command) = self.commands.pop_front_if(|command| command.unsettled == 0)
        {
            self.oldest += 1;
            self.has_ended_run |= command.ends_run;
            self.request_bytes -= command.request_bytes;
            self.command_bytes -= command.bytes();
            self.read_bytes -= command.read_bytes;
            let Command { reply, shape, outcomes, lookups, protocol, .. } = command;
            for (lookup, outcome) in lookups.into_iter().zip(&outcomes) {
                outcome.iter().for_each(|outcome| self.lookups.count(lookup, outcome));
            }
            let reply = reply.unwrap_or_else(|| shape.reply(&mut outcomes.into_iter().flatten()));
            reply.encode(output, protocol);
        }
    }
}
