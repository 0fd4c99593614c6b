//! Strings and counters.

use bytes::Bytes;
use ringkv_protocol::format::{Condition, Expiry, Kind, Op};

use super::expiry::Unit;
use super::{integer, is, name_of, wrong_arity};
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR};
use crate::redis::shape::{Keyed, Shape};

fn plain(op: Op) -> Answer<Keyed> {
    Ok(Keyed::one(op, Shape::Plain))
}

fn set_op(key: &Bytes, value: &Bytes, only_if: Condition, expiry: Expiry) -> Op {
    Op::Set { key: key.clone(), value: value.clone(), only_if, expiry, give_old: false }
}

/// The option of SET or GETEX that says what becomes of the deadline.
#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Timed(Unit),
    /// KEEPTTL or PERSIST.
    Untimed(Expiry),
}

/// An option may be repeated, but not contradicted. Its number is checked after all the syntax.
#[derive(Default)]
struct LifetimeOptions<'a>(Option<(Lifetime, &'a [u8])>);

impl<'a> LifetimeOptions<'a> {
    fn take(
        &mut self,
        word: &[u8],
        rest: &mut impl Iterator<Item = &'a Bytes>,
        untimed: (&str, Expiry),
    ) -> Answer<()> {
        let (lifetime, number) = match Unit::of_option(word) {
            Some(unit) => (Lifetime::Timed(unit), &rest.next().ok_or(SYNTAX_ERROR)?[..]),
            None if is(word, untimed.0) => (Lifetime::Untimed(untimed.1), &[][..]),
            None => return Err(SYNTAX_ERROR),
        };
        match self.0.replace((lifetime, number)) {
            Some((earlier, _)) if earlier != lifetime => Err(SYNTAX_ERROR),
            _ => Ok(()),
        }
    }

    fn expiry(self, arguments: &[Bytes]) -> Answer<Option<Expiry>> {
        let expiry = self.0.map(|(lifetime, number)| match lifetime {
            Lifetime::Timed(unit) => unit.positive(number, arguments),
            Lifetime::Untimed(expiry) => Ok(expiry),
        });
        expiry.transpose()
    }
}

pub(super) fn get(arguments: &[Bytes]) -> Answer<Keyed> {
    plain(Op::Retrieve { key: arguments[1].clone() })
}

pub(super) fn set(arguments: &[Bytes]) -> Answer<Keyed> {
    let (mut only_if, mut give_old) = (Condition::Always, false);
    let (mut lifetime, mut rest) = (LifetimeOptions::default(), arguments[3..].iter());
    while let Some(word) = rest.next() {
        match only_if {
            Condition::Always | Condition::Absent if is(word, "nx") => only_if = Condition::Absent,
            Condition::Always | Condition::Present if is(word, "xx") => {
                only_if = Condition::Present
            }
            Condition::Always if is(word, "ifeq") => {
                only_if = Condition::Equal(rest.next().ok_or(SYNTAX_ERROR)?.clone());
            }
            _ if is(word, "get") => give_old = true,
            _ => lifetime.take(word, &mut rest, ("keepttl", Expiry::Keep))?,
        }
    }
    let expiry = lifetime.expiry(arguments)?.unwrap_or(Expiry::Never);
    let (key, value) = (arguments[1].clone(), arguments[2].clone());
    let shape = if give_old { Shape::Plain } else { Shape::OkOrNil };
    Ok(Keyed::one(Op::Set { key, value, only_if, expiry, give_old }, shape))
}

pub(super) fn setnx(arguments: &[Bytes]) -> Answer<Keyed> {
    plain(set_op(&arguments[1], &arguments[2], Condition::Absent, Expiry::Never))
}

pub(super) fn setex(arguments: &[Bytes], unit: Unit) -> Answer<Keyed> {
    let expiry = unit.positive(&arguments[2], arguments)?;
    Ok(Keyed::one(set_op(&arguments[1], &arguments[3], Condition::Always, expiry), Shape::Ok))
}

