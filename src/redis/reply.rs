//! Replies, and their bytes in RESP2 and RESP3.

use std::borrow::Cow;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::base::limits::REDIS_MAX_REPLY_BYTES;
use ringkv_protocol::format::Items;

use super::elements::{Layout, double_text};
use super::output::Output;
use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Resp2 = 2,
    Resp3 = 3,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Reply {
    Status(&'static str),
    /// Its first word is its code.
    Error(Cow<'static, str>),
    Integer(i64),
    Bulk(Bytes),
    /// Meant for people.
    Text(String),
    Nil,
    NilArray,
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(&'static str, Reply)>),
    /// Keys and values in turn.
    Pairs(Vec<Reply>),
    /// The same, but in RESP2 each pair is an array of its own.
    Nested(Vec<Reply>),
    Double(f64),
    Boolean(bool),
    /// A line of any text, behind its first byte.
    Line(u8, Bytes),
    /// Its first four bytes say how it is written.
    Verbatim(Bytes),
    /// Those of a collection, which stay packed until they are encoded.
    Elements(Layout, Items),
    Push(Vec<Reply>),
    /// One after another, and perhaps none.
    Several(Vec<Reply>),
}

/// The error is a reply too. It is kept apart so that `?` works.
pub(super) type Answer<T = Reply> = Result<T, Reply>;

pub(super) const OK: Reply = Reply::Status("OK");
pub(super) const SYNTAX_ERROR: Reply = Reply::fixed_error("ERR syntax error");
pub(super) const NOT_AN_INTEGER: Reply =
    Reply::fixed_error("ERR value is not an integer or out of range");
pub(super) const WRONG_TYPE: Reply =
    Reply::fixed_error("WRONGTYPE Operation against a key holding the wrong kind of value");
pub(super) const UNFITTING_OUTCOME: Reply =
    Reply::fixed_error("UNKNOWN the storage process's answer does not fit the command");

impl Reply {
    pub const fn fixed_error(text: &'static str) -> Self {
        Self::Error(Cow::Borrowed(text))
    }

    /// The text may quote a client, so it is kept to one line, free of control characters.
    pub fn error(text: String) -> Self {
        Self::Error(text.replace(char::is_control, " ").into())
    }

    /// Whether it says that the command had no effect, and may be sent again.
    pub fn asks_to_retry(&self) -> bool {
        matches!(self, Self::Error(text) if text.starts_with("CLUSTERDOWN") || text.starts_with("TRYAGAIN"))
    }

    pub fn too_large() -> Self {
        Self::error(format!(
            "ERR the reply would be over {REDIS_MAX_REPLY_BYTES} bytes; ask for fewer keys at a time"
        ))
    }

    pub fn bulk(bytes: impl Into<Bytes>) -> Self {
        Self::Bulk(bytes.into())
    }

    pub fn number(number: impl TryInto<i64>) -> Self {
        Self::Integer(number.try_into().unwrap_or(i64::MAX))
    }

    pub fn value(value: Option<Bytes>) -> Self {
        value.map_or(Self::Nil, Self::Bulk)
    }

    pub fn array(items: impl IntoIterator<Item = Self>) -> Self {
        Self::Array(items.into_iter().collect())
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Bulk(bytes) | Self::Line(_, bytes) | Self::Verbatim(bytes) => bytes.len(),
                Self::Elements(_, items) => items.0.len(),
                Self::Text(text) => text.len(),
                Self::Error(text) => text.len(),
                Self::Array(items)
                | Self::Set(items)
                | Self::Pairs(items)
                | Self::Nested(items)
                | Self::Push(items)
                | Self::Several(items) => items.iter().map(Self::size).sum(),
                Self::Map(pairs) => pairs.iter().map(|(_, value)| value.size()).sum(),
                Self::Status(_)
                | Self::Integer(_)
                | Self::Double(_)
                | Self::Boolean(_)
                | Self::Nil
                | Self::NilArray => 0,
            }
    }

    /// Each part is freed as it is encoded, so a long reply is never held twice.
    pub fn encode(self, out: &mut Output, protocol: Protocol) {
        let resp3 = protocol == Protocol::Resp3;
        let sequence = |out: &mut Output, kind, items: Vec<Self>| {
            encode_all(out, protocol, kind, items.len(), items.into_iter())
        };
        match self {
            Self::Status(text) => line(out, b'+', text),
            Self::Error(text) => line(out, b'-', &text),
            Self::Integer(number) => header(out, b':', number),
            Self::Bulk(bytes) => {
                header(out, b'$', bytes.len());
                out.put_value(bytes);
                out.put(b"\r\n");
            }
            Self::Text(text) if resp3 => string(out, b'=', format!("txt:{text}").as_bytes()),
            Self::Text(text) => string(out, b'$', text.as_bytes()),
            Self::Nil | Self::NilArray if resp3 => line(out, b'_', ""),
            Self::Nil => header(out, b'$', -1),
            Self::NilArray => header(out, b'*', -1),
            Self::Array(items) => sequence(out, b'*', items),
            Self::Set(items) => sequence(out, b'~', items),
            Self::Push(items) => sequence(out, b'>', items),
            Self::Nested(items) if !resp3 => {
                sequence(out, b'*', in_twos(items.into_iter()).collect())
            }
            Self::Pairs(items) | Self::Nested(items) => sequence(out, b'%', items),
            Self::Several(replies) => replies.into_iter().for_each(|it| it.encode(out, protocol)),
            Self::Elements(layout, items) => {
                let (kind, count, parts) = layout.parts(items, protocol);
                encode_all(out, protocol, kind, count, parts);
            }
            Self::Double(number) if resp3 => line(out, b',', &double_text(number)),
            Self::Double(number) => string(out, b'$', double_text(number).as_bytes()),
            Self::Boolean(yes) if resp3 => line(out, b'#', if yes { "t" } else { "f" }),
            Self::Boolean(yes) => header(out, b':', u8::from(yes)),
            Self::Line(b'(', digits) if !resp3 => string(out, b'$', &digits),
            Self::Line(kind, text) => {
                let plain = |&byte: &u8| if byte == b'\r' || byte == b'\n' { b' ' } else { byte };
                out.put(&[kind]);
                out.put(&text.iter().map(plain).collect::<Vec<_>>());
                out.put(b"\r\n");
            }
            Self::Verbatim(text) if resp3 => string(out, b'=', &text),
            Self::Verbatim(text) => string(out, b'$', text.get(4..).unwrap_or_default()),
            Self::Map(pairs) => {
                let (kind, length) =
                    if resp3 { (b'%', pairs.len()) } else { (b'*', 2 * pairs.len()) };
                header(out, kind, length);
                for (name, value) in pairs {
                    string(out, b'$', name.as_bytes());
                    value.encode(out, protocol);
                }
            }
        }
    }
}

/// Clients send a command again after CLUSTERDOWN and TRYAGAIN, and never after UNKNOWN.
impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Unknown(_) => "UNKNOWN",
            Error::WrongType => return WRONG_TYPE,
            Error::Busy | Error::Conflict => "TRYAGAIN",
            Error::Unavailable { .. } | Error::Unreachable(_) | Error::Stopped => "CLUSTERDOWN",
            _ => "ERR",
        };
        Self::error(format!("{code} {error}"))
    }
}

pub(super) fn in_twos(parts: impl Iterator<Item = Reply>) -> impl Iterator<Item = Reply> {
    parts.tuples().map(|(first, second)| Reply::array([first, second]))
}

/// `kind` is RESP3's, and a map's parts are its keys and values in turn.
fn encode_all(
    out: &mut Output,
    protocol: Protocol,
    kind: u8,
    count: usize,
    parts: impl Iterator<Item = Reply>,
) {
    match protocol {
        Protocol::Resp2 => header(out, b'*', count),
        Protocol::Resp3 => header(out, kind, if kind == b'%' { count / 2 } else { count }),
    }
    parts.for_each(|part| part.encode(out, protocol));
}

fn line(out: &mut Output, kind: u8, text: &str) {
    out.put(&[kind]);
    out.put(text.as_bytes());
    out.put(b"\r\n");
}

fn header(out: &mut Output, kind: u8, number: impl itoa::Integer) {
    line(out, kind, itoa::Buffer::new().format(number));
}

fn string(out: &mut Output, kind: u8, bytes: &[u8]) {
    header(out, kind, bytes.len());
    out.put(bytes);
    out.put(b"\r\n");
}
