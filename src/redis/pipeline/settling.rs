//! Takes in what became of batches.

use std::future::poll_fn;

use ringkv_protocol::ProcessId;
use ringkv_protocol::base::limits::{REDIS_MAX_REPLY_BYTES, REDIS_UNBUNDLED_BATCHES};
use ringkv_protocol::format::{Outcome, Refusal};
use tokio::time::Instant;

use super::{Command, Lane, Piece, Pipeline, SPARE_ROOM, bit_of};
use crate::Error;
use crate::redis::bundler::{Ended, Outcomes, Settled};
use crate::redis::reply::Reply;

/// With each batch that reads, the size of recent values fades by one part in this many.
const FADING: usize = 8;

impl Pipeline {
    /// Waits for a batch, and takes in all that have ended. Safe to cancel.
    pub async fn settle(&mut self) {
        poll_fn(|cx| self.inbox.poll_take(cx, &mut self.settled)).await;
        let mut settled = std::mem::take(&mut self.settled);
        settled.drain(..).for_each(|ended| match ended {
            Ended::Batch(batch) => self.settle_batch(batch),
            Ended::Crossing(crossed) => self.settle_crossings(*crossed),
            Ended::Errand(command, reply) => self.settle_errand(command, *reply),
            Ended::Peek(node, outcomes) => self.settle_peek(node, outcomes),
        });
        self.settled = settled;
    }

    /// Fails all that is not in flight.
    pub fn give_up(&mut self, error: &Error) {
        for process in std::mem::take(&mut self.ready) {
            if let Some(mut lane) = self.lanes.remove(&process) {
                self.fail(lane.pieces.len(), &mut lane, error);
            }
        }
        self.give_up_crossings(error);
        self.lacks_room = false;
    }

    fn settle_batch(&mut self, Settled { process, result, followed }: Settled) {
        self.in_flight -= 1;
        self.favoured.take_if(|favoured| *favoured == process);
        let Some(mut lane) = self.lanes.remove(&process) else { return };
        self.allowed_bytes -= lane.allowed;
        let busy_since = lane.busy_since.take();
        match result {
            Ok(outcomes) => self.take_outcomes(process, &mut lane, outcomes, followed),
            // Each later batch would take as long to be refused, and the port could not drain.
            Err(Error::Busy) if self.server.room.is_closing() => {
                self.fail(lane.pieces.len(), &mut lane, &Error::Busy)
            }
            // It had no effect, and is still at the front of its lane.
            Err(Error::Busy) if busy_since.is_none_or(|since| self.server.may_retry(since)) => {
                lane.busy_since = Some(busy_since.unwrap_or_else(Instant::now));
            }
            Err(error) => self.fail(lane.sent, &mut lane, &error),
        }
        // A read that has failed in part need not read on.
        while let Some(piece) = lane.pieces.front()
            && let command @ Command { reply: Some(_), writes: false, .. } =
                self.command(piece.command)
        {
            command.unsettled -= 1;
            lane.pieces.pop_front();
            (lane.strays, lane.outgrew) = (lane.strays.saturating_sub(1), None);
        }
        if !lane.pieces.is_empty() {
            self.lanes.insert(process, lane);
            self.ready.push(process);
        } else if self.spare_lanes.len().max(lane.pieces.capacity()) <= SPARE_ROOM {
            self.spare_pieces += lane.pieces.capacity();
            self.spare_lanes.push(Lane { pieces: lane.pieces, ..Lane::default() });
        }
    }

    fn take_outcomes(
        &mut self,
        process: ProcessId,
        lane: &mut Lane,
        outcomes: Outcomes,
        followed: bool,
    ) {
        lane.outgrew = (outcomes.is_empty() && !followed).then_some(lane.allowed);
        if followed && outcomes.len() < lane.sent {
            self.unbundled = REDIS_UNBUNDLED_BATCHES;
        }
        if lane.allowed > 0 {
            self.fade_recent_values();
        }
        let mut strays = Vec::new();
        for outcome in outcomes {
            let Some(piece) = lane.pieces.pop_front() else { break };
            if outcome == Outcome::Refused(Refusal::Elsewhere) {
                strays.push(piece);
                continue;
            }
            // An MGET too large for one reply needs a transaction, or else goes on key by key.
            let unbound = piece.place.is_none() && matches!(outcome, Outcome::Refused(_));
            self.record(&piece, outcome);
            if unbound {
                if self.server.has_transactions() && !self.command(piece.command).divided {
                    let own = lane.pieces.iter().take_while(|it| it.command == piece.command);
                    let ops = lane.pieces.drain(..own.count()).map(|it| it.op).collect();
                    self.crossings.add(piece.command, ops, bit_of(process));
                }
                break;
            }
        }
        lane.strays = strays.len();
        strays.into_iter().rev().for_each(|piece| lane.pieces.push_front(piece));
    }

    fn fail(&mut self, count: usize, lane: &mut Lane, error: &Error) {
        (lane.strays, lane.outgrew) = (0, None);
        for piece in lane.pieces.drain(..count) {
            let command = self.command(piece.command);
            command.unsettled -= 1;
            command.fail(error);
        }
    }

    pub(super) fn fade_recent_values(&mut self) {
        self.recent_value_bytes -= self.recent_value_bytes / FADING;
    }

    pub(super) fn record(&mut self, piece: &Piece, outcome: Outcome) {
        let size = outcome.size();
        self.recent_value_bytes = self.recent_value_bytes.max(size);
        let command = self.command(piece.command);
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

    pub(super) fn command(&mut self, number: u64) -> &mut Command {
        &mut self.commands[(number - self.oldest) as usize]
    }
}
