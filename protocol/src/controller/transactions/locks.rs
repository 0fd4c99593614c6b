//! The calls of a rehearsal: its fetches, and the transaction that makes it true. After a conflict
//! it locks each key as it fetches it. The caller keeps this, as it does an interactive transaction.

use std::collections::BTreeSet;

use itertools::Itertools;

use super::{Goal, Transact, Transacted};
use crate::base::time::WallMillis;
use crate::controller::{Call, Done};
use crate::format::{Mode, Op, Outcome, Rank};
use crate::{Error, ProcessId};

#[derive(Debug, Default)]
pub struct Locks {
    /// `None` while it takes none.
    rank: Option<Rank>,
    locked: BTreeSet<ProcessId>,
}

impl Locks {
    pub fn are_taken(&self) -> bool {
        self.rank.is_some()
    }

    /// From now on it takes locks. It keeps its age if it has one, and holds them for longer each time.
    pub fn insist(&mut self, born: WallMillis, nonce: u64) {
        let rank = self.rank.get_or_insert(Rank { born, nonce, countdown: u16::MAX });
        rank.countdown = rank.countdown.saturating_sub(1);
    }

    pub fn fetch(&self, ops: Vec<Op>) -> Call {
        let keys = ops.iter().flat_map(Op::keys).filter(|_| self.are_taken()).unique();
        let keys = keys.map(|key| (key.clone(), Mode::Exclusive)).collect();
        Call::Transact(Box::new(Transact {
            goal: Goal::Read { rank: self.rank, keys },
            ..Transact::new(ops)
        }))
    }

    /// Takes the result of a fetch. `None` means that its keys kept changing.
    pub fn learn(&mut self, done: Done) -> Result<Option<Vec<Outcome>>, Error> {
        match done.into_transacted()? {
            Transacted::Found { outcomes, locked, .. } => {
                self.locked.extend(locked);
                Ok(Some(outcomes))
            }
            Transacted::Lost(_, failure) => failure.map_or(Ok(None), Err),
            other => other.into_outcomes(false).map(Some),
        }
    }

    /// If it writes, it also frees the locks.
    pub fn commit(&mut self, ops: Vec<Op>, wall: WallMillis) -> Call {
        let whole = Transact { wall: Some(wall), ..Transact::new(ops) };
        let goal = if whole.writes() && self.are_taken() { self.ending() } else { Goal::Whole };
        Call::Transact(Box::new(Transact { goal, ..whole }))
    }

    /// The call that frees what is still locked, if anything is.
    pub fn free(&mut self) -> Option<Call> {
        let goal = (!self.locked.is_empty()).then(|| self.ending())?;
        Some(Call::Transact(Box::new(Transact { goal, ..Transact::new(Vec::new()) })))
    }

    fn ending(&mut self) -> Goal {
        let locked = std::mem::take(&mut self.locked);
        Goal::Commit { rank: self.rank, premises: Default::default(), locked }
    }
}
