//! A controller's watches. Each follows the histories of the processes that have its keys, with a
//! **strand** for each, and gives its reader a batch of items at a time.

mod cursor;
mod events;
mod feeds;
mod opening;
mod queues;
mod requests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem::take;

use foldhash::HashMap;
use slab::Slab;

pub use self::events::{Event, Flushed, Interest, Item, Reader, all_with_causes};
use self::feeds::{Feed, FeedId};
use self::queues::{Queue, Queues};
use super::job::Job;
use super::scans::{ScanStep, Scans};
use super::{Context, Done, Effect};
use crate::base::interval::Interval;
use crate::base::limits::{MAX_CALLS, MAX_WATCHES, REOPEN_WATCH_AFTER};
use crate::base::range::Range;
use crate::base::time::{Moment, earliest};
use crate::format::{Cursor, Page, PageTicket, Reply, RingMap, Since, Strand, Watched};
use crate::{Error, ProcessId};

/// A step in reading a watch. The caller numbers its watches.
#[derive(Clone, Debug)]
pub enum WatchStep {
    /// Gives the first items. After an error there is no watch.
    Open(Box<Interest>),
    /// Waits for items, however long that takes. An error ends the watch.
    More,
    Close,
}

/// A watch's place among all, and the number of its scan.
type Lister = (usize, u64);

pub(super) struct Watches<T> {
    all: Slab<Watch<T>>,
    places: HashMap<u64, usize>,
    queues: Queues,
    feeds: BTreeMap<FeedId, Feed>,
    stale_feeds: BTreeSet<FeedId>,
    scans: Scans<Lister>,
    /// The watches that are to begin anew, and when. Some may have ended since.
    paused: BTreeSet<(Moment, usize)>,
    /// What each request under way is for, by its number, and the controller's call for it.
    asked: BTreeMap<u64, Asked>,
    calls: BTreeMap<u64, u64>,
    last_number: u64,
    orders: Vec<Order>,
    pub results: VecDeque<(u64, Result<Done, Error>)>,
    listed: VecDeque<(Lister, Result<Done, Error>)>,
    /// When to send the requests again that the controller had no room for.
    retry: Option<(Moment, Vec<FeedId>)>,
}

struct Watch<T> {
    id: u64,
    interest: Interest,
    stage: Stage,
    reader: Option<T>,
    /// Whether its first call has been answered.
    is_open: bool,
    owes_resync: bool,
    queue: Queue,
    /// Each strand is in a feed, or rests until the reader asks for more, or is being located.
    attached: Vec<(FeedId, Interval)>,
    resting: Vec<Strand>,
    asking: BTreeSet<u64>,
}

enum Stage {
    Paused,
    Opening {
        deadline: Moment,
    },
    Listing {
        scan: u64,
        is_asking: bool,
        /// When to say again that its keys are to be recorded.
        reminds_at: Moment,
    },
    Following,
    /// Its reader has yet to be told.
    Ended(Error),
}

enum Asked {
    Open(usize, Interval),
    Remind(usize),
    Cut(usize),
    Locate(usize, Strand),
    Feed(FeedId),
}

/// What it needs of its controller.
enum Order {
    /// Without a deadline, it is tried for as long as it takes.
    Start(u64, Job, ProcessId, Option<Moment>),
    Cancel(u64),
    EndFeed(FeedId),
    EndScan(Lister),
}

impl<T> Watches<T> {
    pub fn new(first_number: u64) -> Self {
        Self {
            all: Slab::new(),
            places: HashMap::default(),
            queues: Queues::default(),
            feeds: BTreeMap::new(),
            stale_feeds: BTreeSet::new(),
            scans: Scans::default(),
            paused: BTreeSet::new(),
            asked: BTreeMap::new(),
            calls: BTreeMap::new(),
            last_number: first_number,
            orders: Vec::new(),
            results: VecDeque::new(),
            listed: VecDeque::new(),
            retry: None,
        }
    }

    pub fn wake_at(&self) -> Option<Moment> {
        let (paused, retry) =
            (self.paused.first().map(|it| it.0), self.retry.as_ref().map(|it| it.0));
        earliest([self.queues.wake_at(), self.scans.wake_at(), paused, retry])
    }

    pub fn is_listing(&self) -> bool {
        !self.scans.is_empty()
    }

    pub fn on_page(&mut self, cx: &mut Context<'_, T>, ticket: PageTicket, page: Option<Page>) {
        self.with_scans(cx, |cx, scans| scans.on_page(cx, ticket, page));
    }

    pub fn run_timers(&mut self, cx: &mut Context<'_, T>) {
        self.with_scans(cx, |cx, scans| scans.run_timers(cx));
    }

