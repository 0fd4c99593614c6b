//! Writes on their way through the log, and the fate of each: applied, certainly not, or unknown.

use std::collections::VecDeque;

use raft::eraftpb::Entry;

use super::{Group, Resolved};
use crate::Fault;
use crate::base::limits::BATCH_BYTES;
use crate::format::codec::{decode, encode};
use crate::format::{Batch, Rejection};
use crate::group::replica::Context;
use crate::storage::service::{Service, Stamp};
use crate::storage::table::Table;

/// Applies an ordinary entry's commands, and hands each one's output over.
pub(crate) fn replay<S: Service>(
    service: &mut S,
    table: &mut Table,
    entry: &Entry,
    mut take: impl FnMut(S::Output),
) -> Result<(), Fault> {
    if entry.data.is_empty() {
        return Ok(());
    }
    let Batch { wall, commands } = decode(&entry.data)?;
    let stamp = Stamp { index: entry.index, wall };
    commands.into_iter().try_for_each(|command| service.apply(table, stamp, command).map(&mut take))
}

pub(super) struct Writes<Command, W> {
    unproposed: VecDeque<(Command, usize, W)>,
    /// They outlast this replica's leadership: as a follower it still sees what is committed.
    proposed: VecDeque<Proposal<W>>,
    pub count: usize,
    pub bytes: usize,
}

struct Proposal<W> {
    index: u64,
    term: u64,
    waiters: Vec<W>,
    bytes: usize,
}

impl<Command, W> Default for Writes<Command, W> {
    fn default() -> Self {
        Self { unproposed: VecDeque::new(), proposed: VecDeque::new(), count: 0, bytes: 0 }
    }
}

impl<Command, W> Writes<Command, W> {
    fn take_proposal(&mut self, matches: impl Fn(&Proposal<W>) -> bool) -> Option<Vec<W>> {
        let proposal = self.proposed.remove(self.proposed.iter().position(matches)?)?;
        self.count -= proposal.waiters.len();
        self.bytes -= proposal.bytes;
        Some(proposal.waiters)
    }
}

impl<S: Service, W> Group<S, W> {
    pub fn write(&mut self, cx: &Context<'_>, command: S::Command, size: usize, waiter: W) {
        if let Err(rejection) = self.admit(cx, size) {
            return self.resolved.push(Resolved::Rejected(waiter, rejection));
        }
        self.writes.unproposed.push_back((command, size, waiter));
        self.writes.count += 1;
        self.writes.bytes += size;
        self.wake_leader(cx.now.mono, false);
    }

    pub(super) fn propose_writes(&mut self, cx: &Context<'_>) -> Result<(), Fault> {
        if self.writes.unproposed.is_empty() {
            return Ok(());
        }
        if !self.is_leader() {
            self.reject_unproposed(&self.redirect(cx.view));
        }
        let must_wait = self.raw.raft.lead_transferee.is_some() || self.is_overloaded(cx);
        while !must_wait && !self.writes.unproposed.is_empty() {
            let (mut commands, mut waiters, mut bytes) = (Vec::new(), Vec::new(), 0);
            while bytes < BATCH_BYTES
                && let Some((command, size, waiter)) = self.writes.unproposed.pop_front()
            {
                commands.push(command);
                waiters.push(waiter);
                bytes += size;
            }
            self.raw.propose(Vec::new(), encode(&Batch { wall: cx.now.wall, commands }).into())?;
            let (index, term) = (self.raw.raft.raft_log.last_index(), self.term());
            self.writes.proposed.push_back(Proposal { index, term, waiters, bytes });
        }
        Ok(())
    }

    pub(super) fn apply_commands(&mut self, entry: &Entry) -> Result<(), Fault> {
        let is_this = |it: &Proposal<W>| (it.index, it.term) == (entry.index, entry.term);
        let mut waiters = self.writes.take_proposal(is_this).into_iter().flatten();
        replay(&mut self.service, &mut self.table, entry, |output| {
            self.resolved.extend(waiters.next().map(|waiter| Resolved::Applied(waiter, output)));
        })
    }

    /// Terms never fall along a log, so what is left of earlier terms can no longer be committed.
    pub(super) fn reject_overtaken(&mut self, cx: &Context<'_>) {
        let term = self.applied_term;
        self.reject_proposals(|proposal| proposal.term < term, &self.redirect(cx.view));
    }

    /// For entries up to `index` that this replica will not apply one by one.
    pub(super) fn give_up_proposals(&mut self, index: u64) {
        self.reject_proposals(|proposal| proposal.index <= index, &Rejection::Unknown);
    }

    fn reject_proposals(&mut self, matches: impl Fn(&Proposal<W>) -> bool, rejection: &Rejection) {
        while let Some(waiters) = self.writes.take_proposal(&matches) {
            let reject = |waiter| Resolved::Rejected(waiter, rejection.clone());
            self.resolved.extend(waiters.into_iter().map(reject));
        }
    }

    pub(super) fn reject_unproposed(&mut self, rejection: &Rejection) {
        for (_, size, waiter) in self.writes.unproposed.drain(..) {
            self.writes.count -= 1;
            self.writes.bytes -= size;
            self.resolved.push(Resolved::Rejected(waiter, rejection.clone()));
        }
    }
}
