//! The state of one run, and the errors that Rust raises within it.

use std::fmt;
use std::time::Instant;

use mlua::{Error, Lua, Result, Table, Value};

use crate::Stopped;
use crate::libraries::JsonSettings;

/// Made anew for each run, so that a script leaves nothing for the next.
pub(crate) struct Run {
    pub deadline: Instant,
    pub memory_bytes: usize,
    /// Once it is set, every error is passed on, whoever catches it.
    pub stopped: Option<Stopped>,
    pub is_resp3: bool,
    pub random: u64,
    pub json: JsonSettings,
}

impl Run {
    pub fn new(deadline: Instant, memory_bytes: usize) -> Self {
        let (random, json) = (fastrand::u64(..), JsonSettings::default());
        Self { deadline, memory_bytes, stopped: None, is_resp3: false, random, json }
    }
}

pub(crate) fn with_run<T>(lua: &Lua, work: impl FnOnce(&mut Run) -> T) -> Result<T> {
    let run = lua.try_app_data_mut::<Run>().ok().flatten();
    run.map(|mut run| work(&mut run)).ok_or_else(|| Error::runtime("no script is running"))
}

/// What a script catches in the place of a Rust error.
#[derive(Debug)]
pub(crate) enum Raised {
    Text(String),
    /// A table, with this under `err`.
    Reply(Vec<u8>),
    Stop,
}

impl fmt::Display for Raised {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, out)
    }
}

impl std::error::Error for Raised {}

impl From<Raised> for Error {
    fn from(raised: Raised) -> Self {
        Self::external(raised)
    }
}

pub(crate) fn stop(lua: &Lua, why: Stopped) -> Error {
    with_run(lua, |run| run.stopped = run.stopped.or(Some(why)))
        .err()
        .unwrap_or(Raised::Stop.into())
}

pub(crate) fn check_time(lua: &Lua) -> Result<()> {
    match with_run(lua, |run| run.stopped.is_some() || Instant::now() >= run.deadline)? {
        true => Err(stop(lua, Stopped::Time)),
        false => Ok(()),
    }
}

/// What Rust may build for a script, outside Lua's own count.
#[derive(Clone, Copy)]
pub(crate) struct Room<'a> {
    pub lua: &'a Lua,
    bytes: usize,
}

impl<'a> Room<'a> {
    pub fn new(lua: &'a Lua) -> Result<Self> {
        with_run(lua, |run| Self { lua, bytes: run.memory_bytes.saturating_sub(lua.used_memory()) })
    }

    pub fn check(self, bytes: usize) -> Result<()> {
        if bytes > self.bytes { Err(stop(self.lua, Stopped::Memory)) } else { Ok(()) }
    }

    /// Whether Lua may hold so many bytes more.
    pub fn check_lua(self, more: usize) -> Result<()> {
        self.check(self.lua.used_memory().saturating_add(more))
    }

    /// A string that counts towards Lua's memory.
    pub fn string(self, bytes: &[u8]) -> Result<Value> {
        self.check_lua(bytes.len())?;
        self.lua.create_string(bytes).map(Value::String)
    }

    /// Likewise, with room for so many elements.
    pub fn table(self, length: usize) -> Result<Table> {
        const ELEMENT_BYTES: usize = 16;
        self.check_lua(length * ELEMENT_BYTES)?;
        self.lua.create_table_with_capacity(length, 0)
    }

    pub fn append(self, out: &mut Vec<u8>, more: &[u8]) -> Result<()> {
        self.check(out.len() + more.len()).map(|()| out.extend_from_slice(more))
    }
}

/// Runs work that calls no script, with Lua's limit lifted: under one, mlua guards each call into Lua
/// with two new closures, which triples its cost. The work must use [`Room::check_lua`] as it builds.
pub(crate) fn self_checked<T>(lua: &Lua, work: impl FnOnce(Room<'_>) -> Result<T>) -> Result<T> {
    let room = Room { lua, bytes: lua.set_memory_limit(0)? };
    let result = work(room);
    lua.set_memory_limit(room.bytes)?;
    result.and_then(|result| room.check_lua(0).map(|()| result))
}

/// The chunk that holds the sandbox's own functions, as Lua's errors name it.
pub(crate) const SANDBOX: &str = "sandbox";

/// The source and the line of the innermost call that the script itself has made.
pub(crate) fn position(lua: &Lua) -> Option<(String, usize)> {
    const SEARCHED_LEVELS: usize = 8;
    (1..SEARCHED_LEVELS).find_map(|level| {
        let found = lua.inspect_stack(level, |frame| {
            let name = frame.source().short_src.filter(|name| name != SANDBOX)?;
            Some((name.into_owned(), frame.current_line()?))
        });
        found.flatten()
    })
}

/// As Lua's own functions word an error.
pub(crate) fn placed(lua: &Lua, message: impl fmt::Display) -> String {
    let place = position(lua).map(|(name, line)| format!("{name}:{line}: "));
    format!("{}{message}", place.unwrap_or_default())
}

pub(crate) fn fail<T>(lua: &Lua, message: impl fmt::Display) -> Result<T> {
    Err(Raised::Text(placed(lua, message)).into())
}
