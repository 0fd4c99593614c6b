//! One replica's rows in the data file.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition, TableError};
use ringkv_protocol::base::range::Order;
use ringkv_protocol::format::KeyRange;
use ringkv_protocol::storage::table::{Rows, Store};
use ringkv_protocol::{Fault, ReplicaId};

use super::DISK_ADVICE;
use super::row_cache::RowCache;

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

/// The file's tables as of its latest commit, kept open because opening one costs more than a read.
pub(super) struct Latest {
    /// Dropped before the database, which closes cleanly only without readers.
    tables: Mutex<BTreeMap<ReplicaId, FrozenRows>>,
    pub database: Database,
    pub cache: RowCache,
    path: Arc<Path>,
}

pub(super) struct LiveRows {
    pub latest: Arc<Latest>,
    pub replica: ReplicaId,
}

#[derive(Clone)]
struct FrozenRows {
    /// `None` before the replica's first checkpoint.
    table: Option<Arc<ReadOnlyTable<&'static [u8], &'static [u8]>>>,
    path: Arc<Path>,
}

impl Latest {
    pub fn new(database: Database, cache: RowCache, path: &Path) -> Self {
        Self { database, cache, path: path.into(), tables: Mutex::default() }
    }

    /// Call after a commit, before any replica hears of it. It also lets old pages be reused.
    pub fn forget_tables(&self) {
        let _outdated = std::mem::take(&mut *self.tables.lock());
    }
}

impl LiveRows {
    fn open(&self) -> Result<FrozenRows, Fault> {
        let Latest { database, path, tables, .. } = &*self.latest;
        // Locked throughout, so that a table opened before a commit is forgotten after it.
        let mut tables = tables.lock();
        if let Some(rows) = tables.get(&self.replica) {
            return Ok(rows.clone());
        }
        let transaction = database.begin_read().map_err(|error| fault(path, error))?;
        let table = match transaction.open_table(RowTable::new(&rows_name(self.replica))) {
            Err(TableError::TableDoesNotExist(_)) => None,
            table => Some(Arc::new(table.map_err(|error| fault(path, error))?)),
        };
        Ok(tables.entry(self.replica).or_insert(FrozenRows { table, path: path.clone() }).clone())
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

    fn get_and_keep(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        let cache = &self.latest.cache;
        if let Some(value) = cache.get(self.replica, key) {
            return Ok(Some(value));
        }
        Ok(self.get(key)?.inspect(|value| cache.keep(self.replica, key, value.clone())))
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
        Ok(Box::new(self.clone()))
    }
}
