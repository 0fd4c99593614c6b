//! What a Raft group replicates.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Fault;
use crate::base::time::WallMillis;
use crate::format::RowKey;
use crate::storage::table::Table;

/// Where a command stands in the log, and the leader's clock when it was put there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub index: u64,
    pub wall: WallMillis,
}

/// A deterministic state machine. The value itself is saved whole with every checkpoint, so
/// anything that grows with users' data belongs in the table.
pub trait Service: Default + Serialize + DeserializeOwned {
    type Command: Serialize + DeserializeOwned;
    type Output;

    /// About how much memory applying the command may take, beyond its own size.
    fn weight(&self, _table: &Table, _command: &Self::Command) -> Result<usize, Fault> {
        Ok(0)
    }

    /// Whether applying the commands may take long although they are short.
    fn is_long(_table: &Table, _commands: &[Self::Command]) -> Result<bool, Fault> {
        Ok(false)
    }

    /// The rows that applying the commands is known to read.
    fn rows_read_by(_commands: &[Self::Command]) -> impl Iterator<Item = RowKey> {
        std::iter::empty()
    }

    fn apply(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        command: Self::Command,
    ) -> Result<Self::Output, Fault>;
}
