//! The items that wait for the readers of watches, and whose turn it is to get them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use itertools::{Itertools, equal};
use slab::Slab;

use super::events::Placed;
use super::{Item, Watch};
use crate::base::limits::{
    GATHER_EVENTS_PER_WATCH, MAX_GATHER_EVENTS, MIN_WATCH_QUEUE_BYTES, WATCH_QUEUE_BYTES,
    WATCH_QUEUES_BYTES,
};
use crate::base::time::Moment;

#[derive(Default)]
pub(super) struct Queues {
    bytes: usize,
    /// The watches that have both a reader who waits and something for it.
    due: BTreeSet<(Moment, usize)>,
    runs: Slab<Run>,
}

/// Updates that all go to the same watches. Each gets them as one item, when anything else happens
/// to the queue of one, so an update is stored once however many want it.
struct Run {
    watches: Vec<usize>,
    updates: Vec<Placed>,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Queue {
    items: Vec<Item>,
    bytes: usize,
    /// It follows the items.
    run: Option<usize>,
    /// Whether the reader's cursor has fallen behind, for want of events.
    pub wants_cursor: bool,
    is_due: bool,
    /// How many watches its latest run went to.
    sharers: usize,
    not_before: Moment,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.items.is_empty() && self.run.is_none()
    }
}

impl Queues {
    pub fn wake_at(&self) -> Option<Moment> {
        self.due.first().map(|it| it.0)
    }

    /// A reader who waits always has some, so stuck ones starve nobody.
    pub fn has_room<T>(&mut self, all: &mut Slab<Watch<T>>, watch: usize) -> bool {
        self.end_run(all, watch);
        let Watch { queue, reader, .. } = &all[watch];
        let most = match reader {
            _ if self.bytes < WATCH_QUEUES_BYTES => WATCH_QUEUE_BYTES,
            Some(_) => MIN_WATCH_QUEUE_BYTES,
            None => 0,
        };
        queue.bytes < most
    }

    /// Gives the watches that had no room for it.
    pub fn share<T>(
        &mut self,
        all: &mut Slab<Watch<T>>,
        watches: impl Iterator<Item = usize> + Clone,
        update: Placed,
    ) -> Vec<usize> {
        let (bytes, first) = (update.2.weight(), watches.clone().next());
        if let Some(run) = first.and_then(|it| all[it].queue.run).map(|it| &mut self.runs[it])
            && run.bytes < MIN_WATCH_QUEUE_BYTES
            && self.bytes < WATCH_QUEUES_BYTES
            && equal(run.watches.iter().copied(), watches.clone())
        {
            run.updates.push(update);
            (run.bytes, self.bytes) = (run.bytes + bytes, self.bytes + bytes * run.watches.len());
            return Vec::new();
        }
        if let Ok(only) = watches.clone().exactly_one()
            && self.has_room(all, only)
        {
            self.push(all, only, Item::Updates(Arc::new([update])), bytes);
            return Vec::new();
        }
        let (watches, full): (Vec<_>, _) = watches.partition(|&it| self.has_room(all, it));
        for &watch in &watches {
            all[watch].queue.run = Some(self.runs.vacant_key());
            self.bytes += bytes;
            self.look_at(all, watch);
        }
        if !watches.is_empty() {
            self.runs.insert(Run { watches, updates: vec![update], bytes });
        }
        full
    }

    fn end_run<T>(&mut self, all: &mut Slab<Watch<T>>, watch: usize) {
        let Some(run) = all[watch].queue.run else { return };
        let Run { watches, updates, bytes } = self.runs.remove(run);
        let updates = Arc::<[_]>::from(updates);
        for &watch in &watches {
            let queue = &mut all[watch].queue;
            queue.items.push(Item::Updates(updates.clone()));
            (queue.run, queue.bytes, queue.sharers) = (None, queue.bytes + bytes, watches.len());
        }
    }

    pub fn push<T>(&mut self, all: &mut Slab<Watch<T>>, watch: usize, item: Item, bytes: usize) {
        self.end_run(all, watch);
        let queue = &mut all[watch].queue;
        queue.items.push(item);
        (queue.bytes, self.bytes) = (queue.bytes + bytes, self.bytes + bytes);
        self.look_at(all, watch);
    }

    pub fn refresh_cursor<T>(&mut self, all: &mut Slab<Watch<T>>, watch: usize) {
        all[watch].queue.wants_cursor = true;
        self.look_at(all, watch);
    }

    /// Call when a watch has got a reader.
    pub fn look_at<T>(&mut self, all: &mut Slab<Watch<T>>, watch: usize) {
        let Watch { queue, reader, .. } = &mut all[watch];
        if !queue.is_due && reader.is_some() && (!queue.is_empty() || queue.wants_cursor) {
            queue.is_due = true;
            self.due.insert((queue.not_before, watch));
        }
    }

    pub fn next_due(&self, now: Moment) -> Option<usize> {
        self.due.first().filter(|it| it.0 <= now).map(|it| it.1)
    }

    /// Waking many readers for each update would take the cores from the writers, so what comes soon
    /// after a batch is gathered, for longer the more they are.
    pub fn take<T>(&mut self, all: &mut Slab<Watch<T>>, watch: usize, now: Moment) -> Vec<Item> {
        self.end_run(all, watch);
        let queue = &mut all[watch].queue;
        let Queue { items, bytes, sharers, not_before, .. } = std::mem::take(queue);
        self.due.remove(&(not_before, watch));
        self.bytes -= bytes;
        let gap = (GATHER_EVENTS_PER_WATCH * sharers as u32).min(MAX_GATHER_EVENTS);
        // Timers are no finer than this.
        queue.not_before = if gap < Duration::from_millis(1) { Moment::ZERO } else { now + gap };
        items
    }
}
