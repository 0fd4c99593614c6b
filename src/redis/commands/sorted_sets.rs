//! Sorted sets. `sorted_ranges.rs` has their ranges, `pops.rs` the pops from several keys, and
//! `set_algebra.rs` unions, intersections and differences.

use bytes::Bytes;
use ringkv_protocol::format::End::{self, Back, Front};
use ringkv_protocol::format::Kind::SortedSet;
use ringkv_protocol::format::{AddRule, NamedOp, Op, Outcome, Packer, Score, SortedOp};

use super::MoreKeys::CountedAt;
use super::Run::{Composed, Keyed as Operations};
use super::numbers::{NOT_A_FLOAT, count, float};
use super::pops::{self, Pop};
use super::set_algebra::Combination::{Difference, Intersection, Union};
use super::set_algebra::{Goal, of_sorted_sets as combine};
use super::sorted_ranges::By::{Member, Rank, Score as ByScore};
use super::sorted_ranges::{self as ranges};
use super::table::{ALL_BUT_LAST, NONE, ONE, TWO, row};
use super::{Command, is, named};
use crate::redis::elements::{Layout, score};
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR};
use crate::redis::shape::{Keyed, plain};

#[rustfmt::skip]
pub(super) static COMMANDS: &[Command] = &[
    row("sorted-set", "zadd", -4, "write denyoom fast", ONE, Operations(|a| add(a, false))),
    row("sorted-set", "zincrby", 4, "write denyoom fast", ONE, Operations(|a| add(a, true))),
    row("sorted-set", "zrem", -3, "write fast", ONE, Operations(remove)),
    row("sorted-set", "zscore", 3, "readonly fast", ONE, Operations(get)),
    row("sorted-set", "zmscore", -3, "readonly fast", ONE, Operations(|a| named::get_many(a, SortedSet, Layout::Scores))),
    row("sorted-set", "zcard", 2, "readonly fast", ONE, Operations(|a| named::length(a, SortedSet))),
    row("sorted-set", "zrank", 3, "readonly", ONE, Operations(|a| rank(a, Front))),
    row("sorted-set", "zrevrank", 3, "readonly", ONE, Operations(|a| rank(a, Back))),
    row("sorted-set", "zrange", -4, "readonly", ONE, Operations(|a| ranges::range(a, None))),
    row("sorted-set", "zrevrange", -4, "readonly", ONE, Operations(|a| ranges::range(a, Some((Rank, Back))))),
    row("sorted-set", "zrangebyscore", -4, "readonly", ONE, Operations(|a| ranges::range(a, Some((ByScore, Front))))),
    row("sorted-set", "zrevrangebyscore", -4, "readonly", ONE, Operations(|a| ranges::range(a, Some((ByScore, Back))))),
    row("sorted-set", "zrangebylex", -4, "readonly", ONE, Operations(|a| ranges::range(a, Some((Member, Front))))),
    row("sorted-set", "zrevrangebylex", -4, "readonly", ONE, Operations(|a| ranges::range(a, Some((Member, Back))))),
    row("sorted-set", "zrangestore", -5, "write denyoom", TWO, Composed(ranges::store)),
    row("sorted-set", "zcount", 4, "readonly", ONE, Operations(|a| ranges::whole(a, ByScore, SortedOp::Count))),
    row("sorted-set", "zlexcount", 4, "readonly", ONE, Operations(|a| ranges::whole(a, Member, SortedOp::Count))),
    row("sorted-set", "zremrangebyrank", 4, "write", ONE, Operations(|a| ranges::whole(a, Rank, SortedOp::RemoveRange))),
    row("sorted-set", "zremrangebyscore", 4, "write", ONE, Operations(|a| ranges::whole(a, ByScore, SortedOp::RemoveRange))),
    row("sorted-set", "zremrangebylex", 4, "write", ONE, Operations(|a| ranges::whole(a, Member, SortedOp::RemoveRange))),
    row("sorted-set", "zpopmin", -2, "write fast", ONE, Operations(|a| pop(a, Front))),
    row("sorted-set", "zpopmax", -2, "write fast", ONE, Operations(|a| pop(a, Back))),
    row("sorted-set", "zmpop", -4, "write", NONE, Composed(pops::run)).with_keys(CountedAt(1)).or_directly(Pop::direct),
    row("sorted-set", "bzmpop", -5, "write blocking", NONE, Composed(pops::run)).with_keys(CountedAt(2)).or_directly(Pop::direct).blocking(pops::block),
    row("sorted-set", "bzpopmin", -3, "write noscript blocking fast", ALL_BUT_LAST, Composed(pops::run)).or_directly(Pop::direct).blocking(pops::block),
    row("sorted-set", "bzpopmax", -3, "write noscript blocking fast", ALL_BUT_LAST, Composed(pops::run)).or_directly(Pop::direct).blocking(pops::block),
    row("sorted-set", "zrandmember", -2, "readonly", ONE, Operations(|a| named::sample(a, SortedSet, Some(("withscores", Layout::Scored))))),
    row("sorted-set", "zscan", -3, "readonly", ONE, Operations(|a| named::scan(a, SortedSet))),
    row("sorted-set", "zunion", -3, "readonly", NONE, Composed(|s, a| combine(s, a, Union, Goal::Reply))).with_keys(CountedAt(1)),
    row("sorted-set", "zinter", -3, "readonly", NONE, Composed(|s, a| combine(s, a, Intersection, Goal::Reply))).with_keys(CountedAt(1)),
    row("sorted-set", "zdiff", -3, "readonly", NONE, Composed(|s, a| combine(s, a, Difference, Goal::Reply))).with_keys(CountedAt(1)),
    row("sorted-set", "zintercard", -3, "readonly", NONE, Composed(|s, a| combine(s, a, Intersection, Goal::Count))).with_keys(CountedAt(1)),
    row("sorted-set", "zunionstore", -4, "write denyoom", ONE, Composed(|s, a| combine(s, a, Union, Goal::Store))).with_keys(CountedAt(2)),
    row("sorted-set", "zinterstore", -4, "write denyoom", ONE, Composed(|s, a| combine(s, a, Intersection, Goal::Store))).with_keys(CountedAt(2)),
    row("sorted-set", "zdiffstore", -4, "write denyoom", ONE, Composed(|s, a| combine(s, a, Difference, Goal::Store))).with_keys(CountedAt(2)),
];

