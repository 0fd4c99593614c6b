//! The string functions that take patterns.

use std::ops::Range;

use mlua::{Function, Lua, LuaString, MultiValue, Result, Table, Value};

use super::matcher::{Capture, Matcher};
use crate::arguments::{Arguments, define, type_name};
use crate::run::{Room, fail};
use crate::value::string;

const SPECIALS: &[u8] = b"^$*+?.([%-";

pub(super) fn install(lua: &Lua, library: &Table, private: &Table) -> Result<()> {
    define(lua, library, "find", |it| search(&it, true))?;
    define(lua, library, "match", |it| search(&it, false))?;
    // It checks the arguments, and gives the first start.
    define(lua, private, "gmatch", |it| it.string(1).and(it.string(2)).and(Ok(0)))?;
    define(lua, private, "match_from", match_from)?;
    define(lua, private, "gsub", |it| {
        let Some(template) = it.lua.coerce_string(it.get(3).clone())? else {
            return it.refuse(3, "string/function/table expected");
        };
        let template = template.as_bytes();
        substitute(&it, |matcher, whole, out| fill(matcher, whole, &template, out).and(Ok(true)))
    })?;
    define(lua, private, "substitute", |it| {
        let find: Function = it.lua.unpack(it.get(3).clone())?;
        substitute(&it, |matcher, whole, out| look_up(matcher, whole, &find, out))
    })
}

fn capture(matcher: &Matcher<'_>, capture: &Capture) -> Result<Value> {
    match capture {
        Capture::Text(range) => string(matcher.lua, &matcher.text[range.clone()]),
        Capture::Position(at) => Ok(Value::Integer(*at as i64 + 1)),
        Capture::Open(_) => fail(matcher.lua, "unfinished capture"),
    }
}

/// `whole` stands in if the pattern has none.
fn captures(matcher: &Matcher<'_>, whole: Option<Range<usize>>) -> Result<MultiValue> {
    let whole = whole.filter(|_| matcher.captures.is_empty()).map(Capture::Text);
    matcher.captures.iter().chain(&whole).map(|it| capture(matcher, it)).collect()
}

fn first_match(matcher: &mut Matcher<'_>, starts: Range<usize>) -> Result<Option<Range<usize>>> {
    for start in starts {
        if let Some(end) = matcher.match_at(start)? {
            return Ok(Some(start..end));
        }
    }
    Ok(None)
}

fn search(arguments: &Arguments<'_>, gives_places: bool) -> Result<MultiValue> {
    let (text, pattern) = (arguments.string(1)?.as_bytes(), arguments.string(2)?.as_bytes());
    let (first, length) = (arguments.integer_or(3, 1)?, text.len() as i64);
    let start = if first < 0 { first + length } else { first - 1 }.clamp(0, length) as usize;
    let mut matcher = Matcher::new(arguments.lua, &text, &pattern);
    let is_plain = || !pattern.iter().take_while(|&&it| it != 0).any(|it| SPECIALS.contains(it));
    let found = if gives_places && (arguments.is_true(4) || is_plain()) {
        let found = memchr::memmem::find(&text[start..], &pattern);
        found.map(|offset| start + offset..start + offset + pattern.len())
    } else {
        let last = if matcher.take_anchor() { start } else { text.len() };
        first_match(&mut matcher, start..last + 1)?
    };
    let Some(whole) = found else { return Ok([Value::Nil].into_iter().collect()) };
    let mut results = captures(&matcher, (!gives_places).then(|| whole.clone()))?;
    for place in [whole.end, whole.start + 1].into_iter().filter(|_| gives_places) {
        results.push_front(Value::Integer(place as i64));
    }
    Ok(results)
}

