//! Intervals that do not overlap, each with a value.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::interval::Interval;

/// By their starts, each with its end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Spans<T>(BTreeMap<Bytes, (Option<Bytes>, T)>);

impl<T> Default for Spans<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

fn ends_after(end: &Option<Bytes>, key: &[u8]) -> bool {
    end.as_ref().is_none_or(|end| key < end)
}

fn whole<'a, T>((start, (end, value)): (&Bytes, &'a (Option<Bytes>, T))) -> (Interval, &'a T) {
    (Interval { start: start.clone(), end: end.clone() }, value)
}

impl<T> Spans<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The one that holds the key, with its start.
    pub fn around(&self, key: &[u8]) -> Option<(&Bytes, &T)> {
        let mut before = self.0.range::<[u8], _>((Bound::Unbounded, Bound::Included(key)));
        let (start, (end, value)) = before.next_back()?;
        ends_after(end, key).then_some((start, value))
    }

    /// The one that is this very interval.
    pub fn get(&self, interval: &Interval) -> Option<&T> {
        self.0.get(&interval.start).filter(|it| it.0 == interval.end).map(|it| &it.1)
    }

    pub fn get_mut(&mut self, interval: &Interval) -> Option<&mut T> {
        self.0.get_mut(&interval.start).filter(|it| it.0 == interval.end).map(|it| &mut it.1)
    }

    /// It must overlap none.
    pub fn insert(&mut self, interval: Interval, value: T) {
        self.0.insert(interval.start, (interval.end, value));
    }

    pub fn remove(&mut self, start: &[u8]) -> Option<Interval> {
        self.0.remove_entry(start).map(|(start, (end, _))| Interval { start, end })
    }

    pub fn iter(&self) -> impl Iterator<Item = (Interval, &T)> {
        self.0.iter().map(whole)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.values_mut().map(|it| &mut it.1)
    }

    /// In order.
    pub fn overlapping<'a>(
        &'a self,
        interval: &'a Interval,
    ) -> impl Iterator<Item = (Interval, &'a T)> {
        let first = self.around(&interval.start).map_or(&interval.start, |it| it.0);
        let later = self.0.range::<[u8], _>((Bound::Included(&first[..]), Bound::Unbounded));
        later.take_while(|(start, _)| ends_after(&interval.end, start)).map(whole)
    }

    /// The parts of the interval that none holds.
    pub fn gaps_in(&self, interval: &Interval) -> Vec<Interval> {
        let (mut gaps, mut rest) = (Vec::new(), Some(interval.clone()));
        for (span, _) in self.overlapping(interval) {
            let [before, after] = rest.map_or([None, None], |rest| rest.without(&span));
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
                let end = (length > 0).then(|| vec![start + length].into());
                added.push(Interval { start: vec![start].into(), end });
                spans.gaps_in(&added[step]).into_iter().for_each(|gap| spans.insert(gap, step));
                assert_eq!(spans.gaps_in(&added[step]), []);
            }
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
