//! A node's disk: one thread for the logs and one for the data, each sharing an fsync among all
//! the jobs that are waiting. Their queues are bounded by what each replica may have outstanding.

mod checked_file;
mod data;
mod files;
mod folder;
mod log;
mod mark;
mod migration;
mod row_cache;
mod rows;
mod worker;
mod zeroed;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use ringkv_protocol::format::RingMap;
use ringkv_protocol::storage::disk::{DataWrite, LogWrite, Stored};
use ringkv_protocol::{Error, Fault, ReplicaId};
use tokio::sync::{oneshot, watch};

use self::data::{DataFile, DataJob};
use self::files::io_error;
pub(crate) use self::folder::Folder;
pub use self::folder::{Storage, temporary_folder};
use self::log::{LogFiles, LogJob};
use self::mark::Mark;
use self::worker::{Queue, guarded, spawn};
use crate::mail::Mailbox;
use crate::metrics::Metrics;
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
    intact: bool,
    /// The replicas of which it had anything when it was opened to be used.
    pub found: BTreeSet<ReplicaId>,
    pub metrics: Arc<Metrics>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opening {
    /// Start with empty stores, in place of those of a start that never ended.
    Fresh,
    /// Refuse a disk that has lost a write, because its replicas must never vote again.
    Strict,
    /// Read what is left of it, and write nothing.
    Salvage,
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
        match opening {
            Opening::Fresh => folder.create_stores(),
            Opening::Strict => folder.migrate_stores().and_then(|()| folder.check_stores()),
            Opening::Salvage => folder.check_stores(),
        }?;
        let (log_path, data_path) = (folder.log_path(), folder.data_path());
        let [log_mark, data_mark] = folder.mark_paths();
        let mark = |path: &PathBuf| Mark::open(path).map_err(|error| io_error("open", path, error));
        let (log_mark, data_mark) = (mark(&log_mark)?, mark(&data_mark)?);
        let files = guarded(|| LogFiles::open(&log_path, log_mark));
        let mut files = files.map_err(|cause| unusable(&log_path, cause))?;
        let file =
            guarded(|| DataFile::open(&data_path, cache_bytes, data_mark, files.log.clone()));
        let mut file = file.map_err(|cause| unusable(&data_path, cause))?;
        let checked = files.check().map_err(|cause| unusable(&log_path, cause));
        let checked =
            checked.and_then(|()| file.check().map_err(|cause| unusable(&data_path, cause)));
        let intact = checked.is_ok();
        let mut found = BTreeSet::new();
        if opening != Opening::Salvage {
            checked?;
            found = guarded(|| file.replicas()).map_err(|cause| unusable(&data_path, cause))?;
            // What a killed process wrote and did not fsync is about to count as durable.
            guarded(|| files.commit(true)).map_err(|cause| unusable(&log_path, cause))?;
        }
        let (failure, metrics) = (watch::Sender::new(None), Arc::new(Metrics::new()?));
        let (log, log_thread) = spawn(
            files,
            log_path,
            folder.clone(),
            failure.clone(),
            metrics.log_fsync_seconds.clone(),
        )?;
        file.log_jobs = Some(log.clone());
        let (data, data_thread) =
            spawn(file, data_path, folder, failure.clone(), metrics.checkpoint_seconds.clone())?;
        let (threads, sleeper) = (Mutex::new(Some([data_thread, log_thread])), log.thread.clone());
        let wake_log = AtEndOfTurn::new(move || sleeper.unpark());
        Ok(Self { log, wake_log, data, threads, failure, intact, found, metrics })
    }

    pub fn is_intact(&self) -> bool {
        self.intact
    }

    pub fn write_log(&self, replica: ReplicaId, write: LogWrite, notify: Mailbox) {
        self.log.leave(LogJob::Write(replica, write, notify));
        self.wake_log.ask();
    }

    pub fn write_data(&self, replica: ReplicaId, write: DataWrite, notify: Option<Mailbox>) {
        self.data.send(DataJob::Write(replica, write, notify));
    }

    /// Returns when they, and all the data writes before them, are durable.
    pub async fn write_all(&self, writes: Vec<(ReplicaId, DataWrite)>) -> Result<(), Error> {
        writes.into_iter().for_each(|(replica, write)| self.write_data(replica, write, None));
        self.saved_map().await.map(drop)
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
        self.log.send(LogJob::Load(replica, log_sender));
        self.data.send(DataJob::Load(replica, data_sender));
        match (log.await, data.await) {
            (Ok((hard_state, entries)), Ok((checkpoint, store))) => {
                Ok(Stored { checkpoint, hard_state, entries, store })
            }
            _ => Err(Fault(self.failure().await.to_string())),
        }
    }

    /// Returns when a thread has failed.
    pub async fn failure(&self) -> Error {
        let mut failure = self.failure.subscribe();
        let failed = failure.wait_for(Option::is_some).await;
        failed.ok().and_then(|error| error.clone()).unwrap_or(Error::Stopped)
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
