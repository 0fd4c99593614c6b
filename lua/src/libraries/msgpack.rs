//! `cmsgpack`: MessagePack, without its binary and extension types.

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use crate::arguments::{Arguments, MOST_VALUES, define};
use crate::run::{Room, fail, self_checked};

/// Deeper tables are packed as nil, as in Redis.
const DEEPEST_PACKED: usize = 16;
const DEEPEST_UNPACKED: usize = 200;

pub(super) fn install(lua: &Lua, library: &Table) -> Result<()> {
    define(lua, library, "pack", pack)?;
    define(lua, library, "unpack", |it| unpack(&it, 0, 0))?;
    define(lua, library, "unpack_one", |it| unpack(&it, 1, it.integer_or(2, 0)?))?;
    define(lua, library, "unpack_limit", |it| unpack(&it, it.integer(2)?, it.integer_or(3, 0)?))
}

fn pack(arguments: Arguments<'_>) -> Result<LuaString> {
    if arguments.count() == 0 {
        return arguments.refuse(0, "MessagePack pack needs input.");
    }
    let mut packer = Packer { room: Room::new(arguments.lua)?, out: Vec::new() };
    arguments.values.iter().try_for_each(|value| packer.value(value, 0))?;
    arguments.lua.create_string(packer.out)
}

struct Packer<'a> {
    room: Room<'a>,
    out: Vec<u8>,
}

impl Packer<'_> {
    /// A tag, and the lowest bytes of a number.
    fn put(&mut self, tag: u8, number: u64, bytes: usize) -> Result<()> {
        self.out.push(tag);
        self.room.append(&mut self.out, &number.to_be_bytes()[8 - bytes..])
    }

    /// `wide` is the tag for a length of two bytes, and the next one that for four.
    fn length(&mut self, length: usize, fixed: (u8, usize), wide: u8) -> Result<()> {
        match length {
            _ if length < fixed.1 => self.put(fixed.0 | length as u8, 0, 0),
            ..=0xffff => self.put(wide, length as u64, 2),
            _ => self.put(wide + 1, length as u64, 4),
        }
    }

    fn integer(&mut self, number: i64) -> Result<()> {
        let (tag, bytes) = match number {
            -32..=127 => (number as u8, 0),
            0x80..=0xff => (0xcc, 1),
            0x100..=0xffff => (0xcd, 2),
            0x1_0000..=0xffff_ffff => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80..-32 => (0xd0, 1),
            -0x8000..-0x80 => (0xd1, 2),
            -0x8000_0000..-0x8000 => (0xd2, 4),
            _ => (0xd3, 8),
        };
        self.put(tag, number as u64, bytes)
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match *value {
            Value::Boolean(yes) => self.put(0xc2 + u8::from(yes), 0, 0),
            Value::Integer(number) => self.integer(number),
            Value::Number(0.0) => self.integer(0),
            Value::Number(number) if f64::from(number as f32) == number => {
                self.put(0xca, (number as f32).to_bits().into(), 4)
            }
            Value::Number(number) => self.put(0xcb, number.to_bits(), 8),
            Value::String(ref text) => {
                let text = text.as_bytes();
                match text.len() {
                    length @ 32..=0xff => self.put(0xd9, length as u64, 1)?,
                    length => self.length(length, (0xa0, 32), 0xda)?,
                }
                self.room.append(&mut self.out, &text)
            }
            Value::Table(ref table) if depth < DEEPEST_PACKED => self.table(table, depth + 1),
            _ => self.put(0xc0, 0, 0),
        }
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let (mut count, mut last) = (0, 0);
        for pair in table.pairs::<Value, Value>() {
            let index = pair?.0.as_integer().filter(|&index| index > 0);
            (count, last) = (count + 1, last.max(index.unwrap_or(i64::MAX)));
        }
        if last == count as i64 {
            self.length(count, (0x90, 16), 0xdc)?;
            return table.sequence_values().try_for_each(|value| self.value(&value?, depth));
        }
        self.length(count, (0x80, 16), 0xde)?;
        table
            .for_each(|key, value| self.value(&key, depth).and_then(|()| self.value(&value, depth)))
    }
}

