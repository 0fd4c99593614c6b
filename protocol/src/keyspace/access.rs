//! The only way to touch keys, so that the count and the deadlines stay in step with them.

use bytes::Bytes;
use itertools::Itertools;

use super::Keyspace;
use super::rows::{self, Record};
use crate::Fault;
use crate::codec::{decode, encode};
use crate::service::Stamp;
use crate::table::Table;
use crate::time::WallMillis;

pub(super) struct Access<'a> {
    keyspace: &'a mut Keyspace,
    table: &'a mut Table,
    stamp: Stamp,
    /// Whether this is a log entry being applied. Nothing else may change the table.
    writing: bool,
    met_expired_key: bool,
}

impl<'a> Access<'a> {
    pub fn reading(keyspace: &'a mut Keyspace, table: &'a mut Table, stamp: Stamp) -> Self {
        Self { keyspace, table, stamp, writing: false, met_expired_key: false }
    }

    pub fn writing(keyspace: &'a mut Keyspace, table: &'a mut Table, stamp: Stamp) -> Self {
        Self { writing: true, ..Self::reading(keyspace, table, stamp) }
    }

    pub fn now(&self) -> WallMillis {
        self.stamp.wall
    }

    pub fn met_expired_key(&self) -> bool {
        self.met_expired_key
    }

    pub fn get(&mut self, key: &[u8]) -> Result<Option<Record>, Fault> {
        match self.stored(key)? {
            Some(record) if self.has_expired(&record) => {
                self.met_expired_key = true;
                if self.writing {
                    self.replace(key, None)?;
                }
                Ok(None)
            }
            live => Ok(live),
        }
    }

    /// Returns what the key held before.
    pub fn put(
        &mut self,
        key: &[u8],
        value: Bytes,
        deadline: Option<WallMillis>,
    ) -> Result<Option<Record>, Fault> {
        self.replace(key, Some(Record { value, deadline, version: self.stamp.index }))
    }

    /// Returns what the key held before.
    pub fn remove(&mut self, key: &[u8]) -> Result<Option<Record>, Fault> {
        self.replace(key, None)
    }

    pub fn reap(&mut self, most: usize) -> Result<(), Fault> {
        let now = self.now();
        let due: Vec<_> = rows::deadlines(self.table)?
            .take(most)
            .take_while(|row| !matches!(row, Ok((deadline, _)) if *deadline > now))
            .try_collect()?;
        due.iter().try_for_each(|(_, key)| self.remove(key).map(drop))
    }

    fn stored(&self, key: &[u8]) -> Result<Option<Record>, Fault> {
        Ok(self.table.get(&rows::key_row(key))?.map(|bytes| decode(&bytes)).transpose()?)
    }

    fn has_expired(&self, record: &Record) -> bool {
        record.deadline.is_some_and(|deadline| deadline <= self.now())
    }

    fn replace(&mut self, key: &[u8], new: Option<Record>) -> Result<Option<Record>, Fault> {
        assert!(self.writing, "an operation that writes was run as a read");
        let old = self.stored(key)?;
        if old.is_none() && new.is_none() {
            return Ok(None);
        }
        if let Some(deadline) = old.as_ref().and_then(|record| record.deadline) {
            self.table.set(rows::deadline_row(deadline, key), None);
        }
        if let Some(deadline) = new.as_ref().and_then(|record| record.deadline) {
            self.table.set(rows::deadline_row(deadline, key), Some(Bytes::new()));
        }
        self.keyspace.count += u64::from(new.is_some());
        self.keyspace.count -= u64::from(old.is_some());
        self.table.set(rows::key_row(key), new.as_ref().map(encode));
        Ok(old.filter(|record| !self.has_expired(record)))
    }
}
