//! The pops from the first of several lists, or sorted sets, that has anything.

use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::format::{Awaited, End, Kind, ListOp, Op, Outcome, SortedOp};

use super::lists::end_named;
use super::numbers::{at_least, timeout_in_seconds};
use super::{Command, is, name_of};
use crate::redis::blocking::Block;
use crate::redis::elements::{Layout, score};
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR};
use crate::redis::shape::Keyed;
use crate::redis::workshop::Stage;

#[derive(Clone, Copy)]
pub(super) struct Pop<'a> {
    keys: &'a [Bytes],
    kind: Kind,
    end: End,
    /// Only for those that may give several.
    count: Option<u64>,
    timeout: Option<Duration>,
}

impl<'a> Pop<'a> {
    fn parse(arguments: &'a [Bytes]) -> Answer<Self> {
        let (name, last) = (name_of(arguments), arguments.len() - 1);
        let kind = if name.contains('z') { Kind::SortedSet } else { Kind::List };
        if !name.ends_with("mpop") {
            let end = if matches!(&*name, "blpop" | "bzpopmin") { End::Front } else { End::Back };
            let timeout = Some(timeout_in_seconds(&arguments[last])?);
            return Ok(Self { keys: &arguments[1..last], kind, end, count: None, timeout });
        }
        let (timeout, rest) = arguments[1..].split_at(name.starts_with('b').into());
        let number = at_least(&rest[0], 1, "ERR numkeys should be greater than 0")?;
        let Some((keys, [end, options @ ..])) = rest[1..].split_at_checked(number as usize) else {
            return Err(SYNTAX_ERROR);
        };
        let end = match kind {
            Kind::List => end_named(end)?,
            _ if is(end, "min") => End::Front,
            _ => is(end, "max").then_some(End::Back).ok_or(SYNTAX_ERROR)?,
        };
        let (count, rest) = match options {
            [name, count, rest @ ..] if is(name, "count") => {
                (at_least(count, 1, "ERR count should be greater than 0")?, rest)
            }
            rest => (1, rest),
        };
        if !rest.is_empty() {
            return Err(SYNTAX_ERROR);
        }
        let timeout = timeout.first().map(|it| timeout_in_seconds(it)).transpose()?;
        Ok(Self { keys, kind, end, count: Some(count), timeout })
    }

    /// It gives a nil array if the key has nothing.
    fn on(&self, key: &Bytes) -> Keyed {
        let (Self { kind, end, count, .. }, name) = (*self, Reply::Bulk(key.clone()));
        let op = match kind {
            Kind::List => Op::OnList(key.clone(), ListOp::Pop { end, count }),
            _ => Op::OnSorted(key.clone(), SortedOp::Pop { end, count: count.unwrap_or(1) }),
        };
        Keyed::with(op, move |outcome| match outcome {
            Outcome::Value(Some(value)) => Reply::array([name, Reply::Bulk(value)]),
            Outcome::Items(items) if items.0.is_empty() => Reply::NilArray,
            Outcome::Items(items) if kind == Kind::List => {
                Reply::array([name, Reply::Elements(Layout::List, items)])
            }
            Outcome::Items(items) if count.is_some() => {
                Reply::array([name, Reply::Elements(Layout::ScoredPairs, items)])
            }
            Outcome::Items(items) => {
                let (member, its_score) = items.into_options().next_tuple().unwrap_or_default();
                Reply::array([name, Reply::value(member), score(its_score)])
            }
            _ => Reply::NilArray,
        })
    }

    /// With one key there is nothing to decide.
    pub fn direct(arguments: &[Bytes]) -> Option<Keyed> {
        let pop = Pop::parse(arguments).ok()?;
        pop.keys.iter().exactly_one().ok().map(|key| pop.on(key))
    }
}

pub(super) fn run(stage: &mut Stage<'_>, arguments: &[Bytes]) -> Answer {
    let pop = Pop::parse(arguments)?;
    // The keys that are passed over are only read, so that they are not locked against readers.
    for key in pop.keys {
        if stage.kind(key)?.is_some() {
            return stage.keyed(pop.on(key));
        }
    }
    Ok(Reply::NilArray)
}

pub(super) fn block(command: &'static Command, arguments: &[Bytes]) -> Answer<Option<Block>> {
    let Pop { keys, kind, timeout, .. } = Pop::parse(arguments)?;
    Ok(timeout.map(|timeout| block_on(command, arguments, keys, kind, timeout)))
}

pub(super) fn block_on(
    command: &'static Command,
    arguments: &[Bytes],
    keys: &[Bytes],
    kind: Kind,
    timeout: Duration,
) -> Block {
    let keys = keys.iter().unique().map(|key| (key.clone(), Awaited::Element(kind))).collect();
    Block { command, arguments: arguments.into(), keys, from_end: Vec::new(), timeout }
}
