//! The data of all of a node's replicas, and its copy of the map, in one redb file.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use redb::{
    Database, ReadableDatabase, ReadableTable, TableDefinition, TableHandle, WriteTransaction,
};
use ringkv_protocol::ReplicaId;
use ringkv_protocol::base::limits::TIDY_DISK_EVERY;
use ringkv_protocol::format::codec::{decode, encode};
use ringkv_protocol::format::{Checkpoint, RingMap};
use ringkv_protocol::storage::disk::DataWrite;
use ringkv_protocol::storage::table::Store;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::Cause;
use super::checked_file::CheckedFile;
use super::log::{Log, LogJob};
use super::mark::Mark;
use super::row_cache::RowCache;
use super::rows::{Latest, LiveRows, RowTable, rows_name, staged_name};
use super::worker::{Notices, Queue, Worker};
use crate::mail::Mailbox;

/// The map, the number of commits, and each replica's checkpoint under its id.
const META: RowTable<'_> = TableDefinition::new("meta");
const MAP: &[u8] = b"map";
const COMMITS: &[u8] = b"commits";

pub(super) enum DataJob {
    Write(ReplicaId, DataWrite, Option<Mailbox>),
    SaveMap(Arc<RingMap>),
    Delete(ReplicaId),
    Load(ReplicaId, oneshot::Sender<(Option<Checkpoint>, Box<dyn Store>)>),
    LoadMap(oneshot::Sender<Option<Arc<RingMap>>>),
}

pub(super) struct DataFile {
    latest: Arc<Latest>,
    mark: Mark,
    commits: u64,
    log: Arc<Log>,
    /// Deletions go on to the log thread, so that one is closed only after this.
    pub log_jobs: Option<Queue<LogJob>>,
    tidied_at: Instant,
}

impl DataFile {
    pub fn open(path: &Path, cache_bytes: usize, mark: Mark, log: Arc<Log>) -> Result<Self, Cause> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(path)?;
        let for_rows = cache_bytes / 4;
        // redb counts 4 KiB for a page. With its reference counts, the allocator gives it 5.
        let for_pages = (cache_bytes - for_rows) / 5 * 4;
        let database = Database::builder()
            .set_cache_size(for_pages)
            .set_check_integrity_on_open(true)
            .create_with_backend(CheckedFile::new(file))?;
        let (latest, tidied_at) =
            (Arc::new(Latest::new(database, RowCache::new(for_rows), path)), Instant::now());
        let mut file = Self { latest, mark, commits: 0, log, log_jobs: None, tidied_at };
        file.commits = file.read_meta(COMMITS)?.unwrap_or(0);
        Ok(file)
    }

    pub fn check(&self) -> Result<(), Cause> {
        self.mark.check(self.commits)
    }

    /// The log's chores too are done here, because acknowledgements wait for the log thread.
    fn tidy(&mut self) -> Result<(), Cause> {
        self.tidied_at = Instant::now();
        self.mark.sync()?;
        self.log.mark.sync()?;
        self.log.purge()
    }

    fn read_meta<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, Cause> {
        let table = match self.latest.database.begin_read()?.open_table(META) {
            Err(redb::TableError::TableDoesNotExist(_)) => return Ok(None),
            table => table?,
        };
        Ok(table.get(key)?.map(|value| decode(value.value())).transpose()?)
    }

    /// Gives the replicas whose logs are to go, once this transaction is durable.
    fn write(
        &self,
        transaction: &WriteTransaction,
        jobs: &[DataJob],
    ) -> Result<Vec<ReplicaId>, Cause> {
        let mut deleted = Vec::new();
        let mut newest_map = None;
        for job in jobs {
            match job {
                DataJob::Write(replica, write, _) => write_replica(transaction, *replica, write)?,
                DataJob::SaveMap(map) => newest_map = Some(map),
                DataJob::Delete(replica) => deleted.push(*replica),
                DataJob::Load(..) | DataJob::LoadMap(_) => {}
            }
        }
        if let Some(map) = newest_map {
            write_meta(transaction, MAP, &encode(map))?;
        }
        for &replica in &deleted {
            transaction.open_table(META)?.remove(&replica.to_be_bytes()[..])?;
            transaction.delete_table(RowTable::new(&rows_name(replica)))?;
            transaction.delete_table(RowTable::new(&staged_name(replica)))?;
        }
        Ok(deleted)
    }

    /// A deleted replica's rows are never asked for again, and so drop out by themselves.
    fn forget_rows(&self, job: &DataJob) {
        match job {
            DataJob::Write(replica, DataWrite::Checkpoint { changes, .. }, _) => {
                self.latest.cache.forget(*replica, changes.keys())
            }
            DataJob::Write(replica, DataWrite::Install(_), _) => {
                self.latest.cache.forget_all(*replica)
            }
            _ => {}
        }
    }

    /// Those of which either store has anything.
    pub fn replicas(&self) -> Result<BTreeSet<ReplicaId>, Cause> {
        let mut found: BTreeSet<_> = self.log.engine.raft_groups().into_iter().collect();
        let transaction = self.latest.database.begin_read()?;
        for table in transaction.list_tables()? {
            if table.name() == META.name() {
                for row in transaction.open_table(META)?.iter()? {
                    found.extend(row?.0.value().try_into().map(ReplicaId::from_be_bytes));
                }
            }
            found.extend(
                table.name().rsplit('-').next().and_then(|id| id.parse::<ReplicaId>().ok()),
            );
        }
        Ok(found)
    }
}

