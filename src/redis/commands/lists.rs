//! Lists. `pops.rs` has the pops from the first of several keys.

use bytes::Bytes;
use ringkv_protocol::format::End::{self, Back, Front};
use ringkv_protocol::format::Kind::List;
use ringkv_protocol::format::{ListOp, Op, Outcome, Refusal};

use super::MoreKeys::CountedAt;
use super::Run::{Composed, Keyed as Operations};
use super::numbers::{at_least, count, signed, timeout_in_seconds};
use super::pops::{self, Pop};
use super::table::{ALL_BUT_LAST, NONE, ONE, TWO, row};
use super::{Command, integer, is, name_of, named, wrong_arity};
use crate::redis::blocking::Block;
use crate::redis::elements::Layout;
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR};
use crate::redis::shape::{Keyed, Shape, plain, refused};
use crate::redis::workshop::Stage;

#[rustfmt::skip]
pub(super) static COMMANDS: &[Command] = &[
    row("list", "lpush", -3, "write denyoom fast", ONE, Operations(|a| push(a, Front, false))),
    row("list", "rpush", -3, "write denyoom fast", ONE, Operations(|a| push(a, Back, false))),
    row("list", "lpop", -2, "write fast", ONE, Operations(|a| pop(a, Front))),
    row("list", "rpop", -2, "write fast", ONE, Operations(|a| pop(a, Back))),
    row("list", "lpushx", -3, "write denyoom fast", ONE, Operations(|a| push(a, Front, true))),
    row("list", "rpushx", -3, "write denyoom fast", ONE, Operations(|a| push(a, Back, true))),
    row("list", "llen", 2, "readonly fast", ONE, Operations(|a| named::length(a, List))),
    row("list", "lindex", 3, "readonly", ONE, Operations(get)),
    row("list", "lrange", 4, "readonly", ONE, Operations(range)),
    row("list", "lset", 4, "write denyoom", ONE, Operations(set)),
    row("list", "linsert", 5, "write denyoom", ONE, Operations(insert)),
    row("list", "lrem", 4, "write", ONE, Operations(remove)),
    row("list", "ltrim", 4, "write", ONE, Operations(trim)),
    row("list", "lpos", -3, "readonly", ONE, Operations(find)),
    row("list", "lmove", 5, "write denyoom", TWO, Composed(shift)),
    row("list", "rpoplpush", 3, "write denyoom", TWO, Composed(shift)),
    row("list", "blmove", 6, "write denyoom noscript blocking", TWO, Composed(shift)).blocking(block_shift),
    row("list", "brpoplpush", 4, "write denyoom noscript blocking", TWO, Composed(shift)).blocking(block_shift),
    row("list", "lmpop", -4, "write", NONE, Composed(pops::run)).with_keys(CountedAt(1)).or_directly(Pop::direct),
    row("list", "blmpop", -5, "write blocking", NONE, Composed(pops::run)).with_keys(CountedAt(2)).or_directly(Pop::direct).blocking(pops::block),
    row("list", "blpop", -3, "write noscript blocking", ALL_BUT_LAST, Composed(pops::run)).or_directly(Pop::direct).blocking(pops::block),
    row("list", "brpop", -3, "write noscript blocking", ALL_BUT_LAST, Composed(pops::run)).or_directly(Pop::direct).blocking(pops::block),
];

fn on(arguments: &[Bytes], op: ListOp) -> Op {
    Op::OnList(arguments[1].clone(), op)
}

fn push(arguments: &[Bytes], end: End, only_existing: bool) -> Answer<Keyed> {
    Ok(Keyed::plain(on(
        arguments,
        ListOp::Push { end, values: arguments[2..].iter().collect(), only_existing },
    )))
}

fn pop(arguments: &[Bytes], end: End) -> Answer<Keyed> {
    match &arguments[2..] {
        [] => Ok(Keyed::plain(on(arguments, ListOp::Pop { end, count: None }))),
        [most] => {
            Ok(Keyed::with(on(arguments, ListOp::Pop { end, count: Some(count(most)?) }), |it| {
                if it == Outcome::Value(None) { Reply::NilArray } else { plain(it) }
            }))
        }
        _ => Err(wrong_arity(&name_of(arguments))),
    }
}

fn get(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(match integer(&arguments[2]) {
        Ok(place) => Keyed::plain(on(arguments, ListOp::Get(place))),
        Err(error) => Keyed::error_unless_missing(&arguments[1], List, error, Reply::Nil),
    })
}

fn range(arguments: &[Bytes]) -> Answer<Keyed> {
    let (first, last) = (integer(&arguments[2])?, integer(&arguments[3])?);
    Ok(Keyed::plain(on(arguments, ListOp::Range { first, last })))
}

