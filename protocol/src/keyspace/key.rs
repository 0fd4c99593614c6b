//! The operations on a key, whatever type of value it holds.

use bytes::Bytes;

use super::access::Access;
use super::collection::contents::{copy_rows, encoding as encoding_of};
use super::operation::{Effect, Operation, Shape, Step, flag, number};
use crate::base::time::WallMillis;
use crate::format::rows::Record;
use crate::format::{
    Condition, DeadlineRule, ENTRY_OVERHEAD, Expiry, Head, Kind, Outcome, Refusal,
};

pub(super) fn remove<'a>(key: &'a Bytes, only_if: &'a Condition) -> Operation<'a, impl Effect> {
    Shape::writing(key).carrying([only_if.value(), None]).with_effect(|access| {
        let allowed =
            *only_if == Condition::Always || only_if.holds_for(access.get(key)?.as_ref())?;
        Ok(flag(allowed && access.remove(key)?.is_some()))
    })
}

pub(super) fn exists(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::reading(key).with_effect(|access| Ok(flag(access.get(key)?.is_some())))
}

pub(super) fn expire(
    key: &Bytes,
    expiry: Expiry,
    rule: DeadlineRule,
) -> Operation<'_, impl Effect> {
    Shape::writing(key).outgrowing().with_effect(move |access| {
        let Some(old) = access.get(key)? else { return Ok(flag(false)) };
        let deadline = expiry.deadline(access.now(), old.deadline);
        let allowed = rule.allows(old.deadline, deadline);
        if allowed {
            access.set_deadline(key, &old, deadline)?;
        }
        Ok(flag(allowed))
    })
}

pub(super) fn deadline(key: &Bytes, from_now: bool) -> Operation<'_, impl Effect> {
    Shape::reading(key).with_effect(move |access| {
        Ok(match access.get(key)?.map(|record| record.deadline) {
            None => Outcome::Integer(-2),
            Some(None) => Outcome::Integer(-1),
            Some(Some(at)) => number(if from_now { at - access.now() } else { at }),
        })
    })
}

pub(super) fn rename<'a>(
    from: &'a Bytes,
    to: &'a Bytes,
    replace: bool,
) -> Operation<'a, impl Effect> {
    copying(from, to).with_effect(move |access| {
        let record = access.get(from)?.ok_or(Refusal::NoSuchKey)?;
        if !may_overwrite(access, from, to, replace)? {
            return Ok(flag(false));
        }
        access.set_deadline(to, &record, record.deadline)?;
        let moved = access.remove(from)?.is_some();
        access.keep_rows(record.generation().unwrap_or(0))?;
        Ok(flag(moved))
    })
}

pub(super) fn copy<'a>(
    from: &'a Bytes,
    to: &'a Bytes,
    replace: bool,
) -> Operation<'a, impl Effect> {
    copying(from, to).reaching(u64::MAX).with_effect(move |access| {
        let Some(mut record) = access.get(from)? else { return Ok(flag(false)) };
        let allowed = may_overwrite(access, from, to, replace)?;
        if allowed {
            copy_rows(access, &mut record)?;
            access.set_deadline(to, &record, record.deadline)?;
        }
        Ok(flag(allowed))
    })
}

pub(super) fn type_of(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::reading(key)
        .with_effect(|access| Ok(number(access.get(key)?.map_or(0, |it| it.kind() as u8 + 1))))
}

/// Reads what [`type_of`] gives.
pub fn kind_in(outcome: &Outcome) -> Option<Kind> {
    Kind::ALL.into_iter().find(|&kind| *outcome == number(kind as u8 + 1))
}

pub(super) fn encoding(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::reading(key).answering().with_effect(|access| {
        let name = access.get(key)?.map(|record| encoding_of(access, record)).transpose()?;
        Ok(Outcome::Value(name.map(Bytes::from)))
    })
}

pub(super) fn footprint(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::reading(key).with_effect(|access| {
        let Some(record) = access.get(key)? else { return Ok(Outcome::Value(None)) };
        let value = match record.holds {
            Some(_) => Head::decode(&record.value)?.bytes,
            None => record.value.len() as u64,
        };
        Ok(number((ENTRY_OVERHEAD + key.len()) as u64 + value))
    })
}

pub(super) fn version(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::reading(key).with_effect(|access| Ok(number(access.version(key)?)))
}

fn copying<'a>(from: &'a Bytes, to: &'a Bytes) -> Shape<'a> {
    Shape { keys: [Some(from), Some(to)], writes: true, ..Shape::default() }.outgrowing()
}

fn may_overwrite(access: &mut Access<'_>, from: &[u8], to: &[u8], replace: bool) -> Step<bool> {
    Ok(from != to && (replace || access.get(to)?.is_none()))
}

impl Condition {
    pub(super) fn value(&self) -> Option<&Bytes> {
        if let Self::Equal(value) = self { Some(value) } else { None }
    }

    pub(super) fn holds_for(&self, found: Option<&Record>) -> Step<bool> {
        let is_collection = found.is_some_and(|record| record.holds.is_some());
        Ok(match self {
            Self::Equal(_) if is_collection => return Err(Refusal::WrongType.into()),
            Self::NoCollection if is_collection => return Err(Refusal::NotAString.into()),
            Self::Always | Self::NoCollection => true,
            Self::Absent => found.is_none(),
            Self::Present => found.is_some(),
            Self::Equal(expected) => found.is_some_and(|record| record.value == expected),
        })
    }
}

impl Expiry {
    pub(super) fn deadline(self, now: WallMillis, old: Option<WallMillis>) -> Option<WallMillis> {
        let at = match self {
            Self::Never => return None,
            Self::Keep => return old,
            Self::After(millis) => millis.saturating_add_unsigned(now),
            Self::At(millis) => millis,
        };
        Some(at.max(0).unsigned_abs())
    }
}

impl DeadlineRule {
    fn allows(self, old: Option<WallMillis>, new: Option<WallMillis>) -> bool {
        let order = new.unwrap_or(WallMillis::MAX).cmp(&old.unwrap_or(WallMillis::MAX));
        (!self.has_none || old.is_none())
            && (!self.has_one || old.is_some())
            && (!self.later || order.is_gt())
            && (!self.sooner || order.is_lt())
    }
}