/// With a limit or an offset, the first result is the offset after the values, or -1 at the end.
fn unpack(arguments: &Arguments<'_>, limit: i64, offset: i64) -> Result<MultiValue> {
    let (lua, text) = (arguments.lua, arguments.string(1)?.as_bytes());
    let (length, takes_all) = (text.len(), limit == 0 && offset == 0);
    if offset < 0 || limit < 0 {
        let what = "Invalid request to unpack with offset of";
        return fail(lua, format_args!("{what} {offset} and limit of {length}."));
    }
    let Some(rest) = text.get(offset as usize..) else {
        return fail(
            lua,
            format_args!("Start offset {offset} greater than input length {length}."),
        );
    };
    self_checked(lua, |room| {
        let (mut unpacker, mut values) = (Unpacker { room, rest }, MultiValue::new());
        while !unpacker.rest.is_empty() && (takes_all || values.len() < limit as usize) {
            if values.len() == MOST_VALUES {
                return fail(lua, "too many return values at once; use unpack_one or unpack_limit");
            }
            values.push_back(unpacker.value(0)?);
        }
        if !takes_all {
            let left = unpacker.rest.len();
            values.push_front(Value::Integer(if left == 0 { -1 } else { (length - left) as i64 }));
        }
        Ok(values)
    })
}

struct Unpacker<'a> {
    room: Room<'a>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, count: u64) -> Result<&'a [u8]> {
        let taken = self.rest.split_off(..count as usize);
        taken.map_or_else(|| fail(self.room.lua, "Missing bytes in input."), Ok)
    }

    fn unsigned(&mut self, bytes: u64) -> Result<u64> {
        Ok(self.take(bytes)?.iter().fold(0, |all, &byte| all << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        let tag = self.unsigned(1)?;
        let number = match tag {
            0x00..=0x7f | 0xe0.. => f64::from(tag as i8),
            0xc0 => return Ok(Value::Nil),
            0xc2 | 0xc3 => return Ok(Value::Boolean(tag == 0xc3)),
            0xca => f32::from_bits(self.unsigned(4)? as u32).into(),
            0xcb => f64::from_bits(self.unsigned(8)?),
            0xcc..=0xcf => self.unsigned(1 << (tag - 0xcc))? as f64,
            0xd0..=0xd3 => {
                let bytes = 1 << (tag - 0xd0);
                let unused = 64 - 8 * bytes;
                ((self.unsigned(bytes)? << unused) as i64 >> unused) as f64
            }
            0xa0..=0xbf | 0xd9..=0xdb => {
                let length = if tag < 0xd9 { tag & 31 } else { self.unsigned(1 << (tag - 0xd9))? };
                return self.room.string(self.take(length)?);
            }
            0x80..=0x9f | 0xdc..=0xdf => {
                let count = if tag < 0xdc { tag & 15 } else { self.unsigned(2 << (tag & 1))? };
                return self.table(count, matches!(tag, ..0x90 | 0xde..), depth + 1);
            }
            _ => return fail(self.room.lua, "Bad data format in input."),
        };
        Ok(Value::Number(number))
    }

    fn table(&mut self, count: u64, is_map: bool, depth: usize) -> Result<Value> {
        if depth > DEEPEST_UNPACKED {
            return fail(self.room.lua, "too many nested tables in input");
        }
        // Each element takes a byte at least, whatever the count says.
        let table =
            self.room.table(if is_map { 0 } else { self.rest.len().min(count as usize) })?;
        for index in 1..=count as i64 {
            let key = if is_map { self.value(depth)? } else { Value::Integer(index) };
            table.raw_set(key, self.value(depth)?)?;
            self.room.check_lua(0)?;
        }
        Ok(Value::Table(table))
    }
}
