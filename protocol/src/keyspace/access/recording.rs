//! Puts the changes of watched keys into the history, or into the draft that waits for its commit.

use bytes::Bytes;
use serde_bytes::Bytes as Raw;

use super::Access;
use crate::format::rows::Record;
use crate::format::{Became, History, Op, Update};
use crate::keyspace::history::append;

impl Access<'_> {
    pub fn history(&mut self) -> &mut History {
        &mut self.keyspace.history
    }

    /// Call before an operation is performed.
    pub fn attribute_to(&mut self, op: &Op) {
        if self.keyspace.history.is_on() {
            self.cause = op.cause();
        }
    }

    /// For a draft's effects, which bring their own updates.
    pub fn unrecorded(self) -> Self {
        Self { records: false, ..self }
    }

    pub(super) fn records(&self, key: &[u8]) -> bool {
        self.records && self.keyspace.history.records(key)
    }

    pub(super) fn record_change(
        &mut self,
        key: &[u8],
        was_missing: bool,
        new: Option<&Record<&Bytes>>,
    ) {
        let became = match new {
            Some(Record { holds: Some(holds), .. }) => Became::Collection(holds.kind),
            Some(string) => Became::String(Raw::new(string.value), string.deadline),
            None if was_missing => return,
            None => Became::Deleted,
        };
        let cause = Raw::new(self.cause.as_bytes());
        self.append(&Update::Key { key: Raw::new(key), became, was_missing, cause });
    }

    pub fn record_expiry(&mut self, key: &[u8]) {
        if self.records(key) {
            let (key, cause) = (Raw::new(key), Raw::new(&[]));
            self.append(&Update::Key { key, became: Became::Expired, was_missing: false, cause });
        }
    }

    pub fn append(&mut self, update: &Update<&Raw>) {
        match &mut self.draft {
            Some(draft) => append(&mut draft.updates, update),
            None => append(&mut self.keyspace.history.tail, update),
        }
    }
}
