//! EVAL and SCRIPT, and the commands that a script calls.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_lua::{Engine, Halt, Host, Script, Stopped, Value};
use ringkv_protocol::base::limits::MAX_VALUE_BYTES;
use ringkv_protocol::format::Topic;

use super::MoreKeys::CountedAt;
use super::Run::{self, Alone, Free, Local};
use super::table::{NONE, row};
use super::{Command, integer, introspection, is, listings, resolve};
use crate::redis::elements::double_text;
use crate::redis::reply::{Answer, OK, Protocol, Reply, in_twos};
use crate::redis::scripts::Scripts;
use crate::redis::session::Session;
use crate::redis::workshop::Stage;

#[rustfmt::skip]
pub(super) static COMMANDS: &[Command] = &[
    row("scripting", "evalsha", -3, "noscript", NONE, Run::Script(Call::Run { by_hash: true, only_reads: false })).with_keys(CountedAt(2)),
    row("scripting", "eval", -3, "noscript", NONE, Run::Script(Call::Run { by_hash: false, only_reads: false })).with_keys(CountedAt(2)),
    row("scripting", "evalsha_ro", -3, "readonly noscript", NONE, Run::Script(Call::Run { by_hash: true, only_reads: true })).with_keys(CountedAt(2)),
    row("scripting", "eval_ro", -3, "readonly noscript", NONE, Run::Script(Call::Run { by_hash: false, only_reads: true })).with_keys(CountedAt(2)),
    row("scripting", "script|load", 3, "noscript", NONE, Run::Script(Call::Load)),
    row("scripting", "script|exists", -3, "noscript", NONE, Run::Script(Call::Exists)),
    row("scripting", "script|flush", -2, "noscript", NONE, Alone(|s, a| Box::pin(flush(s, a)))),
    // A script that runs too long is stopped without being asked, and blocks nobody meanwhile.
    row("scripting", "script|kill", 2, "noscript", NONE, Free(|_| Err(Reply::fixed_error("NOTBUSY No scripts in execution right now.")))),
    row("scripting", "script|help", 2, "", NONE, Local(introspection::help)),
];

/// The most of one line that a script logs.
const LOGGED_BYTES: usize = 1024;

#[derive(Clone, Copy)]
pub(in crate::redis) enum Call {
    Run { by_hash: bool, only_reads: bool },
    Load,
    Exists,
}

/// Its keys, and its other arguments.
fn inputs(arguments: &[Bytes]) -> Answer<(&[Bytes], &[Bytes])> {
    let negative = |_| Reply::fixed_error("ERR Number of keys can't be negative");
    let count = usize::try_from(integer(&arguments[2])?).map_err(negative)?;
    arguments[3..]
        .split_at_checked(count)
        .ok_or(Reply::fixed_error("ERR Number of keys can't be greater than number of args"))
}

impl Call {
    /// Gives the script to run, or else the command's reply.
    pub async fn find(self, scripts: &Scripts, arguments: &[Bytes]) -> Answer<Arc<Script>> {
        const UNKNOWN: Reply = Reply::fixed_error("NOSCRIPT No matching script. Please use EVAL.");
        match self {
            Self::Run { by_hash: true, .. } if arguments[1].len() != 40 => Err(UNKNOWN),
            Self::Run { by_hash, .. } => {
                inputs(arguments)?;
                if by_hash {
                    scripts.find(&arguments[1]).await?.ok_or(UNKNOWN)
                } else {
                    scripts.add(&arguments[1], false).await
                }
            }
            Self::Load => {
                Err(Reply::bulk(scripts.add(&arguments[2], true).await?.sha().to_owned()))
            }
            Self::Exists => {
                let mut found = Vec::new();
                for hash in introspection::bounded(&arguments[2..])? {
                    found.push(Reply::Integer(scripts.find(hash).await?.is_some().into()));
                }
                Err(Reply::Array(found))
            }
        }
    }

    pub fn run(
        self,
        stage: &mut Stage<'_>,
        engine: &mut Engine,
        script: &Script,
        arguments: &[Bytes],
        deadline: Instant,
    ) -> Result<Reply, Stopped> {
        let (keys, others) = inputs(arguments).unwrap_or_default();
        let is_told_to_read = matches!(self, Self::Run { only_reads: true, .. });
        if is_told_to_read && script.body().starts_with(b"#!") && !script.is_read_only() {
            return Ok(Reply::fixed_error(
                "ERR Can not execute a script with write flag using *_ro command.",
            ));
        }
        let mut host = Commands { stage, only_reads: is_told_to_read || script.is_read_only() };
        engine.run(script, keys, others, &mut host, deadline).map(reply_of)
    }
}

struct Commands<'s, 'a> {
    stage: &'s mut Stage<'a>,
    only_reads: bool,
}