fn set(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(match integer(&arguments[2]) {
        Ok(place) => {
            Keyed::one(on(arguments, ListOp::Set { place, value: arguments[3].clone() }), Shape::Ok)
        }
        Err(error) => {
            Keyed::error_unless_missing(&arguments[1], List, error, refused(Refusal::NoSuchKey))
        }
    })
}

fn insert(arguments: &[Bytes]) -> Answer<Keyed> {
    let (after, pivot, value) =
        (is(&arguments[2], "after"), arguments[3].clone(), arguments[4].clone());
    if !after && !is(&arguments[2], "before") {
        return Err(SYNTAX_ERROR);
    }
    Ok(Keyed::plain(on(arguments, ListOp::Insert { pivot, value, after })))
}

fn remove(arguments: &[Bytes]) -> Answer<Keyed> {
    let (count, value) = (integer(&arguments[2])?, arguments[3].clone());
    Ok(Keyed::plain(on(arguments, ListOp::Remove { value, count })))
}

fn trim(arguments: &[Bytes]) -> Answer<Keyed> {
    let (first, last) = (integer(&arguments[2])?, integer(&arguments[3])?);
    Ok(Keyed::one(on(arguments, ListOp::Trim { first, last }), Shape::Ok))
}

fn find(arguments: &[Bytes]) -> Answer<Keyed> {
    let (mut rank, mut count, mut within) = (1, None, 0);
    for option in arguments[3..].chunks(2) {
        match option {
            [name, value] if is(name, "rank") => {
                rank = Some(signed(value)?).filter(|&rank| rank != 0).ok_or(Reply::fixed_error(
                    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second \
                     ... or use negative to start from the end of the list",
                ))?;
            }
            [name, value] if is(name, "count") => {
                count = Some(at_least(value, 0, "ERR COUNT can't be negative")?)
            }
            [name, value] if is(name, "maxlen") => {
                within = at_least(value, 0, "ERR MAXLEN can't be negative")?
            }
            _ => return Err(SYNTAX_ERROR),
        }
    }
    let unless_zero = |most| if most == 0 { u64::MAX } else { most };
    let (value, within) = (arguments[2].clone(), unless_zero(within));
    let op =
        on(arguments, ListOp::Find { value, rank, count: count.map_or(1, unless_zero), within });
    Ok(match count {
        Some(_) => Keyed::elements(op, Layout::Integers),
        None => Keyed::with_items(op, |places| {
            places
                .iter()
                .next()
                .map_or(Reply::Nil, |it| Reply::number(crate::redis::elements::integer(it)))
        }),
    })
}

pub(super) fn end_named(word: &[u8]) -> Answer<End> {
    if is(word, "left") { Ok(Front) } else { is(word, "right").then_some(Back).ok_or(SYNTAX_ERROR) }
}

/// The ends of LMOVE and the like, and the timeout of those that block.
fn shift_options(arguments: &[Bytes]) -> Answer<(End, End, Option<std::time::Duration>)> {
    let (from, to, rest) = match &arguments[3..] {
        [from, to, rest @ ..] => (end_named(from)?, end_named(to)?, rest),
        rest => (Back, Front, rest),
    };
    Ok((from, to, rest.first().map(|it| timeout_in_seconds(it)).transpose()?))
}

/// Moves a value from one list to another.
fn shift(stage: &mut Stage<'_>, arguments: &[Bytes]) -> Answer {
    let ((from, to, _), target) = (shift_options(arguments)?, &arguments[2]);
    // A type, unlike a length, seldom changes under a rehearsal.
    let (source_type, target_type) = (stage.kind(&arguments[1])?, stage.kind(target)?);
    if source_type.is_some() && target_type.is_some_and(|kind| kind != List) {
        return Err(refused(Refusal::WrongType));
    }
    // Pushed first, so that a list of one value keeps its deadline as it turns.
    let place = if from == Front { 0 } else { -1 };
    let Outcome::Value(Some(value)) = stage.perform(on(arguments, ListOp::Get(place)))? else {
        return Ok(Reply::Nil);
    };
    if *target != arguments[1] || from != to {
        let push =
            ListOp::Push { end: to, values: [&value].into_iter().collect(), only_existing: false };
        stage.perform(Op::OnList(target.clone(), push))?;
        stage.perform(on(arguments, ListOp::Pop { end: from, count: None }))?;
    } else {
        stage.perform(on(arguments, ListOp::Set { place, value: value.clone() }))?;
    }
    Ok(Reply::Bulk(value))
}

fn block_shift(command: &'static Command, arguments: &[Bytes]) -> Answer<Option<Block>> {
    let timeout = shift_options(arguments)?.2;
    Ok(timeout.map(|timeout| pops::block_on(command, arguments, &arguments[1..2], List, timeout)))
}
