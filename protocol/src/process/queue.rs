//! Takes a leader's reads and writes through its lock table, and on to its group.

use std::collections::BTreeMap;
use std::mem::take;

use super::core::{Core, Waiter};
use super::locks::{Decision, Locks, Purpose, Scope, Verdict, Want};
use crate::base::limits::{LOCK_PATIENCE, LOG_CONCLUSIONS_AFTER, LOG_FORGETTING_AFTER};
use crate::base::time::{Moment, earliest};
use crate::format::{Command, Conclusion, Rank, Rejection, TransactionId};
use crate::group::Resolved;
use crate::group::replica::{Context, Effect, Event};

/// What a claim does once it is granted. Without a command, it reads.
pub(super) struct Job {
    pub command: Option<Command>,
    pub size: usize,
    pub waiter: Waiter,
    pub sees_earlier_writes: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    pub locks: Locks<Job>,
    /// The term for which the locks stand, if this replica serves in it.
    term: Option<u64>,
    /// What it has learnt and not yet logged, and when that is due.
    conclusions: BTreeMap<TransactionId, Conclusion>,
    conclusions_due_at: Option<Moment>,
    /// Whether one of those keeps keys locked.
    frees_keys: bool,
    /// Whether watches wait for one of those.
    is_watched: bool,
    /// Callers' writes that are outside any transaction, and have not ended.
    pub plain_writes: usize,
    /// Whether clients wait for keys, which any conclusion may fill.
    pub has_sleepers: bool,
}

impl Queue {
    pub fn is_idle(&self) -> bool {
        self.locks.is_empty() && self.conclusions.is_empty()
    }
}

/// For a request that is no transaction. Each earlier attempt of it may have waited in vain.
pub(super) fn rank_of_request(cx: &Context<'_>, earlier_attempts: u32) -> Rank {
    let waited = LOCK_PATIENCE.as_millis() as u64 * u64::from(earlier_attempts.min(8));
    Rank { born: cx.now.wall.saturating_sub(waited), nonce: 0, countdown: 0 }
}

impl Core {
    /// Call before the locks are used.
    pub fn follow_term(&mut self, cx: &Context<'_>) {
        let term = self.group.is_serving().then(|| self.group.term());
        if std::mem::replace(&mut self.queue.term, term) == term {
            return;
        }
        let Queue { locks, conclusions, conclusions_due_at, .. } = &mut self.queue;
        locks.clear(cx.now.mono);
        (*conclusions, *conclusions_due_at) = Default::default();
        for (&id, prepared) in
            self.group.service().ledger.prepared.iter().filter(|_| term.is_some())
        {
            locks.mirror(id, prepared, cx.memory);
        }
    }

    pub fn claim(
        &mut self,
        cx: &mut Context<'_>,
        rank: Rank,
        purpose: Purpose,
        scope: Scope,
        job: Job,
    ) {
        self.claim_until(cx, (rank, purpose, scope), cx.now.mono + LOCK_PATIENCE, job);
    }

    fn claim_until(
        &mut self,
        cx: &mut Context<'_>,
        (rank, purpose, scope): (Rank, Purpose, Scope),
        gives_up_at: Moment,
        job: Job,
    ) {
        self.follow_term(cx);
        let want = Want { rank, purpose, scope, gives_up_at, bytes: job.size };
        self.queue.locks.ask(want, job, (cx.memory, self.group.share()), cx.now.mono);
        self.dispatch(cx);
    }

    /// The waiter is told when it may read, and must look again. It first came at `since`.
    pub fn read_after(
        &mut self,
        cx: &mut Context<'_>,
        scope: Scope,
        since: Moment,
        size: usize,
        waiter: Waiter,
    ) {
        let gives_up_at = since + LOCK_PATIENCE;
        if gives_up_at <= cx.now.mono {
            return self.group.resolved().push(Resolved::Rejected(waiter, Rejection::Locked));
        }
        let job = Job { command: None, size, waiter, sees_earlier_writes: false };
        self.claim_until(cx, (rank_of_request(cx, 0), Purpose::Read, scope), gives_up_at, job);
    }

    /// For a write outside any transaction. The scope is worked out only if some key is locked.
    pub fn write_in_turn(
        &mut self,
        cx: &mut Context<'_>,
        rank: Rank,
        (command, size): (Command, usize),
        waiter: Waiter,
        scope: impl FnOnce(&Command) -> Scope,
    ) {
        if self.queue.locks.is_empty() {
            return self.write(cx, command, size, waiter);
        }
        let scope = scope(&command);
        let job = Job { command: Some(command), size, waiter, sees_earlier_writes: false };
        self.claim(cx, rank, Purpose::Write, scope, job);
    }

