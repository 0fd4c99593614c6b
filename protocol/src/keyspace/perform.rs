//! What each operation does.

use bytes::Bytes;

use super::access::Access;
use super::op::{Condition, Expiry, Op, Outcome, Refusal};
use super::rows::Record;
use super::{float, listing, text};
use crate::Fault;

fn flag(yes: bool) -> Outcome {
    Outcome::Integer(yes.into())
}

fn number(count: impl TryInto<i64>) -> Outcome {
    Outcome::Integer(count.try_into().unwrap_or(i64::MAX))
}

fn value_of(record: Option<Record>) -> Outcome {
    Outcome::Value(record.map(|record| record.value))
}

pub(super) fn perform(op: &Op, access: &mut Access<'_>) -> Result<Outcome, Fault> {
    let now = access.now();
    Ok(match op {
        Op::Retrieve { key } => value_of(access.get(key)?),
        Op::Store { key, value, ttl_millis } => {
            let deadline = ttl_millis.map(|ttl| now.saturating_add(ttl));
            value_of(access.put(key, value.clone(), deadline)?)
        }
        Op::Delete { key } => value_of(access.remove(key)?),
        Op::CompareAndSwap { key, expected, new } => {
            let found = access.get(key)?.map(|record| record.value);
            if found == *expected {
                match new {
                    Some(value) => access.put(key, value.clone(), None)?,
                    None => access.remove(key)?,
                };
            }
            Outcome::Value(found)
        }
        Op::Set { key, value, only_if, expiry, give_old } => {
            let (stored, old) = set(access, key, value, only_if, *expiry)?;
            if *give_old { value_of(old) } else { flag(stored) }
        }
        Op::SetAllIfAbsent { pairs } => flag(set_all_if_absent(access, pairs)?),
        Op::Remove { key, only_if } => {
            let allowed = *only_if == Condition::Always
                || only_if.holds_for(access.get(key)?.as_ref().map(|record| &record.value));
            flag(allowed && access.remove(key)?.is_some())
        }
        Op::Exists { key } => flag(access.get(key)?.is_some()),
        Op::Length { key } => length(access, key)?,
        Op::Append { key, value } => edit(access, key, |old| {
            let new = text::overwrite(old.unwrap_or_default(), old.map_or(0, <[u8]>::len), value)?;
            Ok((number(new.len()), new))
        })?,
        Op::Overwrite { key, value, .. } if value.is_empty() => length(access, key)?,
        Op::Overwrite { key, offset, value } => edit(access, key, |old| {
            let offset = usize::try_from(*offset).unwrap_or(usize::MAX);
            let new = text::overwrite(old.unwrap_or_default(), offset, value)?;
            Ok((number(new.len()), new))
        })?,
        Op::Slice { key, first, last } => {
            let value = access.get(key)?.map(|record| record.value).unwrap_or_default();
            Outcome::Value(Some(text::slice(&value, *first, *last)))
        }
        Op::Add { key, amount } => edit(access, key, |old| {
            let old = old.map_or(Some(0), text::parse_integer).ok_or(Refusal::NotAnInteger)?;
            let sum = old.checked_add(*amount).ok_or(Refusal::Overflow)?;
            Ok((Outcome::Integer(sum), sum.to_string().into()))
        })?,
        Op::AddFloat { key, amount } => edit(access, key, |old| {
            let sum = Bytes::from(float::add(old.unwrap_or(b"0"), amount)?);
            Ok((Outcome::Value(Some(sum.clone())), sum))
        })?,
        Op::Expire { key, expiry, rule } => {
            let Some(old) = access.get(key)? else { return Ok(flag(false)) };
            let deadline = expiry.deadline(now, old.deadline);
            let allowed = rule.allows(old.deadline, deadline);
            if allowed {
                access.put(key, old.value, deadline)?;
            }
            flag(allowed)
        }
        Op::RetrieveAndExpire { key, expiry } => {
            let Some(old) = access.get(key)? else { return Ok(Outcome::Value(None)) };
            let deadline = expiry.deadline(now, old.deadline);
            if deadline.or(old.deadline).is_some() {
                access.put(key, old.value.clone(), deadline)?;
            }
            value_of(Some(old))
        }
        Op::Deadline { key, from_now } => match access.get(key)?.map(|record| record.deadline) {
            None => Outcome::Integer(-2),
            Some(None) => Outcome::Integer(-1),
            Some(Some(deadline)) => number(if *from_now { deadline - now } else { deadline }),
        },
        Op::Rename { from, to, replace } => match copy(access, from, to, *replace)? {
            None => Outcome::Refused(Refusal::NoSuchKey),
            Some(copied) => flag(copied && access.remove(from)?.is_some()),
        },
        Op::Copy { from, to, replace } => flag(copy(access, from, to, *replace)? == Some(true)),
        Op::Version { key } => number(access.version(key)?),
        Op::Begin { watched, .. } => {
            for (key, version) in watched {
                if access.version(key)? != *version {
                    return Ok(Outcome::Refused(Refusal::WatchedKeyChanged));
                }
            }
            flag(true)
        }
        Op::Allow { .. } => flag(true),
        Op::List { prefix, from, most } => {
            Outcome::Page(Box::new(listing::page(access, prefix, from, *most as usize)?))
        }
        Op::Pick { seed } => Outcome::Value(listing::pick(access, *seed)?),
        Op::Count => number(access.count()?),
        Op::Flush => flag(access.flush().and_then(|()| access.sweep())?),
        Op::Sweep => flag(access.sweep()?),
        Op::Clear { from } => {
            let mut page = listing::page(access, &[], from, usize::MAX)?;
            page.keys.drain(..).try_for_each(|key| access.remove(&key).map(drop))?;
            Outcome::Page(Box::new(page))
        }
    })
}