    pub fn abandon(&mut self, cx: &mut Context<'_, T>) {
        self.with_scans(cx, |cx, scans| scans.abandon(cx));
        let readers = take(self).all.into_iter().filter_map(|(_, watch)| watch.reader);
        readers.for_each(|reader| cx.complete(reader, Err(Error::Stopped)));
    }

    /// They would otherwise wait for ever, as if nothing changed.
    pub fn end_with_ring(&mut self, cx: &mut Context<'_, T>) {
        let cause = "the watched ring is gone, and another answers at its address; connect again";
        for watch in self.all.iter().map(|it| it.0).collect::<Vec<_>>() {
            self.end(cx, watch, Error::Unreachable(cause.into()));
        }
    }

    /// Writers need calls too.
    fn has_room_for_calls(&self) -> bool {
        self.asked.len() < MAX_CALLS / 2
    }

    fn new_number(&mut self) -> u64 {
        self.last_number = self.last_number.wrapping_add(1);
        self.last_number
    }

    fn begin(
        &mut self,
        map: &RingMap,
        id: u64,
        interest: Interest,
        deadline: Moment,
    ) -> Result<usize, Error> {
        Range::of(&interest.keys).check()?;
        if interest.has_limit {
            return Err(Error::Invalid("the range of a watch can have no limit".into()));
        } else if interest.keys.is_empty() {
            return Err(Error::Invalid("no key can lie between the bounds of this watch".into()));
        } else if self.all.len() >= MAX_WATCHES || self.places.contains_key(&id) {
            return Err(Error::Refused(format!(
                "one connection may have {MAX_WATCHES} watches; watch prefixes instead"
            )));
        }
        let resumed =
            interest.cursor.as_ref().map(|it| it.strands(map, &interest.keys)).transpose()?;
        let watch = self.all.insert(Watch {
            id,
            interest: Interest { cursor: None, ..interest },
            stage: Stage::Paused,
            reader: None,
            is_open: false,
            owes_resync: matches!(resumed, Some(None)),
            queue: Queue::default(),
            attached: Vec::new(),
            resting: Vec::new(),
            asking: BTreeSet::new(),
        });
        self.places.insert(id, watch);
        match resumed.flatten() {
            Some(strands) => {
                self.all[watch].resting = strands;
                self.follow(map, watch, false);
            }
            None => self.open(map, watch, deadline),
        }
        Ok(watch)
    }

    fn read(&mut self, cx: &mut Context<'_, T>, watch: usize, reader: T) {
        self.all[watch].reader = Some(reader);
        match &self.all[watch].stage {
            Stage::Ended(error) if self.all[watch].queue.is_empty() => {
                return self.close(cx, watch, error.clone());
            }
            Stage::Listing { .. } => self.list_more(cx, watch),
            Stage::Following => take(&mut self.all[watch].resting)
                .into_iter()
                .for_each(|it| self.attach(watch, it, false)),
            Stage::Paused => drop(self.paused.insert((cx.now + REOPEN_WATCH_AFTER, watch))),
            Stage::Opening { .. } | Stage::Ended(_) => {}
        }
        self.queues.look_at(&mut self.all, watch);
    }

    /// It follows nothing after this, and keeps only its queue.
    fn stop(&mut self, watch: usize) {
        self.detach(watch, |_, _| true);
        take(&mut self.all[watch].asking).into_iter().for_each(|number| self.cancel(number));
        let it = &mut self.all[watch];
        it.resting.clear();
        if let Stage::Listing { scan, .. } = std::mem::replace(&mut it.stage, Stage::Paused) {
            self.orders.push(Order::EndScan((watch, scan)));
        }
    }

    fn end(&mut self, cx: &mut Context<'_, T>, watch: usize, error: Error) {
        let it = &self.all[watch];
        if !it.is_open || (it.reader.is_some() && it.queue.is_empty()) {
            return self.close(cx, watch, error);
        }
        self.stop(watch);
        self.all[watch].stage = Stage::Ended(error);
    }

    fn close(&mut self, cx: &mut Context<'_, T>, watch: usize, error: Error) {
        self.stop(watch);
        self.queues.take(&mut self.all, watch, cx.now);
        let Watch { id, reader, .. } = self.all.remove(watch);
        self.places.remove(&id);
        reader.into_iter().for_each(|reader| cx.complete(reader, Err(error.clone())));
    }

    fn cancel(&mut self, number: u64) {
        self.orders.extend(self.asked.remove(&number).map(|_| Order::Cancel(number)));
    }

    fn cursor(&self, map: &RingMap, watch: usize) -> Cursor {
        let it = &self.all[watch];
        let attached = it.attached.iter().filter_map(|(id, keys)| {
            Some(Strand { keys, process: id.0, since: self.feeds.get(id)?.place_of(keys, watch) })
        });
        let located = it.asking.iter().filter_map(|number| match self.asked.get(number)? {
            Asked::Locate(_, strand) => Some(strand),
            _ => None,
        });
        let others = it.resting.iter().chain(located);
        let others =
            others.map(|it| Strand { keys: &it.keys, process: it.process, since: it.since });
        Cursor::new(map, &it.interest.keys, attached.chain(others))
    }

