//! The commands. Each handler gets all the arguments, the command's name first, and as many as
//! the table promises.

mod client;
mod cluster;
mod expiry;
mod hashes;
mod info;
mod introspection;
mod keys;
mod listings;
mod lists;
mod named;
mod numbers;
mod pops;
pub(super) mod pubsub;
mod range;
mod ring_wide;
pub(super) mod scripts;
mod server;
mod set_algebra;
mod sets;
mod sort;
mod sorted_ranges;
mod sorted_sets;
pub(super) mod streams;
mod strings;
mod table;
pub(super) mod transaction;

use std::borrow::Cow;
use std::sync::LazyLock;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ringkv_protocol::format::Topic;
use ringkv_protocol::keyspace::parse_integer;

use self::table::all;
use super::blocking::Block;
use super::reply::{Answer, NOT_AN_INTEGER, Reply};
use super::session::{Plan, Session};
use super::shape::Keyed;
use super::workshop::Stage;

/// The most of a client's text that an error repeats.
const QUOTED_BYTES: usize = 128;

pub(super) struct Command {
    /// In lower case. A subcommand is written `client|id`.
    pub name: &'static str,
    /// Counts the name. A negative one is a minimum.
    arity: i32,
    /// As COMMAND shows them, with spaces between.
    flags: &'static str,
    keys: KeyPositions,
    /// Where it has others.
    more_keys: MoreKeys,
    group: &'static str,
    pub run: Run,
    /// For a composed command: the same as operations, where its arguments allow that.
    shortcut: Option<Shortcut>,
    /// What it waits for, if it gives nil. In a transaction or a script it does not.
    block: Option<Blocker>,
}

type Shortcut = fn(&[Bytes]) -> Option<Keyed>;
type Blocker = fn(&'static Command, &[Bytes]) -> Answer<Option<Block>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum MoreKeys {
    None,
    /// They follow their number, which is the argument at this place.
    CountedAt(usize),
    /// The first half of what follows STREAMS.
    Streams,
}

/// The first key, the last (-1 for the last argument), and the step. All 0 without keys.
type KeyPositions = (i32, i32, i32);

pub(super) type Waiting = for<'a> fn(&'a mut Session, &'a [Bytes]) -> BoxFuture<'a, Answer>;

/// The kinds up to `Pure` can be part of a transaction.
#[derive(Clone, Copy)]
pub(super) enum Run {
    Keyed(fn(&[Bytes]) -> Answer<Keyed>),
    /// Each of its operations depends on what the last gave, so it is rehearsed.
    Composed(fn(&mut Stage<'_>, &[Bytes]) -> Answer),
    Script(scripts::Call),
    Publish(fn(&[Bytes]) -> Topic),
    /// Like `Pure`, and needs no connection.
    Free(fn(&[Bytes]) -> Answer),
    /// Changes nothing, and has a short reply.
    Pure(fn(&Session, &[Bytes]) -> Answer),
    Local(fn(&mut Session, &[Bytes]) -> Answer),
    /// Waits for the commands before it, and holds up those after it.
    Alone(Waiting),
    /// Runs at once, even inside MULTI.
    Control(fn(&mut Session, &[Bytes]) -> Answer<Plan>),
}

impl Command {
    pub fn needs_no_login(&self) -> bool {
        ["auth", "hello", "quit", "reset"].contains(&self.name)
    }

    pub fn has_flag(&self, flag: &str) -> bool {
        self.flags.split(' ').any(|it| it == flag)
    }

    pub fn shortcut(&self, arguments: &[Bytes]) -> Option<Keyed> {
        self.shortcut?(arguments)
    }

    pub fn block(&'static self, arguments: &[Bytes]) -> Answer<Option<Block>> {
        self.block.map_or(Ok(None), |parse| parse(self, arguments))
    }

    /// As far as its arguments make sense.
    pub fn keys_in<'a>(&self, arguments: &'a [Bytes]) -> Vec<&'a Bytes> {
        let (first, last, step) = self.keys;
        let last = usize::try_from(last)
            .unwrap_or_else(|_| arguments.len().saturating_sub(last.unsigned_abs() as usize));
        let fixed = arguments.get(first as usize..=last).filter(|_| first > 0).unwrap_or_default();
        let more = match self.more_keys {
            MoreKeys::None => None,
            MoreKeys::CountedAt(place) => arguments.get(place..).and_then(|rest| {
                let count = usize::try_from(parse_integer(rest.first()?)?).ok()?;
                rest[1..].get(..count)
            }),
            MoreKeys::Streams => arguments.iter().position(|it| is(it, "streams")).map(|place| {
                let rest = &arguments[place + 1..];
                &rest[..rest.len() / 2]
            }),
        };
        fixed.iter().step_by(step.max(1) as usize).chain(more.unwrap_or_default()).collect()
    }

