//! Hashes.

use bytes::Bytes;
use ringkv_protocol::format::Kind::Hash;
use ringkv_protocol::format::{HashOp, NamedOp, Op, Outcome, Refusal};
use ringkv_protocol::keyspace::check_float;

use super::Run::Keyed as Operations;
use super::numbers::NOT_A_FLOAT;
use super::table::{ONE, row};
use super::{Command, integer, name_of, named, wrong_arity};
use crate::redis::elements::Layout;
use crate::redis::reply::{Answer, Reply};
use crate::redis::shape::{Keyed, Shape, plain};

#[rustfmt::skip]
pub(super) static COMMANDS: &[Command] = &[
    row("hash", "hget", 3, "readonly fast", ONE, Operations(get)),
    row("hash", "hset", -4, "write denyoom fast", ONE, Operations(|a| set(a, false, Shape::Plain))),
    row("hash", "hmset", -4, "write denyoom fast", ONE, Operations(|a| set(a, false, Shape::Ok))),
    row("hash", "hsetnx", 4, "write denyoom fast", ONE, Operations(|a| set(a, true, Shape::Plain))),
    row("hash", "hmget", -3, "readonly fast", ONE, Operations(|a| named::get_many(a, Hash, Layout::List))),
    row("hash", "hdel", -3, "write fast", ONE, Operations(remove)),
    row("hash", "hlen", 2, "readonly fast", ONE, Operations(|a| named::length(a, Hash))),
    row("hash", "hexists", 3, "readonly fast", ONE, Operations(|a| named::has(a, Hash))),
    row("hash", "hstrlen", 3, "readonly fast", ONE, Operations(value_length)),
    row("hash", "hincrby", 4, "write denyoom fast", ONE, Operations(add)),
    row("hash", "hincrbyfloat", 4, "write denyoom fast", ONE, Operations(add_float)),
    row("hash", "hgetall", 2, "readonly", ONE, Operations(|a| all(a, true, true))),
    row("hash", "hkeys", 2, "readonly", ONE, Operations(|a| all(a, true, false))),
    row("hash", "hvals", 2, "readonly", ONE, Operations(|a| all(a, false, true))),
    row("hash", "hrandfield", -2, "readonly", ONE, Operations(|a| named::sample(a, Hash, Some(("withvalues", Layout::Pairs))))),
    row("hash", "hscan", -3, "readonly", ONE, Operations(|a| named::scan(a, Hash))),
];

fn write(arguments: &[Bytes], op: HashOp) -> Op {
    Op::OnHash(arguments[1].clone(), op)
}

fn get(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(Keyed::plain(named::read(arguments, Hash, NamedOp::Get(arguments[2].clone()))))
}

fn set(arguments: &[Bytes], only_new: bool, shape: Shape) -> Answer<Keyed> {
    if arguments.len() % 2 == 1 {
        return Err(wrong_arity(&name_of(arguments)));
    }
    Ok(Keyed::one(
        write(arguments, HashOp::Set { pairs: arguments[2..].iter().collect(), only_new }),
        shape,
    ))
}

fn remove(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(Keyed::plain(write(arguments, HashOp::Remove(arguments[2..].iter().collect()))))
}

fn value_length(arguments: &[Bytes]) -> Answer<Keyed> {
    let op = named::read(arguments, Hash, NamedOp::Measure(arguments[2].clone()));
    Ok(Keyed::with(op, |it| if it == Outcome::Integer(-1) { Reply::Integer(0) } else { plain(it) }))
}

fn add(arguments: &[Bytes]) -> Answer<Keyed> {
    let (field, amount) = (arguments[2].clone(), integer(&arguments[3])?);
    Ok(Keyed::plain(write(arguments, HashOp::Add { field, amount })))
}

fn add_float(arguments: &[Bytes]) -> Answer<Keyed> {
    let (field, amount) = (arguments[2].clone(), arguments[3].clone());
    match check_float(&amount) {
        Ok(()) => Ok(Keyed::plain(write(arguments, HashOp::AddFloat { field, amount }))),
        Err(Refusal::NotFinite) => Err(Reply::fixed_error("ERR value is NaN or Infinity")),
        Err(_) => Err(NOT_A_FLOAT),
    }
}

fn all(arguments: &[Bytes], names: bool, values: bool) -> Answer<Keyed> {
    let layout = if names && values { Layout::Map } else { Layout::List };
    Ok(Keyed::elements(named::read(arguments, Hash, NamedOp::All { names, values }), layout))
}
