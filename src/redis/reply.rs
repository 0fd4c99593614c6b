//! Replies, and their bytes in RESP2 and RESP3.

use std::borrow::Cow;

use bytes::Bytes;
use ringkv_protocol::base::limits::REDIS_MAX_REPLY_BYTES;

use super::output::Output;
use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protocol {
    Resp2 = 2,
    Resp3 = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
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
}

/// The error is a reply too. It is kept apart so that `?` works.
pub(super) type Answer<T = Reply> = Result<T, Reply>;

pub(super) const OK: Reply = Reply::Status("OK");
pub(super) const SYNTAX_ERROR: Reply = Reply::fixed_error("ERR syntax error");
pub(super) const NOT_AN_INTEGER: Reply =
    Reply::fixed_error("ERR value is not an integer or out of range");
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
                Self::Bulk(bytes) => bytes.len(),
                Self::Text(text) => text.len(),
                Self::Error(text) => text.len(),
                Self::Array(items) | Self::Set(items) => items.iter().map(Self::size).sum(),
                Self::Map(pairs) => pairs.iter().map(|(_, value)| value.size()).sum(),
                Self::Status(_) | Self::Integer(_) | Self::Nil | Self::NilArray => 0,
            }
    }

    /// Each part is freed as it is encoded, so a long reply is never held twice.
    pub fn encode(self, out: &mut Output, protocol: Protocol) {
        let resp3 = protocol == Protocol::Resp3;
        let is_set = resp3 && matches!(self, Self::Set(_));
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
            Self::Array(items) | Self::Set(items) => {
                header(out, if is_set { b'~' } else { b'*' }, items.len());
                items.into_iter().for_each(|item| item.encode(out, protocol));
            }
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
            Error::Busy | Error::Conflict => "TRYAGAIN",
            Error::Unavailable { .. } | Error::Unreachable(_) | Error::Stopped => "CLUSTERDOWN",
            _ => "ERR",
        };
        Self::error(format!("{code} {error}"))
    }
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
