//! Carries out what Raft has ready: log writes, and the messages that wait for them.

use std::collections::VecDeque;
use std::mem::take;
use std::time::Duration;

use raft::eraftpb::{Message, MessageType};

use super::Group;
use super::log::entry_bytes;
use super::shortcut::Appended;
use crate::base::limits::{DISK_PATIENCE, MAX_HELD_MESSAGES};
use crate::base::time::Moment;
use crate::format::{Body, HardState, RaftMessage};
use crate::group::replica::{Context, Effect};
use crate::storage::disk::{Entries, LogWrite};
use crate::storage::service::Service;
use crate::{Fault, ReplicaId};

/// Log writes that the disk has not yet confirmed.
pub(super) struct Unsynced {
    writes: VecDeque<PendingWrite>,
    last_number: u64,
    synced_term: u64,
    synced_vote: ReplicaId,
    /// How long the latest write took to be confirmed.
    pub last_wait: Duration,
    /// The disk has entries from before the installed copy, which the next write must drop.
    pub log_is_stale: bool,
}

struct PendingWrite {
    number: u64,
    /// Later readies that needed no write of their own are done when this one is.
    last_ready: Option<u64>,
    shortcut: Option<Appended>,
    term: u64,
    vote: ReplicaId,
    since: Moment,
    bytes: usize,
    held: Vec<Message>,
}

impl Unsynced {
    pub fn new(synced: HardState, log_is_stale: bool) -> Self {
        Self {
            writes: VecDeque::new(),
            last_number: 0,
            synced_term: synced.term,
            synced_vote: synced.vote,
            last_wait: Duration::ZERO,
            log_is_stale,
        }
    }

    pub fn bytes(&self) -> usize {
        self.writes.iter().map(|write| write.bytes).sum()
    }

    pub fn has_synced(&self, term: u64) -> bool {
        term <= self.synced_term
    }

    /// Whether only entries are on their way to the disk.
    pub fn is_settled(&self, term: u64) -> bool {
        self.has_synced(term) && !self.has_ballot() && !self.log_is_stale
    }

    /// A disk that has been as slow before does not hang.
    pub fn is_stuck(&self, now: Moment) -> bool {
        let patience = DISK_PATIENCE + 2 * self.last_wait;
        self.writes.front().is_some_and(|oldest| now >= oldest.since + patience)
    }

    /// Whether a new term or vote is on its way to the disk.
    pub fn has_ballot(&self) -> bool {
        self.writes
            .back()
            .is_some_and(|it| (it.term, it.vote) != (self.synced_term, self.synced_vote))
    }
}

impl<S: Service, W> Group<S, W> {
    pub(super) fn process_ready(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        let mut ready = self.raw.ready();
        let (number, term) = (ready.number(), self.term());
        let mut held = ready.take_persisted_messages();
        let mut at_once = ready.take_messages();
        if term > self.unsynced.synced_term {
            // A sole voter leads before its term is on disk. If it spoke now and then crashed, it
            // could lead the same term twice.
            held.append(&mut at_once);
        } else {
            // These vouch only for the term. Behind a slow disk, they would cost the leader its own.
            let is_pong = |it: &mut Message| it.msg_type == MessageType::MsgHeartbeatResponse;
            at_once.extend(held.extract_if(.., is_pong));
        }
        if !ready.snapshot().is_empty() {
            let copied = ready.snapshot().get_metadata();
            self.raw.mut_store().reset(copied.index, copied.term);
            self.unsynced.log_is_stale = true;
        }
        if ready.must_sync() {
            let entries = ready.take_entries();
            self.raw.mut_store().append(&entries);
            let raft = &self.raw.raft;
            // The commit index rides along, so that a restarted replica is never two changes of
            // membership behind its log.
            let hard_state = HardState { term, vote: raft.vote, commit: raft.raft_log.committed };
            self.write_log(cx, entries.into(), Some(hard_state), None);
        }
        let (mut committed, confirmed) = (ready.take_committed_entries(), ready.take_read_states());
        committed.retain(|entry| entry.index > self.taken_by_shortcut);
        self.raw.advance_append_async(ready);
        match self.unsynced.writes.back_mut() {
            Some(write) => {
                write.last_ready = Some(number);
                write.held.append(&mut held);
                // A later answer says all that an earlier one did, and Raft bears the loss of the rest.
                write.held.drain(..write.held.len().saturating_sub(MAX_HELD_MESSAGES));
            }
            None => {
                self.raw.on_persist_ready(number);
                at_once.append(&mut held);
            }
        }
        self.send_raft(cx, at_once)?;
        confirmed.iter().for_each(|state| self.on_confirmed(state));
        self.unapplied_bytes += committed.iter().map(entry_bytes).sum::<usize>();
        self.unapplied.extend(committed);
        self.apply_committed(cx)
    }

    pub(super) fn write_log(
        &mut self,
        cx: &mut Context<'_>,
        entries: Entries,
        hard_state: Option<HardState>,
        shortcut: Option<Appended>,
    ) {
        self.read_ahead(&entries);
        let Unsynced { writes, last_number, log_is_stale, .. } = &mut self.unsynced;
        *last_number += 1;
        let (number, reset) = (*last_number, take(log_is_stale));
        writes.push_back(PendingWrite {
            number,
            last_ready: None,
            shortcut,
            term: self.raw.raft.term,
            vote: self.raw.raft.vote,
            since: cx.now.mono,
            bytes: entries.iter().map(entry_bytes).sum(),
            held: Vec::new(),
        });
        cx.effects.push(Effect::Log(LogWrite::Append { number, reset, entries, hard_state }));
    }

    pub(super) fn on_logged(&mut self, cx: &mut Context<'_>, number: u64) -> Result<(), Fault> {
        let had_ballot = self.unsynced.has_ballot();
        while let Some(write) = self.unsynced.writes.pop_front_if(|write| write.number <= number) {
            (self.unsynced.synced_term, self.unsynced.synced_vote) = (write.term, write.vote);
            self.unsynced.last_wait = cx.now.mono.saturating_sub(write.since);
            if let Some(appended) = write.shortcut {
                self.on_appended(cx, appended, write.term);
            }
            if let Some(number) = write.last_ready {
                self.raw.on_persist_ready(number);
            }
            self.send_raft(cx, write.held)?;
        }
        if had_ballot && self.raw.raft.leader_id == raft::INVALID_ID {
            self.await_votes(cx);
        }
        Ok(())
    }

    fn send_raft(&mut self, cx: &mut Context<'_>, messages: Vec<Message>) -> Result<(), Fault> {
        for message in messages {
            let to = message.to;
            if message.msg_type == MessageType::MsgSnapshot {
                self.end_routine();
                self.start_copy(cx, to)?;
            } else if let Some(message) = RaftMessage::from_raft(message) {
                self.send(cx, to, Body::Raft(message));
            }
        }
        Ok(())
    }
}
