//! `cjson`, and its settings. They last until the script ends.

use mlua::{IntoLuaMulti, Lua, Result, Table, Value};

use super::{json_decode, json_encode};
use crate::arguments::{Arguments, define};
use crate::run::with_run;

/// Whatever the settings say, since each level takes some of the thread's stack.
const DEEPEST: i64 = 1000;
const LARGEST: i64 = i32::MAX as i64;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Switch {
    Off,
    On,
    /// Infinity and NaN are written as `null`.
    Null,
}

#[derive(Clone, Copy)]
pub(crate) struct JsonSettings {
    /// Whether a sparse array becomes an object. It is sparse if its last index is above `safe`,
    /// and above `ratio` times its number of elements.
    pub(super) sparse_convert: Switch,
    pub(super) sparse_ratio: i64,
    pub(super) sparse_safe: i64,
    pub(super) encode_depth: i64,
    pub(super) decode_depth: i64,
    pub(super) digits: i64,
    pub(super) encode_invalid: Switch,
    pub(super) decode_invalid: Switch,
    keep_buffer: Switch,
}

impl Default for JsonSettings {
    fn default() -> Self {
        Self {
            sparse_convert: Switch::Off,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_depth: DEEPEST,
            decode_depth: DEEPEST,
            digits: 14,
            encode_invalid: Switch::Off,
            decode_invalid: Switch::On,
            keep_buffer: Switch::On,
        }
    }
}

type Field<T> = fn(&mut JsonSettings) -> &mut T;

pub(super) fn install(lua: &Lua, library: &Table) -> Result<()> {
    library.raw_set("null", Value::NULL)?;
    library.raw_set("_NAME", "cjson")?;
    library.raw_set("_VERSION", "2.1.0")?;
    define(lua, library, "encode", json_encode::encode)?;
    define(lua, library, "decode", json_decode::decode)?;
    let numbers: [(_, _, _, Field<i64>); 3] = [
        ("encode_max_depth", LARGEST, DEEPEST, |it| &mut it.encode_depth),
        ("decode_max_depth", LARGEST, DEEPEST, |it| &mut it.decode_depth),
        ("encode_number_precision", 14, 14, |it| &mut it.digits),
    ];
    for (name, allowed, kept, field) in numbers {
        define(lua, library, name, move |it| number(&it, 1, [1, allowed, kept], field))?;
    }
    let switches: [(_, Field<Switch>); 3] = [
        ("encode_invalid_numbers", |it| &mut it.encode_invalid),
        ("decode_invalid_numbers", |it| &mut it.decode_invalid),
        ("encode_keep_buffer", |it| &mut it.keep_buffer),
    ];
    for (name, field) in switches {
        define(lua, library, name, move |it| switch(&it, field))?;
    }
    define(lua, library, "encode_sparse_array", |it| {
        let convert = switch(&it, |it| &mut it.sparse_convert)?;
        let ratio = number(&it, 2, [0, LARGEST, LARGEST], |it| &mut it.sparse_ratio)?;
        let safe = number(&it, 3, [0, LARGEST, LARGEST], |it| &mut it.sparse_safe)?;
        (convert, ratio, safe).into_lua_multi(it.lua)
    })
}

/// Sets it, if the argument is given, and says what it is then.
fn setting<T: Copy>(lua: &Lua, new: Option<T>, field: Field<T>) -> Result<T> {
    with_run(lua, |run| {
        let field = field(&mut run.json);
        *field = new.unwrap_or(*field);
        *field
    })
}

fn number(
    arguments: &Arguments<'_>,
    place: usize,
    [least, allowed, kept]: [i64; 3],
    field: Field<i64>,
) -> Result<i64> {
    let new = (!arguments.get(place).is_nil()).then(|| arguments.integer(place)).transpose()?;
    if new.is_some_and(|new| !(least..=allowed).contains(&new)) {
        return arguments.refuse(1, &format!("expected integer between {least} and {allowed}"));
    }
    setting(arguments.lua, new.map(|new| new.min(kept)), field)
}

fn switch(arguments: &Arguments<'_>, field: Field<Switch>) -> Result<Value> {
    let new = match arguments.get(1) {
        Value::Nil => None,
        Value::Boolean(yes) => Some(if *yes { Switch::On } else { Switch::Off }),
        _ => Some(match &*arguments.string(1)?.as_bytes() {
            b"on" => Switch::On,
            b"off" => Switch::Off,
            b"null" => Switch::Null,
            _ => return arguments.refuse(1, "invalid option"),
        }),
    };
    match setting(arguments.lua, new, field)? {
        Switch::Null => arguments.lua.create_string("null").map(Value::String),
        other => Ok(Value::Boolean(other == Switch::On)),
    }
}
