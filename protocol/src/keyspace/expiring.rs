//! How many keys have a deadline, and when those are on average. Only reports depend on it.

use super::access::Access;
use super::operation::{Effect, Operation, Shape, number};
use super::scan;
use crate::Fault;
use crate::base::time::WallMillis;
use crate::format::rows::{Record, key_row};
use crate::format::{Expiring, Keyspace, Outcome};
use crate::storage::table::Table;

impl Expiring {
    /// For a key whose deadline changes. A missing key has none.
    pub(super) fn change(&mut self, old: Option<WallMillis>, new: Option<WallMillis>) {
        if let Some(new) = new {
            self.keys += 1;
            self.deadlines += u128::from(new);
        }
        if let Some(old) = old {
            self.keys = self.keys.saturating_sub(1);
            self.deadlines = self.deadlines.saturating_sub(old.into());
        }
    }
}

impl Keyspace {
    pub fn expiring(&self) -> Expiring {
        self.expiring
    }

    /// The first version stores no count, so it is made as a process switches its rules.
    pub(super) fn count_expiring(&self, table: &Table) -> Result<Expiring, Fault> {
        let mut expiring = Expiring::default();
        for row in scan::deadlines(table)? {
            let (deadline, key) = row?;
            let record = if self.is_sweeping() { table.get(&key_row(&key))? } else { None };
            if record
                .map(Record::decode)
                .transpose()?
                .is_none_or(|it| it.version >= self.flushed_at)
            {
                expiring.change(None, Some(deadline));
            }
        }
        Ok(expiring)
    }
}

/// Leaves out those that have expired, and wait for the reaper.
fn live(access: &mut Access<'_>) -> Result<u64, Fault> {
    let all_live = access.count()?;
    let Keyspace { count, expiring, .. } = access.keyspace();
    Ok(expiring.keys.saturating_sub(count.saturating_sub(all_live)))
}

pub(super) fn count<'a>() -> Operation<'a, impl Effect> {
    Shape::default().with_effect(|access| Ok(number(live(access)?)))
}

/// It is a little low while keys wait for the reaper, since they count by how overdue they are.
pub(super) fn mean_time_left<'a>() -> Operation<'a, impl Effect> {
    Shape::default().with_effect(|access| {
        let (live, Expiring { keys, deadlines }) = (live(access)?, access.keyspace().expiring);
        let left = deadlines.saturating_sub(u128::from(keys) * u128::from(access.now()));
        let mean = left.checked_div(live.into()).unwrap_or(0);
        Ok(Outcome::Integer(mean.try_into().unwrap_or(i64::MAX)))
    })
}
