//! Cuts batches from lanes, and gets room for what they may bring back.
//!
//! A batch is allowed to read what the connection's recent values suggest. If its first command
//! needs more, that waits until it is the oldest, and gets room for the most that it could read.

use ringkv_protocol::ProcessId;
use ringkv_protocol::base::limits::{
    MAX_VALUE_BYTES, REDIS_BATCH_BYTES, REDIS_IDLE_READ_BYTES, REDIS_READ_AHEAD_BYTES,
};
use ringkv_protocol::format::{Op, Rules};

use super::{Lane, Piece, Pipeline};
use crate::redis::bundler::Batch;
use crate::redis::room::Holding;

impl Lane {
    fn reads_elements(&self) -> bool {
        self.pieces.front().is_some_and(|piece| piece.op.reaches_many())
    }

    /// The most that its first operation, or transaction, can read.
    fn largest_reply(&self) -> usize {
        let span = match self.pieces.front() {
            Some(Piece { op: Op::Begin { span, .. }, .. }) => *span as usize,
            _ => 0,
        };
        let ops = || self.pieces.iter().take(1 + span).map(|it| &it.op);
        let values = if ops().any(Op::reaches_many) {
            usize::MAX
        } else {
            ops().filter(|op| op.gives_value()).count()
        };
        values.max(1).saturating_mul(MAX_VALUE_BYTES).min(Rules::NEWEST.reply_bytes)
    }
}

impl Pipeline {
    /// `unsent` is how much output the client has yet to read.
    pub fn send(&mut self, holding: &mut Holding, unsent: usize) {
        self.lacks_room = false;
        self.send_peeks(holding, unsent);
        self.send_crossings(holding, unsent);
        let mut ready = std::mem::take(&mut self.ready);
        ready.retain(|&process| !self.send_batch(process, holding, unsent));
        self.ready = ready;
    }

    /// Says whether the lane could send.
    fn send_batch(&mut self, process: ProcessId, holding: &mut Holding, unsent: usize) -> bool {
        let Some(lane) = self.lanes.get(&process) else { return true };
        let has_turn = self.favoured.is_none()
            && lane.pieces.front().is_some_and(|piece| piece.command == self.oldest);
        if !has_turn && (lane.outgrew.is_some() || self.read_bytes >= REDIS_READ_AHEAD_BYTES) {
            return false;
        }
        // A batch holds whole commands.
        let (mut bytes, mut values, mut writes, mut last) = (0, 0, false, None);
        let barrier = self.crossings.barrier(process);
        let fits = |piece: &&Piece| {
            let command = &self.commands[(piece.command - self.oldest) as usize];
            if last != Some(piece.command) {
                let is_full = last.is_some() && bytes + command.request_bytes > REDIS_BATCH_BYTES;
                if is_full || piece.command > barrier {
                    return false;
                }
                bytes += command.request_bytes;
            }
            (last, writes) = (Some(piece.command), writes || command.writes);
            values += usize::from(piece.op.gives_value());
            true
        };
        let due = if lane.strays > 0 { lane.strays } else { lane.pieces.len() };
        let count = lane.pieces.iter().take(due).take_while(fits).count();
        if count == 0 {
            return false;
        }

        let ahead = REDIS_READ_AHEAD_BYTES >> self.server.settings.m;
        let wanted = match lane.outgrew {
            // Most replies that outgrow a guess are far below the largest.
            Some(less) if less < REDIS_BATCH_BYTES && lane.reads_elements() => {
                2 * REDIS_BATCH_BYTES
            }
            Some(_) => lane.largest_reply(),
            None if values == 0 => 0,
            None => (self.recent_value_bytes.saturating_mul(2 * values))
                .saturating_add(REDIS_IDLE_READ_BYTES)
                .min(if has_turn { MAX_VALUE_BYTES } else { ahead }),
        };
        let outgrew = lane.outgrew;
        let Some(allowed) = self.room_to_read(holding, unsent, has_turn, wanted, outgrew) else {
            return false;
        };
        let Some(lane) = self.lanes.get_mut(&process) else { return true };

        let at_least_one =
            lane.outgrew.is_some() && allowed == wanted && wanted == lane.largest_reply();
        let may_share = self.unbundled == 0 && lane.strays == 0 && lane.outgrew.is_none();
        let batch = Batch { process, bytes, writes, allowed, at_least_one, may_share };
        let ops = lane.pieces.range(..count).map(|piece| piece.op.clone());
        self.server.submit(&batch, ops, &self.inbox);
        (lane.sent, lane.allowed) = (count, allowed);
        if has_turn {
            self.favoured = Some(process);
        }
        self.allowed_bytes += allowed;
        self.unbundled = self.unbundled.saturating_sub(1);
        self.in_flight += 1;
        true
    }

    /// Gives what is wanted, or else a little, unless the work has outgrown that before.
    pub(super) fn room_to_read(
        &mut self,
        holding: &mut Holding,
        unsent: usize,
        has_turn: bool,
        wanted: usize,
        outgrew: Option<usize>,
    ) -> Option<usize> {
        // What was read ahead must not hold up the command that it waits for.
        let already = match self.commands.front().filter(|_| has_turn) {
            Some(oldest) => unsent + oldest.read_bytes,
            None => unsent + self.read_bytes + self.allowed_bytes,
        };
        let modest = wanted.min(holding.allowance());
        let take = if has_turn { Holding::take } else { Holding::take_if_free };
        if wanted == 0 || take(holding, wanted, already) {
            Some(wanted)
        } else if outgrew < Some(modest) && take(holding, modest, already) {
            Some(modest)
        } else {
            self.lacks_room |= has_turn;
            None
        }
    }
}
