//! Writes on their way through the log, and the fate of each: applied, certainly not, or unknown.

use std::collections::VecDeque;

use raft::eraftpb::Entry;
use smallvec::SmallVec;

use super::{Group, Resolved};
use crate::Fault;
use crate::base::limits::{
    BATCH_BYTES, KEPT_COMMANDS_BYTES, LOOK_FOR_ROOM_EVERY, PROPOSAL_PATIENCE,
};
use crate::base::time::{Moment, earliest};
use crate::format::codec::{decode, encode_to_vec};
use crate::format::{Batch, Rejection};
use crate::group::replica::Context;
use crate::storage::service::{Service, Stamp};
use crate::storage::table::Table;

/// An entry seldom has more.
const USUAL_COMMANDS: usize = 16;

type Waiters<W> = SmallVec<[W; 1]>;

/// Applies an ordinary entry to a state that no group runs.
pub(crate) fn replay<S: Service>(
    service: &mut S,
    table: &mut Table,
    entry: &Entry,
) -> Result<(), Fault> {
    if entry.data.is_empty() {
        return Ok(());
    }
    run(service, table, entry.index, decode(&entry.data)?, drop)
}

fn run<S: Service>(
    service: &mut S,
    table: &mut Table,
    index: u64,
    Batch { wall, commands }: Batch<S::Command>,
    mut take: impl FnMut(S::Output),
) -> Result<(), Fault> {
    let stamp = Stamp { index, wall };
    commands.into_iter().try_for_each(|command| service.apply(table, stamp, command).map(&mut take))
}

pub(super) struct Writes<Command, W> {
    unproposed: VecDeque<Unproposed<Command, W>>,
    /// They outlast this replica's leadership: as a follower it still sees what is committed.
    proposed: VecDeque<Proposal<Command, W>>,
    pub count: usize,
    pub bytes: usize,
    /// The size of the entry that was applied last.
    pub last_entry_bytes: usize,
}

struct Unproposed<Command, W> {
    command: Command,
    size: usize,
    waiter: W,
    since: Moment,
}

struct Proposal<Command, W> {
    index: u64,
    term: u64,
    /// What the entry holds, if that is little.
    batch: Option<Batch<Command>>,
    waiters: Waiters<W>,
    bytes: usize,
    since: Moment,
}

impl<Command, W> Default for Writes<Command, W> {
    fn default() -> Self {
        Self {
            unproposed: VecDeque::new(),
            proposed: VecDeque::new(),
            count: 0,
            bytes: 0,
            last_entry_bytes: 0,
        }
    }
}

impl<Command, W> Writes<Command, W> {
    pub fn oldest_proposed_at(&self) -> Option<Moment> {
        self.proposed.front().map(|proposal| proposal.since)
    }

    /// `None` unless it has proposed the entry. Call it only for one that is then applied.
    pub fn take_own_batch(&mut self, entry: &Entry) -> Option<Option<Batch<Command>>> {
        let mut proposals = self.proposed.iter_mut();
        Some(proposals.find(|it| (it.index, it.term) == (entry.index, entry.term))?.batch.take())
    }

    fn take_proposal(
        &mut self,
        matches: impl Fn(&Proposal<Command, W>) -> bool,
    ) -> Option<Waiters<W>> {
        let proposal = self.proposed.remove(self.proposed.iter().position(matches)?)?;
        self.count -= proposal.waiters.len();
        self.bytes -= proposal.bytes;
        Some(proposal.waiters)
    }
}

impl<S: Service, W> Group<S, W> {
    /// `size` is what the command carries, and what it may grow to.
    pub fn write(&mut self, cx: &Context<'_>, command: S::Command, size: usize, waiter: W) {
        if let Err(rejection) = self.admit(cx, size) {
            return self.resolved.push(Resolved::Rejected(waiter, rejection));
        }
        self.writes.unproposed.push_back(Unproposed { command, size, waiter, since: cx.now.mono });
        self.writes.count += 1;
        self.writes.bytes += size;
        self.wake_leader(cx.now.mono, false);
    }

    pub(super) fn propose_writes(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        if self.writes.unproposed.is_empty() {
            return Ok(());
        }
        if !self.is_leader() {
            self.reject_unproposed(&self.redirect(cx.view));
        }
        let now = cx.now.mono;
        while self.writes.unproposed.front().is_some_and(|it| self.may_propose(cx, it.size)) {
            let room = self.writes.unproposed.len().min(USUAL_COMMANDS);
            let (mut commands, mut waiters) =
                (SmallVec::with_capacity(room), Waiters::with_capacity(room));
            let mut bytes = 0;
            while bytes < BATCH_BYTES
                && let Some(Unproposed { command, size, waiter, .. }) =
                    self.writes.unproposed.pop_front()
            {
                commands.push(command);
                waiters.push(waiter);
                bytes += size;
            }
            let batch = Batch { wall: cx.now.wall, commands };
            self.propose(cx, encode_to_vec(&batch))?;
            let batch = (bytes <= KEPT_COMMANDS_BYTES).then_some(batch);
            let (index, term) = (self.raw.raft.raft_log.last_index(), self.term());
            self.writes.proposed.push_back(Proposal {
                index,
                term,
                batch,
                waiters,
                bytes,
                since: now,
            });
        }
        self.reject_unproposed_since(now.saturating_sub(PROPOSAL_PATIENCE), &Rejection::Busy);
        if !self.writes.unproposed.is_empty() {
            self.strain.retry_at =
                earliest([self.strain.retry_at, Some(now + LOOK_FOR_ROOM_EVERY)]);
        }
        Ok(())
    }

    pub(super) fn apply_commands(
        &mut self,
        entry: &Entry,
        batch: Batch<S::Command>,
    ) -> Result<(), Fault> {
        let is_this =
            |it: &Proposal<S::Command, W>| (it.index, it.term) == (entry.index, entry.term);
        let mut waiters = self.writes.take_proposal(is_this).into_iter().flatten();
        run(&mut self.service, &mut self.table, entry.index, batch, |output| {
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

    fn reject_proposals(
        &mut self,
        matches: impl Fn(&Proposal<S::Command, W>) -> bool,
        rejection: &Rejection,
    ) {
        while let Some(waiters) = self.writes.take_proposal(&matches) {
            let reject = |waiter| Resolved::Rejected(waiter, rejection.clone());
            self.resolved.extend(waiters.into_iter().map(reject));
        }
    }

    pub(super) fn reject_unproposed(&mut self, rejection: &Rejection) {
        self.reject_unproposed_since(Moment::MAX, rejection);
    }

    fn reject_unproposed_since(&mut self, latest: Moment, rejection: &Rejection) {
        while let Some(Unproposed { size, waiter, .. }) =
            self.writes.unproposed.pop_front_if(|it| it.since < latest)
        {
            self.writes.count -= 1;
            self.writes.bytes -= size;
            self.resolved.push(Resolved::Rejected(waiter, rejection.clone()));
        }
    }
}
