//! Puts a costly hand-over off until the runtime has done all that it can do now, so that one
//! frame, or one fsync, serves everything that the turn produced. No timer is involved.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::AbortHandle;

pub(crate) struct AtEndOfTurn {
    asked: Arc<(AtomicBool, Notify)>,
    task: AbortHandle,
}

impl AtEndOfTurn {
    pub fn new(mut action: impl FnMut() + Send + 'static) -> Self {
        let asked = Arc::new((AtomicBool::new(false), Notify::new()));
        let shared = asked.clone();
        let task = tokio::spawn(async move {
            let (is_asked, notify) = &*shared;
            loop {
                notify.notified().await;
                // tokio resumes a task that yields only when it has run out of others.
                tokio::task::yield_now().await;
                is_asked.swap(false, Ordering::AcqRel);
                action();
            }
        });
        Self { asked, task: task.abort_handle() }
    }

    pub fn ask(&self) {
        let (is_asked, notify) = &*self.asked;
        if !is_asked.swap(true, Ordering::AcqRel) {
            notify.notify_one();
        }
    }
}

impl Drop for AtEndOfTurn {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Measures how long it takes the tasks that are ready to all get their turn.
pub(crate) struct Round {
    /// In microseconds, or 0 between rounds.
    began: Arc<AtomicU64>,
    end: Arc<Notify>,
    task: AbortHandle,
}

impl Round {
    pub fn new() -> Self {
        let (began, end) = (Arc::new(AtomicU64::new(0)), Arc::new(Notify::new()));
        let shared = (began.clone(), end.clone());
        let task = tokio::spawn(async move {
            loop {
                shared.1.notified().await;
                shared.0.store(0, Ordering::Relaxed);
            }
        });
        Self { began, end, task: task.abort_handle() }
    }

    /// Begins one, if none is under way.
    pub fn so_far(&self, now: Duration) -> Duration {
        let micros = now.as_micros() as u64;
        match self.began.compare_exchange(0, micros, Ordering::Relaxed, Ordering::Relaxed) {
            Ok(_) => {
                self.end.notify_one();
                Duration::ZERO
            }
            Err(began) => Duration::from_micros(micros.saturating_sub(began)),
        }
    }
}

impl Drop for Round {
    fn drop(&mut self) {
        self.task.abort();
    }
}
