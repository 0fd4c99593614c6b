//! Copies the redb file of a folder of format 1 into a new store.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use redb::{
    Database, ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable,
    ReadableTableMetadata, TableDefinition, TableError,
};
use ringkv_protocol::base::limits::MIN_CACHE_BYTES;
use ringkv_protocol::format::codec::decode;
use ringkv_protocol::format::{NODE_GENERATION, TableSize};
use ringkv_protocol::{Error, ReplicaId};

use super::checked_file::CheckedFile;
use super::files::io_error;
use super::folder::{STORE, STORE_MARK};
use super::mark::Mark;
use super::store::{Tables, Tree};
use super::worker::guarded;
use super::{Cause, unusable};

pub(super) const DATA: &str = "data.redb";
pub(super) const DATA_MARK: &str = "data.mark";
/// The table with the map, this count, and each replica's checkpoint under its id.
const META: &str = "meta";
const COMMITS: &[u8] = b"commits";
const CACHE_BYTES: usize = 32 << 20;
/// What the new files spend on a row beyond its bytes, at most, and what a node needs to get going.
const ROW_OVERHEAD: u64 = 24;
const SPARE_BYTES: u64 = 64 << 20;
const REPORT_EVERY: Duration = Duration::from_secs(2);

type Rows = ReadOnlyTable<&'static [u8], &'static [u8]>;

pub(super) struct OldStore {
    meta: Option<Rows>,
    tables: Vec<(ReplicaId, Rows)>,
    commits: u64,
    mark: Mark,
    /// Of the keys and values.
    bytes: u64,
    rows: u64,
    /// It is closed last.
    _database: Database,
}

pub(super) fn check(folder: &Path) -> Result<(), Error> {
    OldStore::open(folder)?.check(folder)
}

pub(super) fn migrate(folder: &Path) -> Result<(), Error> {
    let old = OldStore::open(folder)?;
    old.check(folder)?;
    old.copy(folder, folder)
}

fn table(transaction: &ReadTransaction, name: &str) -> Result<Option<Rows>, Cause> {
    match transaction.open_table(TableDefinition::new(name)) {
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        table => Ok(Some(table?)),
    }
}

fn megabytes(bytes: u64) -> u64 {
    bytes.div_ceil(1_000_000)
}

fn check_room(folder: &Path, needed: u64, free: u64) -> Result<(), Error> {
    let (needed, free) = (megabytes(needed), megabytes(free));
    match free >= needed {
        true => Ok(()),
        false => Err(Error::Io(format!(
            "converting the data to this release's format needs {needed} MB in {}, which has {free} MB \
             free; make room and try again, or go on with the older ringkv",
            folder.display()
        ))),
    }
}

