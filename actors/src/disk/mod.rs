//! A node's disk: one thread for the logs and one for the data, each sharing an fsync among all
//! the jobs that are waiting. Their queues are bounded by what each replica may have outstanding.

mod checked_file;
mod clocks;
mod data;
mod draft_file;
mod files;
mod first_format;
mod folder;
mod held;
mod kept_bytes;
mod log;
mod mark;
mod migration;
mod read_ahead;
mod read_times;
mod row_cache;
mod rows;
mod source;
mod store;
mod stores;
mod worker;
mod zeroed;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use ringkv_protocol::base::limits::{CLOSE_DISK_PATIENCE, PINNED_BYTES, WATCH_EVERY};
use ringkv_protocol::format::RingMap;
use ringkv_protocol::node::Stalls;
use ringkv_protocol::storage::disk::{DataWrite, LogWrite, Stored};
use ringkv_protocol::{Error, Fault, ReplicaId};
use tokio::sync::{oneshot, watch};

pub(crate) use self::clocks::DiskClocks;
use self::data::{DataJob, DataWriter};
use self::files::io_error;
pub(crate) use self::folder::Folder;
pub use self::folder::{Storage, temporary_folder};
use self::log::{Log, LogJob, ReplicaLog};
use self::read_times::ReadTimes;
use self::row_cache::RowCache;
use self::rows::Reading;
pub(crate) use self::source::Source;
use self::stores::Stores;
pub(crate) use self::worker::guarded;
use self::worker::{Queue, spawn};
use crate::clock;
use crate::mail::Mailbox;
use crate::metrics::{DiskUse, Metrics};
use crate::system::blocking;
use crate::turn::AtEndOfTurn;

/// The name of the disk threads. Their panics are caught, and reported as errors.
pub const DISK_THREAD: &str = "ringkv-disk";

type Cause = Box<dyn std::error::Error + Send + Sync>;

pub(crate) struct Disk {
    log: Queue<LogJob>,
    wake_log: AtEndOfTurn,
    data: Queue<DataJob>,
    threads: Mutex<Option<[JoinHandle<()>; 2]>>,
    failure: watch::Sender<Option<Error>>,
    /// The replicas of which it had anything when it was opened.
    pub found: BTreeSet<ReplicaId>,
    pub metrics: Arc<Metrics>,
    pub clocks: Arc<DiskClocks>,
    pub read_times: Arc<ReadTimes>,
    reading: Arc<Reading>,
    log_files: Arc<Log>,
    pub bytes_on_disk: Arc<AtomicU64>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Opening {
    /// Start with empty stores, in place of those of a start that never ended.
    Fresh,
    /// Refuse a disk that has lost a write, because its replicas must never vote again.
    Strict,
}

impl Disk {
    pub async fn open_async(
        folder: &Arc<Folder>,
        opening: Opening,
        cache_bytes: usize,
    ) -> Result<Self, Error> {
        let folder = folder.clone();
        blocking(move || Self::open(folder, opening, cache_bytes)).await
    }

    fn open(folder: Arc<Folder>, opening: Opening, cache_bytes: usize) -> Result<Self, Error> {
        let for_rows = cache_bytes / 4;
        // The cache counts a block's bytes, and the allocator rounds them up.
        let for_blocks = (cache_bytes - for_rows) / 5 * 4;
        let Stores { mut files, tree } = match opening {
            Opening::Fresh => Stores::create(&folder, for_blocks)?,
            Opening::Strict => Stores::resume(&folder, for_blocks)?,
        };
        let (log_path, data_path) = (files.path().to_owned(), tree.path().to_owned());
        // Until reads show otherwise, what the cache cannot hold is taken to be slow to read.
        let read_times = Arc::new(ReadTimes::new(tree.current().length() > cache_bytes as u64));
        let (failure, metrics) = (watch::Sender::new(None), Arc::new(Metrics::new()?));
        let reading = Arc::new(Reading::new(
            tree,
            RowCache::new(for_rows),
            read_times.clone(),
            failure.clone(),
        ));
        let log_files = files.log.clone();
        let mut file = DataWriter::new(reading.clone(), log_files.clone());
        let bytes_on_disk = file.bytes_on_disk.clone();
        files.held.release().map_err(|cause| unusable(&log_path, cause))?;
        let found = file.begin_writing().map_err(|cause| unusable(&data_path, cause))?;
        // What a killed process wrote and did not fsync is about to count as durable.
        guarded(|| files.commit(true)).map_err(|cause| unusable(&log_path, cause))?;
        let clocks = Arc::<DiskClocks>::default();
        let (log, log_thread) = spawn(
            files,
            log_path,
            folder.clone(),
            failure.clone(),
            metrics.log_fsync_seconds.clone(),
            clocks.clone(),
        )?;
        file.log_jobs = Some(log.clone());
        let (data, data_thread) = spawn(
            file,
            data_path,
            folder,
            failure.clone(),
            metrics.checkpoint_seconds.clone(),
            clocks.clone(),
        )?;
        let (threads, sleeper) = (Mutex::new(Some([data_thread, log_thread])), log.thread.clone());
        let wake_log = AtEndOfTurn::new(move || sleeper.unpark());
        Ok(Self {
            log,
            wake_log,
            data,
            threads,
            failure,
            found,
            metrics,
            clocks,
            read_times,
            reading,
            log_files,
            bytes_on_disk,
        })
    }