    fn parent(&self) -> Option<&'static str> {
        self.name.split_once('|').map(|(parent, _)| parent)
    }

    fn takes(&self, count: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        count == needed || (self.arity < 0 && count > needed)
    }
}

fn find(name: &[u8]) -> Option<&'static Command> {
    fn shelf_of(name: &[u8]) -> usize {
        let letter = |letter: Option<&u8>| usize::from(letter.map_or(0, u8::to_ascii_lowercase));
        (name.len() + 7 * letter(name.first()) + 31 * letter(name.get(1))) % 256
    }
    static SHELVES: LazyLock<[Vec<&Command>; 256]> = LazyLock::new(|| {
        std::array::from_fn(|shelf| {
            all().filter(|it| shelf_of(it.name.as_bytes()) == shelf).collect()
        })
    });
    SHELVES[shelf_of(name)].iter().copied().find(|command| is(name, command.name))
}

fn subcommands(parent: &[u8]) -> impl Iterator<Item = &'static Command> {
    all().filter(move |command| command.parent().is_some_and(|name| is(parent, name)))
}

/// Finds the command, and checks the number of its arguments.
pub(super) fn resolve(arguments: &[Bytes]) -> Answer<&'static Command> {
    let name = &arguments[0];
    let command = match (find(name).filter(|_| !name.contains(&b'|')), arguments.get(1)) {
        // COMMAND alone both is a command and has subcommands.
        (Some(command), second) if second.is_none() || command.name != "command" => command,
        (_, second) => {
            let parent = subcommands(name).find_map(Command::parent);
            let parent = parent.ok_or_else(|| unknown_command(arguments))?;
            let second = second.ok_or_else(|| wrong_arity(parent))?;
            let found = subcommands(name).find(|it| is(second, &it.name[parent.len() + 1..]));
            found.ok_or_else(|| {
                let (second, parent) = (quoted(second), parent.to_uppercase());
                Reply::error(format!("ERR unknown subcommand '{second}'. Try {parent} HELP."))
            })?
        }
    };
    if command.takes(arguments.len()) { Ok(command) } else { Err(wrong_arity(command.name)) }
}

fn unknown_command(arguments: &[Bytes]) -> Reply {
    let mut start = String::new();
    for argument in &arguments[1..] {
        let Some(room @ 1..) = QUOTED_BYTES.checked_sub(start.len()) else { break };
        start += &format!("'{}' ", quoted(&argument[..argument.len().min(room)]));
    }
    let name = quoted(&arguments[0]);
    Reply::error(format!("ERR unknown command '{name}', with args beginning with: {start}"))
}

fn wrong_arity(name: &str) -> Reply {
    Reply::error(format!("ERR wrong number of arguments for '{name}' command"))
}

fn quoted(text: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&text[..text.len().min(QUOTED_BYTES)])
}

pub(super) fn is(argument: &[u8], word: &str) -> bool {
    argument.eq_ignore_ascii_case(word.as_bytes())
}

fn integer(argument: &[u8]) -> Answer<i64> {
    parse_integer(argument).ok_or(NOT_AN_INTEGER)
}

/// The name of the command that is running, as errors give it.
fn name_of(arguments: &[Bytes]) -> String {
    quoted(&arguments[0]).to_lowercase()
}
