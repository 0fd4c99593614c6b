//! Sends commands on keys of several processes, as transactions. Those of one turn that only read
//! try to be one, and go alone if that meets any trouble.

use std::sync::Arc;

use parking_lot::Mutex;
use ringkv_protocol::base::limits::{
    DEFAULT_TIMEOUT, REDIS_SHARED_CROSSING_BYTES, REDIS_SHARED_CROSSING_PATIENCE,
    REDIS_SHARED_CROSSING_READ_BYTES,
};
use ringkv_protocol::controller::{Call, Done, Transact, Transacted};
use ringkv_protocol::format::Op;
use smallvec::SmallVec;

use super::bundler::{Ended, Inbox, tell_in_time};
use super::server::Server;
use crate::Error;

/// What became of a connection's transaction. `None` if it had no effect, and must go alone.
pub(super) type Crossed = Option<Result<Transacted, Error>>;

/// What a connection says of its transaction.
pub(super) struct Passage {
    pub bytes: usize,
    /// What it may read.
    pub allowed: usize,
    /// Never for one that writes, or watches keys.
    pub may_share: bool,
}

/// The shared reads of this turn.
#[derive(Default)]
pub(super) struct SharedReads(Mutex<Option<Party>>);

#[derive(Default)]
struct Party {
    ops: Vec<Op>,
    bytes: usize,
    allowed: usize,
    members: Members,
}

/// Each with its number of operations.
#[derive(Default)]
struct Members(SmallVec<[(Arc<Inbox>, usize); 1]>);

impl Members {
    fn end(mut self, result: Result<Transacted, Error>) {
        tell_in_time(result, move |result| self.settle(result));
    }

    fn settle(&mut self, result: Result<Transacted, Error>) {
        let members = std::mem::take(&mut self.0);
        let tell = |inbox: &Inbox, crossed| inbox.put(Ended::Crossing(Box::new(crossed)));
        match (&members[..], result) {
            ([(inbox, _)], result) => tell(inbox, Some(result)),
            (_, Ok(Transacted::Outcomes(outcomes))) => {
                let mut outcomes = outcomes.into_iter();
                for (inbox, count) in members {
                    let own = outcomes.by_ref().take(count).collect();
                    tell(&inbox, Some(Ok(Transacted::Outcomes(own))));
                }
            }
            _ => members.iter().for_each(|(inbox, _)| tell(inbox, None)),
        }
    }
}

/// The controller answers every call, so this is only for a party that was not sent, or was busy.
impl Drop for Members {
    fn drop(&mut self) {
        self.settle(Err(Error::Stopped));
    }
}

impl Party {
    fn add(&mut self, passage: &Passage, ops: impl Iterator<Item = Op>, inbox: &Arc<Inbox>) {
        let before = self.ops.len();
        self.ops.extend(ops);
        self.bytes += passage.bytes;
        self.allowed += passage.allowed;
        self.members.0.push((inbox.clone(), self.ops.len() - before));
    }

    fn send(self, server: &Server) {
        let Self { ops, allowed, members, .. } = self;
        let call = Transact::new(ops).reading_at_most(allowed);
        let (call, timeout) = match members.0.len() {
            1 => (call, DEFAULT_TIMEOUT),
            _ => (call.at_a_glance(), REDIS_SHARED_CROSSING_PATIENCE),
        };
        server.ring.endpoint().call_then(Call::Transact(Box::new(call)), timeout, move |done| {
            members.end(done.and_then(Done::into_transacted));
        });
    }
}

fn is_full(bytes: usize, allowed: usize) -> bool {
    bytes >= REDIS_SHARED_CROSSING_BYTES || allowed >= REDIS_SHARED_CROSSING_READ_BYTES
}

impl Server {
    pub fn cross(
        self: &Arc<Self>,
        passage: &Passage,
        ops: impl Iterator<Item = Op>,
        inbox: &Arc<Inbox>,
    ) {
        if !passage.may_share || is_full(passage.bytes, passage.allowed) {
            let mut alone = Party::default();
            alone.add(passage, ops, inbox);
            return alone.send(self);
        }
        let open = &mut *self.shared_reads.0.lock();
        if open.is_none() {
            let server = self.clone();
            tokio::spawn(async move {
                // As with bundles, parties grow with the load, and nobody waits for a timer.
                tokio::task::yield_now().await;
                let party = server.shared_reads.0.lock().take();
                party.into_iter().for_each(|party| party.send(&server));
            });
        }
        let party = open.get_or_insert_default();
        if is_full(party.bytes, party.allowed) {
            std::mem::take(party).send(self);
        }
        party.add(passage, ops, inbox);
    }
}
