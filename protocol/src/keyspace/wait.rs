//! What a key has for those who wait for it.

use bytes::Bytes;

use super::access::Access;
use crate::Fault;
use crate::format::{Awaited, Keyspace, Op, Outcome, StreamOp};
use crate::storage::service::Stamp;
use crate::storage::table::Table;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Supply {
    /// Enough for so many clients. Entries are not taken away, so one serves all.
    For(u64),
    WrongType,
}

impl Keyspace {
    pub(crate) fn supply(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        key: &Bytes,
        wanted: Awaited,
    ) -> Result<Supply, Fault> {
        let op = match wanted {
            Awaited::Element(kind) => Op::Elements(key.clone(), kind),
            Awaited::EntryAfter(id) => Op::OnStream(key.clone(), StreamOp::entries_after(id, 1)),
        };
        Ok(match op.perform(&mut Access::reading(self, table, stamp))? {
            Outcome::Integer(elements) => Supply::For(elements.unsigned_abs()),
            Outcome::Items(entries) => Supply::For(if entries.0.is_empty() { 0 } else { u64::MAX }),
            _ => Supply::WrongType,
        })
    }
}
