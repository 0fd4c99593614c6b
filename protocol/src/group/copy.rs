//! Streams a leader's whole table to a replica that the log cannot bring up to date.
//!
//! One chunk is under way at a time, and the receiver asks for the next when its disk has taken the last.

use bytes::Bytes;
use raft::eraftpb::{Message, MessageType};
use raft::{ProgressState, SnapshotStatus};

use super::Group;
use super::checkpoint::Checkpointer;
use crate::base::limits::{
    COPY_CHUNK_BYTES, COPY_PATIENCE, COPY_RESEND_AFTER, LOOK_FOR_ROOM_EVERY, MAX_VALUE_BYTES,
    VOTE_GUARD,
};
use crate::base::memory::{Charge, Use};
use crate::base::time::{Moment, earliest};
use crate::format::codec::decode;
use crate::format::{Body, Checkpoint, Chunk, Row};
use crate::group::replica::{Context, Effect};
use crate::storage::disk::DataWrite;
use crate::storage::service::Service;
use crate::storage::table::Table;
use crate::{Fault, ReplicaId};

pub(super) struct Outgoing {
    table: Table,
    checkpoint: Checkpoint,
    copy: u64,
    /// Of the chunk that is under way, or is due.
    number: u64,
    /// The last key of the chunks before it.
    after: Option<Bytes>,
    /// Kept until it is taken, to be sent again.
    sent: Option<(Chunk, Charge)>,
    due_at: Moment,
    sent_at: Moment,
}

impl Outgoing {
    /// `None` if it must wait for memory. One that has waited long goes ahead, so that it ends.
    fn read_chunk(&mut self, cx: &Context<'_>) -> Result<Option<Body>, Fault> {
        let largest = if self.table.size().large_rows > 0 { MAX_VALUE_BYTES } else { 0 };
        let is_overdue = cx.now.mono >= self.due_at + COPY_RESEND_AFTER;
        let reserved = cx.memory.reserve(Use::Links, COPY_CHUNK_BYTES + largest);
        let Some(mut charge) =
            reserved.or_else(|| is_overdue.then(|| cx.memory.charge(Use::Links, 0)))
        else {
            return Ok(None);
        };
        let (rows, more) = self.table.chunk_after(self.after.as_deref())?;
        charge.set(bytes_of(&rows));
        let checkpoint = (!more).then(|| self.checkpoint.clone());
        let chunk = Chunk { copy: self.copy, number: self.number, rows, checkpoint };
        (self.sent, self.sent_at) = (Some((chunk.clone(), charge)), cx.now.mono);
        Ok(Some(Body::Chunk(Box::new(chunk))))
    }
}

fn bytes_of(rows: &[Row]) -> usize {
    rows.iter().map(|(key, value)| key.len() + value.len()).sum()
}

#[derive(Default)]
pub(super) struct Incoming {
    stream: Option<Stream>,
    /// Raft has accepted this copy. Nothing else happens until the disk has it too.
    installing: Option<Checkpoint>,
    pub copied_bytes: u64,
}

struct Stream {
    from: ReplicaId,
    copy: u64,
    next: u64,
    staging: bool,
}

impl Incoming {
    pub fn is_installing(&self) -> bool {
        self.installing.is_some()
    }
}

/// The sender's side.
impl<S: Service, W> Group<S, W> {
    pub(super) fn start_copy(&mut self, cx: &mut Context<'_>, to: ReplicaId) -> Result<(), Fault> {
        if self.leadership.is_none() {
            return Ok(());
        }
        let now = cx.now.mono;
        let outgoing = Outgoing {
            table: self.table.freeze()?,
            checkpoint: self.current_checkpoint(),
            copy: cx.rng.u64(..),
            number: 0,
            after: None,
            sent: None,
            due_at: now,
            sent_at: now,
        };
        self.leadership.as_mut().map(|leadership| leadership.copies.insert(to, outgoing));
        self.begin_move(to, now);
        self.wake_leader(now, false);
        Ok(())
    }

    pub(super) fn send_due_chunks(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        let copies = self.leadership.iter_mut().flat_map(|it| &mut it.copies);
        let due = copies.filter(|(_, outgoing)| outgoing.sent.is_none());
        let chunks: Vec<_> = due.map(|(&to, outgoing)| (to, outgoing.read_chunk(cx))).collect();
        for (to, chunk) in chunks {
            match chunk? {
                Some(chunk) => self.send(cx, to, chunk),
                None => {
                    let soon = cx.now.mono + LOOK_FOR_ROOM_EVERY;
                    self.strain.retry_at = earliest([self.strain.retry_at, Some(soon)]);
                }
            }
        }
        Ok(())
    }

    /// The index from which the replica will need the log, once its copy is done.
    pub(super) fn copy_index(&self, replica: ReplicaId) -> u64 {
        let outgoing = self.leadership.as_ref().and_then(|it| it.copies.get(&replica));
        outgoing.map_or(0, |outgoing| outgoing.checkpoint.index)
    }

