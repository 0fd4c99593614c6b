//! A disk thread: it takes all the jobs that are waiting, and lets them share one fsync.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread::{JoinHandle, Thread};
use std::time::Instant;

use prometheus::Histogram;
use ringkv_protocol::Error;
use ringkv_protocol::base::limits::{DISK_BATCH_BYTES, DISK_BATCH_JOBS};
use ringkv_protocol::storage::disk::DiskDone;
use tokio::sync::watch;

use super::clocks::{DiskClocks, Stopwatch};
use super::{Cause, DISK_THREAD, Folder, unusable};
use crate::mail::Mailbox;

/// Whom to tell of what, now that it is on disk.
pub(super) type Notices = Vec<(Mailbox, DiskDone)>;

pub(super) trait Worker: Send + 'static {
    type Job: Send + 'static;
    /// How far its thread stands back when the cores are busy.
    const NICENESS: i32;

    fn stopwatch(clocks: &DiskClocks) -> &Stopwatch;
    fn bytes(job: &Self::Job) -> usize;
    /// When to be run even without a job.
    fn wake_at(&self) -> Option<Instant>;
    /// After an error it is never called again: what the disk holds is then unknown.
    fn run(&mut self, jobs: Vec<Self::Job>, notifier: &Notifier) -> Result<(), Cause>;
    /// Called after the last job.
    fn finish(&mut self, _notifier: &Notifier) -> Result<(), Cause> {
        Ok(())
    }
}

pub(super) struct Notifier {
    seconds: Histogram,
    clocks: Arc<DiskClocks>,
}

impl Notifier {
    /// What the store's thread has done so far no longer counts towards a stall.
    pub fn end_store_step(&self) {
        self.clocks.store.start();
    }

    pub fn tell(&self, notices: Notices) {
        Mailbox::tell_all(&notices);
    }

    pub fn tell_of_write(&self, notices: Notices, began: Instant) {
        let took = (!notices.is_empty()).then(|| began.elapsed());
        self.tell(notices);
        took.into_iter().for_each(|took| self.seconds.observe(took.as_secs_f64()));
    }
}

pub(super) struct Queue<Job> {
    /// `None` ends the thread.
    jobs: mpsc::Sender<Option<Job>>,
    pub thread: Thread,
}

impl<Job> Clone for Queue<Job> {
    fn clone(&self) -> Self {
        Self { jobs: self.jobs.clone(), thread: self.thread.clone() }
    }
}

impl<Job> Queue<Job> {
    pub fn send(&self, job: Job) {
        self.leave(job);
        self.thread.unpark();
    }

    /// The job waits until the thread is woken, or is done with its batch.
    pub fn leave(&self, job: Job) {
        let _ = self.jobs.send(Some(job));
    }

    pub fn close(&self) {
        let _ = self.jobs.send(None);
        self.thread.unpark();
    }
}

/// The engines panic on some damaged files, and raft-engine on a failed fsync.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, Cause>) -> Result<T, Cause> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        Err(text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("the engine gave up").into())
    })
}

pub(super) fn spawn<W: Worker>(
    mut worker: W,
    path: PathBuf,
    folder: Arc<Folder>,
    failure: watch::Sender<Option<Error>>,
    seconds: Histogram,
    clocks: Arc<DiskClocks>,
) -> Result<(Queue<W::Job>, JoinHandle<()>), Error> {
    let (sender, jobs) = mpsc::channel();
    let notifier = Notifier { seconds, clocks: clocks.clone() };
    let work = move || {
        stand_back(W::NICENESS);
        let mut open = true;
        while open {
            let (mut bytes, mut batch) = (0, Vec::new());
            while open && batch.len() < DISK_BATCH_JOBS && bytes < DISK_BATCH_BYTES {
                match jobs.try_recv() {
                    Ok(Some(job)) => {
                        bytes += W::bytes(&job);
                        batch.push(job);
                    }
                    Err(mpsc::TryRecvError::Empty) if batch.is_empty() => match worker.wake_at() {
                        Some(at) if at <= Instant::now() => break,
                        Some(at) => {
                            std::thread::park_timeout(at.saturating_duration_since(Instant::now()))
                        }
                        None => std::thread::park(),
                    },
                    Err(mpsc::TryRecvError::Empty) => break,
                    Ok(None) | Err(mpsc::TryRecvError::Disconnected) => open = false,
                }
            }
            let run = || {
                worker.run(batch, &notifier)?;
                if open { Ok(()) } else { worker.finish(&notifier) }
            };
            W::stopwatch(&clocks).start();
            let ran = guarded(run);
            W::stopwatch(&clocks).stop();
            if let Err(cause) = ran {
                failure.send_replace(Some(unusable(&path, cause)));
                break;
            }
        }
        // The folder stays locked until the files are closed.
        drop(worker);
        drop(folder);
    };
    let spawned = std::thread::Builder::new().name(DISK_THREAD.into()).spawn(work);
    let handle =
        spawned.map_err(|error| Error::Io(format!("cannot start a disk thread: {error}")))?;
    Ok((Queue { jobs: sender, thread: handle.thread().clone() }, handle))
}

/// Only on Linux does each thread have a priority of its own.
pub(super) fn stand_back(niceness: i32) {
    if cfg!(target_os = "linux") {
        let _ = rustix::process::nice(niceness);
    }
}
