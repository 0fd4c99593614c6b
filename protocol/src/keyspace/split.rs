//! An operation whose keys lie in several processes is done by operations on single keys: first
//! some that read, and then, by what those gave, some that write.

use bytes::Bytes;

use super::operation::flag;
use crate::format::{Condition, Expiry, Op, Outcome, Refusal};

fn set(key: &Bytes, value: &Bytes, expiry: Expiry) -> Op {
    Op::put(key.clone(), Some((value.clone(), expiry)))
}

impl Op {
    /// Stores the value whatever the key holds, or with `None` removes the key. It gives no value.
    pub fn put(key: Bytes, value: Option<(Bytes, Expiry)>) -> Self {
        let only_if = Condition::Always;
        match value {
            Some((value, expiry)) => Self::Set { key, value, only_if, expiry, give_old: false },
            None => Self::Remove { key, only_if },
        }
    }

    /// The reads that [`Self::join_probed`] needs. An operation on one key has none.
    pub(crate) fn probes(&self) -> Vec<Op> {
        match self {
            Self::Rename { from, to, .. } | Self::Copy { from, to, .. } => vec![
                Self::Retrieve { key: from.clone() },
                Self::Deadline { key: from.clone(), from_now: false },
                Self::Exists { key: to.clone() },
            ],
            Self::SetAllIfAbsent { pairs } => {
                pairs.iter().map(|(key, _)| Self::Exists { key: key.clone() }).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Its outcome and its writes, given the outcomes of its probes. `None` if those do not fit.
    pub(crate) fn join_probed(&self, probed: &[Outcome]) -> Option<(Outcome, Vec<Op>)> {
        let is_rename = matches!(self, Self::Rename { .. });
        Some(match (self, probed) {
            (Self::SetAllIfAbsent { pairs }, _) if probed.iter().all(|it| *it == flag(false)) => {
                (flag(true), pairs.iter().map(|(key, it)| set(key, it, Expiry::Never)).collect())
            }
            (Self::Rename { .. }, [Outcome::Value(None), ..]) => {
                (Outcome::Refused(Refusal::NoSuchKey), Vec::new())
            }
            (
                Self::Rename { from, to, replace } | Self::Copy { from, to, replace },
                [Outcome::Value(Some(value)), Outcome::Integer(deadline), exists],
            ) if *replace || *exists == flag(false) => {
                let expiry = if *deadline < 0 { Expiry::Never } else { Expiry::At(*deadline) };
                let remove = Self::put(from.clone(), None);
                let writes =
                    [set(to, value, expiry)].into_iter().chain(is_rename.then_some(remove));
                (flag(true), writes.collect())
            }
            (Self::SetAllIfAbsent { .. }, _)
            | (
                Self::Rename { .. } | Self::Copy { .. },
                [Outcome::Value(_), Outcome::Integer(_), _],
            ) => (flag(false), Vec::new()),
            _ => return None,
        })
    }
}
