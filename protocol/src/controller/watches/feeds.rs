//! The requests through which watches follow histories. Many strands at a process share one **feed**,
//! so an update crosses the network once, however many watches want it.
//!
//! A strand stands at the later of its own offset and its feed's. One that lags follows on a feed
//! that is **catching up**, so that it delays no live one, and moves over when that is current.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::cursor::joined;
use super::{Asked, Flushed, Item, Order, Watches};
use crate::ProcessId;
use crate::base::interval::Interval;
use crate::base::limits::{FEED_SPAN_BYTES, FEED_SPANS, FRESH_CURSOR_BYTES};
use crate::base::spans::Spans;
use crate::controller::job::Job;
use crate::format::{
    Follow, ParcelId, RingMap, Since, Strand, Update, Updates, WantedSpans, WatchWork,
};

pub(super) type FeedId = (ProcessId, u64);

#[derive(Default)]
pub(super) struct Feed {
    is_live: bool,
    wants_causes: bool,
    spans: Spans<Span>,
    span_bytes: usize,
    through: u64,
    /// Where it stood when its watches were last told their places.
    told_through: u64,
    /// The number of its request, with what that asks for.
    request: Option<(u64, WantedSpans)>,
}

struct Span {
    /// The request wants nothing of it up to this offset.
    floor: u64,
    /// Each watch's own offset.
    members: BTreeMap<usize, u64>,
}

impl Feed {
    pub fn place_of(&self, keys: &Interval, watch: usize) -> Since {
        let own = self.spans.get(keys).and_then(|span| span.members.get(&watch));
        Since::Offset(own.map_or(0, |&own| own.max(self.through)))
    }

    fn has_room_for(&self, keys: &Interval) -> bool {
        self.spans.len() < FEED_SPANS
            && self.span_bytes + keys.weight() <= FEED_SPAN_BYTES
            && self.spans.overlapping(keys).next().is_none()
    }

    /// The strands that overlap these keys, and stand before this offset.
    fn members_before(&self, keys: &Interval, offset: u64) -> Vec<(usize, Interval)> {
        let mut found = Vec::new();
        for (keys, span) in self.spans.overlapping(keys) {
            let before = span.members.iter().filter(|it| (*it.1).max(self.through) < offset);
            found.extend(before.map(|(&watch, _)| (watch, keys.clone())));
        }
        found
    }
}

impl<T> Watches<T> {
    pub(super) fn attach(&mut self, watch: usize, strand: Strand, is_live: bool) {
        let Strand { keys, process, since } = strand;
        let Since::Offset(offset) = since else {
            return self.locate(watch, Strand { keys, process, since });
        };
        let wants_causes = self.all[watch].interest.wants_causes;
        let mut alike = (self.feeds.range((process, 0)..=(process, u64::MAX)))
            .filter(|(_, feed)| (feed.is_live, feed.wants_causes) == (is_live, wants_causes));
        let same = alike.clone().find(|(_, feed)| feed.spans.get(&keys).is_some());
        let found =
            same.or_else(|| alike.find(|(_, feed)| feed.has_room_for(&keys))).map(|it| *it.0);
        let id = found.unwrap_or_else(|| (process, self.new_number()));
        let feed = self.feeds.entry(id).or_insert_with(|| Feed {
            is_live,
            wants_causes,
            through: offset,
            told_through: offset,
            ..Feed::default()
        });
        let is_asked_for =
            feed.spans.get(&keys).is_some_and(|it| it.floor.max(feed.through) <= offset);
        if offset < feed.through {
            let offsets = feed.spans.values_mut().flat_map(|span| span.members.values_mut());
            offsets.for_each(|own| *own = feed.through.max(*own));
            feed.through = offset;
        }
        match feed.spans.get_mut(&keys) {
            Some(span) => drop(span.members.insert(watch, offset)),
            None => {
                feed.span_bytes += keys.weight();
                feed.spans.insert(
                    keys.clone(),
                    Span { floor: offset, members: [(watch, offset)].into() },
                );
            }
        }
        self.stale_feeds.extend((!is_asked_for).then_some(id));
        self.all[watch].attached.push((id, keys));
    }

    /// Gives the watch's strands that are picked, where they stand.
    pub(super) fn detach(
        &mut self,
        watch: usize,
        is_picked: impl Fn(FeedId, &Interval) -> bool,
    ) -> Vec<Strand> {
        let mut strands = Vec::new();
        for (id, keys) in self.all[watch].attached.extract_if(.., |(id, keys)| is_picked(*id, keys))
        {
            let Some(feed) = self.feeds.get_mut(&id) else { continue };
            let since = feed.place_of(&keys, watch);
            let span = feed.spans.get_mut(&keys);
            if span.is_some_and(|it| it.members.remove(&watch).is_some() && it.members.is_empty()) {
                feed.spans.remove(&keys.start);
                feed.span_bytes -= keys.weight();
                self.stale_feeds.insert(id);
            }
            strands.push(Strand { keys, process: id.0, since });
        }
        strands
    }

