//! Commands on named keys, whatever they hold.

use bytes::Bytes;
use ringkv_protocol::format::{Condition, Op};

use super::client::check_database;
use super::{integer, is};
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR};
use crate::redis::shape::{Keyed, Shape};

fn count_each(arguments: &[Bytes], op: impl Fn(Bytes) -> Op) -> Answer<Keyed> {
    Ok(Keyed::new(arguments[1..].iter().cloned().map(op).collect(), Shape::Sum))
}

pub(super) fn del(arguments: &[Bytes]) -> Answer<Keyed> {
    count_each(arguments, |key| Op::Remove { key, only_if: Condition::Always })
}

pub(super) fn exists(arguments: &[Bytes]) -> Answer<Keyed> {
    count_each(arguments, |key| Op::Exists { key })
}

pub(super) fn type_of(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(Keyed::one(Op::Type(arguments[1].clone()), Shape::Type))
}

pub(super) fn encoding(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(Keyed::plain(Op::Encoding(arguments[2].clone())))
}

/// A head knows its collection's size, so no sample is needed.
pub(super) fn memory_usage(arguments: &[Bytes]) -> Answer<Keyed> {
    for option in arguments[3..].chunks(2) {
        if !matches!(option, [name, count] if is(name, "samples") && integer(count)? >= 0) {
            return Err(SYNTAX_ERROR);
        }
    }
    Ok(Keyed::plain(Op::Footprint(arguments[2].clone())))
}

pub(super) fn rename(arguments: &[Bytes]) -> Answer<Keyed> {
    let (from, to) = (arguments[1].clone(), arguments[2].clone());
    Ok(Keyed::one(Op::Rename { from, to, replace: true }, Shape::Ok))
}

pub(super) fn renamenx(arguments: &[Bytes]) -> Answer<Keyed> {
    let (from, to) = (arguments[1].clone(), arguments[2].clone());
    Ok(Keyed::one(Op::Rename { from, to, replace: false }, Shape::Plain))
}

pub(super) fn copy(arguments: &[Bytes]) -> Answer<Keyed> {
    let (mut replace, mut rest) = (false, arguments[3..].iter());
    while let Some(word) = rest.next() {
        if is(word, "replace") {
            replace = true;
        } else {
            check_database(rest.next().filter(|_| is(word, "db")).ok_or(SYNTAX_ERROR)?)?;
        }
    }
    let (from, to) = (arguments[1].clone(), arguments[2].clone());
    if from == to {
        return Err(Reply::fixed_error("ERR source and destination objects are the same"));
    }
    Ok(Keyed::one(Op::Copy { from, to, replace }, Shape::Plain))
}