    /// The conclusions go first, and share the entry.
    pub fn write(&mut self, cx: &Context<'_>, command: Command, size: usize, waiter: Waiter) {
        self.log_conclusions(cx);
        self.group.write(cx, command, size, waiter);
    }

    /// An entry of its own would double a transaction's cost, so it waits for the next write.
    pub fn conclude(&mut self, now: Moment, id: TransactionId, conclusion: Conclusion) {
        let queue = &mut self.queue;
        let frees_keys = conclusion != Conclusion::Forget;
        let due_at = now + if frees_keys { LOG_CONCLUSIONS_AFTER } else { LOG_FORGETTING_AFTER };
        queue.conclusions_due_at = earliest([queue.conclusions_due_at, Some(due_at)]);
        queue.frees_keys |= frees_keys;
        queue.is_watched |= conclusion == Conclusion::Commit && self.group.service().is_watched(id);
        queue.conclusions.insert(id, conclusion);
        queue.locks.conclude(id);
    }

    /// Says whether it gave the group something to do.
    pub fn log_due_conclusions(&mut self, cx: &Context<'_>) -> bool {
        self.queue.conclusions_due_at.is_some_and(|at| at <= cx.now.mono)
            && self.log_conclusions(cx)
    }

    fn log_conclusions(&mut self, cx: &Context<'_>) -> bool {
        if self.queue.conclusions.is_empty() {
            return false;
        }
        (self.queue.conclusions_due_at, self.queue.frees_keys) = (None, false);
        self.queue.is_watched = false;
        let conclusions: Vec<_> = take(&mut self.queue.conclusions).into_iter().collect();
        // Its size is 0, since what it writes was charged to its claims, and only it can free those.
        self.group.write(
            cx,
            Command::Conclude(conclusions.clone()),
            0,
            Waiter::Concluded(conclusions),
        );
        true
    }

    /// Call when the group has resolved the conclusions.
    pub fn on_concluded(
        &mut self,
        cx: &Context<'_>,
        conclusions: Vec<(TransactionId, Conclusion)>,
        was_applied: bool,
    ) {
        for (id, conclusion) in conclusions {
            if was_applied {
                self.reconcile(cx, id);
            } else if self.queue.term.is_some() {
                // They are logged again at the next tick, and not at once, which would fail alike.
                let frees_keys = self.queue.frees_keys;
                self.conclude(cx.now.mono, id, conclusion);
                self.queue.frees_keys = frees_keys;
            }
        }
    }

    /// Call when an entry about the part has been applied, or certainly will not be.
    pub fn reconcile(&mut self, cx: &Context<'_>, id: TransactionId) {
        self.follow_term(cx);
        match self.group.service().ledger.prepared.get(&id).filter(|_| self.queue.term.is_some()) {
            Some(prepared) => self.queue.locks.mirror(id, prepared, cx.memory),
            None => self.queue.locks.release(id),
        }
    }

    /// Carries out the lock table's verdicts. Says whether it gave the group something to do.
    pub fn dispatch(&mut self, cx: &mut Context<'_>) -> bool {
        let decisions = self.queue.locks.decide(cx.now.mono);
        let has_work = !decisions.is_empty();
        for Decision { job, verdict, waited } in decisions {
            cx.effects.extend(waited.map(|it| Effect::Note(Event::LockWait(it))));
            let rejection = match verdict {
                Verdict::Granted => {
                    self.start(cx, job);
                    continue;
                }
                Verdict::Refused => Rejection::Conflict(cx.now.wall),
                Verdict::TimedOut => Rejection::Locked,
                Verdict::Full => Rejection::Busy,
                Verdict::Cancelled => Rejection::NoLeader,
            };
            self.group.resolved().push(Resolved::Rejected(job.waiter, rejection));
        }
        let Queue { frees_keys, has_sleepers, is_watched, ref locks, .. } = self.queue;
        let is_awaited = frees_keys && (locks.has_waiters() || has_sleepers || is_watched);
        (is_awaited && self.log_conclusions(cx)) || has_work
    }

    fn start(&mut self, cx: &Context<'_>, Job { command, size, waiter, sees_earlier_writes }: Job) {
        // An empty entry is applied after those writes, which may still change the keys.
        let barrier =
            (sees_earlier_writes && self.queue.plain_writes > 0).then(|| Command::Ops(Vec::new()));
        match command.or(barrier) {
            Some(command) => self.write(cx, command, size, waiter),
            None => self.group.read(cx, size, waiter),
        }
    }
}
