//! The course of one transaction. Its first attempt takes no locks ahead, and a later one does.
//!
//! | It | First | After a conflict |
//! |---|---|---|
//! | only reads | snapshot | look with locks, then check |
//! | writes | vote | look with locks, then vote |

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;

mod answers;

use super::division::{Division, Joined};
use super::homes::Homes;
use super::round::{Part, Round, Setback, Stage};
use super::{Goal, Transact, Transacted};
use crate::base::limits::{
    BUSY_MARGIN, LAST_TRY_MARGIN, MAX_LOCK_HOLD, MIN_LOCK_HOLD, SAY_ALIVE_EVERY, SAY_ALIVE_FOR,
};
use crate::base::time::{Moment, WallMillis};
use crate::controller::job::Job;
use crate::controller::session::Session;
use crate::format::{Locking, Look, Mode, Notice, Op, Outcome, Prepare, Rank, RingMap, Role, Seen};
use crate::{Error, ProcessId};

/// The first snapshot may only learn the processes' versions.
const SNAPSHOTS: u16 = 2;
/// After so many lost attempts a reader has its keys prepared. A check of a missing key can fail
/// although that key has not changed, and a vote cannot.
const CHECKED_ATTEMPTS: u16 = 4;

pub(super) struct World<'a> {
    pub now: Moment,
    /// The time to give a transaction, if this controller's clock may.
    pub wall: Option<WallMillis>,
    pub leaders_wall: WallMillis,
    pub map: &'a RingMap,
    pub homes: &'a mut Homes,
    pub versions: &'a BTreeMap<ProcessId, u64>,
    pub session: &'a mut Session,
    pub actions: Vec<Action>,
}

pub(super) enum Action {
    Ask(ProcessId, Job),
    Tell(ProcessId, Notice),
    End(Result<Transacted, Error>),
}

pub(super) struct Transaction {
    ops: Vec<Op>,
    allowed: usize,
    kind: Kind,
    writes: bool,
    wall: Option<WallMillis>,
    rank: Rank,
    pub deadline: Moment,
    timeout: Duration,
    pub wake_at: Option<Moment>,
    /// Until then it asks those who have voted to wait for the others.
    alive_until: Moment,
    attempt: Attempt,
    round: Option<Round>,
    rounds: u32,
    /// How many have met keys that had moved.
    detours: u32,
    /// What to say if its time runs out, unless that is for conflicts.
    failure: Option<Error>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Whole,
    Glance,
    Read,
    Commit,
}

#[derive(Default)]
struct Attempt {
    /// Those to look at, and to lock if `locks`.
    keys: Vec<(Bytes, Mode)>,
    locks: bool,
    locked: BTreeSet<ProcessId>,
    /// Whether it knows enough to go on to its last round.
    has_looked: bool,
    /// How its keys stood, and what it would give.
    seen: BTreeMap<Bytes, Seen>,
    outcomes: Vec<Outcome>,
    read: BTreeMap<ProcessId, usize>,
    joined: Joined,
    wall: Option<WallMillis>,
}

impl Rank {
    fn attempts_lost(self) -> u16 {
        u16::MAX - self.countdown
    }
}

impl World<'_> {
    fn home(&self, key: &[u8]) -> ProcessId {
        self.homes.of(self.map, key)
    }
}

fn narrow(bytes: usize) -> u32 {
    bytes.try_into().unwrap_or(u32::MAX)
}

impl Transaction {
    pub fn new(
        call: Transact,
        (born, nonce): (WallMillis, u64),
        now: Moment,
        deadline: Moment,
    ) -> Self {
        let (writes, Transact { ops, allowed, goal, wall }) = (call.writes(), call);
        let (kind, rank, attempt) = match goal {
            Goal::Whole => (Kind::Whole, None, Attempt { has_looked: true, ..Attempt::default() }),
            Goal::Glance => (Kind::Glance, None, Attempt::default()),
            Goal::Read { rank, keys } => {
                (Kind::Read, rank, Attempt { keys, locks: rank.is_some(), ..Attempt::default() })
            }
            Goal::Commit { rank, premises: seen, locked } => (
                Kind::Commit,
                rank,
                Attempt { seen, locked, has_looked: true, ..Attempt::default() },
            ),
        };
        Self {
            ops,
            allowed,
            kind,
            writes,
            wall,
            rank: rank.unwrap_or(Rank { born, nonce, countdown: u16::MAX }),
            deadline,
            timeout: deadline.saturating_sub(now),
            wake_at: None,
            alive_until: now,
            attempt,
            round: None,
            rounds: 0,
            detours: 0,
            failure: None,
        }
    }

