//! Reads or writes a file off the async threads, and always on the same one.
//!
//! A pool would pass the work among its threads, and the allocator keeps about 20 MB for each.

use std::sync::mpsc::{SyncSender, sync_channel};

use crate::Error;

/// It ends when this is dropped.
pub(super) struct FileThread(SyncSender<Box<dyn FnOnce() + Send>>);

impl FileThread {
    pub fn start() -> Result<Self, Error> {
        let (sender, turns) = sync_channel::<Box<dyn FnOnce() + Send>>(0);
        let thread = std::thread::Builder::new().name("ringkv-file".into());
        match thread.spawn(move || turns.into_iter().for_each(|turn| turn())) {
            Ok(_) => Ok(Self(sender)),
            Err(error) => Err(Error::Io(format!("cannot start a thread for the file: {error}"))),
        }
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (turns, (answer, answered)) = (self.0.clone(), sync_channel(0));
        // A runtime that shuts down waits for its pool, so an unfinished file still gets removed.
        let waited = tokio::task::spawn_blocking(move || {
            turns.send(Box::new(move || drop(answer.send(work())))).ok()?;
            answered.recv().ok()
        });
        waited.await.ok().flatten().unwrap_or(Err(Error::Stopped))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::try_join_all;
    use itertools::Itertools;

    use super::*;

    #[tokio::test]
    async fn all_turns_run_on_one_other_thread_and_a_panic_becomes_an_error() {
        let (thread, own) = (FileThread::start().unwrap(), || Ok(std::thread::current().id()));
        let ids = try_join_all((0..20).map(|_| thread.run(own))).await.unwrap();
        assert!(ids.iter().all_equal());
        assert_ne!(ids[0], own().unwrap());
        assert!(matches!(thread.run::<()>(|| panic!("on purpose")).await, Err(Error::Stopped)));
        assert!(matches!(thread.run(own).await, Err(Error::Stopped)));
    }
}
