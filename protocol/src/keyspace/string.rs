//! Strings, and the counters that they spell, by the rules that Redis clients expect.

use bytes::Bytes;

use super::access::Access;
use super::float;
use super::operation::{Effect, Operation, Shape, Step, Stop, flag, number, value_of};
use crate::format::{Condition, Expiry, Outcome, Refusal};

pub(super) fn retrieve(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::reading(key).answering().with_effect(|access| Ok(value_of(access.string(key)?)))
}

pub(super) fn retrieve_or_end(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::reading(key)
        .answering()
        .with_effect(|access| Ok(value_of(access.string(key).map_err(fatally)?)))
}

/// For a transaction that must not go on after a wrong type.
fn fatally(stop: Stop) -> Stop {
    if matches!(stop, Stop::Refused(Refusal::WrongType)) {
        Refusal::NotAString.into()
    } else {
        stop
    }
}

fn refuse_collection(access: &mut Access<'_>, key: &[u8]) -> Step<()> {
    if access.holds_collection(key)? { Err(Refusal::WrongType.into()) } else { Ok(()) }
}

pub(super) fn store<'a>(
    key: &'a Bytes,
    value: &'a Bytes,
    ttl_millis: Option<u64>,
) -> Operation<'a, impl Effect> {
    Shape::writing(key).carrying([Some(value), None]).giving_value().with_effect(move |access| {
        refuse_collection(access, key)?;
        let deadline = ttl_millis.map(|ttl| access.now().saturating_add(ttl));
        Ok(value_of(access.put(key, value, deadline)?))
    })
}

pub(super) fn delete(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::writing(key).giving_value().with_effect(|access| Ok(value_of(access.remove(key)?)))
}

pub(super) fn take(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::writing(key).giving_value().with_effect(|access| {
        refuse_collection(access, key)?;
        Ok(value_of(access.remove(key)?))
    })
}

pub(super) fn compare_and_swap<'a>(
    key: &'a Bytes,
    expected: Option<&'a Bytes>,
    new: Option<&'a Bytes>,
) -> Operation<'a, impl Effect> {
    Shape::writing(key).carrying([expected, new]).giving_value().with_effect(move |access| {
        let found = access.string(key)?.map(|record| record.value);
        if found.as_ref() == expected {
            match new {
                Some(value) => access.put(key, value, None)?,
                None => access.remove(key)?,
            };
        }
        Ok(Outcome::Value(found))
    })
}

pub(super) fn expect<'a>(key: &'a Bytes, value: Option<&'a Bytes>) -> Operation<'a, impl Effect> {
    Shape::reading(key).carrying([value, None]).with_effect(move |access| {
        let holds =
            access.string(key).map_err(fatally)?.map(|record| record.value).as_ref() == value;
        Ok(if holds { flag(true) } else { Outcome::Refused(Refusal::NotAsExpected) })
    })
}

pub(super) fn set<'a>(
    key: &'a Bytes,
    value: &'a Bytes,
    only_if: &'a Condition,
    expiry: Expiry,
    give_old: bool,
) -> Operation<'a, impl Effect> {
    let shape = Shape { writes_and_gives_value: give_old, ..Shape::writing(key) };
    shape.carrying([Some(value), only_if.value()]).with_effect(move |access| {
        match only_if {
            Condition::NoCollection => refuse_collection(access, key).map_err(fatally)?,
            _ if give_old => refuse_collection(access, key)?,
            _ => {}
        }
        // A plain SET looks the key up once.
        let depends_on_old = !matches!(only_if, Condition::Always | Condition::NoCollection)
            || expiry == Expiry::Keep;
        let mut old = if depends_on_old { access.get(key)? } else { None };
        let stores = only_if.holds_for(old.as_ref())?;
        if stores {
            let deadline = expiry.deadline(access.now(), old.and_then(|record| record.deadline));
            old = match give_old {
                true => access.put(key, value, deadline)?,
                false => access.store(key, value, deadline).map(|()| None)?,
            };
        }
        Ok(if give_old { value_of(old) } else { flag(stores) })
    })
}

pub(super) fn set_all_if_absent(pairs: &[(Bytes, Bytes)]) -> Operation<'_, impl Effect> {
    Shape { pairs, writes: true, ..Shape::default() }.with_effect(move |access| {
        for (key, _) in pairs {
            if access.get(key)?.is_some() {
                return Ok(flag(false));
            }
        }
        pairs.iter().try_for_each(|(key, value)| access.store(key, value, None))?;
        Ok(flag(true))
    })
}

pub(super) fn length(key: &Bytes) -> Operation<'_, impl Effect> {
    Shape::reading(key).with_effect(|access| length_of(access, key))
}