pub(super) fn getset(arguments: &[Bytes]) -> Answer<Keyed> {
    plain(Op::Store { key: arguments[1].clone(), value: arguments[2].clone(), ttl_millis: None })
}

pub(super) fn getdel(arguments: &[Bytes]) -> Answer<Keyed> {
    plain(Op::Take(arguments[1].clone()))
}

pub(super) fn getex(arguments: &[Bytes]) -> Answer<Keyed> {
    let (mut lifetime, mut rest) = (LifetimeOptions::default(), arguments[2..].iter());
    while let Some(word) = rest.next() {
        lifetime.take(word, &mut rest, ("persist", Expiry::Never))?;
    }
    let key = arguments[1].clone();
    match lifetime.expiry(arguments) {
        Ok(Some(expiry)) => plain(Op::RetrieveAndExpire { key, expiry }),
        Ok(None) => plain(Op::Retrieve { key }),
        // Redis looks for the key before it looks at the number.
        Err(error) => Ok(Keyed::error_unless_missing(&key, Kind::String, error, Reply::Nil)),
    }
}

pub(super) fn delifeq(arguments: &[Bytes]) -> Answer<Keyed> {
    plain(Op::Remove { key: arguments[1].clone(), only_if: Condition::Equal(arguments[2].clone()) })
}

pub(super) fn mget(arguments: &[Bytes]) -> Answer<Keyed> {
    let ops = arguments[1..].iter().map(|key| Op::Retrieve { key: key.clone() });
    Ok(Keyed::new(ops.collect(), Shape::List))
}

fn pairs(arguments: &[Bytes]) -> Answer<&[[Bytes; 2]]> {
    match arguments[1..].as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(wrong_arity(&name_of(arguments))),
    }
}

pub(super) fn mset(arguments: &[Bytes]) -> Answer<Keyed> {
    let set = |[key, value]: &[Bytes; 2]| set_op(key, value, Condition::Always, Expiry::Never);
    Ok(Keyed::new(pairs(arguments)?.iter().map(set).collect(), Shape::Ok))
}

pub(super) fn msetnx(arguments: &[Bytes]) -> Answer<Keyed> {
    plain(Op::SetAllIfAbsent { pairs: pairs(arguments)?.iter().cloned().map(Into::into).collect() })
}

pub(super) fn append(arguments: &[Bytes]) -> Answer<Keyed> {
    plain(Op::Append { key: arguments[1].clone(), value: arguments[2].clone() })
}

pub(super) fn strlen(arguments: &[Bytes]) -> Answer<Keyed> {
    plain(Op::Length { key: arguments[1].clone() })
}

pub(super) fn getrange(arguments: &[Bytes]) -> Answer<Keyed> {
    let (first, last) = (integer(&arguments[2])?, integer(&arguments[3])?);
    plain(Op::Slice { key: arguments[1].clone(), first, last })
}

pub(super) fn setrange(arguments: &[Bytes]) -> Answer<Keyed> {
    let offset = u64::try_from(integer(&arguments[2])?);
    let offset = offset.map_err(|_| Reply::fixed_error("ERR offset is out of range"))?;
    plain(Op::Overwrite { key: arguments[1].clone(), offset, value: arguments[3].clone() })
}

pub(super) fn add(arguments: &[Bytes], amount: i64) -> Answer<Keyed> {
    plain(Op::Add { key: arguments[1].clone(), amount })
}

pub(super) fn incrby(arguments: &[Bytes]) -> Answer<Keyed> {
    add(arguments, integer(&arguments[2])?)
}

pub(super) fn decrby(arguments: &[Bytes]) -> Answer<Keyed> {
    let amount = integer(&arguments[2])?.checked_neg();
    add(arguments, amount.ok_or(Reply::fixed_error("ERR decrement would overflow"))?)
}

pub(super) fn incrbyfloat(arguments: &[Bytes]) -> Answer<Keyed> {
    plain(Op::AddFloat { key: arguments[1].clone(), amount: arguments[2].clone() })
}
