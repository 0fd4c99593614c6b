//! A node's disk: one thread for the logs and one for the data, each sharing an fsync among all
//! the jobs that are waiting. Their queues are bounded by what each replica may have outstanding.

mod checked_file;
mod data;
mod folder;
mod log;
mod mark;
mod rows;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use ringkv_protocol::disk::{DataWrite, DiskDone, LogWrite, Stored};
use ringkv_protocol::limits::{DISK_BATCH_BYTES, DISK_BATCH_JOBS};
use ringkv_protocol::map::RingMap;
use ringkv_protocol::replica::Input;
use ringkv_protocol::{Error, Fault, PeerId, ReplicaId};
use tokio::sync::{oneshot, watch};

use self::data::{DataFile, DataJob};
pub(crate) use self::folder::Folder;
use self::folder::io_error;
use self::log::{LogFiles, LogJob};
use self::mark::Mark;
use crate::launch::blocking;
use crate::replica::Mailbox;

/// The name of the disk threads. Their panics are caught, and reported as errors.
pub const DISK_THREAD: &str = "ringkv-disk";

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// One of the two threads' work.
trait Worker: Send + 'static {
    type Job: Send + 'static;

    fn bytes(job: &Self::Job) -> usize;
    /// After an error it is never called again: what the disk holds is then unknown.
    fn run(&mut self, jobs: Vec<Self::Job>) -> Result<(), Cause>;
}

/// `None` ends the thread.
type Queue<Job> = mpsc::Sender<Option<Job>>;

pub(crate) struct Disk {
    log: Queue<LogJob>,
    data: Queue<DataJob>,
    /// The data thread first, because it passes deletions on to the log thread.
    threads: Mutex<Option<[JoinHandle<()>; 2]>>,
    failure: watch::Sender<Option<Error>>,
    intact: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Strictness {
    /// Refuse a disk that has lost a write, because its replicas must never vote again.
    Strict,
    /// Read what is left of it, and write nothing.
    Salvage,
}

impl Disk {
    pub async fn open_async(
        folder: &Arc<Folder>,
        strictness: Strictness,
        cache_bytes: usize,
    ) -> Result<Self, Error> {
        let folder = folder.clone();
        blocking(move || Self::open(folder, strictness, cache_bytes)).await
    }

    fn open(
        folder: Arc<Folder>,
        strictness: Strictness,
        cache_bytes: usize,
    ) -> Result<Self, Error> {
        folder.prepare_stores()?;
        let (log_path, data_path) = (folder.log_path(), folder.data_path());
        let [log_mark, data_mark] = folder.mark_paths();
        let mark = |path: &PathBuf| Mark::open(path).map_err(|error| io_error("open", path, error));
        let (log_mark, data_mark) = (mark(&log_mark)?, mark(&data_mark)?);
        let (log, log_jobs) = mpsc::channel();
        let (data, data_jobs) = mpsc::channel();
        let files = guarded(|| LogFiles::open(&log_path, log_mark));
        let mut files = files.map_err(|cause| unusable(&log_path, cause))?;
        let file = guarded(|| {
            DataFile::open(&data_path, cache_bytes, data_mark, files.log.clone(), log.clone())
        });
        let file = file.map_err(|cause| unusable(&data_path, cause))?;
        let checked = files.check().map_err(|cause| unusable(&log_path, cause));
        let checked =
            checked.and_then(|()| file.check().map_err(|cause| unusable(&data_path, cause)));
        let intact = checked.is_ok();
        if strictness == Strictness::Strict {
            checked?;
            // What a killed process wrote and did not fsync is about to count as durable.
            guarded(|| files.commit(true)).map_err(|cause| unusable(&log_path, cause))?;
        }
        let failure = watch::Sender::new(None);
        let threads = [
            spawn(file, data_jobs, data_path, folder.clone(), failure.clone())?,
            spawn(files, log_jobs, log_path, folder, failure.clone())?,
        ];
        Ok(Self { log, data, threads: Mutex::new(Some(threads)), failure, intact })
    }