fn length(access: &mut Access<'_>, key: &[u8]) -> Result<Outcome, Fault> {
    Ok(number(access.get(key)?.map_or(0, |record| record.value.len())))
}

/// Says whether it stored the value, and what the key held.
fn set(
    access: &mut Access<'_>,
    key: &[u8],
    value: &Bytes,
    only_if: &Condition,
    expiry: Expiry,
) -> Result<(bool, Option<Record>), Fault> {
    // A plain SET looks the key up once.
    let depends_on_old = *only_if != Condition::Always || expiry == Expiry::Keep;
    let old = if depends_on_old { access.get(key)? } else { None };
    if !only_if.holds_for(old.as_ref().map(|record| &record.value)) {
        return Ok((false, old));
    }
    let deadline = expiry.deadline(access.now(), old.and_then(|record| record.deadline));
    Ok((true, access.put(key, value.clone(), deadline)?))
}

fn set_all_if_absent(access: &mut Access<'_>, pairs: &[(Bytes, Bytes)]) -> Result<bool, Fault> {
    for (key, _) in pairs {
        if access.get(key)?.is_some() {
            return Ok(false);
        }
    }
    pairs.iter().try_for_each(|(key, value)| access.put(key, value.clone(), None).map(drop))?;
    Ok(true)
}

/// Replaces a value by one made from it, and keeps its deadline.
fn edit(
    access: &mut Access<'_>,
    key: &[u8],
    change: impl FnOnce(Option<&[u8]>) -> Result<(Outcome, Bytes), Refusal>,
) -> Result<Outcome, Fault> {
    let old = access.get(key)?;
    match change(old.as_ref().map(|record| &record.value[..])) {
        Ok((outcome, new)) => {
            access.put(key, new, old.and_then(|record| record.deadline))?;
            Ok(outcome)
        }
        Err(refusal) => Ok(Outcome::Refused(refusal)),
    }
}

/// Says whether it copied, or gives `None` if there is nothing to copy.
fn copy(
    access: &mut Access<'_>,
    from: &[u8],
    to: &[u8],
    replace: bool,
) -> Result<Option<bool>, Fault> {
    let Some(record) = access.get(from)? else { return Ok(None) };
    let allowed = from != to && (replace || access.get(to)?.is_none());
    if allowed {
        access.put(to, record.value, record.deadline)?;
    }
    Ok(Some(allowed))
}
