//! The order of a layer's rows, worked out only when something scans them.

use std::ops::Bound;
use std::sync::Arc;

use super::arena::Place;
use super::changes::Changes;
use crate::format::KeyRange;

#[derive(Debug, Default)]
pub(super) struct Sorting {
    /// The sections have the rows before this one.
    end: Place,
    /// By the rows' first byte. So a look at the deadlines sorts no keys.
    sections: Vec<Section>,
}

#[derive(Debug)]
struct Section {
    first_byte: Option<u8>,
    sorted: Arc<[Place]>,
    unsorted: Vec<Place>,
}

/// A run of places, in the order of their keys.
pub(super) type Stretch = (Arc<[Place]>, std::ops::Range<usize>);

impl Section {
    fn sort<'a>(&mut self, key_at: impl Fn(Place) -> &'a [u8]) {
        if self.unsorted.is_empty() {
            return;
        }
        self.unsorted.sort_unstable_by_key(|&place| key_at(place));
        let mut merged = Vec::with_capacity(self.sorted.len() + self.unsorted.len());
        let mut rest = &self.sorted[..];
        for place in std::mem::take(&mut self.unsorted) {
            let (before, after) =
                rest.split_at(rest.partition_point(|&it| key_at(it) < key_at(place)));
            merged.extend_from_slice(before);
            merged.push(place);
            rest = after;
        }
        merged.extend_from_slice(rest);
        self.sorted = merged.into();
    }
}

impl Sorting {
    /// The rows that lie in the range, in ascending order.
    pub fn within(&mut self, (start, end): KeyRange<'_>, changes: &Changes) -> Vec<Stretch> {
        let key_at = |place| changes.key_at(place);
        for place in changes.places_from(std::mem::replace(&mut self.end, changes.end())) {
            self.section(key_at(place).first().copied()).unsorted.push(place);
        }
        let first_byte = |bound: Bound<&[u8]>, open| match bound {
            Bound::Included(key) | Bound::Excluded(key) => key.first().copied(),
            Bound::Unbounded => open,
        };
        let first_bytes = first_byte(start, None)..=first_byte(end, Some(u8::MAX));
        let is_before = |&place: &Place| match start {
            Bound::Included(key) => key_at(place) < key,
            Bound::Excluded(key) => key_at(place) <= key,
            Bound::Unbounded => false,
        };
        let is_not_after = |&place: &Place| match end {
            Bound::Included(key) => key_at(place) <= key,
            Bound::Excluded(key) => key_at(place) < key,
            Bound::Unbounded => true,
        };
        let stretch = |section: &mut Section| {
            section.sort(key_at);
            let sorted = &section.sorted;
            (
                sorted.clone(),
                sorted.partition_point(is_before)..sorted.partition_point(is_not_after),
            )
        };
        self.sections
            .iter_mut()
            .filter(|it| first_bytes.contains(&it.first_byte))
            .map(stretch)
            .collect()
    }

    fn section(&mut self, first_byte: Option<u8>) -> &mut Section {
        let found = self.sections.binary_search_by_key(&first_byte, |it| it.first_byte);
        let at = found.unwrap_or_else(|at| {
            self.sections
                .insert(at, Section { first_byte, sorted: [].into(), unsorted: Vec::new() });
            at
        });
        &mut self.sections[at]
    }
}