impl Drop for DataFile {
    fn drop(&mut self) {
        self.log_jobs.iter().for_each(Queue::close);
    }
}

fn write_meta(transaction: &WriteTransaction, key: &[u8], value: &[u8]) -> Result<(), Cause> {
    transaction.open_table(META)?.insert(key, value)?;
    Ok(())
}

fn write_replica(
    transaction: &WriteTransaction,
    replica: ReplicaId,
    write: &DataWrite,
) -> Result<(), Cause> {
    let (rows, staged) = (rows_name(replica), staged_name(replica));
    let (rows, staged) = (RowTable::new(&rows), RowTable::new(&staged));
    let save = |checkpoint| write_meta(transaction, &replica.to_be_bytes(), &encode(checkpoint));
    match write {
        DataWrite::Checkpoint { checkpoint, changes } => {
            let mut table = transaction.open_table(rows)?;
            for (key, value) in changes.iter() {
                match value {
                    Some(value) => table.insert(&key[..], &value[..])?,
                    None => table.remove(&key[..])?,
                };
            }
            save(checkpoint)?;
        }
        DataWrite::Stage { first, rows, .. } => {
            if *first {
                transaction.delete_table(staged)?;
            }
            let mut table = transaction.open_table(staged)?;
            for (key, value) in rows {
                table.insert(&key[..], &value[..])?;
            }
        }
        DataWrite::Install(checkpoint) => {
            transaction.delete_table(rows)?;
            transaction.rename_table(staged, rows)?;
            save(checkpoint)?;
        }
        DataWrite::Unstage => drop(transaction.delete_table(staged)?),
    }
    Ok(())
}

impl Worker for DataFile {
    type Job = DataJob;
    /// No answer waits for a checkpoint, until the buffer is full.
    const NICENESS: i32 = 10;

    fn bytes(job: &DataJob) -> usize {
        match job {
            DataJob::Write(_, DataWrite::Checkpoint { changes, .. }, _) => changes
                .iter()
                .map(|(key, value)| key.len() + value.as_ref().map_or(0, |it| it.len()))
                .sum(),
            DataJob::Write(_, DataWrite::Stage { rows, .. }, _) => {
                rows.iter().map(|(key, value)| key.len() + value.len()).sum()
            }
            _ => 0,
        }
    }

    fn run(&mut self, jobs: Vec<DataJob>) -> Result<Notices, Cause> {
        let writes = jobs.iter().any(|job| !matches!(job, DataJob::Load(..) | DataJob::LoadMap(_)));
        if writes {
            let transaction = self.latest.database.begin_write()?;
            let deleted = self.write(&transaction, &jobs)?;
            self.commits += 1;
            write_meta(&transaction, COMMITS, &encode(&self.commits))?;
            transaction.commit()?;
            self.mark.raise(self.commits)?;
            self.latest.forget_tables();
            jobs.iter().for_each(|job| self.forget_rows(job));
            for (replica, log_jobs) in deleted.into_iter().zip(self.log_jobs.iter().cycle()) {
                log_jobs.send(LogJob::Delete(replica));
            }
        }
        let mut notices = Notices::new();
        for job in jobs {
            match job {
                DataJob::Write(_, write, mailbox) => notices.extend(mailbox.zip(write.done())),
                DataJob::Load(replica, sender) => {
                    let store = LiveRows { latest: self.latest.clone(), replica };
                    let _ = sender.send((self.read_meta(&replica.to_be_bytes())?, Box::new(store)));
                }
                DataJob::LoadMap(sender) => {
                    let map: Option<Arc<RingMap>> = self.read_meta(MAP)?;
                    let _ = sender.send(map.filter(|map| map.is_well_formed()));
                }
                _ => {}
            }
        }
        if writes && self.tidied_at.elapsed() >= TIDY_DISK_EVERY {
            self.tidy()?;
        }
        Ok(notices)
    }
}