    /// It begins no other round.
    pub fn stop(&mut self) {
        (self.deadline, self.failure) = (Moment::ZERO, Some(Error::Stopped));
    }

    /// Begins the next round, or during a vote tells those who have voted to wait on.
    pub fn go_on(&mut self, world: &mut World<'_>) {
        self.wake_at = None;
        if let Some(round) = &self.round {
            if let (Stage::Vote(id), None) = (round.stage, &round.setback) {
                let voted = round.parts.iter().filter(|(_, part)| part.has_answered);
                world
                    .actions
                    .extend(voted.map(|(&process, _)| Action::Tell(process, Notice::Alive(id))));
                self.wake_at =
                    Some(world.now + SAY_ALIVE_EVERY).filter(|&at| at < self.alive_until);
            }
            return;
        }
        // A clean failure beats an unknown outcome.
        let margin = match &self.failure {
            _ if !self.writes || self.rounds == 0 => Duration::ZERO,
            Some(Error::Busy) => BUSY_MARGIN.min(self.timeout / 2),
            _ => LAST_TRY_MARGIN.min(self.timeout / 4),
        };
        if self.rounds > 0 && world.now + margin >= self.deadline {
            let error = self.failure.take().unwrap_or(Error::Conflict);
            return self.end(world, Err(error));
        }
        self.rounds += 1;
        let lost = self.rank.attempts_lost();
        if self.tries_snapshot() {
            self.look(world, Stage::Snapshot);
        } else if !self.attempt.has_looked {
            self.look(world, Stage::Look);
        } else if self.writes || lost >= CHECKED_ATTEMPTS {
            self.vote(world);
        } else {
            self.check(world);
        }
        if let Some(round) = self.round.take_if(|round| round.outstanding == 0) {
            self.conclude(world, round);
        }
    }

    fn tries_snapshot(&self) -> bool {
        matches!(self.kind, Kind::Whole | Kind::Glance)
            && !self.writes
            && self.rank.attempts_lost() < SNAPSHOTS
    }

    pub fn end(&mut self, world: &mut World<'_>, result: Result<Transacted, Error>) {
        self.unlock(world);
        self.wake_at = None;
        world.actions.push(Action::End(result));
    }

    fn unlock(&mut self, world: &mut World<'_>) {
        let locked = take(&mut self.attempt.locked).into_iter();
        world
            .actions
            .extend(locked.map(|process| Action::Tell(process, Notice::Unlock(self.rank))));
    }

    fn lock_all(&mut self) {
        let mut modes = BTreeMap::new();
        for (key, mode) in self.ops.iter().flat_map(Op::locks) {
            modes.entry(key).and_modify(|held: &mut Mode| *held = mode.max(*held)).or_insert(mode);
        }
        let keys = modes.into_iter().map(|(key, mode)| (key.clone(), mode)).collect();
        self.attempt = Attempt { keys, locks: true, ..Attempt::default() };
    }

    fn locking(&self) -> Locking {
        let hold = MIN_LOCK_HOLD * (1 << self.rank.attempts_lost().saturating_sub(1).min(8));
        if self.attempt.locks {
            Locking::Take(self.rank, hold.min(MAX_LOCK_HOLD))
        } else {
            Locking::None
        }
    }

    fn look(&mut self, world: &mut World<'_>, stage: Stage) {
        let division = Division::new(&self.ops, &self.attempt.joined, |key| world.home(key));
        // What is joined from one round's answers must hold in the next.
        if self.attempt.joined.is_empty() {
            self.attempt.wall = self.wall.or(world.wall);
        }
        let keys = self.attempt.keys.iter().cloned().into_group_map_by(|(key, _)| world.home(key));
        self.ask_to_look(world, stage, division, keys.into_iter().collect(), self.locking());
    }

    fn check(&mut self, world: &mut World<'_>) {
        let keys = self.attempt.seen.keys().map(|key| (key.clone(), Mode::Shared));
        let keys = keys.into_group_map_by(|(key, _)| world.home(key)).into_iter().collect();
        self.ask_to_look(
            world,
            Stage::Check,
            Division::default(),
            keys,
            Locking::Release(self.rank),
        );
    }

