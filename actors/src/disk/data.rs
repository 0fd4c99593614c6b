//! The data thread's work: it gathers checkpoints, copies and maps, and commits them together.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use ringkv_protocol::ReplicaId;
use ringkv_protocol::base::limits::{
    BUSY_LOG_WRITES, GATHER_CHECKPOINT_BYTES, GATHER_CHECKPOINTS_FOR, TIDY_DISK_EVERY,
};
use ringkv_protocol::format::codec::encode;
use ringkv_protocol::format::{
    Checkpoint, Generation, MAP_ROW, NODE_GENERATION, RingMap, Row, TableSize,
};
use ringkv_protocol::storage::disk::DataWrite;
use ringkv_protocol::storage::layer::Layer;
use ringkv_protocol::storage::table::Store;
use tokio::sync::oneshot;

use super::Cause;
use super::clocks::{DiskClocks, Stopwatch};
use super::log::{Log, LogJob};
use super::rows::{LiveRows, Reading};
use super::store::{Merger, Tables};
use super::worker::{Notifier, Queue, Worker};
use crate::mail::Mailbox;

pub(super) enum DataJob {
    Write(ReplicaId, Box<DataWrite>, Option<Mailbox>),
    SaveMap(Arc<RingMap>),
    Delete(ReplicaId),
    Probe,
    Load(ReplicaId, oneshot::Sender<(Option<Checkpoint>, Box<dyn Store>)>),
    LoadMap(oneshot::Sender<Option<Arc<RingMap>>>),
}

pub(super) struct DataWriter {
    reading: Arc<Reading>,
    /// With the gathered jobs done.
    tables: Tables,
    gathered: Gathered,
    log: Arc<Log>,
    /// Deletions go on to the log thread, so that one is closed only after this.
    pub log_jobs: Option<Queue<LogJob>>,
    /// `None` until writing begins.
    merger: Option<Merger>,
    tidied_at: Instant,
    has_unsynced_mark: bool,
    /// The length of the log and the store, as of the last tidying.
    pub bytes_on_disk: Arc<AtomicU64>,
}

#[derive(Default)]
struct Gathered {
    checkpoints: BTreeMap<Generation, Arc<Layer>>,
    /// Staged rows, and the node's own.
    rows: BTreeMap<Generation, Layer>,
    deleted: Vec<ReplicaId>,
    notices: super::worker::Notices,
    /// `None` while nothing here has to become durable.
    due_at: Option<Instant>,
}

impl Gathered {
    fn bytes(&self) -> usize {
        self.checkpoints.values().map(|it| &**it).chain(self.rows.values()).map(Layer::bytes).sum()
    }

    fn set(&mut self, key: &[u8], value: Option<bytes::Bytes>, within: Duration) {
        self.rows.entry(NODE_GENERATION).or_default().insert(key, value);
        self.due_at = self.due_at.into_iter().chain([Instant::now() + within]).min();
    }
}

impl DataWriter {
    pub fn new(reading: Arc<Reading>, log: Arc<Log>) -> Self {
        Self {
            tables: reading.tree.current().tables.clone(),
            reading,
            gathered: Gathered::default(),
            log,
            log_jobs: None,
            merger: None,
            tidied_at: Instant::now(),
            has_unsynced_mark: false,
            bytes_on_disk: Arc::default(),
        }
    }

    /// Gives the replicas of which either store has anything.
    pub fn begin_writing(&mut self) -> Result<BTreeSet<ReplicaId>, Cause> {
        self.reading.tree.remove_unlisted()?;
        self.measure();
        self.merger = Some(Merger::start(&self.reading.tree)?);
        Ok(self
            .log
            .engine
            .raft_groups()
            .into_iter()
            .chain(self.tables.installed.keys().copied())
            .collect())
    }

    /// The log's chores too are done here, because acknowledgements wait for the log thread.
    fn tidy(&mut self) -> Result<(), Cause> {
        self.tidied_at = Instant::now();
        self.reading.tree.check_merging()?;
        if std::mem::take(&mut self.has_unsynced_mark) {
            self.reading.tree.sync_mark()?;
        }
        if self.log.tidy()? >= BUSY_LOG_WRITES {
            self.reading.tree.put_off_rest();
        }
        self.measure();
        Ok(())
    }

    fn measure(&self) {
        let tree = &self.reading.tree;
        let bytes = self.log.length() + tree.current().length() + tree.pinned_bytes();
        self.bytes_on_disk.store(bytes, Ordering::Relaxed);
    }

    fn gather(&mut self, replica: ReplicaId, write: DataWrite) -> Result<(), Cause> {
        let Self { tables, gathered, reading, .. } = self;
        let fresh = || (reading.tree.new_generation(), TableSize::default());
        match write {
            DataWrite::Checkpoint { checkpoint, changes, size, is_awaited } => {
                let table = tables.installed.entry(replica).or_insert_with(fresh);
                table.1 = size;
                if gathered.rows.contains_key(&table.0)
                    || gathered.checkpoints.insert(table.0, changes).is_some()
                {
                    return Err("a checkpoint came before the last one was done".into());
                }
                let within = GATHER_CHECKPOINTS_FOR * u32::from(!is_awaited);
                gathered.set(&replica.to_be_bytes(), Some(encode(&checkpoint)), within);
            }
            DataWrite::Stage { first, rows, .. } => {
                if first {
                    tables.staged.remove(&replica);
                }
                let (generation, size) = tables.staged.entry(replica).or_insert_with(fresh);
                stage(gathered.rows.entry(*generation).or_default(), size, rows);
            }
            DataWrite::Install(checkpoint) => {
                tables
                    .installed
                    .insert(replica, tables.staged.remove(&replica).unwrap_or_else(fresh));
                gathered.set(&replica.to_be_bytes(), Some(encode(&checkpoint)), Duration::ZERO);
            }
            DataWrite::Unstage => drop(tables.staged.remove(&replica)),
        }
        Ok(())
    }

