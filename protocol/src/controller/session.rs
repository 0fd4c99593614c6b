//! Numbers a controller's writes, so that a process can tell a repeat from a new one.

use std::collections::BTreeSet;

use crate::ProcessId;
use crate::base::time::{Moment, Now, WallMillis};
use crate::format::{Tag, TransactionId};

pub(super) struct Session {
    id: u64,
    last_number: u64,
    /// The writes of which a copy may be under way.
    open: BTreeSet<(ProcessId, u64)>,
    /// One reading of both clocks. It goes on from there, whatever the wall clock does.
    clock: Now,
}

/// What stays the same in every copy of a write.
#[derive(Clone, Copy)]
pub(super) struct Numbered {
    process: ProcessId,
    number: u64,
    begun_at: WallMillis,
}

impl Numbered {
    pub fn at(self, process: ProcessId) -> Self {
        Self { process, ..self }
    }
}

impl Session {
    pub fn new(id: u64, now: Now) -> Self {
        Self { id, last_number: 0, open: BTreeSet::new(), clock: now }
    }

    fn time(&self, now: Moment) -> WallMillis {
        self.clock.wall.saturating_add(now.saturating_sub(self.clock.mono).as_millis() as u64)
    }

    pub fn begin(&mut self, process: ProcessId, now: Moment) -> Numbered {
        self.begin_all(&[process], now).at(process)
    }

    /// The parts of a transaction share a number. Each must be ended.
    pub fn begin_all(&mut self, processes: &[ProcessId], now: Moment) -> Numbered {
        self.last_number += 1;
        self.open.extend(processes.iter().map(|&process| (process, self.last_number)));
        Numbered { process: 0, number: self.last_number, begun_at: self.time(now) }
    }

    pub fn transaction(&self, Numbered { number, begun_at, .. }: Numbered) -> TransactionId {
        TransactionId { session: self.id, number, begun_at }
    }

    /// The next write to its process confirms it.
    pub fn end(&mut self, write: Option<Numbered>) {
        if let Some(Numbered { process, number, .. }) = write {
            self.open.remove(&(process, number));
        }
    }

    pub fn tag(&self, write: Numbered, now: Moment, deadline: Moment) -> Tag {
        let Numbered { process, number, begun_at } = write;
        let oldest = self.open.range((process, 0)..).next();
        let seconds = deadline.saturating_sub(now).as_secs();
        Tag {
            session: self.id,
            number,
            confirmed: oldest.map_or(number, |&(_, oldest)| oldest),
            begun_at,
            patience_seconds: seconds.try_into().unwrap_or(u16::MAX),
        }
    }

    /// For when a process refuses the writes that were begun by then.
    pub fn skip_past(&mut self, wall: WallMillis, now: Moment) {
        if self.time(now) <= wall {
            self.clock = Now { mono: now, wall: wall.saturating_add(1) };
        }
    }
}
