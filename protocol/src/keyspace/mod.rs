//! What a storage process replicates: keys, their values and their deadlines.

mod access;
mod float;
mod listing;
mod op;
mod page;
mod perform;
mod request;
mod rows;
#[cfg(test)]
mod tests;
mod text;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::access::Access;
pub use self::op::{Condition, DeadlineRule, Expiry, Op, Outcome, Page, Refusal, check_ops};
pub(crate) use self::page::read_page;
pub use self::text::parse_integer;
use crate::Fault;
use crate::service::{Service, Stamp};
use crate::table::{Order, Table};
use crate::time::WallMillis;

/// The part of a storage process's state that is not in its table.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Keyspace {
    count: u64,
    /// Rises with every change to a key.
    version: u64,
    /// Records older than this version were flushed, and only wait to be swept away.
    flushed_at: u64,
    /// The key at which that sweep goes on.
    sweep_from: Option<Bytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Runs in order, with nothing in between.
    Ops(Vec<Op>),
    /// Removes keys whose deadline has passed.
    Reap,
}

impl Keyspace {
    /// Includes keys that have expired and are not yet reaped, as `edge_key` does.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The first key in the given order. It is a live one once no deadline is due.
    pub fn edge_key(table: &Table, order: Order) -> Result<Option<Bytes>, Fault> {
        let first = table.scan(rows::ALL_KEYS, order)?.next().transpose()?;
        Ok(first.map(|(row, _)| rows::key_of(&row)))
    }

    /// When there is next something to reap. Flushed keys are due at once.
    pub fn next_deadline(table: &Table) -> Result<Option<WallMillis>, Fault> {
        Ok(rows::deadlines(table)?.next().transpose()?.map(|(deadline, _)| deadline))
    }

    /// Runs operations that only read, without the log.
    ///
    /// Gives `None` if one met a key past its deadline. They must then go through the log, which
    /// removes the key, so that no later leader with a slower clock can show it again.
    pub fn read(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        ops: &[Op],
    ) -> Result<Option<Vec<Outcome>>, Fault> {
        let mut access = Access::reading(self, table, stamp);
        let outcomes = request::run(ops, &mut access)?;
        Ok((!access.met_expired_key()).then_some(outcomes))
    }
}

impl Service for Keyspace {
    type Command = Command;
    type Output = Vec<Outcome>;

    fn apply(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        command: Command,
    ) -> Result<Vec<Outcome>, Fault> {
        let mut access = Access::writing(self, table, stamp);
        match command {
            Command::Ops(ops) => request::run(&ops, &mut access),
            Command::Reap => access.reap().map(|()| Vec::new()),
        }
    }
}
