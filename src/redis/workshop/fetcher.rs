//! Fetches what a rehearsal lacks, and keeps the locks that it takes on the way.

use std::sync::Arc;

use parking_lot::Mutex;
use ringkv_protocol::base::time::WallMillis;
use ringkv_protocol::controller::Locks;
use ringkv_protocol::format::{Op, Outcome};
use ringkv_protocol::keyspace::Source;
use tokio::runtime::Handle;

use crate::{Error, Ring};

#[derive(Clone)]
pub(super) struct Fetcher {
    ring: Ring,
    runtime: Handle,
    pub locks: Arc<Mutex<Locks>>,
    /// Why a fetch from within a rehearsal failed.
    failure: Arc<Mutex<Option<Error>>>,
}

pub(super) fn wall() -> WallMillis {
    ringkv_actors::now().wall
}

impl Fetcher {
    pub fn new(ring: Ring) -> Self {
        Self { ring, runtime: Handle::current(), locks: Arc::default(), failure: Arc::default() }
    }

    pub async fn read(&self, ops: Vec<Op>) -> Result<Vec<Outcome>, Error> {
        let call = self.locks.lock().fetch(ops);
        let done = self.ring.call(call).await?;
        self.locks.lock().learn(done)?.ok_or(Error::Conflict)
    }

    /// Only for the thread of a rehearsal.
    pub fn wait_for<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Option<T> {
        self.runtime.block_on(work).map_err(|error| *self.failure.lock() = Some(error)).ok()
    }

    pub fn take_failure(&self) -> Option<Error> {
        self.failure.lock().take()
    }

    pub fn free(&self) {
        let call = self.locks.lock().free();
        call.into_iter().for_each(|call| self.ring.call_then(call, drop));
    }
}

impl Source for Fetcher {
    fn fetch(&self, ops: &[Op]) -> Option<Vec<Outcome>> {
        self.wait_for(self.read(ops.into()))
    }
}
