//! Commands on named keys, whatever they hold.

use bytes::Bytes;
use ringkv_protocol::format::{Condition, Op};

use super::client::check_database;
use super::is;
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
    Ok(Keyed::one(Op::Exists { key: arguments[1].clone() }, Shape::Type))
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
