//! Applies committed entries, a slice at a time, while there is memory for what they write.

use std::collections::VecDeque;

use raft::eraftpb::{Entry, EntryType};
use smallvec::SmallVec;

use super::Group;
use super::log::entry_bytes;
use crate::Fault;
use crate::base::limits::{APPLY_SLICE_BYTES, LOOK_FOR_ROOM_EVERY, READ_AHEAD_ENTRY_BYTES};
use crate::base::memory::Use;
use crate::base::time::earliest;
use crate::format::codec::decode;
use crate::format::{Batch, Change};
use crate::group::replica::Context;
use crate::storage::changes::{WARMED_ROWS, touch};
use crate::storage::service::Service;

const DECODED_AHEAD_BYTES: usize = 4 << 10;

fn has_commands(entry: &Entry) -> bool {
    entry.entry_type == EntryType::EntryNormal && !entry.data.is_empty()
}

impl<S: Service, W> Group<S, W> {
    /// Entries are still proposed and committed meanwhile. The hold ends with the leadership.
    pub fn hold_writes(&mut self, hold: bool) {
        if let Some(leadership) = &mut self.leadership {
            leadership.holds_writes = hold;
        }
    }

    pub(super) fn holds_writes(&self) -> bool {
        self.leadership.as_ref().is_some_and(|leadership| leadership.holds_writes)
    }

    pub fn has_held_writes(&self) -> bool {
        !self.unapplied.is_empty()
    }

    /// Whether more waits to be applied than one turn takes.
    pub fn has_backlog(&self) -> bool {
        self.unapplied_bytes > APPLY_SLICE_BYTES || self.awaits_long_turn
    }

    /// For entries that are on their way to the log. They are decoded only if the store asks.
    pub(super) fn read_ahead(&self, entries: &[Entry]) {
        let is_small = |entry: &&Entry| entry.data.len() <= READ_AHEAD_ENTRY_BYTES;
        let normal = entries.iter().filter(|entry| entry.entry_type == EntryType::EntryNormal);
        let batches = normal.filter(is_small).flat_map(|entry| decode(&entry.data));
        let rows = |batch: Batch<S::Command>| Vec::from_iter(S::rows_read_by(&batch.commands));
        self.table.read_ahead(batches.flat_map(rows));
    }

    pub(super) fn apply_committed(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        self.strain.is_paused = false;
        let mut decoded = VecDeque::new();
        while !self.holds_writes() {
            let is_spent = self.slice_bytes >= APPLY_SLICE_BYTES || self.awaits_long_turn;
            let has_run = self.unapplied.len() > 1 && self.writes.oldest_proposed_at().is_none();
            if decoded.is_empty() && has_run && !is_spent && cx.memory.has_room(Use::Buffers) {
                self.decode_ahead(&mut decoded);
            }
            let Some(entry) = self.unapplied.pop_front() else { break };
            if is_spent || !self.apply_if_room(cx, &entry, decoded.pop_front())? {
                self.unapplied.push_front(entry);
                let is_spent = is_spent || self.awaits_long_turn;
                self.strain.is_paused = !is_spent;
                let pause = LOOK_FOR_ROOM_EVERY * u32::from(!is_spent);
                self.strain.retry_at = earliest([self.strain.retry_at, Some(cx.now.mono + pause)]);
                break;
            }
        }
        self.raw.advance_apply_to(self.applied);
        Ok(())
    }

    /// Decodes the next entries for as long as they are small and ordinary. Their bytes, and then
    /// their rows, are fetched side by side: one after another, each would wait for memory or the disk.
    fn decode_ahead(&self, decoded: &mut VecDeque<Batch<S::Command>>) {
        let mut bytes = 0;
        let run = self.unapplied.iter().take(WARMED_ROWS).take_while(|entry| {
            bytes += entry.data.len();
            has_commands(entry) && bytes <= DECODED_AHEAD_BYTES
        });
        let run: SmallVec<[_; WARMED_ROWS]> = run.map(|entry| &entry.data[..]).collect();
        run.iter().for_each(|data| touch(data));
        decoded.extend(run.iter().map_while(|data| decode(data).ok()));
        self.table.prefetch(decoded.iter().flat_map(|batch| S::rows_read_by(&batch.commands)));
    }

    fn apply_if_room(
        &mut self,
        cx: &mut Context<'_>,
        entry: &Entry,
        decoded: Option<Batch<S::Command>>,
    ) -> Result<bool, Fault> {
        let (bytes, mut weight) = (entry_bytes(entry), 0);
        // Its room was found before it was proposed, and callers wait for it.
        let own = self.writes.take_own_batch(entry);
        let is_own = own.is_some();
        if !is_own && self.outgrows_share(entry.data.len()) && !cx.memory.has_room(Use::Buffers) {
            return Ok(false);
        }
        let is_fetched = decoded.is_some();
        let batch = match decoded.or(own.flatten()) {
            None if has_commands(entry) => Some(decode::<Batch<S::Command>>(&entry.data)?),
            kept => kept,
        };
        let commands = batch.as_ref().map_or(&[][..], |batch| &batch.commands);
        if S::is_long(&self.table, commands)? && !self.claim_long_turn() {
            return Ok(false);
        } else if !is_fetched {
            self.table.prefetch(S::rows_read_by(commands));
        }
        for command in commands.iter().filter(|_| !is_own) {
            weight += self.service.weight(&self.table, command)?;
        }
        // Reserved, so that replicas on other threads do not count on the same room.
        let needs_room = !is_own && self.outgrows_share(bytes + weight);
        let reserved = needs_room.then(|| cx.memory.reserve(Use::Buffers, bytes + weight));
        if matches!(reserved, Some(None)) {
            return Ok(false);
        }

        let opens_term = entry.term > self.applied_term;
        (self.applied, self.applied_term) = (entry.index, entry.term);
        self.unapplied_bytes -= bytes;
        self.slice_bytes += bytes + weight;
        self.checkpointer.count(bytes, cx.now.mono);
        self.raw.mut_store().tail.push(entry.index, entry.term, bytes);
        if opens_term {
            self.reject_overtaken(cx);
            if self.is_serving() {
                // The old leader's callers wait to hear of this commit.
                self.raw.raft.bcast_append();
            }
        }
        self.writes.last_entry_bytes = entry.data.len();
        match batch {
            Some(batch) => self.apply_commands(entry, batch)?,
            None if entry.entry_type == EntryType::EntryNormal => {}
            None => self.apply_change(cx, entry.index, &decode(&entry.context)?)?,
        }
        Ok(true)
    }

    fn apply_change(
        &mut self,
        cx: &mut Context<'_>,
        index: u64,
        change: &Change,
    ) -> Result<(), Fault> {
        let mut state = Default::default();
        for step in change.step.to_raft() {
            state = self.raw.apply_conf_change(&step)?;
        }
        self.membership.update(change, index, state);
        if let Some(leadership) = &mut self.leadership {
            leadership.reads.drop_lease();
            if !self.membership.is_voter(self.replica) {
                self.step_down(cx);
            }
        }
        self.reconsider_leader(cx);
        Ok(())
    }
}
