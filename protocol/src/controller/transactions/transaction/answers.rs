//! What a transaction makes of the answers to a round: its result, or another round.

use std::mem::take;
use std::time::Duration;

use itertools::Itertools;

use super::{Action, Attempt, Kind, Transaction, World, ask, narrow};
use crate::controller::Done;
use crate::controller::job::Job;
use crate::controller::transactions::Transacted;
use crate::controller::transactions::round::{Part, Round, Setback, Stage};
use crate::format::{Look, Looked, Mode, Notice, Op, Outcome, Rank, Rejection, Reply, Vote};
use crate::{Error, GroupId, ProcessId};

/// So many attempts follow each other without a pause, since they queue for their locks.
const PROMPT_ATTEMPTS: u16 = 3;
const LONGEST_PAUSE: Duration = Duration::from_millis(32);

fn pause_after(setbacks: u32) -> Duration {
    Duration::from_millis(1 << setbacks.min(10)).min(LONGEST_PAUSE)
}

impl Transaction {
    /// Takes the result of one request. A round ends only when all of its requests have.
    pub fn take(&mut self, world: &mut World<'_>, process: ProcessId, result: Result<Done, Error>) {
        let Some(mut round) = self.round.take() else { return };
        let had_failed = round.has_failed();
        round.outstanding -= 1;
        round.last = process;
        match (round.stage, result) {
            (Stage::Vote(_), result) => take_vote(&mut round, process, result),
            (_, Ok(Done::Reply(Reply::Looked(looked)))) => {
                self.take_look(world, &mut round, process, *looked)
            }
            (_, Ok(Done::Reply(Reply::Moved(keys)))) => {
                round.suffer(Setback::Moved(keys.iter().all(|&(_, owner)| owner != process)));
                keys.iter().for_each(|(key, owner)| world.homes.learn(world.map, key, *owner));
            }
            (_, Ok(_)) => round.suffer(Setback::Failed(misfit())),
            (_, Err(error)) => round.suffer(Setback::Failed(error)),
        }
        // The others free their keys at once. One that votes later is told again.
        if let (Stage::Vote(id), true) = (round.stage, round.has_failed() && round.parts.len() > 1)
        {
            let told = round
                .parts
                .iter()
                .filter(|&(&it, part)| !part.has_refused && (it == process || !had_failed));
            world.actions.extend(told.map(|(&it, _)| Action::Tell(it, Notice::Abort(id))));
        }
        match round.outstanding {
            0 => self.conclude(world, round),
            _ => self.round = Some(round),
        }
    }

    fn take_look(
        &mut self,
        world: &mut World<'_>,
        round: &mut Round,
        process: ProcessId,
        looked: Looked,
    ) {
        let Some(part) = round.parts.get_mut(&process) else { return };
        let fits = looked.seen.len() == part.keys.len()
            && (part.slots.is_empty() || !looked.outcomes.is_empty());
        round.seen.extend(part.keys.drain(..).zip(looked.seen));
        round.has_changed |= looked.has_changed;
        round.take_outcomes(process, looked.outcomes, self.allowed);
        let Part { slots, since, .. } = &round.parts[&process];
        if !fits || (self.writes && !slots.is_empty() && round.setback.is_none()) {
            round.suffer(Setback::Failed(misfit()));
        } else if !slots.is_empty() && round.setback.is_none() {
            // One reply could not hold them all.
            let ops = slots.iter().map(|&place| self.ops[place].clone()).collect_vec();
            // Their keys may have changed since the first reply said how they stood.
            let named = ops.iter().flat_map(Op::keys).filter(|_| since.is_none()).cloned();
            let named = named.collect_vec();
            let (locking, allowed) = (self.locking(), narrow(self.allowed - round.read));
            let look = Look {
                ops,
                keys: named.iter().map(|key| (key.clone(), Mode::Shared)).collect(),
                locking,
                allowed,
                wall: self.attempt.wall,
                since: *since,
            };
            round.parts.entry(process).or_default().keys = named;
            ask(world, round, process, Ok(Job::Look(Box::new(look))));
        }
    }

    pub(super) fn conclude(&mut self, world: &mut World<'_>, mut round: Round) {
        let group = GroupId::Process(round.last);
        let unavailable = |last: Option<&Rejection>| Error::unavailable(group, last);
        let (too_slow, moving) =
            (|| unavailable(None), || unavailable(Some(&Rejection::Elsewhere(round.last))));
        self.wake_at = None;
        if matches!(round.stage, Stage::Vote(_) | Stage::Check) && round.setback.is_none() {
            // Their requests have freed those locks.
            self.attempt.locked.retain(|process| !round.parts.contains_key(process));
        }
        let result = match (round.setback.take(), round.stage) {
            (Some(Setback::Moved(is_known)), _) => {
                self.detours += 1;
                self.failure = Some(moving());
                return self.pause(
                    world,
                    if is_known && self.detours <= 2 {
                        Duration::ZERO
                    } else {
                        pause_after(self.detours)
                    },
                );
            }
            (Some(Setback::Lost(failure)), _) => return self.lose(world, failure),
            (Some(Setback::Outgrown), _) => Ok(Transacted::Outgrown(round.estimate())),
            (Some(Setback::Refused(place, refusal)), _) => {
                Ok(Transacted::Refused(place.min(self.ops.len()), refusal))
            }
            // What was read is not known to hold, but it is no write.
            (Some(Setback::InDoubt(_)), _) if !self.writes => Err(too_slow()),
            (Some(Setback::Failed(error) | Setback::InDoubt(error)), _) => Err(error),
            (None, Stage::Snapshot) if round.has_changed && round.requests > 1 => {
                return self.lose(world, None);
            }
            (None, Stage::Snapshot) => Ok(Transacted::Outcomes(self.outcomes_of(&mut round))),
            (None, Stage::Look) => return self.conclude_look(world, round),
            (None, Stage::Check) => {
                if round.seen.iter().any(|(key, seen)| self.attempt.seen.get(key) != Some(seen)) {
                    return self.lose(world, None);
                }
                Ok(Transacted::Outcomes(take(&mut self.attempt.outcomes)))
            }
            (None, Stage::Vote(id)) => {
                let told = round.parts.keys().filter(|_| round.parts.len() > 1);
                world
                    .actions
                    .extend(told.map(|&process| Action::Tell(process, Notice::Commit(id))));
                let outcomes = if self.writes {
                    self.outcomes_of(&mut round)
                } else {
                    take(&mut self.attempt.outcomes)
                };
                Ok(Transacted::Outcomes(outcomes))
            }
        };
        self.end(world, result);
    }

