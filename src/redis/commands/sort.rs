//! SORT, of a list, a set or a sorted set. Its patterns may name any key.

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::format::{
    End, Items, Kind, ListOp, NamedOp, Op, Outcome, Packer, Score, SortedOp, Span,
};

use super::numbers::lenient_float;
use super::set_algebra::replace;
use super::{integer, is};
use crate::redis::elements::Layout;
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR, WRONG_TYPE};
use crate::redis::workshop::Stage;

/// What an element takes while it is sorted, beyond its bytes.
const ELEMENT_BYTES: usize = 128;

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a Bytes>,
    /// A BY without `*` asks for the order that the elements have.
    keeps_order: bool,
    gets: Vec<&'a Bytes>,
    limit: Option<(i64, i64)>,
    is_descending: bool,
    is_alphabetic: bool,
    store: Option<&'a Bytes>,
}

fn options(mut words: &[Bytes], may_store: bool) -> Answer<Options<'_>> {
    let mut it = Options::default();
    while let [name, rest @ ..] = words {
        let taken = match rest {
            _ if is(name, "asc") || is(name, "desc") => {
                it.is_descending = is(name, "desc");
                0
            }
            _ if is(name, "alpha") => {
                it.is_alphabetic = true;
                0
            }
            [skip, most, ..] if is(name, "limit") => {
                it.limit = Some((integer(skip)?, integer(most)?));
                2
            }
            [key, ..] if is(name, "store") && may_store => {
                it.store = Some(key);
                1
            }
            [pattern, ..] if is(name, "by") => {
                (it.by, it.keeps_order) =
                    (Some(pattern), it.keeps_order || !pattern.contains(&b'*'));
                1
            }
            [pattern, ..] if is(name, "get") => {
                it.gets.push(pattern);
                1
            }
            _ => return Err(SYNTAX_ERROR),
        };
        words = &rest[taken..];
    }
    Ok(it)
}

/// What `key*`, `key*->field` or `#` gives for an element. A key of another type gives nothing.
fn look_up(stage: &mut Stage<'_>, pattern: &Bytes, element: &Bytes) -> Answer<Option<Bytes>> {
    let Some(star) = pattern.iter().position(|&byte| byte == b'*') else {
        return Ok((pattern == "#").then(|| element.clone()));
    };
    let tail = &pattern[star + 1..];
    let arrow = tail.windows(2).position(|it| it == b"->").filter(|at| at + 2 < tail.len());
    let key = [&pattern[..star], element, &tail[..arrow.unwrap_or(tail.len())]].concat().into();
    let op = match arrow {
        Some(at) => Op::OnNamed(key, Kind::Hash, NamedOp::Get(pattern.slice_ref(&tail[at + 2..]))),
        None => Op::Retrieve { key },
    };
    match stage.perform(op) {
        Ok(Outcome::Value(value)) => Ok(value),
        _ => stage.check_room(0).map(|()| None),
    }
}

fn elements(stage: &mut Stage<'_>, key: &Bytes, kind: Kind) -> Answer<Items> {
    stage.items(match kind {
        Kind::List => Op::OnList(key.clone(), ListOp::Range { first: 0, last: -1 }),
        Kind::Set => Op::OnNamed(key.clone(), kind, NamedOp::All { names: true, values: false }),
        Kind::SortedSet => {
            let (span, from, most) = (Span::Ranks(0, -1), End::Front, u64::MAX);
            Op::OnSorted(key.clone(), SortedOp::Range { span, from, skip: 0, most, scores: false })
        }
        _ => return Err(WRONG_TYPE),
    })
}

fn sorted(
    stage: &mut Stage<'_>,
    elements: Vec<Bytes>,
    options: &Options<'_>,
) -> Answer<Vec<Bytes>> {
    let weights = elements.iter().map(|element| match options.by {
        Some(pattern) => look_up(stage, pattern, element),
        None => Ok(Some(element.clone())),
    });
    let weights = weights.collect::<Answer<Vec<_>>>()?;
    let rank = |weight: Option<Bytes>| match weight.as_deref() {
        _ if options.is_alphabetic => Ok((Score::of(0.0), weight)),
        None | Some([]) => Ok((Score::of(0.0), None)),
        Some(text) => lenient_float(text)
            .map(|it| (Score::of(it), None))
            .ok_or(Reply::fixed_error("ERR One or more scores can't be converted into double")),
    };
    let ranks = weights.into_iter().map(rank).collect::<Answer<Vec<_>>>()?;
    Ok(ranks.into_iter().zip(elements).sorted_unstable().map(|(_, element)| element).collect())
}

pub(super) fn run(stage: &mut Stage<'_>, arguments: &[Bytes], may_store: bool) -> Answer {
    let (key, mut options) = (&arguments[1], options(&arguments[2..], may_store)?);
    let kind = stage.kind(key)?.unwrap_or(Kind::List);
    let packed = elements(stage, key, kind)?;
    stage.check_room(packed.iter().count() * ELEMENT_BYTES)?;
    let mut all = packed.into_options().flatten().collect_vec();
    // A set has no order to keep.
    if options.keeps_order && kind == Kind::Set {
        (options.by, options.keeps_order, options.is_alphabetic) = (None, false, true);
    }
    if !options.keeps_order {
        all = sorted(stage, all, &options)?;
    }
    if options.is_descending {
        all.reverse();
    }
    let (skip, most) = options.limit.unwrap_or((0, -1));
    let (skip, most) = (skip.try_into().unwrap_or(0), most.try_into().unwrap_or(usize::MAX));
    let mut found = Packer::default();
    for element in all.iter().skip(skip).take(most) {
        options.gets.is_empty().then(|| found.push(element));
        for pattern in &options.gets {
            let value = look_up(stage, pattern, element)?;
            found.push_option(value.or(options.store.map(|_| Bytes::new())));
            stage.check_room(found.bytes())?;
        }
    }
    let values = found.finish();
    let Some(key) = options.store else { return Ok(Reply::Elements(Layout::List, values)) };
    let push = ListOp::Push { end: End::Back, values, only_existing: false };
    replace(stage, key, Op::OnList(key.clone(), push))
}
