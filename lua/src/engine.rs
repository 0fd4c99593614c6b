//! A Lua state that runs one script after another.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use bytes::Bytes;
use mlua::Value as LuaValue;
use mlua::{Error, Function, HookTriggers, Lua, LuaOptions, MultiValue, StdLib, Table, VmState};

use crate::arguments::define;
use crate::run::{
    Raised, Run, SANDBOX, check_time, placed, position, self_checked, stop, with_run,
};
use crate::value::{Reader, error_line, string, tagged};
use crate::{Host, Script, Stopped, Value, libraries};

/// The clock is read after so many. One of them can take as long as a pass over a huge string.
const INSTRUCTIONS_PER_CHECK: u32 = 256;
/// An engine that holds more after a run collects its garbage, and starts afresh if half is left.
const KEPT_BYTES: usize = 4 << 20;
const COMPILE_TIME: Duration = Duration::from_secs(5);

pub struct Engine {
    memory_bytes: usize,
    /// It is dropped after a stop, which may have left it full.
    sandbox: Option<Sandbox>,
}

struct Sandbox {
    lua: Lua,
    /// The tables behind the read-only ones that scripts see.
    globals: Table,
    redis: Table,
    /// The functions of scripts, by hash.
    compiled: Table,
    compile: Function,
    guarded: Function,
}

impl Engine {
    pub fn new(memory_bytes: usize) -> Result<Self, String> {
        let sandbox = Sandbox::new(memory_bytes).map_err(|error| error.to_string())?;
        Ok(Self { memory_bytes, sandbox: Some(sandbox) })
    }

    /// Compiles it. The error is the text of a reply.
    pub fn check(&mut self, script: &Script) -> Result<(), String> {
        let compile = |sandbox: &Sandbox| Ok(sandbox.function(script)?.map(drop));
        self.enter(Instant::now() + COMPILE_TIME, compile).unwrap_or_else(|stopped| {
            let lack = if stopped == Stopped::Time { "time" } else { "memory" };
            Err(compile_error(&format!("not enough {lack}")))
        })
    }

    /// A script's own error is a `Value::Error`.
    pub fn run(
        &mut self,
        script: &Script,
        keys: &[Bytes],
        others: &[Bytes],
        host: &mut dyn Host,
        deadline: Instant,
    ) -> Result<Value, Stopped> {
        self.enter(deadline, |sandbox| sandbox.run(script, keys, others, host))
    }

    fn enter<T>(
        &mut self,
        deadline: Instant,
        work: impl FnOnce(&Sandbox) -> mlua::Result<T>,
    ) -> Result<T, Stopped> {
        let sandbox = self.sandbox.take().map_or_else(|| Sandbox::new(self.memory_bytes), Ok);
        let sandbox = sandbox.map_err(|_| Stopped::Memory)?;
        sandbox.lua.set_app_data(Run::new(deadline, self.memory_bytes));
        // mlua panics when it runs out of room for references to Lua's values.
        let ended = catch_unwind(AssertUnwindSafe(|| work(&sandbox)));
        if let Ok(Some(stopped)) = with_run(&sandbox.lua, |run| run.stopped) {
            return Err(stopped);
        }
        // What a script raises has become a value by now, so only a lack of memory is left.
        let result = ended.ok().and_then(Result::ok).ok_or(Stopped::Memory)?;
        self.sandbox = Some(sandbox).filter(Sandbox::shrink);
        Ok(result)
    }
}

fn compile_error(cause: &str) -> String {
    format!("ERR Error compiling script (new function): {cause}")
}

