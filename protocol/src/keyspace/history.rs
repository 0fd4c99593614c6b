//! Records what becomes of watched keys. Every replica does so alike, as it applies the log.

use bytes::Bytes;
use itertools::Itertools;
use serde_bytes::Bytes as Raw;

use crate::Fault;
use crate::base::interval::Interval;
use crate::format::codec::decode_front;
use crate::format::rows::history_row;
use crate::format::{Became, HISTORY_RULES, History, ParcelId, Update};
use crate::storage::table::Table;

/// Past its bound it takes no more, and the history then begins afresh.
pub(super) fn append(encoded: &mut Vec<u8>, update: &Update<&Raw>) {
    if encoded.len() <= HISTORY_RULES.command_bytes {
        postcard::to_io(update, encoded).expect("a vector takes any bytes");
    }
}

impl Interval {
    /// What it counts for where many are kept.
    pub(crate) fn weight(&self) -> usize {
        HISTORY_RULES.span_overhead + self.start.len() + self.end.as_ref().map_or(0, Bytes::len)
    }
}

impl History {
    fn tail_start(&self) -> u64 {
        self.blocks.back().copied().unwrap_or(self.start)
    }

    pub fn end(&self) -> u64 {
        self.tail_start() + self.tail.len() as u64
    }

    pub fn is_on(&self) -> bool {
        !self.watched.is_empty()
    }

    pub(super) fn records(&self, key: &[u8]) -> bool {
        self.is_on() && self.watched.contains(key)
    }

    /// The first offset after which it has every change to these keys.
    pub fn reaches_back_to(&self, interval: &Interval) -> Option<u64> {
        let since = self.watched.overlapping(interval).map(|(_, &since)| since).max()?;
        self.watched.gaps_in(interval).is_empty().then_some(since.max(self.start))
    }

    pub fn has_room_for(&self, interval: &Interval) -> bool {
        let more: usize = self.watched.gaps_in(interval).iter().map(Interval::weight).sum();
        self.watched_bytes + more <= HISTORY_RULES.watched_bytes
    }

    /// It records nothing more if there is no room.
    pub(super) fn watch(&mut self, interval: &Interval, kept_bytes: u64) {
        if !self.has_room_for(interval) {
            self.join_spans();
        }
        if interval.is_empty() || !self.has_room_for(interval) {
            return;
        }
        self.kept_bytes = kept_bytes;
        // Otherwise it would keep all of a wider span recorded, once that has no watch of its own.
        for edge in interval.end.iter().chain([&interval.start]) {
            self.split_span_at(edge);
        }
        let gaps = self.watched.gaps_in(interval);
        if !gaps.is_empty() {
            // A cursor from before now must not look as if nothing had happened since.
            append(&mut self.tail, &Update::Mark);
        }
        gaps.into_iter().for_each(|gap| self.add_span(gap, self.end()));
    }

    fn add_span(&mut self, span: Interval, since: u64) {
        self.watched_bytes += span.weight();
        self.watched.insert(span, since);
    }

    /// Splits leave half the room to spans that are needed.
    fn split_span_at(&mut self, key: &Bytes) {
        let around = self.watched.around(key).map(|(it, &since)| (it.start.clone(), since));
        if let Some((start, since)) = around
            && start != key
            && self.watched_bytes < HISTORY_RULES.watched_bytes / 2
            && let Some(whole) = self.watched.remove(&start)
        {
            self.watched_bytes -= whole.weight();
            self.add_span(Interval { start, end: Some(key.clone()) }, since);
            self.add_span(Interval { start: key.clone(), end: whole.end }, since);
        }
    }

    /// Joins those that touch, and that the history reaches back alike for.
    fn join_spans(&mut self) {
        let spans = self.watched.iter().map(|(span, &since)| (span.clone(), since.max(self.start)));
        let mut spans = spans.collect_vec();
        spans.dedup_by(|high, low| low.1 == high.1 && low.0.absorb(&high.0));
        (self.watched, self.watched_bytes) = Default::default();
        spans.into_iter().for_each(|(span, since)| self.add_span(span, since));
    }

