//! Keys that are gone, and whose rows wait for the reaper. No answer has to wait with them.

use super::scan;
use crate::Fault;
use crate::base::time::WallMillis;
use crate::format::Keyspace;
use crate::format::rows::{Record, key_row};
use crate::storage::table::Table;

/// Tells their records from the others. The default takes every record for a live one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dead {
    flushed_at: u64,
    expired_through: WallMillis,
    /// Whether there is no other.
    pub(super) is_all: bool,
}

impl Dead {
    pub(super) fn includes(self, record: &Record) -> bool {
        record.version < self.flushed_at
            || record.deadline.is_some_and(|at| at <= self.expired_through)
    }
}

impl Keyspace {
    pub fn dead(&self) -> Dead {
        Dead {
            flushed_at: self.flushed_at,
            expired_through: self.expired_through.0,
            is_all: self.count == 0,
        }
    }

    /// Leaves out the keys that the log has declared expired.
    pub fn live_count(&self, table: &Table) -> Result<u64, Fault> {
        let mut count = self.count;
        if self.expired_through.0 == 0 {
            return Ok(count);
        }
        for row in scan::deadlines(table)? {
            let (deadline, key) = row?;
            if deadline > self.expired_through.0 {
                break;
            }
            // A flushed key is not in the count.
            let record = if self.is_sweeping() { table.get(&key_row(&key))? } else { None };
            let record = record.map(Record::decode).transpose()?;
            count =
                count.saturating_sub(record.is_none_or(|it| it.version >= self.flushed_at).into());
        }
        Ok(count)
    }

    pub fn is_sweeping(&self) -> bool {
        self.sweep_from.is_some()
    }

    /// Whether some key's deadline has come by `now`, and the log has not said so.
    pub fn has_undeclared_expiry(&self, table: &Table, now: WallMillis) -> Result<bool, Fault> {
        let now = self.ledger.reaping_time(now);
        let next = match self.expired_through.0 {
            0 => scan::deadlines(table)?.next().transpose()?.map(|(deadline, _)| deadline),
            declared if declared >= now => None,
            declared => scan::first_deadline_after(table, declared)?,
        };
        Ok(next.is_some_and(|deadline| deadline <= now))
    }

    /// When there is next something to reap, and how many keys are due by `now`, up to `most`.
    pub fn reaping_due(
        &self,
        table: &Table,
        now: WallMillis,
        most: usize,
    ) -> Result<Option<(WallMillis, usize)>, Fault> {
        if self.is_sweeping() || self.has_dropped_rows(table)? {
            return Ok(Some((0, most)));
        }
        let (mut next, mut due) = (None, 0);
        let due_by = self.ledger.reaping_time(now).max(self.expired_through.0);
        for row in scan::deadlines(table)?.take(most) {
            let deadline = row?.0;
            if deadline > due_by {
                next.get_or_insert(deadline);
                break;
            }
            (next, due) = (Some(0), due + 1);
        }
        let lapse_at = self.sessions.lapse_at();
        // Only reaping withdraws a declaration, also when its keys have gone some other way.
        Ok(if self.expired_through.0 > 0 || lapse_at.is_some_and(|at| at <= now) {
            Some((0, due.max(1)))
        } else {
            next.into_iter().chain(lapse_at).min().map(|next| (next, due))
        })
    }
}
