//! A leader's lock table: who has which keys, who waits, and who goes next.
//!
//! It lives for one term. Losing a lock is always safe, because the ledger checks again.
//!
//! Waits cannot form a circle. A part that is about to be prepared waits only for older parts, and is
//! refused otherwise, so whatever is prepared ends. All others may wait for it, and among themselves
//! the younger waits and the older takes the locks away. A read waits only for parts, and keeps
//! back whoever comes after it: by rank it would starve behind a controller with a slow clock.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use smallvec::SmallVec;

use crate::base::limits::{LOCK_BYTES, MAX_CLAIMS};
use crate::base::memory::{Charge, Memory, Use};
use crate::base::time::Moment;
use crate::format::{Fingerprint, Mode, Prepared, Rank, TransactionId};

/// Claims are numbered as they come.
type Serial = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// It only needs rows that are not about to change, and holds nothing afterwards.
    Read,
    /// It only needs its place in the log, and holds nothing afterwards.
    Write,
    /// It holds its keys for this long at most.
    Lock(Duration),
    /// It holds its keys until it is released. Waiting is of no use to one that has read them before.
    Prepare { id: TransactionId, may_wait: bool },
}

#[derive(Debug)]
pub(super) enum Scope {
    Keys(Vec<(Fingerprint, Mode)>),
    /// It waits until nothing is prepared, and meanwhile keeps younger transactions back.
    All,
    /// It waits for those that were here before it, and keeps nobody back.
    Earlier,
    /// The same, for those whose fate is known.
    Concluded,
}

#[derive(Debug)]
pub(super) struct Want {
    pub rank: Rank,
    pub purpose: Purpose,
    pub scope: Scope,
    pub gives_up_at: Moment,
    /// What its job takes while it waits.
    pub bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Granted,
    Refused,
    TimedOut,
    /// There are too many claims, or no memory for this one.
    Full,
    Cancelled,
}

pub(super) struct Decision<J> {
    pub job: J,
    pub verdict: Verdict,
    /// `None` if it did not have to.
    pub waited: Option<Duration>,
}

struct Claim<J> {
    rank: Rank,
    purpose: Purpose,
    scope: Scope,
    stage: Stage<J>,
    charge: Charge,
}

enum Stage<J> {
    /// `stuck_at` is the key that held it up last, where the next look begins.
    Waiting {
        job: J,
        since: Moment,
        until: Moment,
        stuck_at: usize,
    },
    Held {
        until: Moment,
    },
    /// Its part is prepared, or on its way into the log.
    Firm,
    /// Its conclusion enters the log before any later write.
    Concluded,
}

/// What one claim means for another that wants the same key.
#[derive(PartialEq, Eq)]
enum Obstacle {
    None,
    Wound,
    Wait,
    Refuse,
}

/// `J` is what a claim is to do once it may.
pub(super) struct Locks<J> {
    claims: BTreeMap<Serial, Claim<J>>,
    by_key: BTreeMap<(Fingerprint, Serial), Mode>,
    waiting: BTreeSet<(Rank, Serial)>,
    waiting_for_all: BTreeSet<Serial>,
    held: BTreeSet<(Rank, Serial)>,
    parts: BTreeMap<TransactionId, Serial>,
    last_serial: Serial,
    bytes: usize,
    is_closed: bool,
    /// Whether a claim that waits may be able to go on.
    has_changed: bool,
    decisions: Vec<Decision<J>>,
}

impl<J> Default for Locks<J> {
    fn default() -> Self {
        Self {
            claims: BTreeMap::new(),
            by_key: BTreeMap::new(),
            waiting: BTreeSet::new(),
            waiting_for_all: BTreeSet::new(),
            held: BTreeSet::new(),
            parts: BTreeMap::new(),
            last_serial: 0,
            bytes: 0,
            is_closed: false,
            has_changed: false,
            decisions: Vec::new(),
        }
    }
}

impl Scope {
    fn bytes(&self) -> usize {
        LOCK_BYTES * (1 + self.keys().len())
    }

    fn keys(&self) -> &[(Fingerprint, Mode)] {
        if let Self::Keys(keys) = self { keys } else { &[] }
    }
}

