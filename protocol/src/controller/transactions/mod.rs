//! A controller's transactions. Each goes in rounds, with one request for every process that it needs.

pub mod batch;
mod division;
mod homes;
mod interactive;
mod locks;
mod round;
mod transaction;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;

use self::homes::Homes;
pub use self::interactive::Interactive;
pub use self::locks::Locks;
use self::transaction::{Action, Transaction, World};
use super::calls::Caller;
use super::survey::Wanted;
use super::{Context, Controller, Done, Feature};
use crate::base::limits::{CLOCKS_AGREE_WITHIN, MAX_READ_BYTES};
use crate::base::time::{Moment, WallMillis};
use crate::format::{Message, Mode, Op, Outcome, Rank, Refusal, Reply, Rules, Seen, Version};
use crate::{Error, GroupId, ProcessId};

const FEATURE: Feature =
    Feature { name: "a transaction over several processes", since: Transact::SINCE };

/// Operations on any keys, which run as if nothing else did meanwhile.
#[derive(Clone, Debug)]
pub struct Transact {
    ops: Vec<Op>,
    /// The values that it may read.
    allowed: usize,
    goal: Goal,
    /// Its time, if that is not when it is sent.
    wall: Option<WallMillis>,
}

#[derive(Clone, Debug)]
enum Goal {
    /// It is tried again until it has run.
    Whole,
    /// It only reads, and is lost where it would need locks.
    Glance,
    /// One read of an [`Interactive`] transaction. With a rank, it leaves the keys locked.
    Read { rank: Option<Rank>, keys: Vec<(Bytes, Mode)> },
    /// One attempt to end that, and to free what it has locked at these processes.
    Commit { rank: Option<Rank>, premises: BTreeMap<Bytes, Seen>, locked: BTreeSet<ProcessId> },
}

#[derive(Debug)]
pub enum Transacted {
    /// One for each operation.
    Outcomes(Vec<Outcome>),
    /// Nothing was done, because of the operation at this place.
    Refused(usize, Refusal),
    /// Nothing was done, because it reads more than it may: about this much.
    Outgrown(usize),
    /// What one read of an interactive transaction has found, and where it has locks.
    Found { outcomes: Vec<Outcome>, seen: BTreeMap<Bytes, Seen>, locked: BTreeSet<ProcessId> },
    /// A glance has failed, or an interactive transaction must begin again with this rank. The
    /// error is for a loss that was no conflict.
    Lost(Rank, Option<Error>),
}

impl Transact {
    /// The first version of the ring that has them.
    pub const SINCE: Version = Version::SECOND;

    /// An [`Op::Begin`] may come first, for its watched keys. All the others must name their keys.
    pub fn new(ops: Vec<Op>) -> Self {
        let allowed = Self::most_read(ops.iter().any(Op::writes));
        Self { ops, allowed, goal: Goal::Whole, wall: None }
    }

    /// What any may read. That of one which writes lies in its receipts.
    pub fn most_read(writes: bool) -> usize {
        if writes { Rules::NEWEST.reply_bytes } else { MAX_READ_BYTES }
    }

    #[must_use]
    pub fn reading_at_most(self, bytes: usize) -> Self {
        Self { allowed: self.allowed.min(bytes), ..self }
    }

    /// For reads that had better be split than lock all their keys.
    #[must_use]
    pub fn at_a_glance(self) -> Self {
        Self { goal: if self.writes() { Goal::Whole } else { Goal::Glance }, ..self }
    }

    pub fn writes(&self) -> bool {
        self.ops.iter().any(Op::writes)
    }
}

impl Transacted {
    /// For a transaction that may read all that any may, and that nothing can refuse but its size.
    pub fn into_outcomes(self, writes: bool) -> Result<Vec<Outcome>, Error> {
        let too_large =
            |what: &str, size, limit| Error::TooLarge { what: what.into(), size, limit };
        match self {
            Self::Outcomes(outcomes) => Ok(outcomes),
            Self::Outgrown(size) => Err(too_large("reply", size, Transact::most_read(writes))),
            Self::Refused(_, Refusal::TransactionTooLarge) => Err(Error::Refused(format!(
                "the transaction writes more than {} bytes in one process; split it",
                Rules::NEWEST.transaction_bytes
            ))),
            Self::Refused(_, Refusal::NotAString) => Err(Error::WrongType),
            Self::Refused(..) | Self::Found { .. } | Self::Lost(..) => Err(Done::mismatch()),
        }
    }
}

pub(super) struct Transactions<T> {
    running: BTreeMap<u64, (T, Box<Transaction>)>,
    timers: BTreeSet<(Moment, u64)>,
    /// The results of their requests. Starting one request may end another, so these wait here.
    pub results: VecDeque<(u64, ProcessId, Result<Done, Error>)>,
    homes: Homes,
    /// The latest version that each process has told of.
    versions: BTreeMap<ProcessId, u64>,
    /// How far the leaders' clocks are ahead of this one, if that is far.
    skew_millis: i64,
}