    /// Whether readers keep too much of the files that have been replaced.
    pub fn pins_too_much(&self) -> bool {
        let pinned = self.reading.tree.pinned_bytes();
        pinned > PINNED_BYTES && pinned > PINNED_BYTES + 2 * self.reading.tree.current().length()
    }

    pub fn usage(&self) -> DiskUse {
        let (pinned, contents) = (self.reading.tree.pinned_bytes(), self.reading.tree.current());
        let (log, store) = (self.log_files.length(), contents.length());
        DiskUse {
            log,
            store,
            pinned,
            live: contents.tables.size().bytes,
            runs: contents.runs.len(),
        }
    }

    pub fn write_log(&self, replica: ReplicaId, write: LogWrite, notify: Mailbox) {
        self.log.leave(LogJob::Write(replica, write, notify));
        self.wake_log.ask();
    }

    pub fn write_data(&self, replica: ReplicaId, write: DataWrite, notify: Option<Mailbox>) {
        self.data.send(DataJob::Write(replica, Box::new(write), notify));
    }

    /// Returns when they, and all the data writes before them, are durable.
    pub async fn write_all(&self, writes: Vec<(ReplicaId, DataWrite)>) -> Result<(), Error> {
        writes.into_iter().for_each(|(replica, write)| self.write_data(replica, write, None));
        self.saved_map().await.map(drop)
    }

    pub fn probe(&self) {
        self.log.send(LogJob::Probe);
        self.data.send(DataJob::Probe);
    }

    pub fn save_map(&self, map: Arc<RingMap>) {
        self.data.send(DataJob::SaveMap(map));
    }

    pub fn delete(&self, replica: ReplicaId) {
        self.data.send(DataJob::Delete(replica));
    }

    /// Also waits until the data writes so far are durable.
    pub async fn saved_map(&self) -> Result<Option<Arc<RingMap>>, Error> {
        let (sender, receiver) = oneshot::channel();
        self.data.send(DataJob::LoadMap(sender));
        match receiver.await {
            Ok(map) => Ok(map),
            Err(_) => Err(self.failure().await),
        }
    }

    /// Goes through both queues, so it sees whatever an earlier actor of this replica wrote.
    pub async fn load(&self, replica: ReplicaId) -> Result<Stored, Fault> {
        let ((log_sender, log), (data_sender, data)) = (oneshot::channel(), oneshot::channel());
        self.data.send(DataJob::Load(replica, data_sender));
        let loaded = async {
            let (checkpoint, store) = data.await?;
            self.log.send(LogJob::Load(
                replica,
                checkpoint.as_ref().map_or(0, |it| it.index),
                log_sender,
            ));
            let (hard_state, entries) = log.await?;
            let (log, times) = (self.log_files.clone(), self.read_times.clone());
            let log = Box::new(ReplicaLog { log, times, replica });
            Ok::<_, oneshot::error::RecvError>(Stored {
                checkpoint,
                hard_state,
                entries,
                store,
                log,
            })
        };
        match loaded.await {
            Ok(stored) => Ok(stored),
            Err(_) => Err(Fault(self.failure().await.to_string())),
        }
    }

    /// Returns when a thread has failed.
    pub async fn failure(&self) -> Error {
        let mut failure = self.failure.subscribe();
        let failed = failure.wait_for(Option::is_some).await;
        failed.ok().and_then(|error| error.clone()).unwrap_or(Error::Stopped)
    }

    /// Like [`Self::close`], but gives up on a disk that hangs. The log has every acknowledged write,
    /// and the threads keep the folder locked for as long as they live.
    pub fn close_in_time(&self) -> Result<(), Error> {
        let Stalls { log, store, .. } = self.clocks.stalls();
        let deadline = clock::moment() + CLOSE_DISK_PATIENCE.saturating_sub(log.max(store));
        self.data.close();
        while self.threads.lock().iter().flatten().any(|thread| !thread.is_finished()) {
            if clock::moment() >= deadline {
                let cause = "the disk hangs, so the node ends without closing its files; no \
                    acknowledged write is lost by that";
                return Err(Error::Io(cause.into()));
            }
            std::thread::sleep(WATCH_EVERY / 10);
        }
        self.close()
    }

    /// Blocks until the jobs so far are done and the files are closed.
    pub fn close(&self) -> Result<(), Error> {
        if let Some([data, log]) = self.threads.lock().take() {
            self.data.close();
            let _ = data.join();
            let _ = log.join();
        }
        self.failure.borrow().clone().map_or(Ok(()), Err)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.data.close();
    }
}

pub(crate) const DISK_ADVICE: &str = "if the disk is full or failing, mend that and restart; if the \
    file is damaged, move the folder aside and start with --join, so that the other nodes rebuild this one";

fn unusable(path: &Path, cause: Cause) -> Error {
    io_error("use", path, format_args!("{}; {DISK_ADVICE}", cause.to_string().escape_debug()))
}
