//! `cjson.decode`. It takes what cjson takes, which is more than JSON, and words errors as that does.

use std::borrow::Cow;

use mlua::{Result, Value};

use super::json_settings::{JsonSettings, Switch};
use crate::arguments::Arguments;
use crate::run::{Room, fail, self_checked, with_run};

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    room: Room<'a>,
    settings: JsonSettings,
    text: &'a [u8],
    at: usize,
    /// Where the last token began, or what made it invalid.
    token_at: usize,
}

pub(super) fn decode(arguments: Arguments<'_>) -> Result<Value> {
    if arguments.count() != 1 {
        return arguments.refuse(1, "expected 1 argument");
    }
    let (lua, text) = (arguments.lua, arguments.string(1)?.as_bytes());
    if matches!(*text, [0, _, ..] | [_, 0, ..]) {
        return fail(lua, "JSON parser does not support UTF-16 or UTF-32");
    }
    let settings = with_run(lua, |run| run.json)?;
    self_checked(lua, |room| {
        let mut decoder = Decoder { room, settings, text: &text, at: 0, token_at: 0 };
        let first = decoder.token();
        let value = decoder.value(first, 0)?;
        match decoder.token() {
            Token::End => Ok(value),
            other => decoder.expected("the end", &other),
        }
    })
}

impl<'a> Decoder<'a> {
    fn expected<T>(&self, wanted: &str, token: &Token<'_>) -> Result<T> {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(what) => what,
        };
        let place = self.token_at + 1;
        fail(
            self.room.lua,
            format_args!("Expected {wanted} but found {found} at character {place}"),
        )
    }

    fn value(&mut self, token: Token<'_>, depth: i64) -> Result<Value> {
        match token {
            Token::Mark(b'{' | b'[') if depth >= self.settings.decode_depth => {
                let (depth, place) = (depth + 1, self.at);
                let what = "Found too many nested data structures";
                fail(self.room.lua, format_args!("{what} ({depth}) at character {place}"))
            }
            Token::Mark(opening @ (b'{' | b'[')) => self.table(opening == b'{', depth + 1),
            Token::String(text) => self.room.string(&text),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(yes) => Ok(Value::Boolean(yes)),
            Token::Null => Ok(Value::NULL),
            other => self.expected("value", &other),
        }
    }

    fn table(&mut self, is_object: bool, depth: i64) -> Result<Value> {
        let (table, mut token) = (self.room.table(0)?, self.token());
        let closing = if is_object { b'}' } else { b']' };
        if matches!(token, Token::Mark(mark) if mark == closing) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            let mut key = Value::Integer(index);
            if is_object {
                key = self.key(token)?;
                token = self.token();
            }
            table.raw_set(key, self.value(token, depth)?)?;
            self.room.check_lua(0)?;
            token = match self.token() {
                Token::Mark(b',') => self.token(),
                Token::Mark(mark) if mark == closing => break,
                other if is_object => return self.expected("comma or object end", &other),
                other => return self.expected("comma or array end", &other),
            };
        }
        Ok(Value::Table(table))
    }

    fn key(&mut self, token: Token<'_>) -> Result<Value> {
        let Token::String(name) = token else { return self.expected("object key string", &token) };
        match self.token() {
            Token::Mark(b':') => self.room.string(&name),
            other => self.expected("colon", &other),
        }
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self.rest().iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_at = self.at;
        let (token, length) = match self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            [first, ..] => {
                let is_lax = self.settings.decode_invalid != Switch::Off;
                match number_at(self.rest(), is_lax) {
                    Some((number, length)) => (Token::Number(number), length),
                    None if matches!(first, b'-' | b'0'..=b'9') || *first == b'+' && is_lax => {
                        (Token::Invalid("invalid number"), 0)
                    }
                    None => (Token::Invalid("invalid token"), 0),
                }
            }
        };
        self.at += length;
        token
    }

    fn string(&mut self) -> Token<'a> {
        let mut decoded = Vec::new();
        self.at += 1;
        let flaw = loop {
            let rest = self.rest();
            let (plain, rest) =
                rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            self.at += plain.len();
            if rest.starts_with(b"\"") && decoded.is_empty() {
                self.at += 1;
                return Token::String(plain.into());
            }
            decoded.extend_from_slice(plain);
            let escaped = match rest {
                [b'"', ..] => {
                    self.at += 1;
                    return Token::String(decoded.into());
                }
                [b'\\', b'u', ..] => unicode_at(rest).ok_or("invalid unicode escape code"),
                [b'\\', after @ ..] => (b"\"/\\bfnrt".iter())
                    .position(|letter| after.first() == Some(letter))
                    .map(|short| (char::from(b"\"/\\\x08\x0c\n\r\t"[short]), 2))
                    .ok_or("invalid escape code"),
                _ => Err("unexpected end of string"),
            };
            match escaped {
                Ok((symbol, length)) => {
                    decoded.extend_from_slice(symbol.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at += length;
                }
                Err(flaw) => break flaw,
            }
        };
        self.token_at = self.at;
        Token::Invalid(flaw)
    }
}

/// The symbol of one escape, or of two for a surrogate pair, and their length.
fn unicode_at(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |all, &it| Some(all << 4 | char::from(it).to_digit(16)? as u16))
    };
    let symbol = char::decode_utf16([unit(0)?, unit(6).unwrap_or_default()]).next()?.ok()?;
    Some((symbol, 6 * symbol.len_utf16()))
}

/// The number that the text begins with, and its length. A lax reading is that of C's `strtod`.
fn number_at(text: &[u8], is_lax: bool) -> Option<(f64, usize)> {
    let digits_end =
        |from: usize| from + text.iter().skip(from).take_while(|it| it.is_ascii_digit()).count();
    let has = |at: usize, choices: &[u8]| text.get(at).is_some_and(|it| choices.contains(it));
    let start = usize::from(has(0, b"+-"));
    let begins = |word: &&str| {
        text.get(start..start + word.len())
            .is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()))
    };
    let word = ["infinity", "inf", "nan"].into_iter().find(begins);
    let is_padded = has(start, b"0") && has(start + 1, b"0123456789xX");
    if has(0, b".") || !is_lax && (word.is_some() || is_padded || has(0, b"+")) {
        return None;
    }
    let hex = text.iter().skip(start + 2).map_while(|&it| char::from(it).to_digit(16));
    if begins(&"0x") && hex.clone().next().is_some() {
        let size = hex.clone().fold(0.0, |all, digit| all * 16.0 + f64::from(digit));
        return Some((if has(0, b"-") { -size } else { size }, start + 2 + hex.count()));
    }
    let mut end = digits_end(start);
    end = if has(end, b".") { digits_end(end + 1) } else { end };
    let exponent = end + 1 + usize::from(has(end + 1, b"+-"));
    if has(end, b"eE") && digits_end(exponent) > exponent {
        end = digits_end(exponent);
    }
    let end = word.map_or(end, |word| start + word.len());
    Some((std::str::from_utf8(&text[..end]).ok()?.parse().ok()?, end))
}