impl Commands<'_, '_> {
    fn run(&mut self, arguments: &[Bytes]) -> Answer {
        const NOT_ALLOWED: Reply =
            Reply::fixed_error("ERR This Redis command is not allowed from script");
        let command = resolve(arguments).map_err(|error| match error {
            Reply::Error(text) if text.contains("wrong number") && !text.contains("unknown") => {
                Reply::fixed_error("ERR Wrong number of args calling Redis command from script")
            }
            _ => Reply::fixed_error("ERR Unknown Redis command called from script"),
        })?;
        let writes = || command.has_flag("write") || matches!(command.run, Run::Publish(_));
        if command.has_flag("noscript") {
            return Err(NOT_ALLOWED);
        } else if arguments.iter().any(|argument| argument.len() > MAX_VALUE_BYTES) {
            return Err(Reply::error(format!("ERR an argument is over {MAX_VALUE_BYTES} bytes")));
        } else if self.only_reads && writes() {
            return Err(Reply::fixed_error(
                "ERR Write commands are not allowed from read-only scripts.",
            ));
        } else if command.name == "xread" && super::streams::asks_to_block(arguments) {
            let name = super::quoted(&arguments[0]);
            return Err(Reply::error(format!(
                "ERR {name} command is not allowed with BLOCK option from scripts"
            )));
        }
        match command.name {
            "keys" => listings::keys(self.stage, arguments),
            "scan" => listings::scan(self.stage, arguments),
            name if command.group == "keyspace" && matches!(command.run, Run::Alone(_)) => {
                Err(Reply::error(format!(
                    "ERR '{name}' covers all keys, so ringkv refuses it in a script."
                )))
            }
            _ => self.stage.command(command, arguments).ok_or(NOT_ALLOWED),
        }
    }
}

impl Host for Commands<'_, '_> {
    fn call(&mut self, arguments: Vec<Bytes>, resp3: bool) -> Result<Value, Halt> {
        let reply = self.run(&arguments).unwrap_or_else(|error| error);
        let protocol = if resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
        // Short elements take many times as much as values, and the vector of them grows by doubling.
        self.stage.check_room(2 * size_of::<Value>() * elements_in(&reply)).map_err(|_| Halt)?;
        Ok(value_of(reply, protocol))
    }

    fn log(&mut self, level: u8, message: &[u8]) {
        let line = message[..message.len().min(LOGGED_BYTES)].escape_ascii();
        self.stage.log(level, line.to_string());
    }
}

/// Those that are still packed.
fn elements_in(reply: &Reply) -> usize {
    match reply {
        Reply::Elements(_, items) => items.iter().count(),
        Reply::Array(parts) | Reply::Nested(parts) | Reply::Pairs(parts) => {
            parts.iter().map(elements_in).sum()
        }
        _ => 0,
    }
}

/// As a client with this protocol would read it.
fn value_of(reply: Reply, protocol: Protocol) -> Value {
    let resp3 = protocol == Protocol::Resp3;
    let all = |kind, parts: &mut dyn Iterator<Item = Reply>| {
        let values = parts.map(|part| value_of(part, protocol));
        match kind {
            b'%' if resp3 => Value::Map(values.tuples().collect()),
            b'~' if resp3 => Value::Set(values.collect()),
            _ => Value::Array(values.collect()),
        }
    };
    match reply {
        Reply::Status(text) => Value::Status(text.into()),
        Reply::Error(text) => Value::Error(text.into_owned().into()),
        Reply::Integer(number) => Value::Integer(number),
        Reply::Boolean(yes) => Value::Integer(yes.into()),
        Reply::Bulk(bytes) | Reply::Line(_, bytes) | Reply::Verbatim(bytes) => Value::Bulk(bytes),
        Reply::Text(text) => Value::Bulk(text.into()),
        Reply::Nil | Reply::NilArray => Value::Nil,
        Reply::Double(number) if resp3 => Value::Double(number),
        Reply::Double(number) => Value::Bulk(double_text(number).into()),
        Reply::Array(parts) | Reply::Push(parts) | Reply::Several(parts) => {
            all(b'*', &mut parts.into_iter())
        }
        Reply::Set(parts) => all(b'~', &mut parts.into_iter()),
        Reply::Nested(parts) if !resp3 => all(b'*', &mut in_twos(parts.into_iter())),
        Reply::Pairs(parts) | Reply::Nested(parts) => all(b'%', &mut parts.into_iter()),
        Reply::Map(pairs) => {
            all(b'%', &mut pairs.into_iter().flat_map(|(name, it)| [Reply::bulk(name), it]))
        }
        Reply::Elements(layout, items) => {
            let (kind, _, mut parts) = layout.parts(items, protocol);
            all(kind, &mut parts)
        }
    }
}

fn reply_of(value: Value) -> Reply {
    let all = |values: Vec<Value>| values.into_iter().map(reply_of).collect();
    match value {
        Value::Nil => Reply::Nil,
        Value::Integer(number) => Reply::Integer(number),
        Value::Bulk(bytes) => Reply::Bulk(bytes),
        Value::Status(text) => Reply::Line(b'+', text),
        Value::Error(text) => Reply::Line(b'-', text),
        Value::BigNumber(digits) => Reply::Line(b'(', digits),
        Value::Array(values) => Reply::Array(all(values)),
        Value::Set(values) => Reply::Set(all(values)),
        Value::Map(pairs) => {
            Reply::Pairs(all(pairs.into_iter().flat_map(<[Value; 2]>::from).collect()))
        }
        Value::Double(number) => Reply::Double(number),
        Value::Boolean(yes) => Reply::Boolean(yes),
        Value::Verbatim { format, text } => {
            Reply::Verbatim([&format[..], b":", &text].concat().into())
        }
    }
}

async fn flush(session: &mut Session, arguments: &[Bytes]) -> Answer {
    if !matches!(&arguments[2..], [mode] if is(mode, "sync") || is(mode, "async"))
        && arguments.len() > 2
    {
        return Err(Reply::fixed_error("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    session.server.scripts.forget_kept().await?;
    session.server.hub.ask(Topic::ForgetScripts).await?;
    Ok(OK)
}