    fn ask_to_look(
        &mut self,
        world: &mut World<'_>,
        stage: Stage,
        Division { mut parts, slots, probed, defers_values }: Division,
        mut keys: BTreeMap<ProcessId, Vec<(Bytes, Mode)>>,
        locking: Locking,
    ) {
        keys.keys().for_each(|&process| _ = parts.entry(process).or_default());
        let mut round = Round { probed, defers_values, ..Round::new(stage, slots) };
        for (process, (ops, slots)) in parts {
            let keys = keys.remove(&process).unwrap_or_default();
            let since = (stage == Stage::Snapshot)
                .then(|| world.versions.get(&process).copied().unwrap_or(0));
            let named = keys.iter().map(|(key, _)| key.clone()).collect();
            round.parts.insert(process, Part { slots, keys: named, since, ..Part::default() });
            self.attempt.locked.extend(matches!(locking, Locking::Take(..)).then_some(process));
            let (allowed, wall) = (narrow(self.allowed), self.attempt.wall);
            let look = Look { ops, keys, locking, allowed, wall, since };
            ask(world, &mut round, process, Ok(Job::Look(Box::new(look))));
        }
        self.round = Some(round);
    }

    fn vote(&mut self, world: &mut World<'_>) {
        let ops = if self.writes { &self.ops[..] } else { &[] };
        let Division { mut parts, slots, probed, .. } =
            Division::new(ops, &self.attempt.joined, |key| world.home(key));
        if !probed.is_empty() {
            if !self.attempt.locks {
                self.lock_all();
            }
            return self.look(world, Stage::Look);
        }
        let Attempt { seen, joined, read, .. } = &self.attempt;
        // The vote runs a whole writer's operations again. Only what was joined can go stale, but
        // that may have come from any of its keys.
        let relies = self.kind != Kind::Whole || !self.writes || !joined.is_empty();
        let mut premises = (seen.iter().filter(|_| relies).map(|(key, seen)| (key.clone(), *seen)))
            .into_group_map_by(|(key, _)| world.home(key));
        premises.keys().for_each(|&process| _ = parts.entry(process).or_default());
        let processes = parts.keys().copied().collect_vec();
        let spare = self.allowed.saturating_sub(read.values().sum())
            / ops.iter().filter(|op| op.gives_value()).count().max(1);
        let wall = if joined.is_empty() { self.wall.or(world.wall) } else { self.attempt.wall };
        let numbered = world.session.begin_all(&processes, world.now);
        let mut round = Round::new(Stage::Vote(world.session.transaction(numbered)), slots);
        for (process, (ops, slots)) in parts {
            let role = match &processes[..] {
                [_] => Role::Alone,
                [first, others @ ..] if *first == process => Role::Decider(others.into()),
                _ => Role::Voter(processes[0]),
            };
            let allowed = read.get(&process).copied().unwrap_or(0)
                + spare * ops.iter().filter(|op| op.gives_value()).count();
            let (numbered, premises) =
                (numbered.at(process), premises.remove(&process).unwrap_or_default());
            let checked = world
                .map
                .settings
                .check_ops(&ops)
                .inspect_err(|_| world.session.end(Some(numbered)));
            let tag = world.session.tag(numbered, world.now, self.deadline);
            let prepare =
                Box::new(Prepare { tag, role, premises, ops, allowed: narrow(allowed), wall });
            round.parts.insert(process, Part { slots, ..Part::default() });
            ask(
                world,
                &mut round,
                process,
                checked.map(|_| Job::Prepare { prepare, rank: self.rank, numbered }),
            );
        }
        (self.wake_at, self.alive_until) =
            (Some(world.now + SAY_ALIVE_EVERY), world.now + SAY_ALIVE_FOR);
        self.round = Some(round);
    }
}

fn ask(world: &mut World<'_>, round: &mut Round, process: ProcessId, job: Result<Job, Error>) {
    match job {
        Ok(job) => {
            (round.requests, round.outstanding) = (round.requests + 1, round.outstanding + 1);
            world.actions.push(Action::Ask(process, job));
        }
        Err(error) => round.suffer(Setback::Failed(error)),
    }
}
