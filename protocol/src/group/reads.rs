//! Linearizable reads: under a lease, or after a majority has confirmed the leader, which renews it.

use std::mem::take;
use std::time::Duration;

use raft::ReadState;

use super::{Group, Resolved};
use crate::base::limits::LEASE;
use crate::base::time::Moment;
use crate::format::Rejection;
use crate::group::replica::Context;
use crate::storage::service::Service;

/// A turn seldom has more. Room for them is kept for the next.
const USUAL_READS: usize = 4;

pub(super) struct Reads<W> {
    /// They arrived after the confirmation under way was sent, so it proves nothing for them.
    fresh: Batch<W>,
    confirming: Option<Confirmation<W>>,
    /// Raft drops a request whose context repeats.
    confirmations_sent: u64,
    lease_until: Moment,
    lease_forsworn: bool,
}

struct Batch<W> {
    waiters: Vec<W>,
    bytes: usize,
}

struct Confirmation<W> {
    batch: Batch<W>,
    lease_until: Moment,
}

impl<W> Default for Batch<W> {
    fn default() -> Self {
        Self { waiters: Vec::new(), bytes: 0 }
    }
}

impl<W> Default for Reads<W> {
    fn default() -> Self {
        Self {
            fresh: Batch::default(),
            confirming: None,
            confirmations_sent: 0,
            lease_until: Moment::ZERO,
            lease_forsworn: false,
        }
    }
}

impl<W> Reads<W> {
    pub fn waiting(&self) -> (usize, usize) {
        let batches = self.confirming.iter().map(|it| &it.batch).chain([&self.fresh]);
        batches.fold((0, 0), |(count, bytes), it| (count + it.waiters.len(), bytes + it.bytes))
    }

    pub fn has_fresh(&self) -> bool {
        !self.fresh.waiters.is_empty()
    }

    /// For when the voters change: the old majority's promise may not bind the new one.
    pub fn drop_lease(&mut self) {
        self.lease_until = Moment::ZERO;
        if let Some(confirmation) = &mut self.confirming {
            confirmation.lease_until = Moment::ZERO;
        }
    }

    /// For the rest of the term: a transfer's election ignores the guard, however late it starts.
    pub fn forswear_lease(&mut self) {
        self.lease_forsworn = true;
        self.drop_lease();
    }
}

impl<S: Service, W> Group<S, W> {
    pub fn read(&mut self, cx: &Context<'_>, size: usize, waiter: W) {
        match (self.admit(cx, size), &mut self.leadership) {
            (Ok(()), Some(leadership)) => {
                leadership.reads.fresh.waiters.push(waiter);
                leadership.reads.fresh.bytes += size;
                self.wake_leader(cx.now.mono, false);
            }
            (refusal, _) => {
                let rejection = refusal.err().unwrap_or(Rejection::NoLeader);
                self.resolved.push(Resolved::Rejected(waiter, rejection));
            }
        }
    }

    /// Whether a read needs no turn. One that should renew the lease does.
    pub fn may_read_at_once(&self, now: Moment) -> bool {
        let has_lease = |reads: &Reads<W>| {
            now + if reads.confirming.is_some() { Duration::ZERO } else { LEASE / 2 }
                < reads.lease_until
        };
        self.is_serving() && self.leadership.as_ref().is_some_and(|it| has_lease(&it.reads))
    }

    pub(super) fn serve_reads(&mut self, cx: &Context<'_>) {
        let (serving, now) = (self.is_serving(), cx.now.mono);
        let Some(reads) = self.leadership.as_mut().map(|it| &mut it.reads) else { return };
        if !serving || reads.fresh.waiters.is_empty() {
            return;
        }
        if now < reads.lease_until {
            self.resolved.extend(reads.fresh.waiters.drain(..).map(Resolved::Readable));
            reads.fresh.waiters.shrink_to(USUAL_READS);
            reads.fresh.bytes = 0;
        }
        // Renewing at half time means that a steady reader never waits.
        if reads.confirming.is_none() && now + LEASE / 2 >= reads.lease_until {
            let lease_until = if reads.lease_forsworn { Moment::ZERO } else { now + LEASE };
            reads.confirming = Some(Confirmation { batch: take(&mut reads.fresh), lease_until });
            reads.confirmations_sent += 1;
            self.raw.read_index(reads.confirmations_sent.to_le_bytes().into());
        }
    }

    /// Only a leader answers writes of its own term, and only once it has applied them, so what it
    /// has applied is new enough even if the commit index is ahead.
    pub(super) fn on_confirmed(&mut self, state: &ReadState) {
        let Some(reads) = self.leadership.as_mut().map(|it| &mut it.reads) else { return };
        let awaited = state.request_ctx == reads.confirmations_sent.to_le_bytes();
        if let Some(confirmation) = reads.confirming.take_if(|_| awaited) {
            reads.lease_until = confirmation.lease_until;
            self.resolved.extend(confirmation.batch.waiters.into_iter().map(Resolved::Readable));
        }
    }

    pub(super) fn reject_reads(&mut self, rejection: &Rejection) {
        let Some(reads) = self.leadership.as_mut().map(|it| &mut it.reads) else { return };
        let confirming = reads.confirming.take().map(|it| it.batch).unwrap_or_default();
        let waiters = confirming.waiters.into_iter().chain(take(&mut reads.fresh).waiters);
        self.resolved.extend(waiters.map(|waiter| Resolved::Rejected(waiter, rejection.clone())));
    }
}
