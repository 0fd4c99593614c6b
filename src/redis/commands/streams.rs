//! Streams, without consumer groups.

use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::format::End::{self, Back, Front};
use ringkv_protocol::format::Kind::Stream;
use ringkv_protocol::format::codec::decode;
use ringkv_protocol::format::{
    Awaited, COLLECTION_RULES, Items, Keep, NewId, Op, Outcome, Refusal, StreamId, StreamOp,
    StreamState, Trim,
};

use super::MoreKeys::Streams;
use super::Run::{Keyed as Operations, Local};
use super::numbers::timeout_in_millis;
use super::table::{NONE, ONE, SECOND, row};
use super::{Command, integer, introspection, is, named, quoted, wrong_arity};
use crate::redis::blocking::Block;
use crate::redis::elements::{Layout, entry};
use crate::redis::reply::{Answer, Reply, SYNTAX_ERROR, UNFITTING_OUTCOME};
use crate::redis::shape::{Keyed, Shape, items_of, refused};

#[rustfmt::skip]
pub(super) static COMMANDS: &[Command] = &[
    row("stream", "xadd", -5, "write denyoom fast", ONE, Operations(add)),
    row("stream", "xlen", 2, "readonly fast", ONE, Operations(|a| named::length(a, Stream))),
    row("stream", "xrange", -4, "readonly", ONE, Operations(|a| range(a, Front))),
    row("stream", "xrevrange", -4, "readonly", ONE, Operations(|a| range(a, Back))),
    row("stream", "xread", -4, "readonly blocking", NONE, Operations(read)).with_keys(Streams).blocking(block_read),
    row("stream", "xdel", -3, "write fast", ONE, Operations(remove)),
    row("stream", "xtrim", -4, "write", ONE, Operations(trim)),
    row("stream", "xsetid", -3, "write denyoom fast", ONE, Operations(set_id)),
    row("stream", "xinfo|stream", -3, "readonly", SECOND, Operations(info)),
    row("stream", "xinfo|help", 2, "", NONE, Local(introspection::help)),
];

const BAD_ID: Reply =
    Reply::fixed_error("ERR Invalid stream ID specified as stream command argument");
const DEFAULT_FULL_COUNT: u64 = 10;

fn on(arguments: &[Bytes], op: StreamOp) -> Op {
    Op::OnStream(arguments[1].clone(), op)
}

fn id_part(text: &[u8]) -> Answer<u64> {
    str::from_utf8(text).ok().and_then(|text| text.trim_ascii_start().parse().ok()).ok_or(BAD_ID)
}

/// `sequence` stands in for one that is left out.
fn id(text: &[u8], sequence: u64) -> Answer<StreamId> {
    match text.iter().position(|&byte| byte == b'-') {
        Some(dash) => Ok(StreamId(id_part(&text[..dash])?, id_part(&text[dash + 1..])?)),
        None => Ok(StreamId(id_part(text)?, sequence)),
    }
}

