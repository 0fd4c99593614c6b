//! A replica's log as Raft sees it: recent entries in memory, and before them a tail on disk.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;

use raft::eraftpb::{self, Entry, Snapshot};
use raft::{GetEntriesContext, RaftState, StorageError};

use super::tail::Tail;
use crate::Fault;
use crate::format::{Checkpoint, HardState};
use crate::storage::disk::LogReader;

/// What an entry costs in memory beyond its payload.
const ENTRY_OVERHEAD: usize = 160;
/// The room that is worth keeping after a burst.
const IDLE_ENTRIES: usize = 4;

pub(super) fn entry_bytes(entry: &Entry) -> usize {
    ENTRY_OVERHEAD + entry.data.len() + entry.context.len()
}

/// The stored entries after the checkpoint, or `None` if they are from before a copy replaced it.
pub(crate) fn continuing_entries(
    checkpoint: &Checkpoint,
    mut entries: Vec<Entry>,
) -> Result<Option<Vec<Entry>>, Fault> {
    let continues = match entries.first() {
        Some(first) if first.index > checkpoint.index + 1 => {
            let (from, to) = (checkpoint.index + 1, first.index - 1);
            return Err(Fault(format!("log entries {from} to {to} are missing")));
        }
        Some(first) if first.index <= checkpoint.index => entries
            .iter()
            .any(|entry| (entry.index, entry.term) == (checkpoint.index, checkpoint.term)),
        _ => true,
    };
    entries.retain(|entry| entry.index > checkpoint.index);
    Ok(continues.then_some(entries))
}

pub(super) struct Log {
    initial: RaftState,
    /// The index and term of the entry before the first in memory.
    base: (u64, u64),
    entries: VecDeque<Entry>,
    pub bytes: usize,
    pub tail: Tail,
    disk: Box<dyn LogReader>,
    /// Raft would panic on it.
    fault: Cell<Option<Fault>>,
}

impl Log {
    /// Also says whether the disk's entries are from before a copy was installed, and must go.
    pub fn recover(
        checkpoint: &Checkpoint,
        hard_state: HardState,
        entries: Vec<Entry>,
        disk: Box<dyn LogReader>,
    ) -> Result<(Self, bool), Fault> {
        let base = (checkpoint.index, checkpoint.term);
        let continuing = continuing_entries(checkpoint, entries)?;
        let (stale, entries) = (continuing.is_none(), continuing.unwrap_or_default());
        let last = checkpoint.index + entries.len() as u64;
        if hard_state.commit > last {
            return Err(Fault(format!(
                "the log ends at {last}, before commit {}",
                hard_state.commit
            )));
        }
        let hard_state = eraftpb::HardState {
            term: hard_state.term.max(checkpoint.term),
            vote: if hard_state.term >= checkpoint.term {
                hard_state.vote
            } else {
                raft::INVALID_ID
            },
            commit: hard_state.commit.max(checkpoint.index),
            ..Default::default()
        };
        let initial = RaftState::new(hard_state, checkpoint.membership.conf_state());
        let bytes = entries.iter().map(entry_bytes).sum();
        let (tail, fault) = (Tail::after(base.0, base.1), Cell::default());
        Ok((Self { initial, base, entries: entries.into(), bytes, tail, disk, fault }, stale))
    }

    pub fn take_fault(&self) -> Result<(), Fault> {
        self.fault.take().map_or(Ok(()), Err)
    }

    pub fn append(&mut self, entries: &[Entry]) {
        let Some(first) = entries.first() else { return };
        while self.base.0 + self.entries.len() as u64 >= first.index
            && let Some(replaced) = self.entries.pop_back()
        {
            self.bytes -= entry_bytes(&replaced);
        }
        self.bytes += entries.iter().map(entry_bytes).sum::<usize>();
        self.entries.extend(entries.iter().cloned());
    }

    pub fn reset(&mut self, index: u64, term: u64) {
        self.base = (index, term);
        self.tail = Tail::after(index, term);
        self.entries.clear();
        self.bytes = 0;
    }

    /// Drops applied entries up to `through` from memory, but no more once it is down to `keep_bytes`.
    pub fn forget(&mut self, through: u64, keep_bytes: usize) {
        while self.bytes > keep_bytes
            && let Some(first) = self.entries.pop_front_if(|first| first.index <= through)
        {
            self.base = (first.index, first.term);
            self.bytes -= entry_bytes(&first);
        }
        if self.entries.capacity() > 4 * self.entries.len().max(IDLE_ENTRIES) {
            self.entries.shrink_to_fit();
        }
    }

    /// For entries that have not been applied, none of which is ever forgotten.
    pub fn in_memory(&self, indexes: Range<u64>) -> impl Iterator<Item = &Entry> {
        let offset = |index| (index - self.base.0 - 1) as usize;
        self.entries.range(offset(indexes.start)..offset(indexes.end))
    }

    fn offset(&self, index: u64) -> raft::Result<usize> {
        let offset = index.checked_sub(self.base.0 + 1).ok_or(StorageError::Compacted)?;
        Ok(usize::try_from(offset).map_err(|_| StorageError::Unavailable)?)
    }
}

impl raft::Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(self.initial.clone())
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        let (limit, mut size) = (max_size.into().unwrap_or(u64::MAX), 0);
        if (self.tail.base() + 1..=self.base.0).contains(&low) {
            let read = self.disk.read(low..high.min(self.base.0 + 1), limit as usize);
            let entries = read.map_err(|fault| self.fault.set(Some(fault))).ok().flatten();
            return Ok(entries.ok_or(StorageError::LogTemporarilyUnavailable)?);
        }
        let (low, high) = (self.offset(low)?, self.offset(high)?);
        if high > self.entries.len() {
            return Err(StorageError::Unavailable.into());
        }
        let fits = |entry: &&Entry| {
            let is_first = size == 0;
            size += entry_bytes(entry) as u64;
            is_first || size <= limit
        };
        Ok(self.entries.range(low..high).take_while(fits).cloned().collect())
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        if index == self.base.0 {
            return Ok(self.base.1);
        }
        if index < self.base.0 {
            return Ok(self.tail.term(index).ok_or(StorageError::Compacted)?);
        }
        Ok(self.entries.get(self.offset(index)?).ok_or(StorageError::Unavailable)?.term)
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.tail.base().min(self.base.0) + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.base.0 + self.entries.len() as u64)
    }

    /// Only a signal: the message that carries it is replaced by a copy in chunks.
    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        let mut snapshot = Snapshot::default();
        (snapshot.mut_metadata().index, snapshot.mut_metadata().term) = self.base;
        Ok(snapshot)
    }
}
