//! COMMAND, from which clients learn where each command has its keys.

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::base::limits::REDIS_MAX_NAMES;

use super::table::COMMANDS;
use super::{Command, find, is, resolve, subcommands};
use crate::redis::reply::{Answer, Reply};
use crate::redis::session::Session;

/// For lists in which each name costs far more than its bytes.
pub(super) fn bounded(names: &[Bytes]) -> Answer<&[Bytes]> {
    if names.len() > REDIS_MAX_NAMES {
        return Err(Reply::error(format!("ERR ask for at most {REDIS_MAX_NAMES} names at a time")));
    }
    Ok(names)
}

fn top_level() -> impl Iterator<Item = &'static str> {
    COMMANDS.iter().map(|command| command.parent().unwrap_or(command.name)).unique()
}

/// The name may be one that only gathers subcommands.
fn describe(name: &[u8]) -> Option<Reply> {
    let (name, arity, flags, (first, last, step)) = match find(name) {
        Some(command) => (command.name, command.arity, command.flags, command.keys),
        None => (subcommands(name).find_map(Command::parent)?, -2, "", (0, 0, 0)),
    };
    let flags = flags.split_whitespace().collect_vec();
    let categories = [("readonly", "@read"), ("write", "@write"), ("fast", "@fast")];
    let categories = categories.into_iter().filter(|(flag, _)| flags.contains(flag));
    let access = if flags.contains(&"write") { "RW" } else { "RO" };
    let key_specs = (first > 0).then(|| key_spec(access, first, last, step));
    Some(Reply::array([
        Reply::bulk(name),
        Reply::number(arity),
        Reply::Set(flags.iter().copied().map(Reply::Status).collect()),
        Reply::number(first),
        Reply::number(last),
        Reply::number(step),
        Reply::Set(categories.map(|(_, category)| Reply::Status(category)).collect()),
        Reply::Set(Vec::new()),
        Reply::Set(key_specs.into_iter().collect()),
        Reply::array(subcommands(name.as_bytes()).filter_map(|it| describe(it.name.as_bytes()))),
    ]))
}

fn key_spec(access: &'static str, first: i32, last: i32, step: i32) -> Reply {
    let search = |kind: &'static str, spec| {
        Reply::Map(vec![("type", Reply::bulk(kind)), ("spec", Reply::Map(spec))])
    };
    let range = vec![
        ("lastkey", Reply::number(if last < 0 { last } else { last - first })),
        ("keystep", Reply::number(step)),
        ("limit", Reply::Integer(0)),
    ];
    Reply::Map(vec![
        ("flags", Reply::Set(vec![Reply::Status(access)])),
        ("begin_search", search("index", vec![("index", Reply::number(first))])),
        ("find_keys", search("range", range)),
    ])
}

pub(super) fn info(_: &mut Session, arguments: &[Bytes]) -> Answer {
    Ok(match bounded(arguments.get(2..).unwrap_or_default())? {
        [] => Reply::array(top_level().filter_map(|name| describe(name.as_bytes()))),
        names => Reply::array(names.iter().map(|name| describe(name).unwrap_or(Reply::Nil))),
    })
}

pub(super) fn count(_: &Session, _: &[Bytes]) -> Answer {
    Ok(Reply::number(top_level().count()))
}

pub(super) fn list(_: &mut Session, _: &[Bytes]) -> Answer {
    let names = top_level().chain(COMMANDS.iter().map(|command| command.name)).unique();
    Ok(Reply::array(names.map(Reply::bulk)))
}

pub(super) fn docs(_: &mut Session, arguments: &[Bytes]) -> Answer {
    let names = bounded(&arguments[2..])?;
    let wanted = |name: &&str| names.is_empty() || names.iter().any(|it| is(it, name));
    let documented = top_level().filter(wanted).filter_map(|name| {
        let command = find(name.as_bytes()).or_else(|| subcommands(name.as_bytes()).next())?;
        Some((name, Reply::Map(vec![("group", Reply::bulk(command.group))])))
    });
    Ok(Reply::Map(documented.collect()))
}

pub(super) fn getkeys(_: &mut Session, arguments: &[Bytes]) -> Answer {
    let asked = &arguments[2..];
    let command = find(&asked[0]).map_or_else(|| resolve(asked).ok(), Some);
    let command = command.ok_or(Reply::fixed_error("ERR Invalid command specified"))?;
    let (first @ 1.., last, step) = command.keys else {
        return Err(Reply::fixed_error("ERR The command has no key arguments"));
    };
    if !command.takes(asked.len()) {
        return Err(Reply::fixed_error("ERR Invalid number of arguments specified for command"));
    }
    let last = usize::try_from(last).unwrap_or(asked.len() - 1);
    let keys = asked[first as usize..=last].iter().step_by(step as usize);
    Ok(Reply::array(keys.cloned().map(Reply::Bulk)))
}

pub(super) fn help(_: &mut Session, arguments: &[Bytes]) -> Answer {
    Ok(Reply::array(subcommands(&arguments[0]).map(|command| Reply::bulk(title(command)))))
}

fn title(command: &Command) -> String {
    command.name.replace('|', " ").to_uppercase()
}
