//! Unions, intersections and differences, of sets and of sorted sets. A set's members have the score 1.

use bytes::Bytes;
use foldhash::HashMap;
use itertools::Itertools;
use ringkv_protocol::base::limits::REDIS_REHEARSAL_BYTES;
use ringkv_protocol::format::{AddRule, Items, Kind, NamedOp, Op, Packer, Score, SetOp, SortedOp};
use ringkv_protocol::keyspace::parse_integer;

use super::numbers::{at_least, float};
use super::{integer, is, name_of};
use crate::redis::elements::Layout;
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR, WRONG_TYPE};
use crate::redis::workshop::Stage;

/// An operand with this many times the members that matter is asked about those, and not read whole.
const PROBED_BEYOND: usize = 8;
/// What a member takes while it is combined, beyond its bytes.
const MEMBER_BYTES: usize = 48;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Combination {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    Reply,
    Store,
    Count,
}

struct Operand<'a> {
    key: &'a Bytes,
    kind: Kind,
    length: usize,
    weight: f64,
}

type Members = Vec<(Bytes, f64)>;
type Aggregate = fn(f64, f64) -> f64;

fn number_or_zero(float: f64) -> f64 {
    if float.is_nan() { 0.0 } else { float }
}

const SUM: Aggregate = |a, b| number_or_zero(a + b);

fn operands<'a>(
    stage: &mut Stage<'_>,
    keys: &'a [Bytes],
    may_be_sorted: bool,
) -> Answer<Vec<Operand<'a>>> {
    let operand = |key: &'a Bytes| {
        let kind = stage.kind(key)?.unwrap_or(Kind::Set);
        if kind != Kind::Set && !(kind == Kind::SortedSet && may_be_sorted) {
            return Err(WRONG_TYPE);
        }
        Ok(Operand {
            key,
            kind,
            length: stage.number(Op::Elements(key.clone(), kind))? as usize,
            weight: 1.0,
        })
    };
    keys.iter().map(operand).collect()
}

impl Operand<'_> {
    fn weighed(&self, value: &[u8]) -> f64 {
        self.weight * if self.kind == Kind::Set { 1.0 } else { Score::read(value).float() }
    }

    fn members(&self, stage: &mut Stage<'_>) -> Answer<Members> {
        let all = stage.items(Op::OnNamed(
            self.key.clone(),
            self.kind,
            NamedOp::All { names: true, values: true },
        ))?;
        if all.0.len() + self.length * MEMBER_BYTES > REDIS_REHEARSAL_BYTES {
            return Err(Reply::too_large());
        }
        Ok(all.pairs().map(|(name, value)| (all.0.slice_ref(name), self.weighed(value))).collect())
    }

    fn scores_of(&self, stage: &mut Stage<'_>, members: &Members) -> Answer<Vec<Option<f64>>> {
        if self.length <= PROBED_BEYOND * members.len() {
            let own: HashMap<_, _> = self.members(stage)?.into_iter().collect();
            return Ok(members.iter().map(|(name, _)| own.get(name).copied()).collect());
        }
        let names = NamedOp::GetMany(members.iter().map(|(name, _)| name).collect());
        let values = stage.items(Op::OnNamed(self.key.clone(), self.kind, names))?;
        Ok(values.options().map(|value| value.map(|it| self.weighed(it))).collect())
    }
}

fn combine(
    stage: &mut Stage<'_>,
    mut operands: Vec<Operand<'_>>,
    how: Combination,
    aggregate: Aggregate,
) -> Answer<Members> {
    // Sums are made in the order that Redis has for them.
    if how != Combination::Difference {
        operands.sort_by_key(|operand| operand.length);
    }
    if how == Combination::Union {
        let mut all = HashMap::default();
        for operand in &operands {
            for (name, score) in operand.members(stage)? {
                let score = number_or_zero(score);
                all.entry(name).and_modify(|sum| *sum = aggregate(*sum, score)).or_insert(score);
            }
        }
        return Ok(all.into_iter().collect());
    }
    let Some((first, others)) = operands.split_first() else { return Ok(Vec::new()) };
    let members = first.members(stage)?;
    let mut scores = members.iter().map(|&(_, score)| Some(number_or_zero(score))).collect_vec();
    // Each is asked about all the first's members, so that one pass finds all that must be fetched.
    for other in others {
        for (score, theirs) in scores.iter_mut().zip(other.scores_of(stage, &members)?) {
            *score = match how {
                Combination::Intersection => score.zip(theirs).map(|(a, b)| aggregate(a, b)),
                _ => score.filter(|_| theirs.is_none()),
            };
        }
    }
    Ok(members
        .into_iter()
        .zip(scores)
        .filter_map(|((name, _), score)| Some((name, score?)))
        .collect())
}