impl<T> Default for Transactions<T> {
    fn default() -> Self {
        Self {
            running: BTreeMap::new(),
            timers: BTreeSet::new(),
            results: VecDeque::new(),
            homes: Homes::default(),
            versions: BTreeMap::new(),
            skew_millis: 0,
        }
    }
}

impl<T> Transactions<T> {
    pub fn len(&self) -> usize {
        self.running.len()
    }

    pub fn wake_at(&self) -> Option<Moment> {
        self.timers.first().map(|&(at, _)| at)
    }

    /// Ranks go by the leaders' clocks. Otherwise a controller with a wrong one would always come
    /// first, or last.
    pub fn hear_clock(&mut self, own: WallMillis, leaders: WallMillis) {
        let skew = leaders.wrapping_sub(own) as i64;
        let is_far = u128::from(skew.unsigned_abs()) > CLOCKS_AGREE_WITHIN.as_millis();
        self.skew_millis = if is_far { skew } else { 0 };
    }
}

impl<T> Controller<T> {
    pub(super) fn start_transaction(
        &mut self,
        cx: &mut Context<'_, T>,
        token: T,
        call: Transact,
        deadline: Moment,
    ) {
        let Some(map) = self.directory.as_ref().map(|directory| &directory.map) else {
            return cx
                .complete(token, Err(self.contacts.why_unreachable(self.directory.is_some())));
        };
        if map.version < FEATURE.since {
            return self.start_survey(cx, token, Wanted::Refusal(FEATURE), deadline);
        }
        let checked = match &call.goal {
            Goal::Whole | Goal::Glance => map.settings.check_transaction(&call.ops, [].into_iter()),
            Goal::Read { keys, .. } => {
                map.settings.check_transaction(&call.ops, keys.iter().map(|it| &it.0))
            }
            Goal::Commit { premises, .. } => {
                map.settings.check_transaction(&call.ops, premises.keys())
            }
        };
        if let Err(error) = checked {
            return cx.complete(token, Err(error));
        }
        let (id, born) =
            (self.new_id(), cx.wall.saturating_add_signed(self.transactions.skew_millis));
        let transaction = Transaction::new(call, (born, id), cx.now, deadline);
        self.transactions.running.insert(id, (token, Box::new(transaction)));
        self.drive_transaction(cx, id, Transaction::go_on);
    }

    pub(super) fn tend_transactions(&mut self, cx: &mut Context<'_, T>) {
        loop {
            if let Some((id, process, result)) = self.transactions.results.pop_front() {
                if let Ok(Done::Reply(Reply::Looked(looked))) = &result {
                    let known = self.transactions.versions.entry(process).or_default();
                    *known = looked.version.max(*known);
                    self.transactions.hear_clock(cx.wall, looked.wall);
                }
                self.drive_transaction(cx, id, |it, world| it.take(world, process, result));
            } else if let Some(&(_, id)) =
                self.transactions.timers.first().filter(|it| it.0 <= cx.now)
            {
                self.transactions.timers.pop_first();
                self.drive_transaction(cx, id, Transaction::go_on);
            } else {
                return;
            }
        }
    }

    /// Call once their requests have been failed.
    pub(super) fn abandon_transactions(&mut self, cx: &mut Context<'_, T>) {
        self.transactions.running.values_mut().for_each(|(_, it)| it.stop());
        self.tend_transactions(cx);
        while let Some(&id) = self.transactions.running.keys().next() {
            self.drive_transaction(cx, id, |it, world| it.end(world, Err(Error::Stopped)));
        }
    }

    fn drive_transaction(
        &mut self,
        cx: &mut Context<'_, T>,
        id: u64,
        step: impl FnOnce(&mut Transaction, &mut World<'_>),
    ) {
        let Transactions { running, timers, homes, versions, skew_millis, .. } =
            &mut self.transactions;
        let (Some((_, transaction)), Some(directory)) = (running.get_mut(&id), &self.directory)
        else {
            return;
        };
        homes.follow(&directory.map);
        let mut world = World {
            now: cx.now,
            // That of a program elsewhere must not make keys expire.
            wall: self.node_links.is_some().then_some(cx.wall),
            leaders_wall: cx.wall.saturating_add_signed(*skew_millis),
            map: &directory.map,
            homes,
            versions,
            session: &mut self.session,
            actions: Vec::new(),
        };
        let (timer, deadline) = (transaction.wake_at, transaction.deadline);
        step(transaction, &mut world);
        if timer != transaction.wake_at {
            timer.map(|at| timers.remove(&(at, id)));
            timers.extend(transaction.wake_at.map(|at| (at, id)));
        }
        for action in world.actions {
            match action {
                Action::Ask(process, job) => self.start_job(
                    cx,
                    Caller::Transaction(id, process),
                    job,
                    GroupId::Process(process),
                    deadline,
                ),
                Action::Tell(process, notice) => {
                    if let Some(node) = self.likely_leader(GroupId::Process(process)) {
                        cx.send(node, Message::Notice(process, notice));
                    }
                }
                Action::End(result) => {
                    if let Some((token, _)) = self.transactions.running.remove(&id) {
                        cx.complete(token, result.map(Done::Transacted));
                    }
                }
            }
        }
    }
}
