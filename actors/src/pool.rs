//! A fixed number of threads for work that waits for the disk. The runtime's own pool grows with
//! every burst, and each thread keeps memory of its own in the allocator.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

type Job = Box<dyn FnOnce() + Send>;

/// Its queue is bounded by its users, each of which waits for what it has handed in.
pub(crate) struct Pool {
    shared: Arc<(Mutex<State>, Condvar)>,
    most: usize,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
    is_closed: bool,
}

impl Pool {
    /// Threads are started when they are first needed.
    pub fn new(most: usize) -> Self {
        Self { shared: Arc::default(), most }
    }

    /// How many more jobs would begin at once.
    pub fn spare(&self) -> usize {
        let state = self.shared.0.lock();
        (self.most - state.threads + state.idle).saturating_sub(state.jobs.len())
    }

    /// If no thread can be started at all, the job is dropped.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let (state, has_jobs) = &*self.shared;
        let mut state = state.lock();
        if state.idle <= state.jobs.len() && state.threads < self.most {
            let shared = self.shared.clone();
            let started = std::thread::Builder::new()
                .name("ringkv-reader".into())
                .spawn(move || work(&shared));
            state.threads += usize::from(started.is_ok());
        }
        if state.threads > 0 {
            state.jobs.push_back(Box::new(job));
            has_jobs.notify_one();
        }
    }
}

fn work((state, has_jobs): &(Mutex<State>, Condvar)) {
    loop {
        let mut state = state.lock();
        state.idle += 1;
        has_jobs.wait_while(&mut state, |it| it.jobs.is_empty() && !it.is_closed);
        state.idle -= 1;
        let Some(job) = state.jobs.pop_front() else { return };
        drop(state);
        // Whoever waits for it finds its answer dropped.
        let _ = catch_unwind(AssertUnwindSafe(job));
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shared.0.lock().is_closed = true;
        self.shared.1.notify_all();
    }
}