fn set_of(stage: &mut Stage<'_>, keys: &[Bytes], how: Combination) -> Answer<Items> {
    let operands = operands(stage, keys, false)?;
    let names = combine(stage, operands, how, SUM)?
        .into_iter()
        .map(|(name, _)| (parse_integer(&name), name));
    Ok(names.sorted_unstable().map(|(_, name)| name).collect())
}

pub(super) fn of_sets(stage: &mut Stage<'_>, arguments: &[Bytes], how: Combination) -> Answer {
    Ok(Reply::Elements(Layout::Set, set_of(stage, &arguments[1..], how)?))
}

/// Puts what the operation adds in place of the key's value.
pub(super) fn replace(stage: &mut Stage<'_>, key: &Bytes, add: Op) -> Answer {
    stage.check(&add)?;
    stage.perform(Op::put(key.clone(), None))?;
    stage.number(add).map(Reply::Integer)
}

pub(super) fn store_sets(stage: &mut Stage<'_>, arguments: &[Bytes], how: Combination) -> Answer {
    let members = set_of(stage, &arguments[2..], how)?;
    replace(stage, &arguments[1], Op::OnSet(arguments[1].clone(), SetOp::Add(members)))
}

pub(super) fn store_scored(stage: &mut Stage<'_>, key: &Bytes, pairs: Items) -> Answer {
    replace(
        stage,
        key,
        Op::OnSorted(key.clone(), SortedOp::Add { pairs, rule: AddRule::default() }),
    )
}

fn limit(argument: &[u8]) -> Answer<usize> {
    at_least(argument, 0, "ERR LIMIT can't be negative")
        .map(|it| if it == 0 { usize::MAX } else { it as usize })
}

pub(super) fn count_sets(stage: &mut Stage<'_>, arguments: &[Bytes]) -> Answer {
    let number = at_least(&arguments[1], 1, "ERR numkeys should be greater than 0")?;
    let too_many = Reply::fixed_error("ERR Number of keys can't be greater than number of args");
    let ((keys, options), mut most) =
        (arguments[2..].split_at_checked(number as usize).ok_or(too_many)?, usize::MAX);
    for option in options.chunks(2) {
        match option {
            [name, value] if is(name, "limit") => most = limit(value)?,
            _ => return Err(SYNTAX_ERROR),
        }
    }
    Ok(Reply::number(set_of(stage, keys, Combination::Intersection)?.iter().take(most).count()))
}

pub(super) fn of_sorted_sets(
    stage: &mut Stage<'_>,
    arguments: &[Bytes],
    how: Combination,
    goal: Goal,
) -> Answer {
    let rest = &arguments[if goal == Goal::Store { 2 } else { 1 }..];
    let Ok(number @ 1..) = usize::try_from(integer(&rest[0])?) else {
        return Err(Reply::error(format!(
            "ERR at least 1 input key is needed for '{}' command",
            name_of(arguments)
        )));
    };
    let (keys, mut options) = rest[1..].split_at_checked(number).ok_or(SYNTAX_ERROR)?;
    let (mut operands, is_weighed) =
        (operands(stage, keys, true)?, how != Combination::Difference && goal != Goal::Count);
    let (mut aggregate, mut with_scores, mut most) = (SUM, false, usize::MAX);
    while let [name, rest @ ..] = options {
        let taken = match rest {
            _ if is_weighed && is(name, "weights") && rest.len() >= number => {
                for (operand, weight) in operands.iter_mut().zip(rest) {
                    operand.weight = float(weight)
                        .ok_or(Reply::fixed_error("ERR weight value is not a float"))?;
                }
                number
            }
            [word, ..] if is_weighed && is(name, "aggregate") => {
                let named = [("sum", SUM), ("min", f64::min), ("max", f64::max)];
                aggregate =
                    named.into_iter().find(|(name, _)| is(word, name)).ok_or(SYNTAX_ERROR)?.1;
                1
            }
            [value, ..] if goal == Goal::Count && is(name, "limit") => {
                most = limit(value)?;
                1
            }
            _ if goal == Goal::Reply && is(name, "withscores") => {
                with_scores = true;
                0
            }
            _ => return Err(SYNTAX_ERROR),
        };
        options = &rest[taken..];
    }
    let (members, mut items) = (combine(stage, operands, how, aggregate)?, Packer::default());
    if goal == Goal::Count {
        return Ok(Reply::number(members.len().min(most)));
    }
    for (score, name) in
        members.into_iter().map(|(name, score)| (Score::of(score), name)).sorted_unstable()
    {
        items.push(name);
        (with_scores || goal == Goal::Store).then(|| items.push(score.bytes()));
    }
    match goal {
        Goal::Store => store_scored(stage, &arguments[1], items.finish()),
        _ => Ok(Reply::Elements(
            if with_scores { Layout::Scored } else { Layout::List },
            items.finish(),
        )),
    }
}