    fn commit(&mut self, notifier: &Notifier) -> Result<(), Cause> {
        let Gathered { checkpoints: mut changes, rows, deleted, notices, .. } =
            std::mem::take(&mut self.gathered);
        let (began, in_use) = (Instant::now(), self.tables.generations());
        changes.extend(rows.into_iter().map(|(generation, layer)| (generation, Arc::new(layer))));
        changes.retain(|generation, _| in_use.contains(generation));
        self.reading.tree.write(&changes, self.tables.clone())?;
        self.has_unsynced_mark = true;
        for (generation, layer) in changes {
            self.reading.cache.follow(generation, &layer);
        }
        for (replica, log_jobs) in deleted.into_iter().zip(self.log_jobs.iter().cycle()) {
            log_jobs.send(LogJob::Delete(replica));
        }
        notifier.tell_of_write(notices, began);
        notifier.end_store_step();
        Ok(())
    }

    fn commit_if_awaited(&mut self, notifier: &Notifier) -> Result<(), Cause> {
        if self.gathered.due_at.is_some() { self.commit(notifier) } else { Ok(()) }
    }
}

fn stage(layer: &mut Layer, size: &mut TableSize, rows: Vec<Row>) {
    for (key, value) in rows {
        size.count_change(key.len(), None, Some(value.len()));
        layer.insert(&key, Some(value));
    }
}

impl Drop for DataWriter {
    fn drop(&mut self) {
        self.log_jobs.iter().for_each(Queue::close);
    }
}

impl Worker for DataWriter {
    type Job = DataJob;
    /// No answer waits for a checkpoint, until the buffer is full.
    const NICENESS: i32 = 2;

    fn stopwatch(clocks: &DiskClocks) -> &Stopwatch {
        &clocks.store
    }

    fn bytes(job: &DataJob) -> usize {
        let DataJob::Write(_, write, _) = job else { return 0 };
        match &**write {
            DataWrite::Checkpoint { changes, .. } => changes.bytes(),
            DataWrite::Stage { rows, .. } => {
                rows.iter().map(|(key, value)| key.len() + value.len()).sum()
            }
            DataWrite::Install(_) | DataWrite::Unstage => 0,
        }
    }

    fn wake_at(&self) -> Option<Instant> {
        let tidy_at = self.merger.as_ref().map(|_| self.tidied_at + TIDY_DISK_EVERY);
        self.gathered.due_at.into_iter().chain(tidy_at).min()
    }

    fn run(&mut self, jobs: Vec<DataJob>, notifier: &Notifier) -> Result<(), Cause> {
        let mut staged = Vec::new();
        for job in jobs {
            match job {
                DataJob::Write(replica, write, mailbox) => {
                    let is_staging = matches!(*write, DataWrite::Stage { .. });
                    let notices = if is_staging { &mut staged } else { &mut self.gathered.notices };
                    notices.extend(mailbox.zip(write.done()));
                    self.gather(replica, *write)?;
                }
                DataJob::SaveMap(map) => {
                    self.gathered.set(MAP_ROW, Some(encode(&map)), Duration::ZERO)
                }
                DataJob::Delete(replica) => {
                    self.tables.installed.remove(&replica);
                    self.tables.staged.remove(&replica);
                    self.gathered.set(&replica.to_be_bytes(), None, Duration::ZERO);
                    self.gathered.deleted.push(replica);
                }
                DataJob::Probe => self.reading.tree.sync_mark()?,
                DataJob::Load(replica, sender) => {
                    self.commit_if_awaited(notifier)?;
                    let store = LiveRows { reading: self.reading.clone(), replica };
                    let checkpoint = self.reading.tree.own_row(&replica.to_be_bytes())?;
                    let _ = sender.send((checkpoint, Box::new(store)));
                }
                DataJob::LoadMap(sender) => {
                    self.commit_if_awaited(notifier)?;
                    let map: Option<Arc<RingMap>> = self.reading.tree.own_row(MAP_ROW)?;
                    let _ = sender.send(map.filter(|map| map.is_well_formed()));
                }
            }
        }
        notifier.tell(staged);
        let is_due = self.gathered.due_at.is_some_and(|at| at <= Instant::now());
        if is_due || self.gathered.bytes() >= GATHER_CHECKPOINT_BYTES {
            self.commit(notifier)?;
        }
        if self.merger.is_some() && self.tidied_at.elapsed() >= TIDY_DISK_EVERY {
            self.tidy()?;
        }
        Ok(())
    }

    fn finish(&mut self, notifier: &Notifier) -> Result<(), Cause> {
        self.commit_if_awaited(notifier)
    }
}
