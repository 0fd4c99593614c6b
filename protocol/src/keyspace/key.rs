//! The operations on a key, whatever type of value it holds.

use bytes::Bytes;

use super::access::Access;
use super::operation::{Effect, Operation, Shape, flag, number};
use crate::Fault;
use crate::base::time::WallMillis;
use crate::format::{Condition, DeadlineRule, Expiry, Outcome, Refusal};

pub(super) fn remove<'a>(key: &'a Bytes, only_if: &'a Condition) -> Operation<'a, impl Effect> {
    Shape::writing(key).carrying([only_if.value(), None]).with_effect(|access| {
        let allowed = *only_if == Condition::Always
            || only_if.holds_for(access.get(key)?.as_ref().map(|record| &record.value));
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
            access.store(key, &old.value, deadline)?;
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
        Ok(match duplicate(access, from, to, replace)? {
            None => Outcome::Refused(Refusal::NoSuchKey),
            Some(copied) => flag(copied && access.remove(from)?.is_some()),
        })
    })
}

pub(super) fn copy<'a>(
    from: &'a Bytes,
    to: &'a Bytes,
    replace: bool,
) -> Operation<'a, impl Effect> {
    copying(from, to)
        .with_effect(move |access| Ok(flag(duplicate(access, from, to, replace)? == Some(true))))
}

pub(super) fn version(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::reading(key).with_effect(|access| Ok(number(access.version(key)?)))
}

fn copying<'a>(from: &'a Bytes, to: &'a Bytes) -> Shape<'a> {
    Shape { keys: [Some(from), Some(to)], writes: true, ..Shape::default() }.outgrowing()
}

/// Says whether it copied, or gives `None` if there is nothing to copy.
fn duplicate(
    access: &mut Access<'_>,
    from: &[u8],
    to: &[u8],
    replace: bool,
) -> Result<Option<bool>, Fault> {
    let Some(record) = access.get(from)? else { return Ok(None) };
    let allowed = from != to && (replace || access.get(to)?.is_none());
    if allowed {
        access.store(to, &record.value, record.deadline)?;
    }
    Ok(Some(allowed))
}

impl Condition {
    pub(super) fn value(&self) -> Option<&Bytes> {
        if let Self::Equal(value) = self { Some(value) } else { None }
    }

    pub(super) fn holds_for(&self, found: Option<&Bytes>) -> bool {
        match self {
            Self::Always => true,
            Self::Absent => found.is_none(),
            Self::Present => found.is_some(),
            Self::Equal(expected) => found == Some(expected),
        }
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
