//! The stretch of keys that one process of an ordered ring owns.

use bytes::Bytes;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

/// The keys from `start` up to but without `end`, in byte order. The default is all keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Interval {
    /// The lowest key that it may hold.
    pub start: Bytes,
    /// `None` for the last interval, which has no end.
    pub end: Option<Bytes>,
}

impl Interval {
    /// Whether the key lies in it.
    pub fn contains(&self, key: &[u8]) -> bool {
        self.start <= key && self.end.as_ref().is_none_or(|end| key < end)
    }

    /// Its key, if there is room for only one.
    pub(crate) fn only_key(&self) -> Option<&Bytes> {
        (self.end.as_ref()?.split_last()? == (&0, &self.start)).then_some(&self.start)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    pub(crate) fn shared_with(&self, other: &Self) -> Option<Self> {
        let start = (&self.start).max(&other.start).clone();
        let end = self.end.iter().chain(&other.end).min().cloned();
        Some(Self { start, end }).filter(|it| !it.is_empty())
    }

    /// Its parts before and after the other.
    pub(crate) fn without(&self, other: &Self) -> [Option<Self>; 2] {
        let before = Self { start: Bytes::new(), end: Some(other.start.clone()) };
        let after = other.end.clone().map(|start| Self { start, end: None });
        [self.shared_with(&before), after.and_then(|after| self.shared_with(&after))]
    }

    /// The two as one, if either starts where the other ends.
    pub(crate) fn joined(&self, other: &Self) -> Option<Self> {
        let join = |low: &Self, high: &Self| {
            let touches = low.end.as_ref() == Some(&high.start);
            touches.then(|| Self { start: low.start.clone(), end: high.end.clone() })
        };
        join(self, other).or_else(|| join(other, self))
    }

    /// Says whether it could be joined with the other, and now is.
    pub(crate) fn absorb(&mut self, other: &Self) -> bool {
        self.joined(other).map(|both| *self = both).is_some()
    }

    /// Its lower and its upper part, which part between these two keys.
    pub(crate) fn split_between(&self, lower: &[u8], higher: &[u8]) -> [Self; 2] {
        // Boundaries travel with the map, so the shortest will do, but with whole characters.
        let differs_at = lower.iter().zip(higher).take_while(|(a, b)| a == b).count();
        let rest = higher.iter().skip(differs_at + 1).take(3);
        let length = differs_at + 1 + rest.take_while(|&&byte| byte & 0xC0 == 0x80).count();
        let boundary = Bytes::copy_from_slice(&higher[..length.min(higher.len())]);
        [
            Self { start: self.start.clone(), end: Some(boundary.clone()) },
            Self { start: boundary, end: self.end.clone() },
        ]
    }
}

/// Whether every key lies in exactly one of them.
pub fn tile<'a>(intervals: impl IntoIterator<Item = &'a Interval>) -> bool {
    let mut next = Some(&[][..]);
    for interval in intervals.into_iter().sorted_by_key(|interval| &interval.start) {
        if next != Some(&interval.start) {
            return false;
        }
        next = interval.end.as_deref();
    }
    next.is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_boundary_is_short_and_parts_its_two_keys() {
        for (lower, higher, boundary) in [
            ("apple", "banana", "b"),
            ("key:0999", "key:1000", "key:1"),
            ("", "aa", "a"),
            ("a", "a\0b", "a\0"),
            ("caf", "cafés", "café"),
        ] {
            let [low, high] =
                Interval::default().split_between(lower.as_bytes(), higher.as_bytes());
            assert_eq!(high.start, boundary);
            assert!(low.contains(lower.as_bytes()) && !low.contains(higher.as_bytes()));
            assert!(high.contains(higher.as_bytes()) && !high.contains(lower.as_bytes()));
            assert_eq!(high.joined(&low), Some(Interval::default()));
        }
    }

    #[test]
    fn a_gap_and_an_overlap_are_no_tiling() {
        let [low, rest] = Interval::default().split_between(b"a", b"b");
        let [middle, high] = rest.split_between(b"b", b"c");
        assert!(tile([&high, &low, &middle]) && tile([&low, &rest]));
        assert!(!tile([&low, &high]) && !tile([&low, &middle]) && !tile([&middle, &high]));
        assert!(!tile([&low, &middle, &rest]) && !tile([]));
        assert_eq!(low.joined(&high), None);
    }
}