impl OldStore {
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let path = folder.join(DATA);
        tracing::info!("checking {}, which has an older format", path.display());
        let mark = folder.join(DATA_MARK);
        let mark = Mark::open_to_read(&mark).map_err(|error| io_error("read", &mark, error))?;
        let file = File::open(&path).and_then(CheckedFile::new);
        let file = file.map_err(|error| io_error("read", &path, error))?;
        let failed_read = file.failed_read.clone();
        let read = guarded(|| Self::read(file, mark));
        let read = failed_read.get().map_or(read, |failure| Err(failure.clone().into()));
        read.map_err(|cause| unusable(&path, cause))
    }

    fn read(file: CheckedFile, mark: Mark) -> Result<Self, Cause> {
        let mut builder = Database::builder();
        let database = builder
            .set_cache_size(CACHE_BYTES)
            .set_check_integrity_on_open(true)
            .create_with_backend(file)?;
        let transaction = database.begin_read()?;
        let (meta, mut tables, mut commits) = (table(&transaction, META)?, Vec::new(), 0);
        for row in meta
            .iter()
            .map(ReadableTable::iter)
            .collect::<Result<Vec<_>, _>>()?
            .into_iter()
            .flatten()
        {
            let (key, value) = row?;
            if key.value() == COMMITS {
                commits = decode(value.value())?;
            } else if let Ok(replica) = key.value().try_into().map(ReplicaId::from_be_bytes) {
                let rows = table(&transaction, &format!("rows-{replica}"))?;
                tables
                    .push((replica, rows.ok_or_else(|| format!("replica {replica} has no rows"))?));
            }
        }
        let (mut bytes, mut rows) = (0, 0);
        for (_, table) in &tables {
            (bytes, rows) = (bytes + table.stats()?.stored_bytes(), rows + table.len()?);
        }
        Ok(Self { meta, tables, commits, mark, bytes, rows, _database: database })
    }

    /// Refuses a file that has lost writes.
    pub fn check(&self, folder: &Path) -> Result<(), Error> {
        self.mark.check(self.commits).map_err(|cause| unusable(&folder.join(DATA), cause))
    }

    pub fn copy(&self, from: &Path, into: &Path) -> Result<(), Error> {
        let room = rustix::fs::statvfs(into).map_err(|error| io_error("measure", into, error))?;
        let needed = self.bytes + self.bytes / 16 + ROW_OVERHEAD * self.rows + SPARE_BYTES;
        check_room(into, needed, room.f_bavail.saturating_mul(room.f_frsize))?;
        guarded(|| self.write(into)).map_err(|cause| unusable(&from.join(DATA), cause))
    }

    fn write(&self, into: &Path) -> Result<(), Cause> {
        let (path, mark) = (into.join(STORE), into.join(STORE_MARK));
        Tree::create(&path, &mark)?;
        let tree = Tree::open(&path, Mark::open(&mark)?, MIN_CACHE_BYTES)?;
        let (mut writer, mut tables) = (tree.writer(), Tables::default());
        let (mut copied, mut report_at) = (0, Instant::now());
        let own = self.meta.iter().map(|meta| (None, meta));
        for (replica, rows) in
            own.chain(self.tables.iter().map(|(replica, rows)| (Some(*replica), rows)))
        {
            let generation = replica.map_or(NODE_GENERATION, |_| tree.new_generation());
            let mut size = TableSize::default();
            for row in rows.iter()? {
                let (key, value) = row?;
                let (key, value) = (key.value(), value.value());
                if replica.is_some() || key != COMMITS {
                    writer.add_row(generation, key, Some(value))?;
                    size.count_change(key.len(), None, Some(value.len()));
                }
                if Instant::now() >= report_at {
                    report_at = Instant::now() + REPORT_EVERY;
                    let (done, all) = (megabytes(copied + size.bytes), megabytes(self.bytes));
                    tracing::info!("converting the data to the new format: {done} of {all} MB");
                }
            }
            copied += size.bytes;
            tables.installed.extend(replica.map(|replica| (replica, (generation, size))));
        }
        tree.add_run(writer, tables)?;
        tree.sync_mark()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::ops::Bound::Unbounded;

    use bytes::Bytes;
    use ringkv_protocol::base::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
    use ringkv_protocol::base::range::Order;
    use ringkv_protocol::storage::table::Store;

    use super::*;

    #[test]
    fn the_longest_rows_and_large_values_are_copied_whole() {
        let folder = tempfile::tempdir().unwrap();
        let long = |tag: u8, extra: usize, last: u8| {
            [vec![tag; MAX_KEY_BYTES + extra], vec![last]].concat()
        };
        let rows = BTreeMap::<Bytes, Bytes>::from([
            (long(0, 0, 1).into(), vec![7; MAX_VALUE_BYTES].into()),
            (long(0, 0, 2).into(), "second".into()),
            (long(1, 8, 1).into(), Bytes::new()),
        ]);
        let database = Database::create(folder.path().join(DATA)).unwrap();
        let transaction = database.begin_write().unwrap();
        let open =
            |name| transaction.open_table(TableDefinition::<&[u8], &[u8]>::new(name)).unwrap();
        open(META).insert(&9_u64.to_be_bytes()[..], &b"checkpoint"[..]).unwrap();
        rows.iter()
            .for_each(|(key, value)| drop(open("rows-9").insert(&key[..], &value[..]).unwrap()));
        transaction.commit().unwrap();
        drop(database);
        Mark::create(&folder.path().join(DATA_MARK)).unwrap();

        migrate(folder.path()).unwrap();
        let mark = Mark::open(&folder.path().join(STORE_MARK)).unwrap();
        let contents =
            Tree::open(&folder.path().join(STORE), mark, MIN_CACHE_BYTES).unwrap().current();
        let (generation, size) = contents.tables.installed[&9];
        let copied = contents.runs.scan(generation, (Unbounded, Unbounded), Order::Ascending);
        assert!(copied.map(Result::unwrap).eq(rows.clone()) && size == rows.size());
        let checkpoint = contents.runs.get(NODE_GENERATION, &9_u64.to_be_bytes()).unwrap();
        assert_eq!(checkpoint, Some("checkpoint".into()));
    }

    #[test]
    fn too_little_room_is_refused_with_both_sizes() {
        assert_eq!(check_room(Path::new("a"), 5_000_000, 5_000_000), Ok(()));
        let error = check_room(Path::new("a"), 700_000_000, 90_000_000).unwrap_err().to_string();
        assert!(error.contains("needs 700 MB in a, which has 90 MB free"), "{error}");
    }
}