    pub(super) fn unwatch(&mut self, starts: &[Bytes]) {
        let removed = starts.iter().filter_map(|start| self.watched.remove(start));
        self.watched_bytes -= removed.map(|it| it.weight()).sum::<usize>();
        append(&mut self.tail, &Update::Mark);
        self.unwatched_at = self.end();
    }

    pub(super) fn note_arrival(&mut self, parcel: ParcelId) {
        if self.is_on() {
            self.arrivals.push_back((parcel, self.end()));
            if self.arrivals.len() > HISTORY_RULES.arrivals {
                self.arrivals.pop_front();
            }
        }
    }

    /// Call after each command. It moves the tail into rows, and drops the oldest.
    pub(super) fn settle(&mut self, table: &mut Table) -> Result<(), Fault> {
        if self.tail.is_empty() {
            return Ok(());
        }
        if !self.is_on() || self.tail.len() > HISTORY_RULES.command_bytes {
            let end = self.end();
            while self.drop_block(table) {}
            (self.start, self.tail, self.arrivals) = (end, Vec::new(), Default::default());
        } else if self.tail.len() >= HISTORY_RULES.block_bytes {
            self.write_blocks(table)?;
            let is_spare = |it: &Self| {
                it.blocks.len() > HISTORY_RULES.least_blocks
                    && it.end() - it.blocks[0] >= it.kept_bytes
            };
            while is_spare(self) && self.drop_block(table) {}
            while self.arrivals.pop_front_if(|it| it.1 < self.start).is_some() {}
        }
        Ok(())
    }

    fn write_blocks(&mut self, table: &mut Table) -> Result<(), Fault> {
        let (first, mut from, mut rest) = (self.tail_start(), 0, &self.tail[..]);
        while !rest.is_empty() {
            rest = decode_front::<Update<&[u8]>>(rest)?.1;
            let to = self.tail.len() - rest.len();
            if to - from >= HISTORY_RULES.block_bytes {
                let end = first + to as u64;
                table.add_new(&history_row(end), Bytes::copy_from_slice(&self.tail[from..to]));
                self.blocks.push_back(end);
                from = to;
            }
        }
        self.tail.drain(..from);
        self.tail.shrink_to(2 * HISTORY_RULES.block_bytes);
        Ok(())
    }

    fn drop_block(&mut self, table: &mut Table) -> bool {
        let Some(end) = self.blocks.pop_front() else { return false };
        table.remove_known(history_row(end), (end - self.start) as usize);
        self.start = end;
        true
    }

    /// Lends the next encoded updates after an offset that it has.
    pub fn read_after<T>(
        &self,
        table: &Table,
        offset: u64,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<T, Fault> {
        if let Some(within) = offset.checked_sub(self.tail_start()) {
            return Ok(read(self.tail.get(within as usize..).unwrap_or_default()));
        }
        let end = self.blocks[self.blocks.partition_point(|&end| end <= offset)];
        let block = table.get(&history_row(end))?.unwrap_or_default();
        let within = block.len().checked_sub((end - offset) as usize);
        Ok(read(&block[within.ok_or_else(|| Fault("a row of the history is missing".into()))?..]))
    }
}

impl Update<&[u8]> {
    /// With its cause, or else with its value.
    pub(crate) fn to_sent(&self, with_cause: bool) -> Update {
        let copy = |bytes, is_wanted| Bytes::copy_from_slice(if is_wanted { bytes } else { &[] });
        match *self {
            Self::Key { key, ref became, was_missing, cause } => {
                let became = match *became {
                    Became::String(value, at) => Became::String(copy(value, !with_cause), at),
                    Became::Collection(kind) => Became::Collection(kind),
                    Became::Deleted => Became::Deleted,
                    Became::Expired => Became::Expired,
                };
                let (key, cause) = (copy(key, true), copy(cause, with_cause));
                Update::Key { key, became, was_missing, cause }
            }
            Self::Flush => Update::Flush,
            Self::Left { ref interval, to, parcel } => {
                Update::Left { interval: interval.clone(), to, parcel }
            }
            Self::Mark => Update::Mark,
        }
    }
}

impl Update {
    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Key { key, became: Became::String(value, _), .. } => key.len() + value.len(),
                Self::Key { key, .. } => key.len(),
                Self::Left { interval, .. } => interval.weight(),
                Self::Flush | Self::Mark => 0,
            }
    }
}
