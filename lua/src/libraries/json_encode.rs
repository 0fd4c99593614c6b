//! `cjson.encode`.

use mlua::{LuaString, Result, Table, Value};

use super::json_settings::{JsonSettings, Switch};
use super::number_text::general;
use crate::arguments::{Arguments, number_in, type_name};
use crate::run::{Room, fail, with_run};

struct Encoder<'a> {
    room: Room<'a>,
    settings: JsonSettings,
    out: Vec<u8>,
}

pub(super) fn encode(arguments: Arguments<'_>) -> Result<LuaString> {
    if arguments.count() != 1 {
        return arguments.refuse(1, "expected 1 argument");
    }
    let (lua, out) = (arguments.lua, Vec::new());
    let mut encoder =
        Encoder { room: Room::new(lua)?, settings: with_run(lua, |it| it.json)?, out };
    encoder.value(arguments.get(1), 0)?;
    lua.create_string(encoder.out)
}

impl Encoder<'_> {
    fn put(&mut self, text: &[u8]) -> Result<()> {
        self.room.append(&mut self.out, text)
    }

    fn refuse<T>(&self, kind: &str, why: &str) -> Result<T> {
        fail(self.room.lua, format_args!("Cannot serialise {kind}: {why}"))
    }

    fn value(&mut self, value: &Value, depth: i64) -> Result<()> {
        match value {
            Value::Table(table) => self.table(table, depth + 1),
            Value::String(text) => self.string(&text.as_bytes()),
            Value::Boolean(yes) => self.put(if *yes { b"true" } else { b"false" }),
            Value::Nil | Value::LightUserData(_) => self.put(b"null"),
            other => match number_in(other) {
                Some(number) => self.number(number),
                None => self.refuse(type_name(other), "type not supported"),
            },
        }
    }

    fn number(&mut self, number: f64) -> Result<()> {
        match self.settings.encode_invalid {
            Switch::Off if !number.is_finite() => self.refuse("number", "must not be NaN or Inf"),
            Switch::Null if !number.is_finite() => self.put(b"null"),
            _ if number.is_nan() => self.put(b"nan"),
            _ => self.put(general(number, self.settings.digits as usize).as_bytes()),
        }
    }

    fn string(&mut self, mut text: &[u8]) -> Result<()> {
        self.put(b"\"")?;
        let is_escaped = |&byte: &u8| byte < b' ' || matches!(byte, b'"' | b'/' | b'\\' | 0x7f);
        while let Some(place) = text.iter().position(is_escaped) {
            self.put(&text[..place])?;
            match b"\"/\\\x08\x0c\n\r\t".iter().position(|&byte| byte == text[place]) {
                Some(short) => self.put(&[b'\\', b"\"/\\bfnrt"[short]])?,
                None => self.put(format!("\\u{:04x}", text[place]).as_bytes())?,
            }
            text = &text[place + 1..];
        }
        self.put(text)?;
        self.put(b"\"")
    }

    /// 0 if it is to be written as an object.
    fn array_length(&self, table: &Table) -> Result<i64> {
        let (mut last, mut count) = (0, 0);
        for pair in table.pairs::<Value, Value>() {
            let Value::Integer(index @ 1..) = pair?.0 else { return Ok(0) };
            (last, count) = (last.max(index), count + 1);
        }
        let JsonSettings { sparse_ratio: ratio, sparse_safe: safe, .. } = self.settings;
        match self.settings.sparse_convert {
            _ if ratio == 0 || last <= count * ratio || last <= safe => Ok(last),
            Switch::Off => self.refuse("table", "excessively sparse array"),
            _ => Ok(0),
        }
    }

    fn table(&mut self, table: &Table, depth: i64) -> Result<()> {
        if depth > self.settings.encode_depth {
            let message = format_args!("Cannot serialise, excessive nesting ({depth})");
            return fail(self.room.lua, message);
        }
        let length = self.array_length(table)?;
        if length > 0 {
            for index in 1..=length {
                self.put(if index == 1 { b"[" } else { b"," })?;
                self.value(&table.raw_get(index)?, depth)?;
            }
            return self.put(b"]");
        }
        self.put(b"{")?;
        for (place, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            self.put(if place == 0 { b"" } else { b"," })?;
            self.key(&key)?;
            self.value(&value, depth)?;
        }
        self.put(b"}")
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        if let Some(text) = key.as_string() {
            self.string(&text.as_bytes())?;
        } else if let Some(number) = number_in(key) {
            self.put(b"\"")?;
            self.number(number)?;
            self.put(b"\"")?;
        } else {
            return self.refuse(type_name(key), "table key must be a number or string");
        }
        self.put(b":")
    }
}
