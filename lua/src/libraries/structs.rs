//! `struct`: values packed as C lays them out on a 64-bit, little-endian machine.

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use crate::arguments::{Arguments, MOST_VALUES, define, number_in};
use crate::run::{Room, fail};
use crate::value::string;

const WIDEST_INTEGER: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of 0, all of a string; when unpacked, as much as the number before it says.
    Bytes,
    /// A string that ends with a zero byte.
    Terminated,
}

/// Reads the fields of a format.
struct Format<'a> {
    arguments: &'a Arguments<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(arguments: &'a Arguments<'a>, text: &'a [u8]) -> Self {
        Self { arguments, rest: text, is_big_endian: false, alignment: 1 }
    }

    fn size_or(&mut self, usual: usize) -> Result<usize> {
        let count = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..count).unwrap_or_default();
        match String::from_utf8_lossy(digits).parse::<i32>() {
            _ if count == 0 => Ok(usual),
            Ok(size) => Ok(size as usize),
            Err(_) => fail(self.arguments.lua, "integral size overflow"),
        }
    }

    /// Its kind and size, and where it starts if the last one ended at `end`.
    fn field(&mut self, end: usize) -> Result<Option<(Kind, usize, usize)>> {
        let lua = self.arguments.lua;
        while let Some(&letter) = self.rest.split_off_first().filter(|&&letter| letter != 0) {
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.size_or(4)? {
                    size @ ..=WIDEST_INTEGER => (integer, size),
                    size => {
                        let limit = format_args!("larger than limit of {WIDEST_INTEGER}");
                        return fail(lua, format_args!("integral size {size} is {limit}"));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Bytes, self.size_or(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.control(letter)?;
                    continue;
                }
            };
            let step = if kind == Kind::Bytes { 1 } else { size.clamp(1, self.alignment) };
            return Ok(Some((kind, size, end + (end.wrapping_neg() & (step - 1)))));
        }
        Ok(None)
    }

    fn control(&mut self, letter: u8) -> Result<()> {
        match letter {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = letter == b'>',
            b'!' => match self.size_or(8)? {
                size if size.is_power_of_two() => self.alignment = size,
                size => {
                    let message = format_args!("alignment {size} is not a power of 2");
                    return fail(self.arguments.lua, message);
                }
            },
            _ => {
                let message = format!("invalid format option '{}'", char::from(letter));
                return self.arguments.refuse(1, &message);
            }
        }
        Ok(())
    }

    /// Turns a number's bytes into the format's order from little-endian, or back.
    fn ordered(&self, bytes: impl DoubleEndedIterator<Item = u8>) -> Vec<u8> {
        if self.is_big_endian { bytes.rev().collect() } else { bytes.collect() }
    }
}

pub(super) fn install(lua: &Lua, library: &Table) -> Result<()> {
    define(lua, library, "pack", pack)?;
    define(lua, library, "unpack", unpack)?;
    define(lua, library, "size", |arguments| {
        let text = arguments.string(1)?.as_bytes();
        let (mut format, mut end) = (Format::new(&arguments, &text), 0);
        while let Some(field) = format.field(end)? {
            end = match field {
                (Kind::Terminated, ..) => {
                    return arguments.refuse(1, "option 's' has no fixed size");
                }
                (Kind::Bytes, 0, _) => return arguments.refuse(1, "option 'c0' has no fixed size"),
                (_, size, start) => start + size,
            };
        }
        Ok(end)
    })
}

fn pack(mut arguments: Arguments<'_>) -> Result<LuaString> {
    let (room, text) = (Room::new(arguments.lua)?, arguments.string(1)?.as_bytes());
    // Redis calls the first missing value nil.
    arguments.values.push_back(Value::Nil);
    let (mut format, mut out, mut place) = (Format::new(&arguments, &text), Vec::new(), 1);
    while let Some((kind, size, start)) = format.field(out.len())? {
        out.resize(start, 0);
        place += usize::from(kind != Kind::Padding);
        if let Kind::Bytes | Kind::Terminated = kind {
            let whole = arguments.string(place)?.as_bytes();
            let Some(part) = whole.get(..if size == 0 { whole.len() } else { size }) else {
                return arguments.refuse(place + 1, "string too short");
            };
            room.append(&mut out, part)?;
            out.extend((kind == Kind::Terminated).then_some(0));
            continue;
        }
        let number = if kind == Kind::Padding { 0.0 } else { arguments.number(place)? };
        let bits = match kind {
            Kind::Float if size == 4 => (number as f32).to_bits().into(),
            Kind::Float => number.to_bits(),
            _ if number < 0.0 => number as i64 as u64,
            _ => number as u64,
        };
        let bytes = (0..size).map(|place| *bits.to_le_bytes().get(place).unwrap_or(&0));
        room.append(&mut out, &format.ordered(bytes))?;
    }
    arguments.lua.create_string(out)
}

/// The last result is the position after the values.
fn unpack(arguments: Arguments<'_>) -> Result<MultiValue> {
    let (text, data) = (arguments.string(1)?.as_bytes(), arguments.string(2)?.as_bytes());
    let (lua, mut format) = (arguments.lua, Format::new(&arguments, &text));
    let first = arguments.integer_or(3, 1)?;
    if first < 1 {
        return arguments.refuse(3, "offset must be 1 or greater");
    }
    let (mut end, mut values) = (first as usize - 1, MultiValue::new());
    while let Some((kind, mut size, start)) = format.field(end)? {
        if values.len() == MOST_VALUES {
            return fail(lua, "stack overflow (too many results)");
        } else if (kind, size) == (Kind::Bytes, 0) {
            let Some(length) = values.pop_back().as_ref().and_then(number_in) else {
                return fail(lua, "format 'c0' needs a previous size");
            };
            size = if length < 0.0 { usize::MAX } else { length as usize };
        }
        let Some((bytes, rest)) = data.get(start..).and_then(|it| it.split_at_checked(size)) else {
            return arguments.refuse(2, "data string too short");
        };
        end = start + size;
        values.push_back(match kind {
            Kind::Padding => continue,
            Kind::Bytes => string(lua, bytes)?,
            Kind::Terminated => {
                let Some(length) = memchr::memchr(0, rest) else {
                    return fail(lua, "unfinished string in data");
                };
                end += length + 1;
                string(lua, &rest[..length])?
            }
            _ => Value::Number(number_of(kind, &format.ordered(bytes.iter().copied()))),
        });
    }
    values.push_back(Value::Number(end as f64 + 1.0));
    Ok(values)
}

fn number_of(kind: Kind, little_endian: &[u8]) -> f64 {
    let bits = little_endian.iter().rev().fold(0, |all, &byte| all << 8 | u64::from(byte));
    let unused = 64 - 8 * little_endian.len().clamp(1, 8);
    match kind {
        Kind::Float if little_endian.len() == 4 => f32::from_bits(bits as u32).into(),
        Kind::Float => f64::from_bits(bits),
        Kind::Signed => ((bits << unused) as i64 >> unused) as f64,
        _ => bits as f64,
    }
}
