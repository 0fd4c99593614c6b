//! COMMAND, from which clients learn where each command has its keys.

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::base::limits::REDIS_MAX_NAMES;

use super::table::all;
use super::{Command, MoreKeys, find, is, resolve, subcommands};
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
    all().map(|command| command.parent().unwrap_or(command.name)).unique()
}

/// The name may be one that only gathers subcommands.
fn describe(name: &[u8]) -> Option<Reply> {
    let (name, arity, flags, (first, last, step)) = match find(name) {
        Some(command) => (command.name, command.arity, command.flags, command.keys),
        None => (subcommands(name).find_map(Command::parent)?, -2, "", (0, 0, 0)),
    };
    let more_keys = find(name.as_bytes()).map_or(MoreKeys::None, |command| command.more_keys);
    let movable = (more_keys != MoreKeys::None).then_some("movablekeys");
    let flags = flags.split_whitespace().chain(movable).collect_vec();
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
        Reply::Set(key_specs.into_iter().chain(movable_spec(access, more_keys)).collect()),
        Reply::array(subcommands(name.as_bytes()).filter_map(|it| describe(it.name.as_bytes()))),
    ]))
}

fn search<const N: usize>(kind: &'static str, numbers: [(&'static str, i32); N]) -> Reply {
    let spec = numbers.map(|(name, number)| (name, Reply::number(number)));
    Reply::Map(vec![("type", Reply::bulk(kind)), ("spec", Reply::Map(spec.into()))])
}

fn spec(access: &'static str, begin: Reply, find: Reply) -> Reply {
    let flags = Reply::Set(vec![Reply::Status(access)]);
    Reply::Map(vec![("flags", flags), ("begin_search", begin), ("find_keys", find)])
}

fn key_spec(access: &'static str, first: i32, last: i32, step: i32) -> Reply {
    let range =
        [("lastkey", if last < 0 { last } else { last - first }), ("keystep", step), ("limit", 0)];
    spec(access, search("index", [("index", first)]), search("range", range))
}

fn movable_spec(access: &'static str, keys: MoreKeys) -> Option<Reply> {
    Some(match keys {
        MoreKeys::None => return None,
        MoreKeys::CountedAt(place) => {
            let count = search("keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]);
            spec(access, search("index", [("index", place as i32)]), count)
        }
        MoreKeys::Streams => {
            let keyword =
                vec![("keyword", Reply::bulk("STREAMS")), ("startfrom", Reply::Integer(1))];
            let begin =
                Reply::Map(vec![("type", Reply::bulk("keyword")), ("spec", Reply::Map(keyword))]);
            spec(access, begin, search("range", [("lastkey", -1), ("keystep", 1), ("limit", 2)]))
        }
    })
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
    let names = top_level().chain(all().map(|command| command.name)).unique();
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
    if command.keys.0 == 0 && command.more_keys == MoreKeys::None {
        return Err(Reply::fixed_error("ERR The command has no key arguments"));
    }
    if !command.takes(asked.len()) {
        return Err(Reply::fixed_error("ERR Invalid number of arguments specified for command"));
    }
    Ok(Reply::array(command.keys_in(asked).into_iter().cloned().map(Reply::Bulk)))
}

pub(super) fn help(_: &mut Session, arguments: &[Bytes]) -> Answer {
    Ok(Reply::array(subcommands(&arguments[0]).map(|command| Reply::bulk(title(command)))))
}

fn title(command: &Command) -> String {
    command.name.replace('|', " ").to_uppercase()
}
