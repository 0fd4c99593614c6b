//! One replica's rows in the data file.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition, TableError};
use ringkv_protocol::table::{KeyRange, Order, Rows, Store};
use ringkv_protocol::{Fault, ReplicaId};

use super::DISK_ADVICE;

pub(super) type RowTable<'a> = TableDefinition<'a, &'static [u8], &'static [u8]>;

pub(super) fn rows_name(replica: ReplicaId) -> String {
    format!("rows-{replica}")
}

pub(super) fn staged_name(replica: ReplicaId) -> String {
    format!("staged-{replica}")
}

fn fault(path: &Path, cause: impl Display) -> Fault {
    Fault(format!("cannot read {}: {cause}; {DISK_ADVICE}", path.display()))
}

/// Opens a read transaction for each use: one that was kept would stop pages from being reused.
pub(super) struct LiveRows {
    database: Arc<Database>,
    path: Arc<Path>,
    name: String,
}

struct FrozenRows {
    /// `None` before the replica's first checkpoint.
    table: Option<Arc<ReadOnlyTable<&'static [u8], &'static [u8]>>>,
    path: Arc<Path>,
}

impl LiveRows {
    pub fn new(database: Arc<Database>, path: Arc<Path>, replica: ReplicaId) -> Self {
        Self { database, path, name: rows_name(replica) }
    }

    fn open(&self) -> Result<FrozenRows, Fault> {
        let transaction = self.database.begin_read().map_err(|error| fault(&self.path, error))?;
        let table = match transaction.open_table(RowTable::new(&self.name)) {
            Err(TableError::TableDoesNotExist(_)) => None,
            table => Some(Arc::new(table.map_err(|error| fault(&self.path, error))?)),
        };
        Ok(FrozenRows { table, path: self.path.clone() })
    }
}

impl FrozenRows {
    fn rows(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'static>, Fault> {
        let Some(table) = &self.table else { return Ok(Box::new(std::iter::empty())) };
        let path = self.path.clone();
        let rows = table.range_owned(range).map_err(|error| fault(&path, error))?.map(move |row| {
            let (key, value) = row.map_err(|error| fault(&path, error))?;
            Ok((Bytes::copy_from_slice(key.value()), Bytes::copy_from_slice(value.value())))
        });
        Ok(match order {
            Order::Ascending => Box::new(rows),
            Order::Descending => Box::new(rows.rev()),
        })
    }
}

impl Store for LiveRows {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.open()?.get(key)
    }

    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        self.open()?.rows(range, order)
    }

    fn freeze(&self) -> Result<Box<dyn Store>, Fault> {
        Ok(Box::new(self.open()?))
    }
}

impl Store for FrozenRows {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        let Some(table) = &self.table else { return Ok(None) };
        let value = table.get(key).map_err(|error| fault(&self.path, error))?;
        Ok(value.map(|value| Bytes::copy_from_slice(value.value())))
    }

    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        self.rows(range, order)
    }

    fn freeze(&self) -> Result<Box<dyn Store>, Fault> {
        Ok(Box::new(Self { table: self.table.clone(), path: self.path.clone() }))
    }
}
