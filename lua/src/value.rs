//! Replies, and how they turn into Lua's values and back.

use bytes::Bytes;
use mlua::{Lua, Result, Table, Value as LuaValue};

use crate::arguments::{number_in, truncated};
use crate::run::Room;

/// Deeper parts of a result, as in a table that holds itself, become an error.
const DEEPEST: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Nil,
    Integer(i64),
    Bulk(Bytes),
    Status(Bytes),
    Error(Bytes),
    Array(Vec<Value>),
    Map(Vec<(Value, Value)>),
    Set(Vec<Value>),
    Double(f64),
    Boolean(bool),
    BigNumber(Bytes),
    Verbatim { format: [u8; 3], text: Bytes },
}

pub(crate) fn tagged(lua: &Lua, tag: &str, content: LuaValue) -> Result<LuaValue> {
    let table = lua.create_table_with_capacity(0, 1)?;
    table.raw_set(tag, content)?;
    Ok(LuaValue::Table(table))
}

pub(crate) fn string(lua: &Lua, bytes: impl AsRef<[u8]>) -> Result<LuaValue> {
    lua.create_string(bytes).map(LuaValue::String)
}

/// The text of a reply that ends with its line.
pub(crate) fn one_line(text: &[u8]) -> Bytes {
    let text = text.iter().take_while(|&&byte| byte != 0);
    text.map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }).collect()
}

pub(crate) fn error_line(text: &[u8]) -> Value {
    let end = text.iter().rposition(|byte| !matches!(byte, b'\r' | b'\n')).map_or(0, |it| it + 1);
    Value::Error(one_line(&text[..end]))
}

impl Value {
    pub(crate) fn into_lua(self, room: Room<'_>, is_resp3: bool) -> Result<LuaValue> {
        let (lua, inner) = (room.lua, |value: Self| value.into_lua(room, is_resp3));
        match self {
            Self::Nil if is_resp3 => Ok(LuaValue::Nil),
            Self::Nil => Ok(LuaValue::Boolean(false)),
            Self::Integer(number) => Ok(LuaValue::Number(number as f64)),
            Self::Boolean(yes) => Ok(LuaValue::Boolean(yes)),
            Self::Bulk(text) | Self::Verbatim { text, .. } => room.string(&text),
            Self::Status(text) => tagged(lua, "ok", room.string(&text)?),
            Self::Error(text) => tagged(lua, "err", room.string(&text)?),
            Self::BigNumber(digits) => tagged(lua, "big_number", room.string(&digits)?),
            Self::Double(number) => {
                room.check_lua(0).and_then(|()| tagged(lua, "double", LuaValue::Number(number)))
            }
            Self::Array(values) => {
                let table = room.table(values.len())?;
                for (place, value) in (1..).zip(values) {
                    table.raw_seti(place, inner(value)?)?;
                }
                Ok(LuaValue::Table(table))
            }
            Self::Map(pairs) => {
                let table = room.table(0)?;
                for (key, value) in pairs {
                    table.raw_set(inner(key)?, inner(value)?)?;
                }
                tagged(lua, "map", LuaValue::Table(table))
            }
            Self::Set(members) => {
                let table = room.table(0)?;
                for member in members {
                    table.raw_set(inner(member)?, true)?;
                }
                tagged(lua, "set", LuaValue::Table(table))
            }
        }
    }
}

/// Reads a script's result, without running any more of its code.
pub(crate) struct Reader<'a> {
    room: Room<'a>,
    bytes: usize,
    is_resp3: bool,
}

impl<'a> Reader<'a> {
    pub fn new(room: Room<'a>, is_resp3: bool) -> Self {
        Self { room, bytes: 0, is_resp3 }
    }

    fn take_room(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        self.room.check(self.bytes)
    }

    pub fn read(&mut self, value: &LuaValue, depth: usize) -> Result<Value> {
        self.take_room(size_of::<Value>())?;
        Ok(match value {
            LuaValue::String(_) => Value::Bulk(self.text(value)?.unwrap_or_default()),
            LuaValue::Boolean(yes) if self.is_resp3 => Value::Boolean(*yes),
            LuaValue::Boolean(true) => Value::Integer(1),
            LuaValue::Table(_) if depth == DEEPEST => error_line(b"ERR reached lua stack limit"),
            LuaValue::Table(table) => match self.read_tagged(table, depth + 1)? {
                Some(value) => value,
                None => Value::Array(self.read_array(table, depth + 1)?),
            },
            other => number_in(other).map(truncated).map_or(Value::Nil, Value::Integer),
        })
    }

    fn text(&mut self, value: &LuaValue) -> Result<Option<Bytes>> {
        let Some(text) = value.as_string().map(|text| text.as_bytes()) else { return Ok(None) };
        self.take_room(text.len())?;
        Ok(Some(Bytes::copy_from_slice(&text)))
    }

    fn read_array(&mut self, table: &Table, depth: usize) -> Result<Vec<Value>> {
        table.sequence_values().map(|value| self.read(&value?, depth)).collect()
    }

    fn read_tagged(&mut self, table: &Table, depth: usize) -> Result<Option<Value>> {
        if let Some(text) = self.text(&table.raw_get("err")?)? {
            return Ok(Some(error_line(&text)));
        } else if let Some(text) = self.text(&table.raw_get("ok")?)? {
            return Ok(Some(Value::Status(one_line(&text))));
        } else if let Some(number) = number_in(&table.raw_get("double")?) {
            return Ok(Some(Value::Double(number)));
        } else if let Some(digits) = self.text(&table.raw_get("big_number")?)? {
            return Ok(Some(Value::BigNumber(one_line(&digits))));
        } else if let LuaValue::Table(parts) = table.raw_get("verbatim_string")?
            && let Some(name) = self.text(&parts.raw_get("format")?)?
            && let Some(text) = self.text(&parts.raw_get("string")?)?
        {
            let format = std::array::from_fn(|place| *name.get(place).unwrap_or(&b' '));
            return Ok(Some(Value::Verbatim { format, text }));
        } else if let LuaValue::Table(map) = table.raw_get("map")? {
            let pairs = map.pairs().map(|pair| {
                let (key, value) = pair?;
                Ok((self.read(&key, depth)?, self.read(&value, depth)?))
            });
            return Ok(Some(Value::Map(pairs.collect::<Result<_>>()?)));
        } else if let LuaValue::Table(set) = table.raw_get("set")? {
            let members = set.pairs::<_, LuaValue>().map(|pair| self.read(&pair?.0, depth));
            return Ok(Some(Value::Set(members.collect::<Result<_>>()?)));
        }
        Ok(None)
    }
}
