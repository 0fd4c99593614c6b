//! Joins the batches that a port's connections have for one process in one turn into one request,
//! since a request costs far more than an operation.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use ringkv_protocol::base::limits::{
    REDIS_BUNDLE_BYTES, REDIS_BUNDLE_READ_BYTES, REDIS_BUSY_PAUSE,
};
use ringkv_protocol::controller::{Call, Done};
use ringkv_protocol::format::{Op, Outcome};
use ringkv_protocol::ring::retry::met_locked_keys;
use ringkv_protocol::{PeerId, ProcessId};
use smallvec::SmallVec;

use super::crossings::Crossed;
use super::reply::Reply;
use super::server::Server;
use crate::Error;

const USUAL_OPS: usize = 4;

pub(super) type Outcomes = SmallVec<[Outcome; 1]>;

/// What became of one connection's batch. There may be outcomes for only its first operations.
pub(super) struct Settled {
    pub process: ProcessId,
    pub result: Result<Outcomes, Error>,
    /// Whether another batch went before it, and may have used up what it was allowed to read.
    pub followed: bool,
}

pub(super) enum Ended {
    Batch(Settled),
    Crossing(Box<Crossed>),
    /// The node that was peeked at, and what it gave.
    Peek(PeerId, Vec<Option<Outcome>>),
    /// With the number of its command.
    Errand(u64, Box<Reply>),
}

/// Where a connection's batches, crossings and peeks come back to.
pub(super) type Inbox = ringkv_actors::Inbox<Ended>;

/// What a connection says of its batch.
pub(super) struct Batch {
    pub process: ProcessId,
    pub bytes: usize,
    pub writes: bool,
    /// What it may read. A bundle may read what its batches may together.
    pub allowed: usize,
    /// Its first command runs whatever it reads. Only for a batch that travels alone.
    pub at_least_one: bool,
    pub may_share: bool,
}

/// The bundles of this turn. Reads keep apart from writes, as they need not go through the log.
/// There is a part for each thread, and they share the processes.
pub(super) struct Bundles(Box<[Mutex<Part>]>);

type Part = HashMap<(ProcessId, bool), Bundle, foldhash::fast::RandomState>;

impl Bundles {
    pub fn new(threads: usize) -> Self {
        Self((0..threads).map(|_| Mutex::default()).collect())
    }
}

struct Bundle {
    ops: Vec<Op>,
    bytes: usize,
    allowed: usize,
    at_least_one: bool,
    members: Members,
}

/// Each with its number of operations.
struct Members {
    process: ProcessId,
    inboxes: SmallVec<[(Arc<Inbox>, usize); 2]>,
}

/// "Busy" is told after a pause, since it may come at once and is answered by sending again.
pub(super) fn tell_in_time<T: Send + 'static>(
    result: Result<T, Error>,
    tell: impl FnOnce(Result<T, Error>) + Send + 'static,
) {
    if !matches!(result, Err(Error::Busy)) {
        return tell(result);
    }
    tokio::spawn(async move {
        tokio::time::sleep(REDIS_BUSY_PAUSE).await;
        tell(result);
    });
}

impl Members {
    fn end(mut self, result: Result<Vec<Outcome>, Error>) {
        tell_in_time(result, move |result| self.settle(result));
    }

    fn settle(&mut self, result: Result<Vec<Outcome>, Error>) {
        // One batch's locked key must not fail the others. Without outcomes, each goes on alone.
        let splits = self.inboxes.len() > 1 && result.as_ref().is_err_and(met_locked_keys);
        let result = if splits { Ok(Vec::new()) } else { result };
        let mut result = result.map(|outcomes| outcomes.into_iter().skip(1));
        for (place, (inbox, count)) in self.inboxes.drain(..).enumerate() {
            let result = match &mut result {
                Ok(outcomes) => Ok(outcomes.take(count).collect()),
                Err(error) => Err(error.clone()),
            };
            inbox.put(Ended::Batch(Settled {
                process: self.process,
                result,
                followed: place > 0 || splits,
            }));
        }
    }
}

/// The controller answers every call, so this is only for a bundle that was not sent, or was busy.
impl Drop for Members {
    fn drop(&mut self) {
        self.settle(Err(Error::Stopped));
    }
}

impl Bundle {
    fn new(batch: &Batch) -> Self {
        let members = Members { process: batch.process, inboxes: SmallVec::new() };
        // The first place is for what it may read, which is known only when it is sent.
        let mut ops = Vec::with_capacity(USUAL_OPS);
        ops.push(Op::Allow { bytes: 0, at_least_one: false });
        Self { ops, bytes: 0, allowed: 0, at_least_one: batch.at_least_one, members }
    }

    fn add(&mut self, batch: &Batch, ops: impl Iterator<Item = Op>, inbox: &Arc<Inbox>) {
        let before = self.ops.len();
        self.ops.extend(ops);
        self.bytes += batch.bytes;
        self.allowed += batch.allowed;
        self.members.inboxes.push((inbox.clone(), self.ops.len() - before));
    }

    fn send(self, server: &Server) {
        let Self { mut ops, allowed, at_least_one, members, .. } = self;
        ops[0] = Op::Allow { bytes: allowed.try_into().unwrap_or(u32::MAX), at_least_one };
        let call = match server.keyed(members.process, ops) {
            Call::Keyed { ops, owner, .. } if members.inboxes.len() > 1 => {
                Call::Shared { ops, owner }
            }
            alone => alone,
        };
        server.ring.call_then(call, move |done| {
            members.end(done.and_then(Done::into_outcomes).map(|(outcomes, _)| outcomes));
        });
    }
}

fn is_full(bytes: usize, allowed: usize) -> bool {
    bytes >= REDIS_BUNDLE_BYTES || allowed >= REDIS_BUNDLE_READ_BYTES
}

impl Server {
    /// Ends this turn's bundles as a busy ring would.
    #[cfg(test)]
    pub fn refuse_bundles(&self) {
        for part in &self.bundles.0 {
            part.lock().drain().for_each(|(_, it)| it.members.end(Err(Error::Busy)));
        }
    }

    pub fn submit(
        self: &Arc<Self>,
        batch: &Batch,
        ops: impl Iterator<Item = Op>,
        inbox: &Arc<Inbox>,
    ) {
        if !batch.may_share || is_full(batch.bytes, batch.allowed) {
            let mut alone = Bundle::new(batch);
            alone.add(batch, ops, inbox);
            return alone.send(self);
        }
        let part = batch.process as usize % self.bundles.0.len();
        let open = &mut *self.bundles.0[part].lock();
        if open.is_empty() {
            let server = self.clone();
            tokio::spawn(async move {
                // It goes on after the connections that are ready, and after one more look at the
                // sockets. So bundles grow with the load, and nobody waits for a timer.
                tokio::task::yield_now().await;
                server.bundles.0[part].lock().drain().for_each(|(_, bundle)| bundle.send(&server));
            });
        }
        let bundle =
            open.entry((batch.process, batch.writes)).or_insert_with(|| Bundle::new(batch));
        if is_full(bundle.bytes, bundle.allowed) {
            std::mem::replace(bundle, Bundle::new(batch)).send(self);
        }
        bundle.add(batch, ops, inbox);
    }
}
