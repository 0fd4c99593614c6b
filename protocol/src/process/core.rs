//! What the features of a storage process share: its group, its read views, its locks, and the hold
//! on writes.

use super::queue::Queue;
use super::views::Views;
use super::{keys, ordered, transactions, watches};
use crate::base::limits::{LARGE_REPLY_BYTES, SLOW_WRITE_AFTER};
use crate::base::range::Range;
use crate::base::time::{Moment, WallMillis};
use crate::format::{Command, Conclusion, Keyspace, Parcel, Ticket, TransactionId, Wave};
use crate::group::Group;
use crate::group::replica::Context;
use crate::keyspace::Weight;
use crate::storage::table::Table;
use crate::{Fault, ProcessId};

/// The feature that waits for a read or a write of the group, with what it needs to go on.
pub(super) enum Waiter {
    Keys(keys::Waiter),
    Question(Wave),
    Ordered(ordered::Waiter),
    Transaction(transactions::Waiter),
    Concluded(Vec<(TransactionId, Conclusion)>),
    Upgrade,
    Watch(Box<watches::Waiter>),
}

/// Why a leader logs writes and applies none.
#[derive(Clone, Copy)]
pub(super) enum HeldFor {
    Cut,
    Walks,
}

pub(super) struct Core {
    pub id: ProcessId,
    pub group: Group<Keyspace, Waiter>,
    pub views: Views,
    pub queue: Queue,
    /// Reads that are confirmed, and wait for the next turn since they may take long.
    pub long_reads: Vec<keys::Waiter>,
    /// When a caller last wrote, and when one last asked for a transaction's locks.
    pub written_at: Option<Moment>,
    pub transacted_at: Option<Moment>,
    /// The largest value that recent writes may leave behind, and until when they count as recent.
    largest_write: (usize, Moment),
    held: [bool; 2],
}

impl Core {
    pub fn new(id: ProcessId, group: Group<Keyspace, Waiter>) -> Self {
        Self {
            id,
            group,
            views: Views::default(),
            queue: Queue::default(),
            long_reads: Vec::new(),
            written_at: None,
            transacted_at: None,
            largest_write: Default::default(),
            held: [false; 2],
        }
    }

    pub fn note_transaction(&mut self, now: Moment) {
        (self.written_at, self.transacted_at) = (Some(now), Some(now));
    }

    pub fn largest_write_under_way(&self, now: Moment) -> usize {
        if now < self.largest_write.1 { self.largest_write.0 } else { 0 }
    }

    /// A write's reply cannot be refused once it has been applied, so its room is looked for here.
    pub fn admits_write(&mut self, cx: &Context<'_>, ticket: Ticket, weight: Weight) -> bool {
        let now = cx.now.mono;
        if self.group.is_leader() && cx.room_for_reply(ticket.controller, weight.bytes).is_none() {
            return false;
        }
        if weight.largest_value > self.largest_write_under_way(now).max(LARGE_REPLY_BYTES) {
            self.largest_write = (weight.largest_value, now + SLOW_WRITE_AFTER);
        }
        self.written_at = Some(now);
        true
    }

    /// Writes are applied again when no reason to hold them is left.
    pub fn hold_writes(&mut self, reason: HeldFor, holds: bool) {
        self.held[reason as usize] = holds;
        self.group.hold_writes(self.held.contains(&true));
    }

    /// What to log before a question is answered, if keys had expired when it was asked.
    pub fn expiry_to_log(
        &self,
        cx: &Context<'_>,
        asked_at: WallMillis,
    ) -> Result<Option<Command>, Fault> {
        // If the clock has been set back, no entry would reach the time at which it was asked.
        let (due_by, keyspace) = (asked_at.min(cx.now.wall), self.group.service());
        let command =
            if keyspace.rules().declares_expiry { Command::DeclareExpired } else { Command::Reap };
        Ok(keyspace.has_undeclared_expiry(self.group.table(), due_by)?.then_some(command))
    }

    pub fn owner_of(&self, cx: &Context<'_>, key: &[u8]) -> ProcessId {
        self.whereabouts(cx, &Range::all().from(key))
    }

    /// Who most likely owns the place where a range begins. For a sealed one it names itself.
    pub fn whereabouts(&self, cx: &Context<'_>, range: &Range) -> ProcessId {
        let Some(tenure) = self.group.service().tenure() else { return self.id };
        let mut here = tenure.interval.iter().chain(tenure.sealed.as_ref().map(|it| &it.interval));
        let by_map = cx.view.map().intervals.as_ref().map(|intervals| intervals.first_of(range));
        let elsewhere = by_map.filter(|&process| process != self.id).or(tenure.heir);
        elsewhere.filter(|_| !here.any(|interval| range.begins_in(interval))).unwrap_or(self.id)
    }
}

/// A parcel with a key past its deadline is not read: only its next owner's log can remove the key.
pub(super) fn readable_parcel(table: &Table, now: WallMillis) -> Result<Option<Parcel>, Fault> {
    let is_current =
        |it: &Parcel| it.entries.iter().all(|it| it.expires_at.is_none_or(|at| now < at));
    Ok(Parcel::sealed_in(table)?.filter(is_current))
}
