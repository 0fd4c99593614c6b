//! Reads one sorted file. It is opened when it is first read, so that a start reads none.

use std::ops::{Bound, RangeBounds};
use std::sync::{Arc, OnceLock};

use itertools::{Either, Itertools};
use lsm_tree::table::filter::standard_bloom::Builder as Bloom;
use lsm_tree::{Checksum, InternalValue, SeqNo, Slice, Table};
use ringkv_protocol::base::range::Order;
use ringkv_protocol::format::ListedFile;

use super::Cause;
use super::block_finder::{BlockFinder, Found};
use super::cell::{Cell, cut_key, head_of};
use super::directory::{KeptFile, Kind, TREE_ID};
use crate::disk::worker::guarded;

pub(super) type Cells = Box<dyn Iterator<Item = Result<Cell, Cause>>>;
pub(super) type Span = (Bound<Slice>, Bound<Slice>);

pub(super) struct SortedFile {
    pub listed: ListedFile,
    pub kept: KeptFile,
    /// The files of large values that it refers to, which so last as long as it does.
    _values: Vec<Arc<KeptFile>>,
    table: OnceLock<Table>,
    finder: OnceLock<Option<BlockFinder>>,
}

pub(super) fn filter_hash(key: &[u8]) -> u64 {
    Bloom::get_hash(key)
}

impl SortedFile {
    pub fn new(listed: ListedFile, kept: KeptFile, values: Vec<Arc<KeptFile>>) -> Self {
        Self { listed, kept, _values: values, table: OnceLock::new(), finder: OnceLock::new() }
    }

    fn error(&self, error: lsm_tree::Error) -> Cause {
        match error {
            lsm_tree::Error::Io(error) => Kind::Rows.error(self.listed.number, error),
            _ => Kind::Rows.error(self.listed.number, "it is damaged"),
        }
    }

    fn table(&self) -> Result<&Table, Cause> {
        if let Some(table) = self.table.get() {
            return Ok(table);
        }
        let (directory, number) = (&self.kept.directory, self.listed.number);
        let (path, unused) = (directory.path_of(number, Kind::Rows), Checksum::from_raw(0));
        let (blocks, descriptors) = (directory.blocks.clone(), Some(directory.descriptors.clone()));
        let open =
            || Ok(Table::recover(path, unused, 0, TREE_ID, blocks, descriptors, false, false));
        let damaged = || Kind::Rows.error(number, "it is damaged");
        if directory.measure(number)? != (self.listed.length, self.listed.end_crc32) {
            return Err(damaged());
        }
        let table = guarded(open).map_err(|_| damaged())?.map_err(|error| self.error(error))?;
        Ok(self.table.get_or_init(|| table))
    }

    fn cell(&self, item: lsm_tree::Result<InternalValue>) -> Result<Cell, Cause> {
        Cell::from_item(item.map_err(|error| self.error(error))?)
    }

    fn get_stored(&self, key: &[u8], hash: u64) -> Result<Option<Cell>, Cause> {
        self.table()?.get(key, SeqNo::MAX, hash).transpose().map(|item| self.cell(item)).transpose()
    }

    /// `hash` is the key's [`filter_hash`].
    pub fn get(&self, key: &[u8], hash: u64) -> Result<Option<Cell>, Cause> {
        match head_of(key) {
            None => self.get_stored(key, hash),
            Some(head) => Ok(self.seek_long(head, key)?.1.filter(|cell| *cell.key == *key)),
        }
    }

    /// `None` for a file that has not been read yet, and for a long key.
    pub fn find_block(&self, key: &[u8], hash: u64) -> Option<Found> {
        let table = self.table.get().filter(|_| head_of(key).is_none())?;
        Some(self.finder.get_or_init(|| BlockFinder::open(table)).as_ref()?.find(table, key, hash))
    }

    /// The first place, among the keys that begin with `head`, that has no key below this one.
    fn seek_long(&self, head: &[u8], key: &[u8]) -> Result<(u32, Option<Cell>), Cause> {
        let (mut low, mut found) = (0_u32, None::<(u32, Option<Cell>)>);
        loop {
            let place = match found {
                Some(found) if found.0 == low => return Ok(found),
                Some((high, _)) => low.midpoint(high),
                None => low.saturating_mul(2),
            };
            let stored = cut_key(head, place);
            match self.get_stored(&stored, filter_hash(&stored))? {
                Some(cell) if *cell.key < *key => low = place + 1,
                other => found = Some((place, other)),
            }
        }
    }

    pub fn range(self: Arc<Self>, span: Span, order: Order) -> Result<Cells, Cause> {
        let stored = |bound: &Bound<Slice>| match bound {
            Bound::Included(key) | Bound::Excluded(key) if let Some(head) = head_of(key) => {
                Ok::<_, Cause>(Bound::Included(cut_key(head, self.seek_long(head, key)?.0)))
            }
            short => Ok(short.clone()),
        };
        let items = self.table()?.range((stored(&span.0)?, stored(&span.1)?));
        let items = if order == Order::Ascending {
            Either::Left(items)
        } else {
            Either::Right(items.rev())
        };
        Ok(Box::new(
            items.map(move |item| self.cell(item)).filter_ok(move |cell| span.contains(&cell.key)),
        ))
    }

    /// All of it, in large reads that pass the cache by.
    pub fn read_through(self: Arc<Self>) -> Result<Cells, Cause> {
        let items = self.table()?.scan().map_err(|error| self.error(error))?;
        Ok(Box::new(items.map(move |item| self.cell(item))))
    }
}
