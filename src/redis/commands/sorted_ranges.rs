//! Ranges of a sorted set: by rank, by score, or by member.

use bytes::Bytes;
use ringkv_protocol::format::{End, Op, Score, SortedOp, Span};

use super::numbers::lenient_float;
use super::set_algebra::store_scored;
use super::{integer, is};
use crate::redis::elements::Layout;
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR};
use crate::redis::shape::Keyed;
use crate::redis::workshop::Stage;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Member,
}

/// An open bound lies one `step` further in.
fn score_bound(text: &[u8], step: i64) -> Answer<Score> {
    let (text, step) = text.strip_prefix(b"(").map_or((text, 0), |rest| (rest, step));
    let float = if text.is_empty() { Some(0.0) } else { lenient_float(text) };
    let float = float.ok_or(Reply::fixed_error("ERR min or max is not a float"))?;
    Ok(Score(Score::of(float).0.saturating_add_signed(step)))
}

/// The first member past a bound, with `None` for the end. `open` is the bracket that leaves the
/// member itself before it.
fn member_bound(text: &[u8], open: u8) -> Answer<Option<Bytes>> {
    match text {
        b"+" => Ok(None),
        b"-" => Ok(Some(Bytes::new())),
        [bracket, member @ ..] if *bracket == open => Ok(Some([member, &[0]].concat().into())),
        [b'(' | b'[', member @ ..] => Ok(Some(Bytes::copy_from_slice(member))),
        _ => Err(Reply::fixed_error("ERR min or max not valid string range item")),
    }
}

fn span(by: By, least: &[u8], most: &[u8]) -> Answer<Span> {
    Ok(match by {
        By::Rank => Span::Ranks(integer(least)?, integer(most)?),
        By::Score => Span::Scores(score_bound(least, 1)?, score_bound(most, -1)?),
        By::Member => match (member_bound(least, b'(')?, member_bound(most, b'[')?) {
            (Some(start), end) => Span::Members(start, end),
            (None, _) => Span::Ranks(1, 0),
        },
    })
}

/// For the commands that take nothing but a key and two bounds.
pub(super) fn whole(arguments: &[Bytes], by: By, op: fn(Span) -> SortedOp) -> Answer<Keyed> {
    Ok(Keyed::plain(Op::OnSorted(
        arguments[1].clone(),
        op(span(by, &arguments[2], &arguments[3])?),
    )))
}

/// The arguments begin with the key. Without `fixed`, options say how it ranges. Also says whether
/// scores were asked for.
fn parse(arguments: &[Bytes], fixed: Option<(By, End)>, stores: bool) -> Answer<(Op, bool)> {
    let (mut by, mut from) = fixed.unzip();
    let (mut scores, mut skip, mut most, mut options) = (false, 0, -1, &arguments[3..]);
    while let [word, rest @ ..] = options {
        options = rest;
        match rest {
            _ if !stores && is(word, "withscores") => scores = true,
            [offset, count, rest @ ..] if is(word, "limit") => {
                (skip, most, options) = (integer(offset)?, integer(count)?, rest)
            }
            _ if from.is_none() && is(word, "rev") => from = Some(End::Back),
            _ if by.is_none() && is(word, "bylex") => by = Some(By::Member),
            _ if by.is_none() && is(word, "byscore") => by = Some(By::Score),
            _ => return Err(SYNTAX_ERROR),
        }
    }
    let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
    if most != -1 && by == By::Rank {
        return Err(Reply::fixed_error(
            "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
        ));
    } else if scores && by == By::Member {
        return Err(Reply::fixed_error(
            "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
        ));
    }
    let (first, second) = (&arguments[1], &arguments[2]);
    let span = if from == End::Back && by != By::Rank {
        span(by, second, first)
    } else {
        span(by, first, second)
    }?;
    let most = if skip < 0 && by != By::Rank { 0 } else { most.try_into().unwrap_or(u64::MAX) };
    let op =
        SortedOp::Range { span, from, skip: skip.unsigned_abs(), most, scores: scores || stores };
    Ok((Op::OnSorted(arguments[0].clone(), op), scores))
}

pub(super) fn range(arguments: &[Bytes], fixed: Option<(By, End)>) -> Answer<Keyed> {
    let (op, scores) = parse(&arguments[1..], fixed, false)?;
    Ok(Keyed::elements(op, if scores { Layout::Scored } else { Layout::List }))
}

pub(super) fn store(stage: &mut Stage<'_>, arguments: &[Bytes]) -> Answer {
    let pairs = stage.items(parse(&arguments[2..], None, true)?.0)?;
    store_scored(stage, &arguments[1], pairs)
}
