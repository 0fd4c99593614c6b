//! Reads runs of sorted files as one table, in which the newest run that has a key decides.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use itertools::{Either, Itertools};
use lsm_tree::Slice;
use ringkv_protocol::base::range::Order;
use ringkv_protocol::format::{Generation, KeyRange, Row, StoredValue};

use super::Cause;
use super::block_finder::Found;
use super::cell::{Cell, GENERATION_BYTES, stored_key};
use super::directory::Directory;
use super::sorted_file::{Cells, SortedFile, Span, filter_hash};

#[derive(Clone)]
pub(super) struct Run {
    /// It lasts only as long as the program runs.
    pub id: u64,
    pub floor: Bytes,
    pub files: Arc<[Arc<SortedFile>]>,
}

/// It keeps their files, whatever is merged later.
#[derive(Clone)]
pub(in crate::disk) struct Runs {
    pub(super) directory: Arc<Directory>,
    /// The newest first.
    pub(super) list: Vec<Run>,
}

fn or_error(cells: Result<Cells, Cause>) -> Cells {
    cells.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
}

fn span_of(generation: Generation, (start, end): KeyRange<'_>) -> Span {
    let within = |key: &[u8]| Slice::from(&stored_key(generation, key)[..]);
    let start = if start == Bound::Unbounded { Bound::Included(&[][..]) } else { start };
    let next = || Bound::Excluded(Slice::from((generation + 1).to_be_bytes()));
    (start.map(within), if end == Bound::Unbounded { next() } else { end.map(within) })
}

fn key_of(bound: &Bound<Slice>) -> &[u8] {
    if let Bound::Included(key) | Bound::Excluded(key) = bound { key } else { &[] }
}

impl Run {
    pub fn length(&self) -> u64 {
        self.files.iter().map(|file| file.listed.length).sum()
    }

    fn file_for(&self, key: &[u8]) -> Option<&SortedFile> {
        let file = self.files.get(self.files.partition_point(|it| *it.listed.last_key < *key))?;
        (*file.listed.first_key <= *key && *self.floor <= *key).then_some(file)
    }

    /// The places of the files that may have keys in the span.
    fn overlapping(&self, (start, end): &Span) -> std::ops::Range<usize> {
        let first = self.files.partition_point(|it| *it.listed.last_key < *key_of(start));
        first..self.files.partition_point(|it| *it.listed.first_key <= *key_of(end)).max(first)
    }

    fn range(&self, mut span: Span, order: Order) -> Option<Cells> {
        if *key_of(&span.0) < *self.floor {
            span.0 = Bound::Included(Slice::from(&self.floor[..]));
        }
        let (places, files) = (self.overlapping(&span), self.files.clone());
        if places.is_empty() || key_of(&span.0) > key_of(&span.1) {
            return None;
        }
        let places = if order == Order::Ascending {
            Either::Left(places)
        } else {
            Either::Right(places.rev())
        };
        Some(Box::new(
            places.flat_map(move |place| or_error(files[place].clone().range(span.clone(), order))),
        ))
    }

    /// It lets go of each file that it has read.
    pub fn read_through(&self) -> Cells {
        let (files, floor) = (self.files.to_vec(), self.floor.clone());
        let cells = files.into_iter().flat_map(|file| or_error(file.read_through()));
        Box::new(cells.skip_while(move |cell| cell.as_ref().is_ok_and(|it| *it.key < *floor)))
    }
}

/// Each key once, from the first of the sources that has it.
pub(super) fn newest_of(mut sources: Vec<Cells>, order: Order) -> Cells {
    if sources.len() == 1 {
        return sources.swap_remove(0);
    }
    let aged =
        sources.into_iter().enumerate().map(|(age, cells)| cells.map(move |cell| (cell, age)));
    let merged = aged.kmerge_by(move |(a, age_a), (b, age_b)| match (a, b, order) {
        (Ok(a), Ok(b), Order::Ascending) => (&*a.key, age_a) < (&*b.key, age_b),
        (Ok(a), Ok(b), Order::Descending) => (&*b.key, age_a) < (&*a.key, age_b),
        // An error comes out first, because the row that it hides might have.
        (a, ..) => a.is_err(),
    });
    let mut last = None;
    Box::new(
        merged
            .map(|(cell, _)| cell)
            .filter_ok(move |cell| last.replace(cell.key.clone()).is_none_or(|it| it != cell.key)),
    )
}

impl Runs {
    pub fn len(&self) -> usize {
        self.list.len()
    }

    /// Only the files that have rows of this generation.
    pub fn of(&self, generation: Generation) -> Self {
        let span = span_of(generation, (Bound::Unbounded, Bound::Unbounded));
        let narrowed =
            |run: &Run| Run { files: run.files[run.overlapping(&span)].into(), ..run.clone() };
        Self { directory: self.directory.clone(), list: self.list.iter().map(narrowed).collect() }
    }

    fn find(&self, generation: Generation, row: &[u8]) -> Result<Option<Cell>, Cause> {
        self.directory.lookups.fetch_add(1, Relaxed);
        let key = stored_key(generation, row);
        let hash = filter_hash(&key);
        let files = self.list.iter().filter_map(|run| run.file_for(&key));
        files.map(|file| file.get(&key, hash)).find_map(Result::transpose).transpose()
    }

    /// Asks the disk for what a read of the row will need, and says whether there was anything.
    pub fn read_ahead(&self, generation: Generation, row: &[u8]) -> bool {
        let key = stored_key(generation, row);
        let hash = filter_hash(&key);
        for file in self.list.iter().filter_map(|run| run.file_for(&key)) {
            match file.find_block(&key, hash) {
                None | Some(Found::Nothing) => {}
                Some(Found::Cached) => break,
                Some(Found::OnDisk { offset, length }) => {
                    self.directory.read_ahead(file.listed.number, offset, length);
                    return true;
                }
            }
        }
        false
    }

    pub fn get(&self, generation: Generation, row: &[u8]) -> Result<Option<Bytes>, Cause> {
        self.find(generation, row)?.map_or(Ok(None), |cell| self.value_of(&cell))
    }

    fn value_of(&self, cell: &Cell) -> Result<Option<Bytes>, Cause> {
        cell.value(&self.directory)
    }

    /// That of the row's value, or 0.
    pub fn length(&self, generation: Generation, row: &[u8]) -> Result<usize, Cause> {
        Ok(match self.find(generation, row)?.as_ref().map(Cell::stored).transpose()? {
            Some((StoredValue::Large(place), _)) => place.length as usize,
            Some((StoredValue::Here, value)) => value.len(),
            Some((StoredValue::Removed, _)) | None => 0,
        })
    }

    pub fn scan(
        &self,
        generation: Generation,
        range: KeyRange<'_>,
        order: Order,
    ) -> impl Iterator<Item = Result<Row, Cause>> + use<> {
        self.directory.lookups.fetch_add(1, Relaxed);
        // A row may refer to a large value, whose file must outlast the file that held the row.
        let (span, kept) = (span_of(generation, range), self.clone());
        let sources = self.list.iter().filter_map(|run| run.range(span.clone(), order)).collect();
        let row = move |cell: Result<Cell, Cause>| {
            let cell = cell?;
            let key = || Bytes::copy_from_slice(&cell.key[GENERATION_BYTES..]);
            Ok(kept.value_of(&cell)?.map(|value| (key(), value)))
        };
        newest_of(sources, order).map(row).filter_map(Result::transpose)
    }
}
