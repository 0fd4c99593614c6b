//! A range of keys, and the pages in which a storage process hands its part of one over.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::base::interval::Interval;
use crate::base::limits::MAX_KEY_BYTES;

/// Which keys to list, in byte order. Each bound only ever narrows the range.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct Range {
    /// Inclusive, and `end` is exclusive. The other kinds of bound are these with a zero byte added.
    pub(crate) start: Bytes,
    pub(crate) end: Option<Bytes>,
    pub(crate) limit: Option<u64>,
    way: Way,
}

/// The first two are encoded as the first version's flag is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Way {
    #[default]
    Ascending,
    Descending,
    /// Ascending, with the elements of collections. Those of the key at the start come after this row.
    WithElements(Bytes),
}

impl Range {
    /// Every key, the lowest first.
    pub fn all() -> Self {
        Self::default()
    }

    /// Only this key and those after it.
    pub fn from(self, key: impl AsRef<[u8]>) -> Self {
        if *key.as_ref() <= self.start {
            return self;
        }
        let way =
            self.elements_after().map_or(self.way.clone(), |_| Way::WithElements(Bytes::new()));
        Self { start: Bytes::copy_from_slice(key.as_ref()), way, ..self }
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
        Self { way: Way::Descending, ..self }
    }

    pub(crate) fn of(interval: &Interval) -> Self {
        Self { start: interval.start.clone(), end: interval.end.clone(), ..Self::all() }
    }

    pub(crate) fn order(&self) -> Order {
        if self.is_reverse() { Order::Descending } else { Order::Ascending }
    }

    fn is_reverse(&self) -> bool {
        self.way == Way::Descending
    }

    pub(crate) fn elements_after(&self) -> Option<&Bytes> {
        if let Way::WithElements(row) = &self.way { Some(row) } else { None }
    }

    /// What is left to list after this row of the key's collection.
    pub(crate) fn beyond_row(self, key: &[u8], row: Bytes) -> Self {
        Self { way: Way::WithElements(row), ..self.from(key) }
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.start <= key && self.end.as_ref().is_none_or(|end| key < end)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.limit == Some(0) || self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    /// What is left to list after `key`.
    pub(crate) fn beyond(self, key: &[u8]) -> Self {
        if self.is_reverse() { self.to(key) } else { self.after(key) }
    }

    /// Whether the interval holds the place where a listing begins.
    pub(crate) fn begins_in(&self, interval: &Interval) -> bool {
        match (&self.end, self.is_reverse()) {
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
        let is_reverse = self.is_reverse();
        let rest = Self { limit: self.limit.map(|limit| limit.saturating_sub(keys)), ..self };
        let rest =
            if is_reverse { rest.to(&interval.start) } else { rest.from(interval.end.as_ref()?) };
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

/// For ringkv's other crates. As a method it would be part of the public API.
pub fn parts_of(range: &Range) -> (Interval, Option<u64>, Order) {
    (Interval { start: range.start.clone(), end: range.end.clone() }, range.limit, range.order())
}

/// Every key, and the elements of collections too. A large one comes as several entries.
pub fn all_with_elements() -> Range {
    Range { way: Way::WithElements(Bytes::new()), ..Range::all() }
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
}
