//! What Redis adds to Lua, and the standard functions that are replaced.

mod bit;
mod json_decode;
mod json_encode;
mod json_settings;
mod matcher;
mod msgpack;
mod number_text;
mod patterns;
mod random;
mod redis;
mod structs;

use mlua::{Lua, Result, Table};

pub(crate) use self::json_settings::JsonSettings;
pub(crate) use self::redis::{call, log};

/// `private` gets the functions that only `sandbox.lua` calls.
pub(crate) fn install(lua: &Lua, private: &Table) -> Result<()> {
    let globals = lua.globals();
    let library = |name: &str| {
        let table = lua.create_table()?;
        globals.raw_set(name, &table).map(|()| table)
    };
    bit::install(lua, &library("bit")?)?;
    json_settings::install(lua, &library("cjson")?)?;
    msgpack::install(lua, &library("cmsgpack")?)?;
    redis::install(lua, &library("redis")?)?;
    structs::install(lua, &library("struct")?)?;
    random::install(lua, &globals.raw_get("math")?)?;
    patterns::install(lua, &globals.raw_get("string")?, private)
}