    /// Replaces the requests that no longer ask for what their feeds need.
    pub(super) fn renew_feeds(&mut self) {
        while let Some(id) = self.stale_feeds.pop_first() {
            let Some(feed) = self.feeds.get_mut(&id) else { continue };
            let (old, is_empty) = (feed.request.take(), feed.spans.is_empty());
            old.into_iter().for_each(|(number, _)| self.cancel(number));
            if is_empty {
                self.feeds.remove(&id);
                self.orders.push(Order::EndFeed(id));
                continue;
            }
            let number = self.new_number();
            let Some(feed) = self.feeds.get_mut(&id) else { continue };
            for span in feed.spans.values_mut() {
                span.floor = span.members.values().copied().min().unwrap_or(0);
            }
            let spans: WantedSpans =
                feed.spans.iter().map(|(keys, span)| (keys.clone(), span.floor)).collect();
            feed.request = Some((number, spans.clone()));
            let Feed { through: after, wants_causes, .. } = *feed;
            let job = Job::Watch(Box::new(WatchWork::Follow(Follow {
                feed: id.1,
                spans,
                after,
                wants_causes,
            })));
            self.asked.insert(number, Asked::Feed(id));
            self.orders.push(Order::Start(number, job, id.0, None));
        }
    }

    /// Gives the offset that the feed has reached.
    pub(super) fn on_updates(&mut self, map: &RingMap, id: FeedId, sent: Updates) -> Option<u64> {
        let has_gap = sent.after > self.feeds.get(&id)?.through;
        self.stale_feeds.extend((has_gap || sent.is_last).then_some(id));
        if has_gap {
            return None;
        }
        for (offset, update) in sent.updates {
            match update {
                _ if offset <= self.feeds.get(&id)?.through => continue,
                Update::Left { interval, to, parcel } => {
                    self.on_left(map, id, offset, &interval, (to, parcel))
                }
                Update::Flush => {
                    for (watch, keys) in
                        self.feeds.get(&id)?.members_before(&Interval::default(), offset)
                    {
                        let item = Item::Flush(Flushed::new(id.0, &map.settings), offset);
                        if self.queues.has_room(&mut self.all, watch) {
                            self.queues.push(&mut self.all, watch, item, size_of::<Item>());
                        } else {
                            self.hold(watch, id, &keys.start);
                        }
                    }
                }
                update => self.share_out(id, offset, update),
            }
            self.feeds.get_mut(&id)?.through = offset;
        }
        let feed = self.feeds.get_mut(&id)?;
        feed.through = feed.through.max(sent.through);
        let (through, has_caught_up) = (feed.through, sent.is_current && !feed.is_live);
        let is_far = through.saturating_sub(feed.told_through) >= FRESH_CURSOR_BYTES as u64;
        if is_far || has_caught_up {
            feed.told_through = through;
            for (watch, _) in feed.members_before(&Interval::default(), u64::MAX) {
                if has_caught_up {
                    let strands = self.detach(watch, |it, _| it == id);
                    strands.into_iter().for_each(|strand| self.attach(watch, strand, true));
                }
                if is_far {
                    self.queues.refresh_cursor(&mut self.all, watch);
                }
            }
        }
        Some(through)
    }

    fn share_out(&mut self, id: FeedId, offset: u64, update: Update) {
        let (Some(feed), Update::Key { key, .. }) = (self.feeds.get(&id), &update) else { return };
        let Some((keys, Span { members, .. })) = feed.spans.around(key) else { return };
        let wanting = members.iter().filter(|it| *it.1 < offset).map(|it| *it.0);
        let full = self.queues.share(&mut self.all, wanting, (id.0, offset, update));
        if !full.is_empty() {
            let start = keys.start.clone();
            full.into_iter().for_each(|watch| self.hold(watch, id, &start));
        }
    }

    /// The strand stays where it is until its reader asks for more.
    fn hold(&mut self, watch: usize, feed: FeedId, start: &[u8]) {
        let strands = self.detach(watch, |it, keys| it == feed && keys.start == start);
        self.all[watch].resting.extend(strands);
        self.queues.refresh_cursor(&mut self.all, watch);
    }

    fn on_left(
        &mut self,
        map: &RingMap,
        id: FeedId,
        offset: u64,
        left: &Interval,
        (to, parcel): (ProcessId, ParcelId),
    ) {
        let Some(feed) = self.feeds.get_mut(&id) else { return };
        let hit = feed.members_before(left, offset);
        feed.through = offset;
        for (watch, intervals) in
            hit.into_iter().into_group_map().into_iter().sorted_by_key(|it| it.0)
        {
            // The taker's are joined too, or each parcel would leave one more.
            let mut strands = Vec::new();
            for strand in self.detach(watch, |it, _| it == id || it.0 == to) {
                if strand.process != id.0 || !intervals.contains(&strand.keys) {
                    strands.push(strand);
                    continue;
                }
                let stays = strand.keys.without(left).into_iter().flatten();
                strands.extend(stays.map(|keys| Strand { keys, ..strand }));
                let (moved, since) = (strand.keys.shared_with(left), Since::Arrival(parcel));
                strands.extend(moved.map(|keys| Strand { keys, process: to, since }));
            }
            self.all[watch].resting.extend(joined(strands));
            self.tell_place(map, watch);
        }
    }

    pub(super) fn on_lost(&mut self, id: FeedId, lost: &[(u32, u64)]) {
        self.stale_feeds.insert(id);
        let Some(feed) = self.feeds.get(&id) else { return };
        let asked_for = |place: u32| feed.request.as_ref()?.1.get(place as usize);
        let hit = lost.iter().filter_map(|&(place, first)| Some((&asked_for(place)?.0, first)));
        let hit = hit.flat_map(|(keys, first)| feed.members_before(keys, first)).map(|it| it.0);
        hit.sorted().dedup().collect_vec().into_iter().for_each(|watch| self.resync(watch));
    }
}