    pub(super) fn on_chunk_taken(
        &mut self,
        from: ReplicaId,
        copy: u64,
        next: Option<u64>,
        now: Moment,
    ) {
        let Some(leadership) = &mut self.leadership else { return };
        let Some(outgoing) = leadership.copies.get_mut(&from).filter(|it| it.copy == copy) else {
            return;
        };
        let Some(next) = next else { return self.end_copy(from) };
        let is_taken =
            |(chunk, _): &mut (Chunk, _)| next == chunk.number + 1 && chunk.checkpoint.is_none();
        if let Some((mut chunk, charge)) = outgoing.sent.take_if(is_taken) {
            (outgoing.number, outgoing.due_at) = (next, now);
            outgoing.after = chunk.rows.pop().map(|(key, _)| key);
            if let Some(it) = leadership.moves.get_mut(&from) {
                (it.copied_bytes, it.advanced_at) = (it.copied_bytes + charge.bytes() as u64, now);
            }
        }
    }

    /// Success shows in the replica's answer to Raft. Failing that, Raft probes it afresh.
    fn end_copy(&mut self, to: ReplicaId) {
        self.leadership.as_mut().map(|leadership| leadership.copies.remove(&to));
        self.raw.report_snapshot(to, SnapshotStatus::Failure);
    }

    pub(super) fn tend_copies(&mut self, cx: &mut Context<'_>) {
        let now = cx.now.mono;
        let receivers = self.leadership.iter().flat_map(|it| it.copies.keys().copied());
        for to in receivers.collect::<Vec<_>>() {
            let awaited =
                self.raw.raft.prs().get(to).map(|it| it.state) == Some(ProgressState::Snapshot);
            let wanted = awaited && self.is_up(cx.view, to);
            let outgoing = self.leadership.as_mut().and_then(|it| it.copies.get_mut(&to));
            match outgoing.filter(|it| wanted && now < it.due_at + COPY_PATIENCE) {
                Some(Outgoing { sent: Some((chunk, _)), sent_at, .. })
                    if now >= *sent_at + COPY_RESEND_AFTER =>
                {
                    *sent_at = now;
                    let chunk = Body::Chunk(Box::new(chunk.clone()));
                    self.send(cx, to, chunk);
                }
                Some(_) => {}
                None => self.end_copy(to),
            }
        }
    }
}

/// The receiver's side.
impl<S: Service, W> Group<S, W> {
    pub(super) fn on_chunk(
        &mut self,
        cx: &mut Context<'_>,
        from: ReplicaId,
        chunk: Chunk,
    ) -> Result<(), Fault> {
        let Chunk { copy, number, rows, checkpoint } = chunk;
        if self.is_leader() {
            return Ok(());
        }
        if number == 0 && self.incoming.stream.as_ref().is_none_or(|stream| stream.copy != copy) {
            self.incoming.stream = Some(Stream { from, copy, next: 0, staging: false });
        }
        let Some(stream) = self.incoming.stream.as_mut().filter(|stream| stream.copy == copy)
        else {
            self.send(cx, from, Body::ChunkTaken { copy, next: None });
            return Ok(());
        };
        if stream.staging {
            return Ok(());
        }
        if number != stream.next {
            let next = Some(stream.next);
            self.send(cx, from, Body::ChunkTaken { copy, next });
            return Ok(());
        }
        (stream.next, stream.staging) = (number + 1, true);
        self.incoming.copied_bytes += bytes_of(&rows) as u64;
        cx.effects.push(Effect::Data(DataWrite::Stage { copy, first: number == 0, rows }));
        checkpoint.map_or(Ok(()), |checkpoint| self.offer_copy(cx, from, checkpoint))
    }

    pub(super) fn on_staged(&mut self, cx: &mut Context<'_>, copy: u64) {
        if let Some(stream) = self.incoming.stream.as_mut().filter(|stream| stream.copy == copy) {
            stream.staging = false;
            let (from, next) = (stream.from, Some(stream.next));
            self.send(cx, from, Body::ChunkTaken { copy, next });
        }
    }

    /// Raft decides whether the finished copy is still of use.
    fn offer_copy(
        &mut self,
        cx: &mut Context<'_>,
        from: ReplicaId,
        checkpoint: Checkpoint,
    ) -> Result<(), Fault> {
        self.incoming.stream = None;
        let mut message = Message {
            msg_type: MessageType::MsgSnapshot,
            from,
            to: self.replica,
            term: self.term(),
            ..Message::default()
        };
        let metadata = message.mut_snapshot().mut_metadata();
        (metadata.index, metadata.term) = (checkpoint.index, checkpoint.term);
        metadata.set_conf_state(checkpoint.membership.conf_state());
        self.on_raft(cx, Some(message))?;
        if self.raw.snap().is_some() {
            cx.effects.push(Effect::Data(DataWrite::Install(checkpoint.clone())));
            self.incoming.installing = Some(checkpoint);
        } else {
            cx.effects.push(Effect::Data(DataWrite::Unstage));
        }
        Ok(())
    }

    pub(super) fn on_installed(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        let Some(checkpoint) = self.incoming.installing.take() else { return Ok(()) };
        self.service = decode(&checkpoint.service)?;
        self.table.forget_changes();
        self.unapplied.clear();
        (self.unapplied_bytes, self.writes.last_entry_bytes) = (0, 0);
        self.membership = checkpoint.membership;
        (self.applied, self.applied_term) = (checkpoint.index, checkpoint.term);
        self.checkpointer = Checkpointer::new(checkpoint.index);
        self.give_up_proposals(checkpoint.index);
        self.reject_overtaken(cx);
        self.raw.raft.on_persist_snap(checkpoint.index);
        // Raft's log is reset with its next ready, and no packet may come before that.
        self.process_ready(cx)?;
        self.campaign_after(cx, VOTE_GUARD);
        Ok(())
    }
}
