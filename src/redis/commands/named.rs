//! What the commands of hashes, sets and sorted sets have in common.

use bytes::Bytes;
use ringkv_protocol::format::{Items, Kind, NamedOp, Op, Outcome, Packer, Score};

use super::numbers::signed;
use super::{integer, is};
use crate::redis::elements::{self, Layout, double_text};
use crate::redis::glob::Glob;
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR};
use crate::redis::shape::Keyed;

const DEFAULT_SCAN_COUNT: u64 = 10;

pub(super) fn read(arguments: &[Bytes], kind: Kind, op: NamedOp) -> Op {
    Op::OnNamed(arguments[1].clone(), kind, op)
}

pub(super) fn length(arguments: &[Bytes], kind: Kind) -> Answer<Keyed> {
    Ok(Keyed::plain(Op::Elements(arguments[1].clone(), kind)))
}

/// Whether the name is there.
pub(super) fn has(arguments: &[Bytes], kind: Kind) -> Answer<Keyed> {
    let op = read(arguments, kind, NamedOp::Measure(arguments[2].clone()));
    Ok(Keyed::with(op, |length| Reply::Integer((length != Outcome::Integer(-1)).into())))
}

pub(super) fn get_many(arguments: &[Bytes], kind: Kind, layout: Layout) -> Answer<Keyed> {
    Ok(Keyed::elements(
        read(arguments, kind, NamedOp::GetMany(arguments[2..].iter().collect())),
        layout,
    ))
}

pub(super) fn first_of(items: Items) -> Reply {
    Reply::value(items.into_options().next().flatten())
}

/// `option` asks for the values too, which then have that layout.
pub(super) fn sample(
    arguments: &[Bytes],
    kind: Kind,
    option: Option<(&str, Layout)>,
) -> Answer<Keyed> {
    let op = |count, values| {
        read(arguments, kind, NamedOp::Sample { count, seed: fastrand::u64(..), values })
    };
    let (count, rest) = match &arguments[2..] {
        [] => return Ok(Keyed::with_items(op(-1, false), first_of)),
        [_, _, ..] if option.is_none() => return Err(SYNTAX_ERROR),
        [count, rest @ ..] => (signed(count)?, rest),
    };
    match (rest, option) {
        ([], _) => Ok(Keyed::elements(op(count, false), Layout::List)),
        ([word], Some((name, _))) if is(word, name) && count.abs() > i64::MAX / 2 => {
            Err(Reply::fixed_error("ERR value is out of range"))
        }
        ([word], Some((name, layout))) if is(word, name) => {
            Ok(Keyed::elements(op(count, true), layout))
        }
        _ => Err(SYNTAX_ERROR),
    }
}

fn scan_options(options: &[Bytes]) -> Answer<(Option<Glob>, u64)> {
    let (mut pattern, mut count) = (&b"*"[..], DEFAULT_SCAN_COUNT);
    for option in options.chunks(2) {
        match option {
            [name, value] if is(name, "match") => pattern = value,
            [name, value] if is(name, "count") => {
                count =
                    u64::try_from(integer(value)?).ok().filter(|&it| it > 0).ok_or(SYNTAX_ERROR)?;
            }
            _ => return Err(SYNTAX_ERROR),
        }
    }
    Ok(((pattern != b"*").then(|| Glob::new(pattern)).transpose()?, count))
}

pub(super) fn scan(arguments: &[Bytes], kind: Kind) -> Answer<Keyed> {
    let page = |cursor: u64, found| {
        Reply::array([Reply::bulk(cursor.to_string()), Reply::Elements(Layout::List, found)])
    };
    let cursor = str::from_utf8(&arguments[2]).ok().and_then(|text| match text.strip_prefix('-') {
        _ if text.is_empty() => Some(0),
        Some(digits) => {
            digits.parse().ok().map(u64::wrapping_neg).filter(|_| !digits.starts_with('+'))
        }
        None => text.parse().ok(),
    });
    let cursor = cursor.ok_or(Reply::fixed_error("ERR invalid cursor"))?;
    let (glob, count) = match scan_options(&arguments[3..]) {
        Ok(options) => options,
        Err(error) => {
            return Ok(Keyed::error_unless_missing(
                &arguments[1],
                kind,
                error,
                page(0, Items::default()),
            ));
        }
    };
    Ok(Keyed::with_items(read(arguments, kind, NamedOp::Scan { cursor, count }), move |items| {
        let ((next, all), mut found) = (items.split_first().unwrap_or_default(), Packer::default());
        for (name, value) in
            all.pairs().filter(|(name, _)| glob.as_ref().is_none_or(|it| it.matches(name)))
        {
            found.push(name);
            match kind {
                Kind::Hash => found.push(value),
                Kind::SortedSet => found.push(double_text(Score::read(value).float())),
                _ => {}
            }
        }
        page(elements::integer(&next), found.finish())
    }))
}
