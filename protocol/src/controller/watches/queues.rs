//! The items that wait for the readers of watches, and whose turn it is to get them.

use std::collections::BTreeSet;
use std::time::Duration;

use slab::Slab;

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
}

#[derive(Default)]
pub(super) struct Queue {
    items: Vec<Item>,
    bytes: usize,
    /// Whether the reader's cursor has fallen behind, for want of events.
    pub wants_cursor: bool,
    is_due: bool,
    /// How many watches its latest update went to.
    sharers: usize,
    not_before: Moment,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }
}

impl Queues {
    pub fn wake_at(&self) -> Option<Moment> {
        self.due.first().map(|it| it.0)
    }

    /// Says whether there was room. A reader who waits always has some, so stuck ones starve nobody.
    pub fn offer<T>(
        &mut self,
        all: &mut Slab<Watch<T>>,
        watch: usize,
        item: Item,
        bytes: usize,
        sharers: usize,
    ) -> bool {
        let Watch { queue, reader, .. } = &mut all[watch];
        let most = match reader {
            _ if self.bytes < WATCH_QUEUES_BYTES => WATCH_QUEUE_BYTES,
            Some(_) => MIN_WATCH_QUEUE_BYTES,
            None => 0,
        };
        let has_room = queue.bytes < most;
        if has_room {
            queue.sharers = sharers;
            self.push(all, watch, item, bytes);
        }
        has_room
    }

    pub fn push<T>(&mut self, all: &mut Slab<Watch<T>>, watch: usize, item: Item, bytes: usize) {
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
    pub fn take(&mut self, watch: usize, queue: &mut Queue, now: Moment) -> Vec<Item> {
        let Queue { items, bytes, sharers, not_before, .. } = std::mem::take(queue);
        self.due.remove(&(not_before, watch));
        self.bytes -= bytes;
        let gap = (GATHER_EVENTS_PER_WATCH * sharers as u32).min(MAX_GATHER_EVENTS);
        // Timers are no finer than this.
        queue.not_before = if gap < Duration::from_millis(1) { Moment::ZERO } else { now + gap };
        items
    }
}
