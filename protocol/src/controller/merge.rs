//! Merges the processes' parts of a range into one ordered list, holding a page or two of each.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;

use crate::base::limits::{MAX_PAGE_BYTES, MIN_PAGE_BYTES, SCAN_BUFFER_BYTES};
use crate::base::range::Order;
use crate::base::range::Range;
use crate::format::{Allowance, Entry, Page, Part, Rest, ViewId, entry_bytes};

pub(super) struct Merge {
    order: Order,
    /// How many more entries the limit allows.
    left: u64,
    pub sources: Vec<Source>,
    /// The next key of each source for which that is known, whether its entry is here or not.
    heads: BTreeSet<(Bytes, usize)>,
    /// The sources whose next key is not known. Nothing can be listed while there is one.
    blind: BTreeSet<usize>,
    page_bytes: usize,
}

pub(super) struct Source {
    /// `None` once everything has been read from it.
    pub view: Option<ViewId>,
    /// What has not been received yet.
    pub unread: Range,
    buffer: VecDeque<Entry>,
    buffered_bytes: usize,
    received: u64,
    rest: Rest,
    /// Its next entry is larger than a page, and is fetched only when it is due.
    next_is_large: bool,
}

impl Source {
    fn head(&self) -> Option<&Bytes> {
        match (self.buffer.front(), &self.rest) {
            (Some(Entry { key, .. }), _) | (None, Rest::StartsAt(key)) => Some(key),
            (None, _) => None,
        }
    }
}

impl Merge {
    pub fn new(range: &Range, parts: Vec<Part>) -> Self {
        let mut merge = Self {
            order: range.order(),
            left: range.limit.unwrap_or(u64::MAX),
            sources: Vec::new(),
            heads: BTreeSet::new(),
            blind: BTreeSet::new(),
            page_bytes: (SCAN_BUFFER_BYTES / parts.len().max(1))
                .clamp(MIN_PAGE_BYTES, MAX_PAGE_BYTES),
        };
        for (index, Part { page, view }) in parts.into_iter().enumerate() {
            merge.sources.push(Source {
                view,
                unread: range.clone(),
                buffer: VecDeque::new(),
                buffered_bytes: 0,
                received: 0,
                rest: Rest::Nothing,
                next_is_large: false,
            });
            merge.add(index, page);
            // The first page was a small one, which says little about the next.
            merge.sources[index].next_is_large = false;
        }
        merge
    }

    /// Gives the source's view if this page was its last.
    pub fn add(&mut self, index: usize, page: Page) -> Option<ViewId> {
        let source = &mut self.sources[index];
        if let Some(head) = source.head() {
            self.heads.remove(&(head.clone(), index));
        }
        if let Some(last) = page.entries.last() {
            let unread = std::mem::take(&mut source.unread);
            source.unread = match last.goes_on_after() {
                Some(row) => unread.beyond_row(&last.key, row.clone()),
                None => unread.beyond(&last.key),
            };
        }
        source.next_is_large = page.entries.is_empty();
        source.buffered_bytes += page.entries.iter().map(entry_bytes).sum::<usize>();
        source.received += page.entries.len() as u64;
        source.buffer.extend(page.entries);
        source.rest = page.rest;
        self.blind.remove(&index);
        self.enter(index);
        let source = &mut self.sources[index];
        source.view.take_if(|_| source.rest == Rest::Nothing)
    }

    fn enter(&mut self, index: usize) {
        let source = &self.sources[index];
        match source.head() {
            Some(head) => drop(self.heads.insert((head.clone(), index))),
            None => self.blind.extend((source.rest == Rest::Unknown).then_some(index)),
        }
    }

    fn due(&self) -> Option<usize> {
        let head =
            if self.order == Order::Ascending { self.heads.first() } else { self.heads.last() };
        head.filter(|_| self.blind.is_empty() && self.left > 0).map(|&(_, index)| index)
    }

    /// The next entries, as far as they are certain, up to about `bytes`.
    pub fn take(&mut self, mut bytes: usize) -> Vec<Entry> {
        let mut entries = Vec::new();
        while bytes > 0
            && let Some(index) = self.due()
            && let Some(entry) = self.sources[index].buffer.pop_front()
        {
            self.sources[index].buffered_bytes -= entry_bytes(&entry);
            self.heads.remove(&(entry.key.clone(), index));
            self.enter(index);
            self.left -= 1;
            bytes = bytes.saturating_sub(entry_bytes(&entry));
            entries.push(entry);
        }
        entries
    }

    pub fn is_finished(&self) -> bool {
        self.left == 0 || (self.heads.is_empty() && self.blind.is_empty())
    }

    /// The pages to fetch now: those that the list waits for, and those that it soon would.
    pub fn wanted(&self) -> impl Iterator<Item = (usize, ViewId, Allowance)> {
        let (due, buffered) =
            (self.due(), self.sources.iter().map(|it| it.buffer.len() as u64).sum());
        let reads_ahead = self.left > buffered;
        self.sources.iter().enumerate().filter_map(move |(index, source)| {
            let first_is_due = due == Some(index) && source.buffer.is_empty();
            let runs_low = reads_ahead
                && !source.next_is_large
                && source.buffered_bytes <= self.page_bytes / 2;
            // One that is due may hold more than its share of a limit. Doubling what it has sent
            // takes few pages, and wastes no more than was used.
            let share = (self.left / self.sources.len() as u64).saturating_add(1);
            let entries = if first_is_due { share.max(source.received) } else { share };
            let entries = entries.min(self.left);
            let allowance = Allowance { entries, bytes: self.page_bytes, first_is_due };
            (first_is_due || runs_low || self.blind.contains(&index)).then_some((
                index,
                source.view?,
                allowance,
            ))
        })
    }
}