impl Sandbox {
    fn new(memory_bytes: usize) -> mlua::Result<Self> {
        let standard = StdLib::TABLE | StdLib::STRING | StdLib::MATH;
        let lua = Lua::new_with(standard, LuaOptions::new())?;
        let private = lua.create_table()?;
        libraries::install(&lua, &private)?;
        define(&lua, &private, "check_time", |it| check_time(it.lua))?;
        define(&lua, &private, "explain", |it| explain(it.lua, it.get(1).clone()))?;
        define(&lua, &private, "position", |it| Ok(position(it.lua).unzip()))?;
        let chunk = lua.load(include_str!("sandbox.lua")).set_name(format!("={SANDBOX}"));
        let (globals, redis, compile, guarded) = chunk.call(private)?;
        let often = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_CHECK);
        lua.set_global_hook(often, |lua, _| check_time(lua).map(|()| VmState::Continue))?;
        lua.set_memory_limit(memory_bytes)?;
        Ok(Self { compiled: lua.create_table()?, lua, globals, redis, compile, guarded })
    }

    /// Says whether it is then small enough to keep.
    fn shrink(&self) -> bool {
        self.lua.used_memory() <= KEPT_BYTES
            || self.lua.gc_collect().is_ok() && self.lua.used_memory() <= KEPT_BYTES / 2
    }

    fn function(&self, script: &Script) -> mlua::Result<Result<Function, String>> {
        if let Some(function) = self.compiled.raw_get(script.sha())? {
            return Ok(Ok(function));
        }
        let source = (string(&self.lua, script.code())?, "@user_script");
        let (function, cause): (Option<Function>, LuaValue) = self.compile.call(source)?;
        let Some(function) = function else {
            let cause = cause.as_string().map(|cause| cause.to_string_lossy());
            return Ok(Err(compile_error(&cause.unwrap_or_default())));
        };
        self.compiled.raw_set(script.sha(), &function)?;
        Ok(Ok(function))
    }

    fn run(
        &self,
        script: &Script,
        keys: &[Bytes],
        others: &[Bytes],
        host: &mut dyn Host,
    ) -> mlua::Result<Value> {
        let (lua, host) = (&self.lua, RefCell::new(host));
        let function = match self.function(script)? {
            Ok(function) => function,
            Err(text) => return Ok(error_line(text.as_bytes())),
        };
        let (result, failure, place) = lua.scope(|scope| {
            let host = &host;
            self_checked(lua, |room| {
                for (name, inputs) in [("KEYS", keys), ("ARGV", others)] {
                    let table = room.table(inputs.len())?;
                    for (place, input) in (1..).zip(inputs) {
                        table.raw_seti(place, room.string(input)?)?;
                    }
                    self.globals.raw_set(name, table)?;
                }
                for (name, raises) in [("call", true), ("pcall", false)] {
                    let call = move |lua: &Lua, arguments: MultiValue| {
                        libraries::call(lua, &mut **host.borrow_mut(), arguments, raises)
                    };
                    self.redis.raw_set(name, scope.create_function(call)?)?;
                }
                let log = move |lua: &Lua, arguments: MultiValue| {
                    libraries::log(lua, &mut **host.borrow_mut(), arguments)
                };
                self.redis.raw_set("log", scope.create_function(log)?)
            })?;
            self.guarded.call::<(LuaValue, LuaValue, LuaValue)>(function)
        })?;
        if let Some(failure) = failure.as_string() {
            let place = place.as_string().map(|place| place.to_string_lossy());
            let suffix = place.map(|place| format!(" script: {}, on {place}.", script.sha()));
            let suffix = suffix.unwrap_or_default();
            return Ok(error_line(&[&failure.as_bytes(), suffix.as_bytes()].concat()));
        }
        let is_resp3 = with_run(lua, |run| run.is_resp3)?;
        self_checked(lua, |room| Reader::new(room, is_resp3).read(&result, 0))
    }
}

/// Gives what a script is to see of an error that it has caught, or raises it again if it is a stop.
fn explain(lua: &Lua, caught: LuaValue) -> mlua::Result<LuaValue> {
    check_time(lua)?;
    match &caught {
        LuaValue::String(text) if *text == "not enough memory" => Err(stop(lua, Stopped::Memory)),
        LuaValue::String(text) => match outside_sandbox(&text.as_bytes()) {
            Some(message) => string(lua, [placed(lua, "").as_bytes(), message].concat()),
            None => Ok(caught),
        },
        LuaValue::Error(error) => match (error.downcast_ref(), root_of(error)) {
            (Some(Raised::Text(text)), _) => string(lua, text),
            (Some(Raised::Reply(text)), _) => tagged(lua, "err", string(lua, text)?),
            (Some(Raised::Stop), _) | (_, Error::MemoryError(_)) => Err(stop(lua, Stopped::Memory)),
            (None, Error::RuntimeError(text)) => string(lua, placed(lua, text)),
            (None, other) => string(lua, placed(lua, other)),
        },
        _ => Ok(caught),
    }
}

fn root_of(error: &Error) -> &Error {
    match error {
        Error::CallbackError { cause, .. } | Error::BadArgument { cause, .. } => root_of(cause),
        error => error,
    }
}

/// The message of an error that names a line of the sandbox's own code.
fn outside_sandbox(text: &[u8]) -> Option<&[u8]> {
    let rest = text.strip_prefix(SANDBOX.as_bytes())?.strip_prefix(b":")?;
    rest[rest.iter().take_while(|byte| byte.is_ascii_digit()).count()..].strip_prefix(b": ")
}
