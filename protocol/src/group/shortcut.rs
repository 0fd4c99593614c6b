//! Raft's commonest case, without the raft crate: within one term, entries are added to the end of
//! logs that agree, and are committed once a majority has them on disk.
//!
//! It runs only in a [routine](super::routine), sends the same messages as Raft would, and keeps
//! Raft's log up to date. Whatever does not fit ends the routine, and is left to Raft.

use raft::eraftpb::{Entry, MessageType};
use smallvec::{SmallVec, smallvec};

use super::Group;
use super::log::entry_bytes;
use crate::base::limits::MAX_INFLIGHT_APPENDS;
use crate::format::{Body, HardState, Packet, Payload, RaftMessage};
use crate::group::replica::Context;
use crate::storage::disk::Entries;
use crate::storage::service::Service;
use crate::{Fault, PeerId, ReplicaId};

/// The end of a log write that Raft knows nothing of.
pub(super) struct Appended {
    index: u64,
    /// The leader that waits for it.
    leader: Option<(ReplicaId, PeerId)>,
}

impl<S: Service, W> Group<S, W> {
    /// Hands the entry back if it does not fit.
    pub(super) fn propose_by_shortcut(
        &mut self,
        cx: &mut Context<'_>,
        data: Vec<u8>,
    ) -> Option<Vec<u8>> {
        let (log, term) = (&self.raw.raft.raft_log, self.term());
        let (last, commit) = (log.last_index(), log.committed);
        let keeps_up = |matched| last - matched < MAX_INFLIGHT_APPENDS as u64;
        let Some(routine) = self.routine.as_ref().filter(|routine| {
            data.len() < routine.bytes_left
                && routine.partners.iter().all(|it| keeps_up(it.matched))
        }) else {
            return Some(data);
        };
        let entry = Entry { term, index: last + 1, data: data.into(), ..Entry::default() };
        for partner in &routine.partners {
            let append = RaftMessage {
                log_term: term,
                entries: smallvec![(term, Payload::Commands(entry.data.clone()))],
                ..RaftMessage::new(MessageType::MsgAppend, term, last, commit)
            };
            self.send_to_node(cx, partner.node, partner.replica, Body::Raft(append));
        }
        self.append(cx, [entry].into(), None);
        None
    }

    /// Says whether it has dealt with the packet.
    pub(super) fn take_by_shortcut(&mut self, cx: &mut Context<'_>, packet: &mut Packet) -> bool {
        let (term, last) = (self.term(), self.raw.raft.raft_log.last_index());
        let (Some(routine), Body::Raft(message)) = (&mut self.routine, &mut packet.body) else {
            return false;
        };
        let mut partners = routine.partners.iter_mut();
        let Some(partner) = partners.find(|it| it.replica == packet.from) else { return false };
        if (packet.term, message.term, message.reject) != (term, term, false) {
            return false;
        }
        match (message.message_type(), self.leadership.is_some()) {
            (Some(MessageType::MsgAppendResponse), true) if message.index <= last => {
                partner.matched = partner.matched.max(message.index);
                partner.committed = partner.committed.max(message.commit);
                partner.heard = Some((cx.now.mono, packet.durable));
            }
            (Some(MessageType::MsgAppend), false)
                if (message.index, message.log_term) == (last, term) =>
            {
                let bytes = message.entries.iter().try_fold(0, |bytes, entry| match entry {
                    (of, Payload::Commands(data)) if *of == term => Some(bytes + data.len()),
                    _ => None,
                });
                if bytes.is_none_or(|bytes| bytes == 0 || bytes >= routine.bytes_left) {
                    return false;
                }
                let leader = Some((partner.replica, partner.node));
                let entries = (last + 1..).zip(message.entries.drain(..));
                let entries =
                    entries.map(|(index, (term, payload))| payload.into_entry(term, index));
                let entries: Entries = entries.collect();
                let end = last + entries.len() as u64;
                let log = &mut self.raw.raft.raft_log;
                log.committed = log.committed.max(message.commit.min(end));
                self.append(cx, entries, leader);
                self.held_by_all = packet.held_by_all;
                self.guard(cx);
            }
            _ => return false,
        }
        self.heard_commit = self.heard_commit.max(packet.commit);
        true
    }

    fn append(
        &mut self,
        cx: &mut Context<'_>,
        entries: Entries,
        leader: Option<(ReplicaId, PeerId)>,
    ) {
        let raft = &mut self.raw.raft;
        raft.raft_log.store.append(&entries);
        let index = raft.raft_log.last_index();
        raft.raft_log.unstable.offset = index + 1;
        let mut hard_state =
            Some(HardState { term: raft.term, vote: raft.vote, commit: raft.raft_log.committed });
        if let Some(routine) = &mut self.routine {
            routine.bytes_left =
                routine.bytes_left.saturating_sub(entries.iter().map(entry_bytes).sum());
            // The term and the vote are on disk, and no change of membership is among the entries.
            hard_state.take_if(|_| std::mem::replace(&mut routine.has_saved_commit, true));
        }
        self.write_log(cx, entries, hard_state, Some(Appended { index, leader }));
    }

    /// The routine may have ended since, and the term too.
    pub(super) fn on_appended(&mut self, cx: &mut Context<'_>, appended: Appended, term: u64) {
        let (Appended { index, leader }, raft) = (appended, &mut self.raw.raft);
        if self.routine.is_some() && term == raft.term {
            // Within a term no entry is replaced.
            raft.raft_log.persisted = raft.raft_log.persisted.max(index);
        } else {
            self.end_routine();
            self.raw.raft.on_persist_entries(index, term);
        }
        if let Some((leader, node)) = leader {
            let commit = self.raw.raft.raft_log.committed.min(index);
            let response = RaftMessage::new(MessageType::MsgAppendResponse, term, index, commit);
            self.send_to_node(cx, node, leader, Body::Raft(response));
        }
    }

    /// For a leader. Every entry after the applied ones is of its own term, so a majority commits it.
    pub(super) fn apply_by_shortcut(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        let Some(routine) = &self.routine else { return Ok(()) };
        let log = &mut self.raw.raft.raft_log;
        let mut matched: SmallVec<[u64; 3]> = smallvec![log.persisted];
        matched.extend(routine.partners.iter().map(|it| it.matched));
        matched.sort_unstable();
        log.commit_to(matched[matched.len() - routine.majority]);
        // As in Raft, nothing is applied that the replica's own log could yet lose.
        let through = log.committed.min(log.persisted);
        if through > self.applied {
            let entries = log.store.in_memory(self.applied + 1..through + 1).cloned();
            self.unapplied.extend(entries.inspect(|it| self.unapplied_bytes += entry_bytes(it)));
            self.taken_by_shortcut = through;
            self.apply_committed(cx)?;
        }
        Ok(())
    }
}