/// One step of `gmatch`: the next step's start, and the captures.
fn match_from(arguments: Arguments<'_>) -> Result<MultiValue> {
    let (text, pattern) = (arguments.string(1)?.as_bytes(), arguments.string(2)?.as_bytes());
    let mut matcher = Matcher::new(arguments.lua, &text, &pattern);
    let starts = arguments.integer(3)? as usize..text.len() + 1;
    let Some(whole) = first_match(&mut matcher, starts)? else { return Ok(MultiValue::new()) };
    let mut results = captures(&matcher, Some(whole.clone()))?;
    results.push_front(Value::Integer(whole.end.max(whole.start + 1) as i64));
    Ok(results)
}

struct Output<'a> {
    room: Room<'a>,
    bytes: Vec<u8>,
}

impl Output<'_> {
    fn put(&mut self, more: &[u8]) -> Result<()> {
        self.room.append(&mut self.bytes, more)
    }
}

/// It gives up, with no text, as soon as `replace` gives false.
fn substitute(
    arguments: &Arguments<'_>,
    replace: impl Fn(&mut Matcher<'_>, Range<usize>, &mut Output<'_>) -> Result<bool>,
) -> Result<(Option<LuaString>, i64)> {
    let (text, pattern) = (arguments.string(1)?.as_bytes(), arguments.string(2)?.as_bytes());
    let (lua, most) = (arguments.lua, arguments.integer_or(4, i64::MAX)?);
    let mut matcher = Matcher::new(lua, &text, &pattern);
    let mut out = Output { room: Room::new(lua)?, bytes: Vec::new() };
    let last = if matcher.take_anchor() { 0 } else { text.len() };
    let (mut start, mut copied, mut count) = (0, 0, 0);
    while count < most
        && let Some(whole) = first_match(&mut matcher, start..last + 1)?
    {
        out.put(&text[copied..whole.start])?;
        (start, copied, count) = (whole.end.max(whole.start + 1), whole.end, count + 1);
        if !replace(&mut matcher, whole, &mut out)? {
            return Ok((None, count));
        }
    }
    out.put(&text[copied..])?;
    Ok((Some(lua.create_string(out.bytes)?), count))
}

fn fill(
    matcher: &mut Matcher<'_>,
    whole: Range<usize>,
    mut template: &[u8],
    out: &mut Output<'_>,
) -> Result<()> {
    matcher.spend(template.len())?;
    while let Some(place) = memchr::memchr(b'%', template) {
        out.put(&template[..place])?;
        let symbol = *template.get(place + 1).unwrap_or(&0);
        match (symbol, matcher.captures.get(usize::from(symbol.wrapping_sub(b'1')))) {
            (b'0', _) | (b'1', None) => out.put(&matcher.text[whole.clone()])?,
            (b'1'..=b'9', Some(Capture::Text(range))) => out.put(&matcher.text[range.clone()])?,
            (b'1'..=b'9', Some(other)) => {
                out.put(capture(matcher, other)?.to_string()?.as_bytes())?
            }
            (b'1'..=b'9', None) => return fail(matcher.lua, "invalid capture index"),
            _ => out.put(&[symbol])?,
        }
        template = template.get(place + 2..).unwrap_or_default();
    }
    out.put(template)
}

/// `find` says whether it succeeded, and gives the replacement.
fn look_up(
    matcher: &Matcher<'_>,
    whole: Range<usize>,
    find: &Function,
    out: &mut Output<'_>,
) -> Result<bool> {
    let lua = matcher.lua;
    // The script runs meanwhile and may call `gsub` again, so Lua's limit must allow for the output.
    let lent = lua.set_memory_limit(0)?;
    lua.set_memory_limit(lent.saturating_sub(out.bytes.len()).max(1))?;
    let found = captures(matcher, Some(whole.clone())).and_then(|all| find.call(all));
    lua.set_memory_limit(lent)?;
    match found? {
        (false, _) => return Ok(false),
        (true, Value::Nil | Value::Boolean(false)) => out.put(&matcher.text[whole])?,
        (true, value) => {
            let kind = type_name(&value);
            let Some(text) = lua.coerce_string(value)? else {
                return fail(lua, format_args!("invalid replacement value (a {kind})"));
            };
            out.put(&text.as_bytes())?;
        }
    }
    Ok(true)
}
