//! Sets. `set_algebra.rs` has unions, intersections and differences.

use bytes::Bytes;
use ringkv_protocol::format::Kind::Set;
use ringkv_protocol::format::{NamedOp, Op, SetOp};

use super::MoreKeys::CountedAt;
use super::Run::{Composed, Keyed as Operations};
use super::numbers::count;
use super::set_algebra::Combination::{Difference, Intersection, Union};
use super::set_algebra::{count_sets, of_sets, store_sets};
use super::table::{ALL, NONE, ONE, TWO, row};
use super::{Command, named};
use crate::redis::elements::Layout;
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR, WRONG_TYPE};
use crate::redis::shape::Keyed;
use crate::redis::workshop::Stage;

#[rustfmt::skip]
pub(super) static COMMANDS: &[Command] = &[
    row("set", "sadd", -3, "write denyoom fast", ONE, Operations(|a| Ok(Keyed::plain(on(a, SetOp::Add(a[2..].iter().collect())))))),
    row("set", "srem", -3, "write fast", ONE, Operations(|a| Ok(Keyed::plain(on(a, SetOp::Remove(a[2..].iter().collect())))))),
    row("set", "sismember", 3, "readonly fast", ONE, Operations(|a| named::has(a, Set))),
    row("set", "smismember", -3, "readonly fast", ONE, Operations(|a| named::get_many(a, Set, Layout::Presence))),
    row("set", "scard", 2, "readonly fast", ONE, Operations(|a| named::length(a, Set))),
    row("set", "smembers", 2, "readonly", ONE, Operations(members)),
    row("set", "spop", -2, "write fast", ONE, Operations(pop)),
    row("set", "srandmember", -2, "readonly", ONE, Operations(|a| named::sample(a, Set, None))),
    row("set", "sscan", -3, "readonly", ONE, Operations(|a| named::scan(a, Set))),
    row("set", "smove", 4, "write fast", TWO, Composed(shift)),
    row("set", "sunion", -2, "readonly", ALL, Composed(|s, a| of_sets(s, a, Union))),
    row("set", "sinter", -2, "readonly", ALL, Composed(|s, a| of_sets(s, a, Intersection))),
    row("set", "sdiff", -2, "readonly", ALL, Composed(|s, a| of_sets(s, a, Difference))),
    row("set", "sunionstore", -3, "write denyoom", ALL, Composed(|s, a| store_sets(s, a, Union))),
    row("set", "sinterstore", -3, "write denyoom", ALL, Composed(|s, a| store_sets(s, a, Intersection))),
    row("set", "sdiffstore", -3, "write denyoom", ALL, Composed(|s, a| store_sets(s, a, Difference))),
    row("set", "sintercard", -3, "readonly", NONE, Composed(count_sets)).with_keys(CountedAt(1)),
];

fn on(arguments: &[Bytes], op: SetOp) -> Op {
    Op::OnSet(arguments[1].clone(), op)
}

fn members(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(Keyed::elements(
        named::read(arguments, Set, NamedOp::All { names: true, values: false }),
        Layout::Set,
    ))
}

fn pop(arguments: &[Bytes]) -> Answer<Keyed> {
    let op = |count| on(arguments, SetOp::Pop { count, seed: fastrand::u64(..) });
    match &arguments[2..] {
        [] => Ok(Keyed::with_items(op(1), named::first_of)),
        [most] => Ok(Keyed::elements(op(count(most)?), Layout::Set)),
        _ => Err(SYNTAX_ERROR),
    }
}

/// Moves a member from one set to another.
fn shift(stage: &mut Stage<'_>, arguments: &[Bytes]) -> Answer {
    let (target, member) = (&arguments[2], || arguments[3..].iter().collect());
    match (stage.kind(&arguments[1])?, stage.kind(target)?) {
        (None, _) => return Ok(Reply::Integer(0)),
        (Some(Set), Some(Set) | None) => {}
        _ => return Err(WRONG_TYPE),
    }
    if *target == arguments[1] {
        return Ok(Reply::Integer(
            (stage.number(named::read(arguments, Set, NamedOp::Measure(arguments[3].clone())))?
                >= 0)
                .into(),
        ));
    }
    let moved = stage.number(on(arguments, SetOp::Remove(member())))?;
    if moved > 0 {
        stage.perform(Op::OnSet(target.clone(), SetOp::Add(member())))?;
    }
    Ok(Reply::Integer(moved))
}
