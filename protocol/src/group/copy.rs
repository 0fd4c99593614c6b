//! Streams a leader's whole table to a replica that the log cannot bring up to date.
//!
//! One chunk is under way at a time, and the receiver asks for the next when the last is on disk.

use raft::eraftpb::{Message, MessageType};
use raft::{ProgressState, SnapshotStatus};

use super::Group;
use crate::base::limits::{COPY_PATIENCE, COPY_RESEND_AFTER, VOTE_GUARD};
use crate::base::time::Moment;
use crate::format::codec::decode;
use crate::format::{Body, Checkpoint, Chunk};
use crate::group::replica::{Context, Effect};
use crate::storage::disk::DataWrite;
use crate::storage::service::Service;
use crate::storage::table::Table;
use crate::{Fault, ReplicaId};

pub(super) struct Outgoing {
    table: Table,
    checkpoint: Checkpoint,
    chunk: Chunk,
    first_sent_at: Moment,
    last_sent_at: Moment,
}

impl Outgoing {
    /// Replaces the chunk with the one that follows its last row.
    fn read_chunk(&mut self, number: u64, now: Moment) -> Result<Body, Fault> {
        let (rows, more) =
            self.table.chunk_after(self.chunk.rows.last().map(|(key, _)| &key[..]))?;
        let checkpoint = (!more).then(|| self.checkpoint.clone());
        self.chunk = Chunk { copy: self.chunk.copy, number, rows, checkpoint };
        (self.first_sent_at, self.last_sent_at) = (now, now);
        Ok(Body::Chunk(Box::new(self.chunk.clone())))
    }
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
        let mut outgoing = Outgoing {
            table: self.table.freeze()?,
            checkpoint: self.current_checkpoint(),
            chunk: Chunk { copy: cx.rng.u64(..), number: 0, rows: Vec::new(), checkpoint: None },
            first_sent_at: now,
            last_sent_at: now,
        };
        self.send(cx, to, outgoing.read_chunk(0, now)?);
        self.leadership.as_mut().map(|leadership| leadership.copies.insert(to, outgoing));
        self.wake_leader(now, false);
        Ok(())
    }

    /// The index from which the replica will need the log, once its copy is done.
    pub(super) fn copy_index(&self, replica: ReplicaId) -> u64 {
        let outgoing = self.leadership.as_ref().and_then(|it| it.copies.get(&replica));
        outgoing.map_or(0, |outgoing| outgoing.checkpoint.index)
    }

    pub(super) fn on_chunk_taken(
        &mut self,
        cx: &mut Context<'_>,
        from: ReplicaId,
        copy: u64,
        next: Option<u64>,
    ) -> Result<(), Fault> {
        let outgoing = self.leadership.as_mut().and_then(|it| it.copies.get_mut(&from));
        let Some(outgoing) = outgoing.filter(|it| it.chunk.copy == copy) else { return Ok(()) };
        match next {
            Some(next)
                if next == outgoing.chunk.number + 1 && outgoing.chunk.checkpoint.is_none() =>
            {
                let chunk = outgoing.read_chunk(next, cx.now.mono)?;
                self.send(cx, from, chunk);
            }
            Some(_) => {}
            None => self.end_copy(from),
        }
        Ok(())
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
            match outgoing.filter(|it| wanted && now < it.first_sent_at + COPY_PATIENCE) {
                Some(outgoing) if now >= outgoing.last_sent_at + COPY_RESEND_AFTER => {
                    outgoing.last_sent_at = now;
                    let chunk = Body::Chunk(Box::new(outgoing.chunk.clone()));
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
        let bytes = rows.iter().map(|(key, value)| (key.len() + value.len()) as u64);
        self.incoming.copied_bytes += bytes.sum::<u64>();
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
        self.membership = checkpoint.membership;
        (self.applied, self.applied_term) = (checkpoint.index, checkpoint.term);
        self.checkpointer.restart_at(checkpoint.index);
        self.give_up_proposals(checkpoint.index);
        self.reject_overtaken(cx);
        self.raw.raft.on_persist_snap(checkpoint.index);
        // Raft's log is reset with its next ready, and no packet may come before that.
        self.process_ready(cx)?;
        self.campaign_after(cx, VOTE_GUARD);
        Ok(())
    }
}