impl<J> Claim<J> {
    /// `has_key` says that this claim's transaction holds the key already.
    fn meets(&self, other: &Self, came_first: bool, has_key: impl FnOnce() -> bool) -> Obstacle {
        let is_older =
            if other.purpose == Purpose::Read { came_first } else { other.rank < self.rank };
        match (&other.stage, self.purpose) {
            (Stage::Concluded, Purpose::Write | Purpose::Prepare { .. })
            | (Stage::Held { .. } | Stage::Waiting { .. }, Purpose::Read)
            | (Stage::Waiting { .. }, Purpose::Write) => Obstacle::None,
            (Stage::Held { .. }, _) if other.rank > self.rank => Obstacle::Wound,
            (Stage::Held { .. }, _) if !is_older => Obstacle::None,
            (Stage::Waiting { .. }, _) if !is_older || has_key() => Obstacle::None,
            (_, Purpose::Prepare { may_wait, .. }) => match other.purpose {
                Purpose::Prepare { .. } if may_wait && is_older => Obstacle::Wait,
                _ => Obstacle::Refuse,
            },
            _ => Obstacle::Wait,
        }
    }
}

impl<J> Locks<J> {
    pub fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    pub fn has_waiters(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether the part waits, or has its locks.
    pub fn has_part(&self, id: TransactionId) -> bool {
        self.parts.contains_key(&id)
    }

    /// Its verdict comes with [`Self::decide`]. It may take `share` whatever the node's memory says.
    pub fn ask(&mut self, mut want: Want, job: J, (memory, share): (&Memory, usize), now: Moment) {
        if let (Purpose::Lock(hold), Scope::Keys(keys)) = (want.purpose, &mut want.scope) {
            keys.retain(|&(key, mode)| !self.holds(want.rank, key, mode));
            for serial in self.held_by(want.rank) {
                self.claims
                    .entry(serial)
                    .and_modify(|it| it.stage = Stage::Held { until: now + hold });
            }
        }
        let Want { rank, purpose, scope, gives_up_at: until, bytes } = want;
        let bytes = bytes + scope.bytes();
        let charge = match self.bytes + bytes <= share {
            true => Some(memory.charge(Use::Requests, bytes)),
            false => memory.reserve(Use::Requests, bytes),
        };
        let Some(charge) = charge.filter(|_| self.claims.len() < MAX_CLAIMS) else {
            return self.decisions.push(Decision { job, verdict: Verdict::Full, waited: None });
        };
        let stage = Stage::Waiting { job, since: now, until, stuck_at: 0 };
        let serial = self.insert(Claim { rank, purpose, scope, stage, charge });
        self.consider(serial, now, false);
    }

    /// Gives a prepared part its claim, and charges that for its effects. The rank of one that an
    /// earlier leader prepared is not known, so no other part waits for it.
    pub fn mirror(&mut self, id: TransactionId, prepared: &Prepared, memory: &Memory) {
        if !self.shut_out(id, Moment::ZERO) {
            let rank = Rank { born: u64::MAX, nonce: u64::MAX, countdown: u16::MAX };
            let (purpose, scope) =
                (Purpose::Prepare { id, may_wait: false }, Scope::Keys(prepared.locks.clone()));
            let charge = memory.charge(Use::Requests, 0);
            self.insert(Claim { rank, purpose, scope, stage: Stage::Firm, charge });
        }
        self.recharge(self.parts[&id], prepared.bytes as usize);
    }

    /// Refuses the part if it still waits, and says whether it has its locks.
    pub fn shut_out(&mut self, id: TransactionId, now: Moment) -> bool {
        let Some(&serial) = self.parts.get(&id) else { return false };
        let is_waiting = matches!(self.claims[&serial].stage, Stage::Waiting { .. });
        if is_waiting {
            self.end_wait(serial, Verdict::Refused, Some(now));
        }
        !is_waiting
    }

    /// For a part that has its locks.
    pub fn conclude(&mut self, id: TransactionId) {
        let claim = self.parts.get(&id).and_then(|serial| self.claims.get_mut(serial));
        if let Some(claim) = claim.filter(|it| matches!(it.stage, Stage::Firm)) {
            (claim.stage, self.has_changed) = (Stage::Concluded, true);
        }
    }

    pub fn is_concluded(&self, id: TransactionId) -> bool {
        self.parts.get(&id).is_some_and(|it| matches!(self.claims[it].stage, Stage::Concluded))
    }

    /// For a part that had its locks, and is not prepared.
    pub fn release(&mut self, id: TransactionId) {
        let is_waiting =
            |serial: &&Serial| matches!(self.claims[serial].stage, Stage::Waiting { .. });
        if let Some(&serial) = self.parts.get(&id).filter(|it| !is_waiting(it)) {
            self.remove(serial);
        }
    }

    /// Frees the keys that are held, and not prepared, under this rank.
    pub fn unlock(&mut self, rank: Rank) {
        self.held_by(rank).into_iter().for_each(|serial| drop(self.remove(serial)));
    }

    /// While it is closed, no transaction gets a lock.
    pub fn close(&mut self, is_closed: bool) {
        self.has_changed |= std::mem::replace(&mut self.is_closed, is_closed) != is_closed;
    }

    pub fn end_lapsed(&mut self, now: Moment) {
        let timed = self.waiting.iter().chain(&self.held).map(|&(_, serial)| serial);
        for serial in timed.collect::<Vec<_>>() {
            match self.claims[&serial].stage {
                Stage::Waiting { until, .. } if until <= now => {
                    self.end_wait(serial, Verdict::TimedOut, Some(now))
                }
                Stage::Held { until } if until <= now => drop(self.remove(serial)),
                _ => {}
            }
        }
    }

    pub fn clear(&mut self, now: Moment) {
        while let Some(&(_, serial)) = self.waiting.first() {
            self.end_wait(serial, Verdict::Cancelled, Some(now));
        }
        *self = Self { decisions: std::mem::take(&mut self.decisions), ..Self::default() };
    }

    /// Lets those go on who can, the oldest first, and gives all verdicts since the last call.
    pub fn decide(&mut self, now: Moment) -> Vec<Decision<J>> {
        while std::mem::take(&mut self.has_changed) {
            for serial in self.waiting.iter().map(|&(_, serial)| serial).collect::<Vec<_>>() {
                self.consider(serial, now, true);
            }
        }
        std::mem::take(&mut self.decisions)
    }

    fn held_by(&self, rank: Rank) -> SmallVec<[Serial; 2]> {
        self.held.range((rank, 0)..=(rank, Serial::MAX)).map(|&(_, serial)| serial).collect()
    }

    fn holds(&self, rank: Rank, key: Fingerprint, mode: Mode) -> bool {
        let has_key = |it: &Serial| self.by_key.get(&(key, *it)).is_some_and(|&held| held >= mode);
        self.held_by(rank).iter().any(has_key)
    }

    fn consider(&mut self, serial: Serial, now: Moment, has_waited: bool) {
        let waited_until = has_waited.then_some(now);
        match self.obstacles(serial) {
            Err((Obstacle::Refuse, _)) => self.end_wait(serial, Verdict::Refused, waited_until),
            Err((_, place)) => {
                if let Some(Claim { stage: Stage::Waiting { stuck_at, .. }, .. }) =
                    self.claims.get_mut(&serial)
                {
                    *stuck_at = place;
                }
            }
            Ok(wounded) => {
                wounded.into_iter().for_each(|rank| self.unlock(rank));
                self.grant(serial, now, has_waited);
            }
        }
    }

    /// Gives those who must make way, or else what holds the claim up, and at which of its keys.
    fn obstacles(&self, serial: Serial) -> Result<BTreeSet<Rank>, (Obstacle, usize)> {
        let (claim, mut wounded) = (&self.claims[&serial], BTreeSet::new());
        let mut judge =
            |(&theirs, other): (&Serial, &Claim<J>), place, has_key: &dyn Fn() -> bool| {
                match claim.meets(other, theirs < serial, has_key) {
                    Obstacle::None => {}
                    Obstacle::Wound => _ = wounded.insert(other.rank),
                    obstacle => return Err((obstacle, place)),
                }
                Ok(())
            };
        match claim.purpose {
            Purpose::Lock(_) if self.is_closed => return Err((Obstacle::Wait, 0)),
            Purpose::Prepare { .. } if self.is_closed => return Err((Obstacle::Refuse, 0)),
            _ => {}
        }
        let mut earlier = self.claims.range(..serial);
        match &claim.scope {
            Scope::All => self.claims.iter().try_for_each(|other| judge(other, 0, &|| false))?,
            Scope::Earlier => earlier.try_for_each(|other| judge(other, 0, &|| false))?,
            Scope::Concluded => (earlier
                .filter(|(_, other)| matches!(other.stage, Stage::Concluded)))
            .try_for_each(|other| judge(other, 0, &|| false))?,
            Scope::Keys(keys) => {
                for other in &self.waiting_for_all {
                    judge((other, &self.claims[other]), 0, &|| {
                        !self.held_by(claim.rank).is_empty()
                    })?;
                }
                let first =
                    if let Stage::Waiting { stuck_at, .. } = claim.stage { stuck_at } else { 0 };
                for place in (first..keys.len()).chain(0..first) {
                    let (key, mode) = keys[place];
                    for (&(_, other), &theirs) in self.by_key.range((key, 0)..=(key, Serial::MAX)) {
                        if other != serial && mode.conflicts_with(theirs) {
                            judge((&other, &self.claims[&other]), place, &|| {
                                self.holds(claim.rank, key, mode)
                            })?;
                        }
                    }
                }
            }
        }
        Ok(wounded)
    }

    fn grant(&mut self, serial: Serial, now: Moment, has_waited: bool) {
        let Some(claim) = self.claims.get_mut(&serial) else { return };
        let next = match claim.purpose {
            Purpose::Lock(hold) if !claim.scope.keys().is_empty() => {
                Stage::Held { until: now + hold }
            }
            Purpose::Prepare { .. } => Stage::Firm,
            _ => return self.end_wait(serial, Verdict::Granted, has_waited.then_some(now)),
        };
        let (rank, is_part) = (claim.rank, matches!(next, Stage::Firm));
        if let Stage::Waiting { job, since, .. } = std::mem::replace(&mut claim.stage, next) {
            let waited = has_waited.then(|| now.saturating_sub(since));
            self.decisions.push(Decision { job, verdict: Verdict::Granted, waited });
        }
        self.waiting.remove(&(rank, serial));
        self.recharge(serial, 0);
        if is_part {
            self.unlock(rank);
        } else {
            self.held.insert((rank, serial));
        }
    }

    /// Charges the claim for its locks, and this much more.
    fn recharge(&mut self, serial: Serial, bytes: usize) {
        if let Some(Claim { charge, scope, .. }) = self.claims.get_mut(&serial) {
            self.bytes -= charge.bytes();
            charge.set(bytes + scope.bytes());
            self.bytes += charge.bytes();
        }
    }

    fn end_wait(&mut self, serial: Serial, verdict: Verdict, waited_until: Option<Moment>) {
        // Nobody can have waited for one that has only just come.
        let had_changed = self.has_changed;
        if let Some(Stage::Waiting { job, since, .. }) = self.remove(serial) {
            let waited = waited_until.map(|until| until.saturating_sub(since));
            self.decisions.push(Decision { job, verdict, waited });
        }
        self.has_changed = had_changed || waited_until.is_some();
    }

    fn insert(&mut self, claim: Claim<J>) -> Serial {
        self.last_serial += 1;
        let serial = self.last_serial;
        self.by_key.extend(claim.scope.keys().iter().map(|&(key, mode)| ((key, serial), mode)));
        if matches!(claim.stage, Stage::Waiting { .. }) {
            self.waiting.insert((claim.rank, serial));
            self.waiting_for_all.extend(matches!(claim.scope, Scope::All).then_some(serial));
        }
        if let Purpose::Prepare { id, .. } = claim.purpose {
            self.parts.insert(id, serial);
        }
        self.bytes += claim.charge.bytes();
        self.claims.insert(serial, claim);
        serial
    }

    fn remove(&mut self, serial: Serial) -> Option<Stage<J>> {
        let Claim { rank, purpose, scope, stage, charge } = self.claims.remove(&serial)?;
        scope.keys().iter().for_each(|&(key, _)| _ = self.by_key.remove(&(key, serial)));
        self.waiting.remove(&(rank, serial));
        self.waiting_for_all.remove(&serial);
        self.held.remove(&(rank, serial));
        if let Purpose::Prepare { id, .. } = purpose {
            self.parts.remove(&id);
        }
        self.bytes -= charge.bytes();
        self.has_changed = true;
        Some(stage)
    }
}
