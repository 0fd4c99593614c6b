//! A range of keys, and the pages in which a storage process hands its part of one over.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::interval::Interval;
use crate::limits::MAX_KEY_BYTES;
use crate::table::Order;
use crate::time::WallMillis;
use crate::{Error, PeerId, ProcessId};

/// Which keys to list, in byte order. Each bound only ever narrows the range.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct Range {
    /// Inclusive, and `end` is exclusive. The other kinds of bound are these with a zero byte added.
    pub(crate) start: Bytes,
    pub(crate) end: Option<Bytes>,
    pub(crate) limit: Option<u64>,
    reverse: bool,
}

impl Range {
    /// Every key, the lowest first.
    pub fn all() -> Self {
        Self::default()
    }

    /// Only this key and those after it.
    pub fn from(self, key: impl AsRef<[u8]>) -> Self {
        Self { start: self.start.max(Bytes::copy_from_slice(key.as_ref())), ..self }
    }

    /// Only the keys after this one.
    pub fn after(self, key: impl AsRef<[u8]>) -> Self {
        self.from([key.as_ref(), &[0]].concat())
    }

    /// Only the keys before this one.
    pub fn to(self, key: impl AsRef<[u8]>) -> Self {
        let ends = self.end.into_iter().chain([Bytes::copy_from_slice(key.as_ref())]);
        Self { end: ends.min(), ..self }
    }

    /// Only this key and those before it.
    pub fn through(self, key: impl AsRef<[u8]>) -> Self {
        self.to([key.as_ref(), &[0]].concat())
    }

    /// Only the keys that start with these bytes.
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        match prefix.iter().rposition(|&byte| byte < u8::MAX) {
            Some(last) => self.from(prefix).to([&prefix[..last], &[prefix[last] + 1]].concat()),
            None => self.from(prefix),
        }
    }

    /// At most this many keys: the first ones in the order of listing.
    pub fn limit(self, limit: u64) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// The highest key first. The bounds keep their meaning.
    pub fn reverse(self) -> Self {
        Self { reverse: true, ..self }
    }

    pub(crate) fn order(&self) -> Order {
        if self.reverse { Order::Descending } else { Order::Ascending }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.limit == Some(0) || self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    #[cfg(feature = "history")]
    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.start <= key && self.end.as_ref().is_none_or(|end| key < end)
    }

    /// What is left to list after `key`.
    pub(crate) fn beyond(self, key: &[u8]) -> Self {
        if self.reverse { self.to(key) } else { self.after(key) }
    }

    /// Whether the interval holds the place where a listing begins.
    pub(crate) fn begins_in(&self, interval: &Interval) -> bool {
        match (&self.end, self.reverse) {
            (_, false) => interval.contains(&self.start),
            (None, true) => interval.end.is_none(),
            (Some(end), true) => {
                interval.start < end && interval.end.as_ref().is_none_or(|its| end <= its)
            }
        }
    }

    pub(crate) fn covers(&self, interval: &Interval) -> bool {
        let ends_later = |end: &Bytes| interval.end.as_ref().is_some_and(|its| its <= end);
        self.start <= interval.start && self.end.as_ref().is_none_or(ends_later)
    }

    /// What is left to list after an interval in which there were this many keys, if anything is.
    pub(crate) fn past(self, interval: &Interval, keys: u64) -> Option<Self> {
        let rest = Self { limit: self.limit.map(|limit| limit.saturating_sub(keys)), ..self };
        let rest =
            if self.reverse { rest.to(&interval.start) } else { rest.from(interval.end.as_ref()?) };
        (!rest.is_empty()).then_some(rest)
    }

    /// Only the keys that the other's bounds allow too.
    pub(crate) fn within(self, other: &Self) -> Self {
        other.end.iter().fold(self.from(&other.start), Self::to)
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let longest = self.end.iter().fold(self.start.len(), |longest, end| longest.max(end.len()));
        // One byte more is the zero of an open start or a closed end.
        let size = if longest == MAX_KEY_BYTES + 1 { MAX_KEY_BYTES } else { longest };
        Error::check_size("key", size, MAX_KEY_BYTES)
    }
}

/// A key with its value, as a range lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// Its value.
    pub value: Bytes,
    /// When it expires, in milliseconds since the Unix epoch.
    pub expires_at: Option<WallMillis>,
}

/// What an entry costs in memory beyond its bytes.
const ENTRY_OVERHEAD: usize = 96;

pub(crate) fn entry_bytes(entry: &Entry) -> usize {
    ENTRY_OVERHEAD + entry.key.len() + entry.value.len()
}

/// How much a page may hold.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Allowance {
    pub entries: u64,
    pub bytes: usize,
    /// Whether the first entry comes whatever its size. Only the entry that is due next does, so
    /// that a reader never holds a large value from every process at once.
    pub first_is_due: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub entries: Vec<Entry>,
    pub rest: Rest,
}

/// What follows a page.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rest {
    Nothing,
    StartsAt(Bytes),
    /// More, under a key too long to send up the tree.
    Unknown,
}

/// One storage process's part of a range.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub page: Page,
    /// Where the rest can be read, if there is any.
    pub view: Option<ViewId>,
}

/// A read view: a table as it stood at one instant, kept by the replica that led then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ViewId {
    pub process: ProcessId,
    pub node: PeerId,
    /// Random, so that no later view can be taken for this one.
    pub number: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ViewRequest {
    Read { ticket: PageTicket, range: Range, allowance: Allowance },
    Keep,
    Close,
}

/// Tells the controller which page of which scan an answer is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageTicket {
    pub scan: u64,
    pub source: usize,
    pub page: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bounds(range: Range) -> (Vec<u8>, Option<Vec<u8>>) {
        (range.start.into(), range.end.map(Vec::from))
    }

    #[test]
    fn a_prefix_ends_where_its_last_raisable_byte_is_raised() {
        assert_eq!(bounds(Range::all().prefix("ab")), (b"ab".into(), Some(b"ac".into())));
        assert_eq!(bounds(Range::all().prefix([1, 255])), (vec![1, 255], Some(vec![2])));
        assert_eq!(bounds(Range::all().prefix([255, 255])), (vec![255, 255], None));
        assert_eq!(Range::all().prefix(""), Range::all());
    }

    #[test]
    fn bounds_only_narrow() {
        let range = Range::all().after("b").from("a").through("y").to("z");
        assert_eq!(bounds(range), (b"b\0".into(), Some(b"y\0".into())));
        assert!(Range::all().from("b").to("b").is_empty());
        assert!(Range::all().from("c").prefix("a").is_empty());
        assert!(!Range::all().from("b").through("b").is_empty());
    }
}