    fn conclude_look(&mut self, world: &mut World<'_>, mut round: Round) {
        self.failure.take_if(|it| !matches!(it, Error::Busy | Error::Stopped));
        if self.rank.attempts_lost() == 0 && self.kind == Kind::Whole {
            self.failure
                .get_or_insert_with(|| Error::unavailable(GroupId::Process(round.last), None));
        }
        for (key, seen) in take(&mut round.seen) {
            if self.kind == Kind::Read {
                // Each key is read once, in the last reply that names it.
                self.attempt.seen.insert(key, seen);
            } else if !self.attempt.seen.entry(key).or_insert(seen).is_as_good_as(seen) {
                return self.lose(world, None);
            }
        }
        for (place, slots) in take(&mut round.probed) {
            let probed = round.outcomes[slots].iter_mut().filter_map(Option::take).collect_vec();
            let Some(joined) = self.ops[place].join_probed(&probed) else {
                return self.end(world, Err(misfit()));
            };
            self.attempt.joined.insert(place, joined);
        }
        self.attempt.read =
            round.parts.iter().map(|(&process, part)| (process, part.read)).collect();
        self.attempt.has_looked = !round.defers_values;
        if !self.writes {
            self.attempt.outcomes = self.outcomes_of(&mut round);
        }
        if self.kind == Kind::Read {
            let Attempt { outcomes, seen, locked, .. } = take(&mut self.attempt);
            return self.end(world, Ok(Transacted::Found { outcomes, seen, locked }));
        }
        self.go_on(world);
    }

    fn outcomes_of(&self, round: &mut Round) -> Vec<Outcome> {
        let own = take(&mut round.outcomes).into_iter().take(self.ops.len()).enumerate();
        let outcome = |(place, ran): (usize, Option<Outcome>)| match ran {
            Some(outcome) => outcome,
            // One that was not joined is a beginning that watches nothing.
            None => self.attempt.joined.get(&place).map_or(Outcome::Integer(1), |it| it.0.clone()),
        };
        own.map(outcome).collect()
    }

    fn lose(&mut self, world: &mut World<'_>, failure: Option<Error>) {
        self.unlock(world);
        let Rank { born, nonce, countdown } = self.rank;
        self.rank = Rank {
            born: born.min(world.leaders_wall),
            nonce,
            countdown: countdown.saturating_sub(1),
        };
        self.failure = self.failure.take().filter(|it| *it == Error::Stopped).or(failure);
        if !self.tries_snapshot() {
            if self.kind != Kind::Whole {
                let lost = Transacted::Lost(self.rank, self.failure.take());
                return self.end(world, Ok(lost));
            }
            self.lock_all();
        }
        let lost = self.rank.attempts_lost();
        self.pause(
            world,
            lost.checked_sub(PROMPT_ATTEMPTS).map_or(Duration::ZERO, |it| pause_after(it.into())),
        );
    }

    fn pause(&mut self, world: &mut World<'_>, pause: Duration) {
        match pause.is_zero() || self.deadline <= world.now {
            true => self.go_on(world),
            false => self.wake_at = Some(self.deadline.min(world.now + pause)),
        }
    }
}

fn misfit() -> Error {
    Error::Refused("a storage process's answer does not fit the transaction".into())
}

/// Any error but an unknown outcome means that the part was not prepared, and never will be.
fn take_vote(round: &mut Round, process: ProcessId, result: Result<Done, Error>) {
    let Some(part) = round.parts.get_mut(&process) else { return };
    part.has_answered = true;
    let setback = match result {
        Ok(Done::Reply(Reply::Voted(Vote::Yes(outcomes))))
            if outcomes.len() == part.slots.len() =>
        {
            return part
                .slots
                .drain(..)
                .zip(outcomes)
                .for_each(|(slot, it)| round.outcomes[slot] = Some(it));
        }
        Ok(Done::Reply(Reply::Voted(Vote::Never(place, refusal)))) => {
            Setback::Refused(part.slots.get(place as usize).copied().unwrap_or(0), refusal)
        }
        Ok(Done::Reply(Reply::Voted(Vote::Again))) | Err(Error::Conflict) => Setback::Lost(None),
        Ok(_) => Setback::InDoubt(Done::mismatch()),
        Err(error @ Error::Unknown(_)) => Setback::InDoubt(error),
        Err(error @ (Error::Busy | Error::Unavailable { .. } | Error::Unreachable(_))) => {
            Setback::Lost(Some(error))
        }
        Err(error) => Setback::Failed(error),
    };
    part.has_refused = !matches!(setback, Setback::InDoubt(_));
    round.suffer(setback);
}