pub(super) fn append<'a>(key: &'a Bytes, part: &'a Bytes) -> Operation<'a, impl Effect> {
    let shape = Shape::writing(key).carrying([Some(part), None]).outgrowing();
    shape.with_effect(|access| write_at(access, key, None, part))
}

pub(super) fn overwrite<'a>(
    key: &'a Bytes,
    offset: u64,
    part: &'a Bytes,
) -> Operation<'a, impl Effect> {
    let offset = usize::try_from(offset).unwrap_or(usize::MAX);
    let shape = Shape { offset, ..Shape::writing(key) };
    shape.carrying([Some(part), None]).outgrowing().with_effect(move |access| {
        if part.is_empty() {
            return length_of(access, key);
        }
        write_at(access, key, Some(offset), part)
    })
}

pub(super) fn slice(key: &Bytes, first: i64, last: i64) -> Operation<'_, impl Effect> {
    Shape::reading(key).answering().with_effect(move |access| {
        let value = access.string(key)?.map(|record| record.value).unwrap_or_default();
        Ok(Outcome::Value(Some(between(&value, first, last))))
    })
}

pub(super) fn add(key: &Bytes, amount: i64) -> Operation<'_, impl Effect> {
    Shape::writing(key).with_effect(move |access| {
        edit(access, key, |old| {
            let old = old.map_or(Some(0), parse_integer).ok_or(Refusal::NotAnInteger)?;
            let sum = old.checked_add(amount).ok_or(Refusal::Overflow)?;
            Ok((Outcome::Integer(sum), sum.to_string().into()))
        })
    })
}

pub(super) fn add_float<'a>(key: &'a Bytes, amount: &'a Bytes) -> Operation<'a, impl Effect> {
    Shape::writing(key).carrying([Some(amount), None]).giving_value().with_effect(|access| {
        edit(access, key, |old| {
            let sum = Bytes::from(float::add(old.unwrap_or(b"0"), amount)?);
            Ok((Outcome::Value(Some(sum.clone())), sum))
        })
    })
}

pub(super) fn retrieve_and_expire(key: &Bytes, expiry: Expiry) -> Operation<'_, impl Effect> {
    Shape::writing(key).outgrowing().giving_value().with_effect(move |access| {
        let Some(old) = access.string(key)? else { return Ok(Outcome::Value(None)) };
        let deadline = expiry.deadline(access.now(), old.deadline);
        if deadline.or(old.deadline).is_some() {
            access.store(key, &old.value, deadline)?;
        }
        Ok(value_of(Some(old)))
    })
}

/// Takes only the form in which an integer is printed: no plus, spaces or leading zeros.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match *text {
        // Most are the short lengths in a request.
        [only @ b'0'..=b'9'] => Some(digit(only)),
        [tens @ b'1'..=b'9', ones @ b'0'..=b'9'] => Some(10 * digit(tens) + digit(ones)),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

fn length_of(access: &mut Access<'_>, key: &[u8]) -> Step {
    Ok(number(access.string(key)?.map_or(0, |record| record.value.len())))
}

/// Replaces a value by one made from it, and keeps its deadline.
fn edit(
    access: &mut Access<'_>,
    key: &[u8],
    change: impl FnOnce(Option<&[u8]>) -> Result<(Outcome, Bytes), Refusal>,
) -> Step {
    let old = access.string(key)?;
    match change(old.as_ref().map(|record| &record.value[..])) {
        Ok((outcome, new)) => {
            access.store(key, &new, old.and_then(|record| record.deadline))?;
            Ok(outcome)
        }
        Err(refusal) => Ok(Outcome::Refused(refusal)),
    }
}

/// Without an offset it writes at the end. A gap before the offset is filled with zeros.
fn write_at(access: &mut Access<'_>, key: &[u8], offset: Option<usize>, part: &[u8]) -> Step {
    let longest = access.rules().value_bytes;
    edit(access, key, |old| {
        let old = old.unwrap_or_default();
        let start = offset.unwrap_or(old.len());
        let end = start.saturating_add(part.len());
        if end > longest {
            return Err(Refusal::ValueTooLong);
        }
        let mut new = vec![0; end.max(old.len())];
        new[..old.len()].copy_from_slice(old);
        new[start..end].copy_from_slice(part);
        Ok((number(new.len()), new.into()))
    })
}

fn between(value: &[u8], first: i64, last: i64) -> Bytes {
    if last < first && first < 0 {
        return Bytes::new();
    }
    let place = |offset: i64| {
        let distance = usize::try_from(offset.unsigned_abs()).unwrap_or(usize::MAX);
        if offset < 0 { value.len().saturating_sub(distance) } else { distance }
    };
    let end = place(last).saturating_add(1).min(value.len());
    // Copied, so that a short reply does not keep a long value in memory.
    Bytes::copy_from_slice(value.get(place(first)..end).unwrap_or_default())
}
