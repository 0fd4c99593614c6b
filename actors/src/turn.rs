//! Puts a costly hand-over off until the runtime has done all that it can do now, so that one
//! frame, or one fsync, serves everything that the turn produced. No timer is involved.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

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