    pub fn is_intact(&self) -> bool {
        self.intact
    }

    pub fn write_log(&self, replica: ReplicaId, write: LogWrite, notify: Mailbox) {
        let _ = self.log.send(Some(LogJob::Write(replica, write, notify)));
    }

    pub fn write_data(&self, replica: ReplicaId, write: DataWrite, notify: Option<Mailbox>) {
        self.queue(DataJob::Write(replica, write, notify));
    }

    pub fn save_map(&self, map: Arc<RingMap>) {
        self.queue(DataJob::SaveMap(map));
    }

    pub fn delete(&self, replica: ReplicaId) {
        self.queue(DataJob::Delete(replica));
    }

    /// Deletes what a crash left behind of replicas that the map shows to be gone.
    pub fn delete_all_but(&self, map: Arc<RingMap>, me: PeerId) {
        self.queue(DataJob::Sweep(map, me));
    }

    /// Also waits until the data writes so far are durable.
    pub async fn saved_map(&self) -> Result<Option<Arc<RingMap>>, Error> {
        let (sender, receiver) = oneshot::channel();
        self.queue(DataJob::LoadMap(sender));
        match receiver.await {
            Ok(map) => Ok(map),
            Err(_) => Err(self.failure().await),
        }
    }

    /// Goes through both queues, so it sees whatever an earlier actor of this replica wrote.
    pub async fn load(&self, replica: ReplicaId) -> Result<Stored, Fault> {
        let ((log_sender, log), (data_sender, data)) = (oneshot::channel(), oneshot::channel());
        let _ = self.log.send(Some(LogJob::Load(replica, log_sender)));
        self.queue(DataJob::Load(replica, data_sender));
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
            let _ = self.data.send(None);
            let _ = data.join();
            let _ = self.log.send(None);
            let _ = log.join();
        }
        self.failure.borrow().clone().map_or(Ok(()), Err)
    }

    fn queue(&self, job: DataJob) {
        let _ = self.data.send(Some(job));
    }
}

pub(crate) const DISK_ADVICE: &str = "if the disk is full or failing, mend that and restart; if the \
    file is damaged, move the folder aside and start with --join, so that the other nodes rebuild this one";

fn unusable(path: &Path, cause: Cause) -> Error {
    io_error("use", path, format_args!("{}; {DISK_ADVICE}", cause.to_string().escape_debug()))
}

fn notify(mailbox: &Mailbox, done: Option<DiskDone>) {
    if let Some(done) = done {
        mailbox.tell(Input::Disk(done));
    }
}

/// Both engines panic on some damaged files, and raft-engine on a failed fsync.
fn guarded<T>(work: impl FnOnce() -> Result<T, Cause>) -> Result<T, Cause> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        Err(text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("the engine gave up").into())
    })
}

fn spawn<W: Worker>(
    mut worker: W,
    jobs: mpsc::Receiver<Option<W::Job>>,
    path: PathBuf,
    folder: Arc<Folder>,
    failure: watch::Sender<Option<Error>>,
) -> Result<JoinHandle<()>, Error> {
    let work = move || {
        let mut open = true;
        while open && let Ok(Some(first)) = jobs.recv() {
            let (mut bytes, mut batch) = (W::bytes(&first), vec![first]);
            while open && batch.len() < DISK_BATCH_JOBS && bytes < DISK_BATCH_BYTES {
                let Ok(job) = jobs.try_recv() else { break };
                open = job.is_some();
                bytes += job.as_ref().map_or(0, W::bytes);
                batch.extend(job);
            }
            if let Err(cause) = guarded(|| worker.run(batch)) {
                failure.send_replace(Some(unusable(&path, cause)));
                break;
            }
        }
        // The folder stays locked until the files are closed.
        drop(worker);
        drop(folder);
    };
    let spawned = std::thread::Builder::new().name(DISK_THREAD.into()).spawn(work);
    spawned.map_err(|error| Error::Io(format!("cannot start a disk thread: {error}")))
}