/// The options of XADD or XTRIM, and the arguments after them.
fn trimming(arguments: &[Bytes], adds: bool) -> Answer<(Option<Trim>, bool, &[Bytes])> {
    let (mut keeps, mut is_rough, mut limit, mut only_existing, mut rest) =
        (None, false, None, false, &arguments[2..]);
    loop {
        rest = match rest {
            [word, later @ ..]
                if !later.is_empty() && (is(word, "maxlen") || is(word, "minid")) =>
            {
                if keeps.is_some() {
                    return Err(Reply::fixed_error(
                        "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                    ));
                }
                let has_sign = later.len() > 1 && (later[0] == "~" || later[0] == "=");
                let (threshold, negative) = (
                    &later[usize::from(has_sign)],
                    Reply::fixed_error("ERR The MAXLEN argument must be >= 0."),
                );
                is_rough = has_sign && later[0] == "~";
                keeps = Some(match is(word, "maxlen") {
                    true => Keep::Latest(integer(threshold)?.try_into().map_err(|_| negative)?),
                    false => Keep::From(id(threshold, 0)?),
                });
                &later[1 + usize::from(has_sign)..]
            }
            [word, most, later @ ..] if is(word, "limit") => {
                let negative = |_| Reply::fixed_error("ERR The LIMIT argument must be >= 0.");
                limit = Some(u64::try_from(integer(most)?).map_err(negative)?);
                later
            }
            [word, later @ ..] if adds && is(word, "nomkstream") => {
                only_existing = true;
                later
            }
            [_, ..] if !adds => return Err(SYNTAX_ERROR),
            _ => break,
        };
    }
    rest.first().map(|id| new_id(id)).transpose()?;
    let fault = match (keeps, limit) {
        (None, Some(1..)) => {
            "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy"
        }
        (None, _) if !adds => "ERR syntax error, XTRIM must be called with a trimming strategy",
        (_, Some(_)) if !is_rough => {
            "ERR syntax error, LIMIT cannot be used without the special ~ option"
        }
        _ => {
            let limit = limit.map_or(100 * COLLECTION_RULES.stream_block, |it| {
                if it == 0 { u64::MAX } else { it }
            });
            return Ok((
                keeps.map(|keeps| Trim { keeps, roughly: is_rough.then_some(limit) }),
                only_existing,
                rest,
            ));
        }
    };
    Err(Reply::fixed_error(fault))
}

fn new_id(text: &[u8]) -> Answer<NewId> {
    Ok(match text.strip_suffix(b"-*") {
        _ if text == b"*" => NewId::Next(None),
        Some(millis) => NewId::NextIn(id_part(millis)?),
        None => NewId::Exact(id(text, 0)?),
    })
}

fn add(arguments: &[Bytes]) -> Answer<Keyed> {
    let (trim, only_existing, rest) = trimming(arguments, true)?;
    let Some((id, fields)) =
        rest.split_first().filter(|it| !it.1.is_empty() && it.1.len() % 2 == 0)
    else {
        return Err(wrong_arity("xadd"));
    };
    let (id, fields, trim) = (new_id(id)?, fields.iter().collect(), trim.map(Box::new));
    if id == NewId::Exact(StreamId::default()) {
        return Err(Reply::fixed_error("ERR The ID specified in XADD must be greater than 0-0"));
    }
    Ok(Keyed::with(
        on(arguments, StreamOp::Add { id, fields, only_existing, trim }),
        |it| match it {
            Outcome::Value(Some(id)) => id_reply(StreamId::read(&id)),
            _ => Reply::Nil,
        },
    ))
}

fn id_reply(id: StreamId) -> Reply {
    Reply::bulk(id.to_string())
}

fn trim(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(Keyed::plain(on(
        arguments,
        StreamOp::Trim(trimming(arguments, false)?.0.ok_or(SYNTAX_ERROR)?),
    )))
}

fn bound(text: &[u8], end: End) -> Answer<StreamId> {
    let (sequence, inward, fault): (_, fn(_) -> _, _) = match end {
        Front => (0, StreamId::following, "ERR invalid start ID for the interval"),
        Back => (u64::MAX, StreamId::previous, "ERR invalid end ID for the interval"),
    };
    match text {
        b"-" => Ok(StreamId::default()),
        b"+" => Ok(StreamId::LAST),
        [b'(', open @ ..] => inward(id(open, sequence)?).ok_or(Reply::fixed_error(fault)),
        _ => id(text, sequence),
    }
}

fn range(arguments: &[Bytes], from: End) -> Answer<Keyed> {
    let [first, last] = if from == Front { [2, 3] } else { [3, 2] }.map(|place| &arguments[place]);
    let (first, last, mut most) = (bound(first, Front)?, bound(last, Back)?, u64::MAX);
    for option in arguments[4..].chunks(2) {
        match option {
            [name, count] if is(name, "count") => most = integer(count)?.try_into().unwrap_or(0),
            _ => return Err(SYNTAX_ERROR),
        }
    }
    Ok(match most {
        0 => Keyed::error_unless_missing(&arguments[1], Stream, Reply::NilArray, Reply::array([])),
        _ => Keyed::elements(
            on(arguments, StreamOp::Range { first, last, from, most }),
            Layout::Entries,
        ),
    })
}

struct Read<'a> {
    /// Each with the id after which it is read, or `None` for its end.
    streams: Vec<(&'a Bytes, Option<StreamId>)>,
    most: u64,
    timeout: Option<Duration>,
    /// The streams then end with its key, since a wrong type up to there is reported first.
    bad_id: Option<Reply>,
}

impl<'a> Read<'a> {
    fn parse(arguments: &'a [Bytes]) -> Answer<Self> {
        let (mut most, mut timeout, mut rest) = (u64::MAX, None, &arguments[1..]);
        while let [word, value, later @ ..] = rest
            && !is(word, "streams")
        {
            match word {
                _ if is(word, "block") => timeout = Some(timeout_in_millis(value)?),
                _ if is(word, "count") => {
                    most = integer(value)?.try_into().ok().filter(|&it| it > 0).unwrap_or(u64::MAX)
                }
                _ if is(word, "group") && !later.is_empty() => {
                    return Err(only_for_groups("GROUP"));
                }
                _ if is(word, "noack") => return Err(only_for_groups("NOACK")),
                _ => return Err(SYNTAX_ERROR),
            }
            rest = later;
        }
        let (keys, ids) = match rest {
            [word] if is(word, "noack") => return Err(only_for_groups("NOACK")),
            [] | [_] => return Err(SYNTAX_ERROR),
            [_, both @ ..] => both.split_at(both.len() / 2),
        };
        if keys.len() != ids.len() {
            return Err(Reply::fixed_error(
                "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
            ));
        }
        let start = |text: &Bytes| match &text[..] {
            b"$" => Ok(None),
            b">" => Err(Reply::fixed_error(
                "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
            )),
            _ => id(text, 0).map(Some),
        };
        let (mut streams, mut bad_id) = (Vec::new(), None);
        for (key, text) in keys.iter().zip(ids) {
            streams.push((key, start(text).map_err(|error| bad_id = Some(error)).unwrap_or(None)));
            if bad_id.is_some() {
                break;
            }
        }
        Ok(Self { streams, most, timeout, bad_id })
    }
}

/// Whether an XREAD has the option, whatever its value.
pub(super) fn asks_to_block(arguments: &[Bytes]) -> bool {
    let names = arguments[1..].chunks_exact(2).map(|option| &option[0]);
    names.take_while(|name| !is(name, "streams")).any(|name| is(name, "block"))
}

fn only_for_groups(option: &str) -> Reply {
    Reply::error(format!(
        "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
    ))
}

/// Several operations that must be read at one instant follow a beginning.
fn together(
    ops: Vec<Op>,
    reply: impl FnOnce(Vec<Outcome>) -> Answer + Send + Sync + 'static,
) -> Keyed {
    let begin = (ops.len() > 1).then(|| Op::Begin { watched: Vec::new(), span: ops.len() as u32 });
    let skipped = usize::from(begin.is_some());
    let shape = move |all: &mut dyn Iterator<Item = Outcome>| {
        reply(all.skip(skipped).collect()).unwrap_or_else(|it| it)
    };
    Keyed::new(begin.into_iter().chain(ops).collect(), Shape::With(Box::new(shape)))
}

fn read(arguments: &[Bytes]) -> Answer<Keyed> {
    let Read { streams, most, bad_id, .. } = Read::parse(arguments)?;
    let op = |&(key, after): &(&Bytes, Option<_>)| {
        Op::OnStream(key.clone(), StreamOp::entries_after(after.unwrap_or(StreamId::LAST), most))
    };
    let keys = streams.iter().map(|it| it.0.clone()).collect_vec();
    Ok(together(streams.iter().map(op).collect(), move |outcomes| {
        let mut found = Vec::new();
        for (key, outcome) in keys.into_iter().zip(outcomes) {
            let entries = Some(items_of(outcome)?).filter(|it| !it.0.is_empty());
            found.extend(
                entries.into_iter().flat_map(|it| {
                    [Reply::Bulk(key.clone()), Reply::Elements(Layout::Entries, it)]
                }),
            );
        }
        bad_id
            .map_or(Ok(if found.is_empty() { Reply::NilArray } else { Reply::Nested(found) }), Err)
    }))
}

fn block_read(command: &'static Command, arguments: &[Bytes]) -> Answer<Option<Block>> {
    let Read { streams, timeout: Some(timeout), bad_id: None, .. } = Read::parse(arguments)? else {
        return Ok(None);
    };
    let first_id = arguments.len() - streams.len();
    let from_end = streams
        .iter()
        .positions(|it| it.1.is_none())
        .map(|place| (place, first_id + place))
        .collect();
    let keys = streams
        .iter()
        .map(|&(key, after)| (key.clone(), Awaited::EntryAfter(after.unwrap_or_default())))
        .collect();
    Ok(Some(Block { command, arguments: arguments.into(), keys, from_end, timeout }))
}

fn remove(arguments: &[Bytes]) -> Answer<Keyed> {
    Ok(match arguments[2..].iter().map(|text| id(text, 0).map(StreamId::bytes)).collect() {
        Ok(ids) => Keyed::plain(on(arguments, StreamOp::Remove(ids))),
        Err(error) => Keyed::error_unless_missing(&arguments[1], Stream, error, Reply::Integer(0)),
    })
}

fn set_id(arguments: &[Bytes]) -> Answer<Keyed> {
    let (last, mut added, mut highest_deleted) = (id(&arguments[2], 0)?, None, None);
    for option in arguments[3..].chunks(2) {
        match option {
            [name, count] if is(name, "entriesadded") => {
                let negative = |_| Reply::fixed_error("ERR entries_added must be positive");
                added = Some(integer(count)?.try_into().map_err(negative)?);
            }
            [name, text] if is(name, "maxdeletedid") => {
                let above = "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id";
                highest_deleted = Some(
                    Some(id(text, 0)?).filter(|&id| id <= last).ok_or(Reply::fixed_error(above))?,
                );
            }
            _ => return Err(SYNTAX_ERROR),
        }
    }
    let highest_deleted = highest_deleted.filter(|&id| id != StreamId::default());
    Ok(Keyed::one(on(arguments, StreamOp::SetState { last, added, highest_deleted }), Shape::Ok))
}

/// A stream's state, its length, and its first and last entry.
pub(in crate::redis) fn description(outcome: Outcome) -> Answer<(StreamState, u64, Items)> {
    let (front, edges) = items_of(outcome)?.split_first().ok_or(UNFITTING_OUTCOME)?;
    let (state, length) = decode(&front).map_err(|_| UNFITTING_OUTCOME)?;
    Ok((state, length, edges))
}

/// How many entries to give in full, if any.
fn info_options(arguments: &[Bytes]) -> Answer<Option<u64>> {
    match &arguments[3..] {
        [] => Ok(None),
        [full] if is(full, "full") => Ok(Some(DEFAULT_FULL_COUNT)),
        [full, name, count] if is(full, "full") && is(name, "count") => {
            Ok(Some(match integer(count)? {
                0 => u64::MAX,
                count => count.try_into().unwrap_or(DEFAULT_FULL_COUNT),
            }))
        }
        _ => Err(Reply::error(format!(
            "ERR unknown subcommand or wrong number of arguments for '{}'. Try XINFO HELP.",
            quoted(&arguments[1])
        ))),
    }
}

fn info(arguments: &[Bytes]) -> Answer<Keyed> {
    let (key, missing) = (&arguments[2], refused(Refusal::NoSuchKey));
    let full = match info_options(arguments) {
        Ok(full) => full,
        Err(error) => return Ok(Keyed::error_unless_missing(key, Stream, error, missing)),
    };
    let all = |most| StreamOp::Range {
        first: StreamId::default(),
        last: StreamId::LAST,
        from: Front,
        most,
    };
    let ops = [StreamOp::Describe]
        .into_iter()
        .chain(full.map(all))
        .map(|op| Op::OnStream(key.clone(), op));
    Ok(together(ops.collect(), |outcomes| {
        let mut outcomes = outcomes.into_iter();
        let (state, length, edges) = description(outcomes.next().ok_or(UNFITTING_OUTCOME)?)?;
        let mut fields = vec![
            ("length", Reply::number(length)),
            // Clients expect these two, and there is no such tree here.
            ("radix-tree-keys", Reply::Integer(0)),
            ("radix-tree-nodes", Reply::Integer(0)),
            ("last-generated-id", id_reply(state.last)),
            ("max-deleted-entry-id", id_reply(state.highest_deleted)),
            ("entries-added", Reply::number(state.added)),
            (
                "recorded-first-entry-id",
                id_reply(edges.iter().next().map(StreamId::read).unwrap_or_default()),
            ),
        ];
        if let Some(entries) = outcomes.next() {
            fields.extend([
                ("entries", Reply::Elements(Layout::Entries, items_of(entries)?)),
                ("groups", Reply::array([])),
            ]);
        } else {
            let mut edges = edges.into_options().tuples().map(entry);
            fields.push(("groups", Reply::Integer(0)));
            fields.extend(
                ["first-entry", "last-entry"]
                    .map(|name| (name, edges.next().unwrap_or(Reply::Nil))),
            );
        }
        Ok(Reply::Map(fields))
    }))
}