fn on(arguments: &[Bytes], op: SortedOp) -> Op {
    Op::OnSorted(arguments[1].clone(), op)
}

fn as_score(outcome: Outcome) -> Reply {
    if let Outcome::Value(value) = outcome { score(value) } else { plain(outcome) }
}

fn add(arguments: &[Bytes], increments: bool) -> Answer<Keyed> {
    let (mut rule, mut rest) = (AddRule { increments, ..AddRule::default() }, &arguments[2..]);
    while let [word, later @ ..] = rest {
        *match word {
            _ if is(word, "nx") => &mut rule.only_new,
            _ if is(word, "xx") => &mut rule.only_existing,
            _ if is(word, "gt") => &mut rule.only_greater,
            _ if is(word, "lt") => &mut rule.only_less,
            _ if is(word, "ch") => &mut rule.counts_changed,
            _ if is(word, "incr") => &mut rule.increments,
            _ => break,
        } = true;
        rest = later;
    }
    let (pairs @ [_, ..], []) = rest.as_chunks() else { return Err(SYNTAX_ERROR) };
    if rule.only_new && rule.only_existing {
        return Err(Reply::fixed_error(
            "ERR XX and NX options at the same time are not compatible",
        ));
    } else if [rule.only_new, rule.only_greater, rule.only_less].iter().filter(|&&it| it).count()
        > 1
    {
        return Err(Reply::fixed_error(
            "ERR GT, LT, and/or NX options at the same time are not compatible",
        ));
    } else if rule.increments && pairs.len() > 1 {
        return Err(Reply::fixed_error("ERR INCR option supports a single increment-element pair"));
    }
    let mut packer = Packer::default();
    for [score, member] in pairs {
        packer.push(member);
        packer.push(Score::of(float(score).ok_or(NOT_A_FLOAT)?).bytes());
    }
    Ok(Keyed::with(on(arguments, SortedOp::Add { pairs: packer.finish(), rule }), as_score))
}

fn remove(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(Keyed::plain(on(arguments, SortedOp::Remove(arguments[2..].iter().collect()))))
}

fn get(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(Keyed::with(named::read(arguments, SortedSet, NamedOp::Get(arguments[2].clone())), as_score))
}

fn rank(arguments: &[Bytes], from: End) -> Answer<Keyed> {
    Ok(Keyed::plain(on(arguments, SortedOp::Rank { member: arguments[2].clone(), from })))
}

fn pop(arguments: &[Bytes], end: End) -> Answer<Keyed> {
    let (count, layout) = match &arguments[2..] {
        [] => (1, Layout::ScoredFlat),
        [most] => (count(most)?, Layout::Scored),
        _ => return Err(SYNTAX_ERROR),
    };
    Ok(Keyed::elements(on(arguments, SortedOp::Pop { end, count }), layout))
}
