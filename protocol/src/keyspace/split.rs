//! An operation whose keys lie in several processes is done by operations on single keys: first
//! some that read, and then, by what those gave, some that write.

use bytes::Bytes;

use super::operation::flag;
use crate::format::codec::decode;
use crate::format::{Condition, Contents, DeadlineRule, Expiry, Kind, Op, Outcome, Refusal};

fn set(key: &Bytes, value: &Bytes, expiry: Expiry) -> Op {
    Op::put(key.clone(), Some((value.clone(), expiry)))
}

/// Puts what [`Op::Dump`] gave under a key, in place of whatever that holds.
fn restore(key: &Bytes, dump: &[u8], expiry: Expiry) -> Option<Vec<Op>> {
    let contents: Contents = decode(dump).ok()?;
    if contents.kind == Kind::String {
        let value = contents.elements.into_options().nth(1)??;
        return Some(vec![set(key, &value, expiry)]);
    }
    let mut ops = vec![Op::put(key.clone(), None), Op::Load(key.clone(), contents.into())];
    if expiry != Expiry::Never {
        ops.push(Op::Expire { key: key.clone(), expiry, rule: DeadlineRule::default() });
    }
    Some(ops)
}

impl Op {
    /// Like [`Self::put`], but a collection is not overwritten: it ends the transaction.
    pub fn put_string(key: Bytes, value: Option<(Bytes, Expiry)>) -> Self {
        let Some((value, expiry)) = value else { return Self::put(key, None) };
        Self::Set { key, value, only_if: Condition::NoCollection, expiry, give_old: false }
    }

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
                Self::Dump(from.clone()),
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
            (Self::Rename { .. } | Self::Copy { .. }, [refused @ Outcome::Refused(_), ..]) => {
                (refused.clone(), Vec::new())
            }
            (
                Self::Rename { from, to, replace } | Self::Copy { from, to, replace },
                [Outcome::Value(Some(dump)), Outcome::Integer(deadline), exists],
            ) if from != to && (*replace || *exists == flag(false)) => {
                let expiry = if *deadline < 0 { Expiry::Never } else { Expiry::At(*deadline) };
                let mut writes = restore(to, dump, expiry)?;
                writes.extend(is_rename.then(|| Self::put(from.clone(), None)));
                (flag(true), writes)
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
