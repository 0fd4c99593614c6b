//! Intervals that do not overlap, each with a value.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Bound;

use bytes::Bytes;
use foldhash::HashMap;
use itertools::Either;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use slab::Slab;
use smallvec::SmallVec;

use super::interval::Interval;

#[derive(Clone)]
pub(crate) struct Spans<T> {
    all: Slab<(Interval, T)>,
    by_start: BTreeMap<Bytes, usize>,
    /// Those of one key. Each write looks its key up, and a tree would wait for memory a dozen times.
    by_only_key: HashMap<SmallVec<[u8; 32]>, usize>,
}

impl<T> Default for Spans<T> {
    fn default() -> Self {
        Self { all: Slab::new(), by_start: BTreeMap::new(), by_only_key: HashMap::default() }
    }
}

impl<T: PartialEq> PartialEq for Spans<T> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<T: Eq> Eq for Spans<T> {}

impl<T: fmt::Debug> fmt::Debug for Spans<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().collect::<Vec<_>>().fmt(f)
    }
}

impl<T: Serialize> Serialize for Spans<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Spans<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut spans = Self::default();
        for (interval, value) in Vec::deserialize(deserializer)? {
            spans.insert(interval, value);
        }
        Ok(spans)
    }
}

impl<T> Spans<T> {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    fn at(&self, place: usize) -> (&Interval, &T) {
        let (interval, value) = &self.all[place];
        (interval, value)
    }

    fn place_around(&self, key: &[u8]) -> Option<usize> {
        let only = self.by_only_key.get(key).copied();
        if only.is_some() || self.by_only_key.len() == self.len() {
            return only;
        }
        let mut before = self.by_start.range::<[u8], _>((Bound::Unbounded, Bound::Included(key)));
        before.next_back().map(|it| *it.1).filter(|&place| self.all[place].0.contains(key))
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.place_around(key).is_some()
    }

    /// The one that holds the key.
    pub fn around(&self, key: &[u8]) -> Option<(&Interval, &T)> {
        self.place_around(key).map(|place| self.at(place))
    }

    /// The one that is this very interval.
    pub fn get(&self, interval: &Interval) -> Option<&T> {
        self.around(&interval.start).filter(|it| it.0 == interval).map(|it| it.1)
    }

    pub fn get_mut(&mut self, interval: &Interval) -> Option<&mut T> {
        let place = self.place_around(&interval.start)?;
        let (found, value) = &mut self.all[place];
        (found == interval).then_some(value)
    }

    /// It must overlap none.
    pub fn insert(&mut self, interval: Interval, value: T) {
        let place = self.all.vacant_key();
        self.by_only_key.extend(interval.only_key().map(|key| (key[..].into(), place)));
        self.by_start.insert(interval.start.clone(), place);
        self.all.insert((interval, value));
    }

    pub fn remove(&mut self, start: &[u8]) -> Option<Interval> {
        self.by_only_key.remove(start);
        self.by_start.remove(start).map(|place| self.all.remove(place).0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Interval, &T)> {
        self.by_start.values().map(|&place| self.at(place))
    }

    /// In no order.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.all.iter_mut().map(|(_, (_, value))| value)
    }

    /// In order.
    pub fn overlapping<'a>(
        &'a self,
        interval: &'a Interval,
    ) -> impl Iterator<Item = (&'a Interval, &'a T)> {
        let first = self.around(&interval.start);
        if interval.only_key().is_some() {
            return Either::Left(first.into_iter());
        }
        let first = &first.map_or(interval, |it| it.0).start[..];
        let later = self.by_start.range::<[u8], _>((Bound::Included(first), Bound::Unbounded));
        let within = later.take_while(|it| interval.end.as_ref().is_none_or(|end| it.0 < end));
        Either::Right(within.map(|(_, &place)| self.at(place)))
    }

    /// The parts of the interval that none holds.
    pub fn gaps_in(&self, interval: &Interval) -> Vec<Interval> {
        let (mut gaps, mut rest) = (Vec::new(), Some(interval.clone()));
        for (span, _) in self.overlapping(interval) {
            let [before, after] = rest.map_or([None, None], |rest| rest.without(span));
            gaps.extend(before);
            rest = after;
        }
        gaps.extend(rest);
        gaps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filling_the_gaps_of_intervals_holds_just_their_keys() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut spans, mut added) = (Spans::default(), Vec::new());
            for step in 0..5 {
                let (start, length) = (rng.u8(..20), rng.u8(..6));
                let end = match length {
                    0 => None,
                    1 | 2 => Some(vec![start, 0].into()),
                    _ => Some(vec![start + length].into()),
                };
                added.push(Interval { start: vec![start].into(), end });
                spans.gaps_in(&added[step]).into_iter().for_each(|gap| spans.insert(gap, step));
                assert_eq!(spans.gaps_in(&added[step]), []);
            }
            assert_eq!(
                postcard::from_bytes::<Spans<usize>>(&postcard::to_allocvec(&spans).unwrap())
                    .unwrap(),
                spans
            );
            for key in (0..30).map(|key| [key]) {
                let first = added.iter().position(|it| it.contains(&key));
                assert_eq!(spans.around(&key).map(|it| *it.1), first);
                let only =
                    Interval { start: key.to_vec().into(), end: Some(vec![key[0], 0].into()) };
                assert_eq!(spans.overlapping(&only).count(), first.iter().count());
            }
        }
    }
}
