//! How the elements of a collection, and their scores, are written in a reply.

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::format::{Items, Score, StreamId};

use super::reply::{Protocol, Reply, in_twos};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layout {
    List,
    Set,
    Map,
    /// Names and values, which RESP3 has in pairs.
    Pairs,
    Scores,
    /// Members and scores, which RESP3 has in pairs.
    Scored,
    /// The same, in pairs in both protocols.
    ScoredPairs,
    /// The same, in pairs in neither.
    ScoredFlat,
    /// Whether each is there.
    Presence,
    Integers,
    Entries,
}

type Parts = Box<dyn Iterator<Item = Reply>>;

pub(super) fn score(bytes: Option<Bytes>) -> Reply {
    bytes.map_or(Reply::Nil, |bytes| Reply::Double(Score::read(&bytes).float()))
}

pub(super) fn integer(bytes: &[u8]) -> u64 {
    bytes.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

pub(super) fn entry((id, fields): (Option<Bytes>, Option<Bytes>)) -> Reply {
    let id = StreamId::read(&id.unwrap_or_default()).to_string();
    Reply::array([
        Reply::bulk(id),
        Reply::Elements(Layout::List, Items(fields.unwrap_or_default())),
    ])
}

impl Layout {
    /// The first byte that RESP3 has for the whole, the number of its parts, and those.
    pub fn parts(self, items: Items, protocol: Protocol) -> (u8, usize, Parts) {
        let (count, items) = (items.options().count(), items.into_options());
        let (is_paired, kind) = match self {
            Self::Pairs | Self::Scored => (protocol == Protocol::Resp3, b'*'),
            Self::ScoredPairs => (true, b'*'),
            Self::Set => (false, b'~'),
            Self::Map => (false, b'%'),
            _ => (false, b'*'),
        };
        let scored = |(place, item)| if place % 2 == 0 { Reply::value(item) } else { score(item) };
        let parts: Parts = match self {
            Self::List | Self::Set | Self::Map | Self::Pairs => Box::new(items.map(Reply::value)),
            Self::Scores => Box::new(items.map(score)),
            Self::Scored | Self::ScoredPairs | Self::ScoredFlat => {
                Box::new(items.enumerate().map(scored))
            }
            Self::Presence => Box::new(items.map(|item| Reply::Integer(item.is_some().into()))),
            Self::Integers => {
                Box::new(items.map(|it| Reply::number(integer(&it.unwrap_or_default()))))
            }
            Self::Entries => return (kind, count / 2, Box::new(items.tuples().map(entry))),
        };
        if is_paired { (kind, count / 2, Box::new(in_twos(parts))) } else { (kind, count, parts) }
    }
}

/// With 17 significant digits, as C's `%.17g` has it.
pub(crate) fn double_text(number: f64) -> String {
    if !number.is_finite() {
        return number.to_string().to_lowercase();
    } else if number.fract() == 0.0 && number.abs() < 1e17 {
        return format!("{number:.0}");
    }
    let scientific = format!("{number:.16e}");
    let (digits, exponent) = scientific.split_once('e').unwrap_or_default();
    let trimmed = |text: &str| text.trim_end_matches('0').trim_end_matches('.').to_owned();
    match exponent.parse::<i32>().unwrap_or_default() {
        exponent @ -4..17 => trimmed(&format!("{number:.*}", (16 - exponent).max(1) as usize)),
        exponent => format!("{}e{exponent:+03}", trimmed(digits)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_have_the_digits_of_redis() {
        let numbers = [0.1, -2.5, 3.0, 1e16, 1e17, 1e-4, 1e-5, 1.5e300, f64::NEG_INFINITY];
        let texts = "0.10000000000000001 -2.5 3 10000000000000000 1e+17 0.0001 \
                     1.0000000000000001e-05 1.5000000000000001e+300 -inf";
        assert_eq!(numbers.map(double_text).join(" "), texts);
    }
}
