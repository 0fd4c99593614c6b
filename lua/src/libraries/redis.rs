//! `redis`: commands, replies and the log.

use bytes::Bytes;
use mlua::{Lua, MultiValue, Result, Table, Value as LuaValue};

use super::number_text::general;
use crate::arguments::{Arguments, define, number_in};
use crate::run::{Raised, Room, check_time, self_checked, stop, with_run};
use crate::value::{string, tagged};
use crate::{Halt, Host, Stopped, Value, sha_of};

const USUAL_COMMAND_BYTES: usize = 128;
const CONSTANTS: [(&str, i32); 10] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", 0x07_00_00),
];

fn refuse<T>(message: &str) -> Result<T> {
    Err(Raised::Reply(format!("ERR {message}").into()).into())
}

pub(super) fn install(lua: &Lua, library: &Table) -> Result<()> {
    CONSTANTS.into_iter().try_for_each(|(name, number)| library.raw_set(name, number))?;
    library.raw_set("REDIS_VERSION", "7.0.0")?;
    define(lua, library, "sha1hex", |it| {
        if it.count() != 1 {
            return refuse("wrong number of arguments");
        }
        let text = it.lua.coerce_string(it.get(1).clone())?;
        Ok(text.map_or_else(|| sha_of(b""), |text| sha_of(&text.as_bytes())))
    })?;
    define(lua, library, "status_reply", |it| reply(&it, "ok", <[u8]>::to_vec))?;
    define(lua, library, "error_reply", |it| reply(&it, "err", with_code))?;
    define(lua, library, "setresp", |it| match it.lua.coerce_number(it.get(1).clone())? {
        _ if it.count() != 1 => refuse("redis.setresp() requires one argument."),
        Some(version @ 2.0..4.0) => with_run(it.lua, |run| run.is_resp3 = version >= 3.0),
        _ => refuse("RESP version must be 2 or 3."),
    })?;
    // Every write is replicated by its effects, whatever a script asks for.
    define(lua, library, "replicate_commands", |_| Ok(true))?;
    define(lua, library, "set_repl", |it| match number_in(it.get(1)).unwrap_or_default() {
        _ if it.count() != 1 => refuse("redis.set_repl() requires two arguments."),
        0.0..4.0 => Ok(()),
        _ => {
            refuse("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
        }
    })?;
    // There is one user, who may do everything.
    define(lua, library, "acl_check_cmd", |_| Ok(true))?;
    define(lua, library, "breakpoint", |_| Ok(false))?;
    define(lua, library, "debug", |_| Ok(()))
}

fn reply(arguments: &Arguments<'_>, tag: &str, text_of: fn(&[u8]) -> Vec<u8>) -> Result<LuaValue> {
    let lua = arguments.lua;
    match arguments.get(1).as_string().filter(|_| arguments.count() == 1) {
        Some(text) => tagged(lua, tag, string(lua, text_of(&text.as_bytes()))?),
        None => tagged(lua, "err", string(lua, "ERR wrong number or type of arguments")?),
    }
}

/// An error's first word is its code, so a single word gets one.
fn with_code(text: &[u8]) -> Vec<u8> {
    let text = text.strip_prefix(b"-").unwrap_or(text);
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    let end = text.iter().rposition(|byte| !matches!(byte, b'\r' | b'\n')).map_or(0, |it| it + 1);
    [code, &text[..end]].concat()
}

/// `Err` has the text of the reply, if the arguments are no command.
fn command_in(
    room: Room<'_>,
    values: MultiValue,
) -> Result<std::result::Result<Vec<Bytes>, &'static str>> {
    if values.is_empty() {
        return Ok(Err("ERR Please specify at least one argument for this redis lib call"));
    }
    // They share one allocation.
    let (mut all, mut ends) =
        (Vec::with_capacity(USUAL_COMMAND_BYTES), Vec::with_capacity(values.len()));
    for value in values {
        if let Some(text) = value.as_string() {
            room.append(&mut all, &text.as_bytes())?;
        } else if let Some(number) = number_in(&value) {
            all.extend_from_slice(general(number, 17).as_bytes());
        } else {
            return Ok(Err("ERR Lua redis lib command arguments must be strings or integers"));
        }
        ends.push(all.len());
    }
    let (all, mut start) = (Bytes::from(all), 0);
    Ok(Ok(ends.into_iter().map(|end| all.slice(std::mem::replace(&mut start, end)..end)).collect()))
}

/// `redis.call` raises a command's error, and `redis.pcall` returns it.
pub(crate) fn call(
    lua: &Lua,
    host: &mut dyn Host,
    values: MultiValue,
    raises: bool,
) -> Result<LuaValue> {
    let is_resp3 = with_run(lua, |run| run.is_resp3)?;
    check_time(lua)?;
    self_checked(lua, |room| {
        let reply = match command_in(room, values)? {
            Ok(command) => {
                host.call(command, is_resp3).map_err(|Halt| stop(lua, Stopped::Halted))?
            }
            Err(text) => Value::Error(text.into()),
        };
        match reply {
            Value::Error(text) if raises => Err(Raised::Reply(text.into()).into()),
            reply => reply.into_lua(room, is_resp3),
        }
    })
}

pub(crate) fn log(lua: &Lua, host: &mut dyn Host, mut values: MultiValue) -> Result<()> {
    let Some(level) = values.pop_front().filter(|_| !values.is_empty()) else {
        return refuse("redis.log() requires two arguments or more.");
    };
    let level = match lua.coerce_number(level)?.map(f64::trunc) {
        None => return refuse("First argument must be a number (log level)."),
        Some(level @ 0.0..4.0) => level as u8,
        Some(_) => return refuse("Invalid debug level."),
    };
    let (room, mut line) = (Room::new(lua)?, Vec::new());
    for value in values {
        if let Some(text) = lua.coerce_string(value)? {
            line.extend((!line.is_empty()).then_some(b' '));
            room.append(&mut line, &text.as_bytes())?;
        }
    }
    host.log(level, &line);
    Ok(())
}