    /// Call whenever its strands are split or joined, since the reader moves them by their keys.
    fn tell_place(&mut self, map: &RingMap, watch: usize) {
        let cursor = Box::new(self.cursor(map, watch));
        let bytes = size_of::<Item>() + size_of_val(&cursor.strands[..]);
        self.all[watch].queue.wants_cursor = false;
        self.queues.push(&mut self.all, watch, Item::At(cursor), bytes);
    }

    fn with_scans(
        &mut self,
        cx: &mut Context<'_, T>,
        work: impl FnOnce(&mut Context<'_, Lister>, &mut Scans<Lister>),
    ) {
        let mut effects = Vec::new();
        work(&mut Context { now: cx.now, wall: cx.wall, effects: &mut effects }, &mut self.scans);
        for effect in effects {
            match effect {
                Effect::Send(to, message) => cx.send(to, message),
                Effect::Reach(addresses) => cx.effects.push(Effect::Reach(addresses)),
                Effect::Complete(lister, result) => self.listed.push_back((lister, result)),
            }
        }
    }

    fn end_scan(&mut self, cx: &mut Context<'_, T>, lister: Lister) {
        self.with_scans(cx, |cx, scans| scans.step(cx, lister, lister.1, ScanStep::Close, cx.now));
    }

    fn on_result(
        &mut self,
        cx: &mut Context<'_, T>,
        map: &RingMap,
        number: u64,
        result: Result<Done, Error>,
    ) {
        let Some(asked) = self.asked.remove(&number) else { return };
        let watched = |result| match result {
            Ok(Done::Reply(Reply::Watched(watched))) => Ok(*watched),
            other => Err(other.err().unwrap_or_else(Done::mismatch)),
        };
        let watch = match asked {
            Asked::Open(watch, _) | Asked::Cut(watch) | Asked::Locate(watch, _) => watch,
            Asked::Remind(watch) => {
                self.all[watch].asking.remove(&number);
                return;
            }
            Asked::Feed(id) => {
                return match watched(result) {
                    Ok(Watched::Lost(lost)) => self.on_lost(id, &lost),
                    _ => self
                        .retry
                        .get_or_insert((cx.now + REOPEN_WATCH_AFTER, Vec::new()))
                        .1
                        .push(id),
                };
            }
        };
        self.all[watch].asking.remove(&number);
        let handled = match asked {
            Asked::Cut(_) => {
                result.and_then(Done::into_tally).map(|tally| self.on_cut(cx, map, watch, tally))
            }
            asked => watched(result).and_then(|watched| {
                match (asked, watched) {
                    (Asked::Open(_, keys), Watched::Opened(strand, entry)) => {
                        self.on_opened(map, watch, &keys, (strand, entry))
                    }
                    (Asked::Locate(_, strand), Watched::Located(Some(offset))) => {
                        self.attach(watch, Strand { since: Since::Offset(offset), ..strand }, false)
                    }
                    (Asked::Locate(..), Watched::Located(None)) => self.resync(watch),
                    _ => return Err(Done::mismatch()),
                }
                Ok(())
            }),
        };
        handled.unwrap_or_else(|error| self.on_failure(cx, watch, error));
    }

    /// Does what is due, as far as that needs no request.
    fn tend(&mut self, cx: &mut Context<'_, T>, map: &RingMap) {
        while let Some((number, result)) = self.results.pop_front() {
            self.calls.remove(&number);
            self.on_result(cx, map, number, result);
        }
        while let Some((lister, result)) = self.listed.pop_front() {
            self.on_listed(cx, map, lister, result);
        }
        while let Some(&(_, watch)) = self.paused.first().filter(|it| it.0 <= cx.now) {
            self.paused.pop_first();
            self.reopen(map, watch, cx.now);
        }
        self.stale_feeds
            .extend(self.retry.take_if(|it| it.0 <= cx.now).into_iter().flat_map(|it| it.1));
        self.renew_feeds();
        while let Some(watch) = self.queues.next_due(cx.now) {
            if self.all[watch].queue.wants_cursor
                && matches!(self.all[watch].stage, Stage::Following)
            {
                self.tell_place(map, watch);
            }
            let items = self.queues.take(&mut self.all, watch, cx.now);
            let it = &mut self.all[watch];
            if let Some(reader) = it.reader.take() {
                it.is_open = true;
                cx.complete(reader, Ok(Done::Items(items)));
            }
        }
    }
}

impl<T> Default for Watches<T> {
    fn default() -> Self {
        Self::new(0)
    }
}
