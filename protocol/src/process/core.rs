//! What the features of a storage process share: its group, its read views, and the hold on writes.

use super::views::Views;
use super::{keys, ordered};
use crate::base::range::Range;
use crate::base::time::{Moment, WallMillis};
use crate::format::{Command, Keyspace, Parcel, Wave};
use crate::group::Group;
use crate::group::replica::Context;
use crate::storage::table::Table;
use crate::{Fault, ProcessId};

/// The feature that waits for a read or a write of the group, with what it needs to go on.
pub(super) enum Waiter {
    Keys(keys::Waiter),
    Question(Wave),
    Ordered(ordered::Waiter),
    Upgrade,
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
    /// When a caller last wrote.
    pub written_at: Option<Moment>,
    /// The largest value that recent writes may leave behind, and until when they count as recent.
    pub largest_write: (usize, Moment),
    held: [bool; 2],
}

impl Core {
    pub fn new(id: ProcessId, group: Group<Keyspace, Waiter>) -> Self {
        Self {
            id,
            group,
            views: Views::default(),
            written_at: None,
            largest_write: Default::default(),
            held: [false; 2],
        }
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
