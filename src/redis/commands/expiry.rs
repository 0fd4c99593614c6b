//! Setting and reading deadlines.

use bytes::Bytes;
use ringkv_protocol::format::{DeadlineRule, Expiry, Op};

use super::server::unix_time;
use super::{integer, is, name_of, quoted};
use crate::redis::reply::{Answer, Reply};
use crate::redis::shape::{Keyed, Shape};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Unit {
    pub fn of_option(word: &[u8]) -> Option<Self> {
        let options = [
            ("ex", Self::Seconds),
            ("px", Self::Millis),
            ("exat", Self::UnixSeconds),
            ("pxat", Self::UnixMillis),
        ];
        options.into_iter().find(|(name, _)| is(word, name)).map(|(_, unit)| unit)
    }

    fn is_from_now(self) -> bool {
        matches!(self, Self::Seconds | Self::Millis)
    }

    fn is_in_seconds(self) -> bool {
        matches!(self, Self::Seconds | Self::UnixSeconds)
    }

    /// This node's clock only tells whether the sum overflows. The leader's sets the deadline.
    fn expiry(self, number: i64) -> Option<Expiry> {
        let millis = number.checked_mul(if self.is_in_seconds() { 1000 } else { 1 })?;
        if !self.is_from_now() {
            return Some(Expiry::At(millis));
        }
        millis.checked_add(unix_time().as_millis().try_into().ok()?).map(|_| Expiry::After(millis))
    }

    pub fn positive(self, number: &[u8], arguments: &[Bytes]) -> Answer<Expiry> {
        let number = integer(number)?;
        self.expiry(number).filter(|_| number > 0).ok_or_else(|| invalid_time(arguments))
    }
}

fn invalid_time(arguments: &[Bytes]) -> Reply {
    Reply::error(format!("ERR invalid expire time in '{}' command", name_of(arguments)))
}

pub(super) fn expire(arguments: &[Bytes], unit: Unit) -> Answer<Keyed> {
    let rule = rule(&arguments[3..])?;
    let expiry = unit.expiry(integer(&arguments[2])?).ok_or_else(|| invalid_time(arguments))?;
    Ok(Keyed::one(Op::Expire { key: arguments[1].clone(), expiry, rule }, Shape::Plain))
}

fn rule(options: &[Bytes]) -> Answer<DeadlineRule> {
    let mut rule = DeadlineRule::default();
    for word in options {
        *match &word.to_ascii_lowercase()[..] {
            b"nx" => &mut rule.has_none,
            b"xx" => &mut rule.has_one,
            b"gt" => &mut rule.later,
            b"lt" => &mut rule.sooner,
            _ => return Err(Reply::error(format!("ERR Unsupported option {}", quoted(word)))),
        } = true;
    }
    if rule.has_none && (rule.has_one || rule.later || rule.sooner) {
        Err(Reply::fixed_error(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ))
    } else if rule.later && rule.sooner {
        Err(Reply::fixed_error("ERR GT and LT options at the same time are not compatible"))
    } else {
        Ok(rule)
    }
}

pub(super) fn persist(arguments: &[Bytes]) -> Answer<Keyed> {
    let (key, rule) = (arguments[1].clone(), DeadlineRule { has_one: true, ..Default::default() });
    Ok(Keyed::one(Op::Expire { key, expiry: Expiry::Never, rule }, Shape::Plain))
}

pub(super) fn deadline(arguments: &[Bytes], unit: Unit) -> Answer<Keyed> {
    let op = Op::Deadline { key: arguments[1].clone(), from_now: unit.is_from_now() };
    Ok(Keyed::one(op, if unit.is_in_seconds() { Shape::Seconds } else { Shape::Plain }))
}
