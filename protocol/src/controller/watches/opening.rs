//! How a watch begins, and begins anew: it has its keys recorded, and perhaps lists them.
//!
//! A listing is a cut that also says where each history ended. The keys are recorded before it, so
//! the histories go on from exactly there.

use super::cursor::processes_with;
use super::{Asked, Item, Order, Stage, Watch, Watches};
use crate::base::interval::Interval;
use crate::base::limits::{DEFAULT_TIMEOUT, LOOK_FOR_UNWATCHED_EVERY, REOPEN_WATCH_AFTER};
use crate::base::range::Range;
use crate::base::time::Moment;
use crate::controller::job::Job;
use crate::controller::scans::ScanStep;
use crate::controller::{Context, Done};
use crate::format::{
    COORDINATOR, Entry, Question, Rest, RingMap, Since, Strand, Tally, WatchWork, entry_bytes,
};
use crate::{Error, ProcessId};

impl<T> Watches<T> {
    pub(super) fn open(&mut self, map: &RingMap, watch: usize, deadline: Moment) {
        self.all[watch].stage = Stage::Opening { deadline };
        let keys = self.all[watch].interest.keys.clone();
        match &map.intervals {
            Some(_) => self.open_by_map(map, watch, &keys, deadline),
            None => processes_with(map, &keys)
                .for_each(|it| self.open_at(watch, it, keys.clone(), deadline)),
        }
    }

    /// Only for a reader who waits, since what it then queues knows no bound.
    pub(super) fn reopen(&mut self, map: &RingMap, watch: usize, now: Moment) {
        let is_due = |it: &Watch<T>| {
            matches!(it.stage, Stage::Paused) && it.reader.is_some() && it.queue.is_empty()
        };
        match self.all.get(watch).is_some_and(is_due) {
            true if self.has_room_for_calls() => self.open(map, watch, now + DEFAULT_TIMEOUT),
            true => drop(self.paused.insert((now + REOPEN_WATCH_AFTER, watch))),
            false => {}
        }
    }

    fn open_by_map(&mut self, map: &RingMap, watch: usize, keys: &Interval, deadline: Moment) {
        for (process, owned) in map.intervals.iter().flat_map(|it| it.live()) {
            owned
                .shared_with(keys)
                .into_iter()
                .for_each(|it| self.open_at(watch, process, it, deadline));
        }
    }

    fn open_at(&mut self, watch: usize, process: ProcessId, keys: Interval, deadline: Moment) {
        let interest = &self.all[watch].interest;
        let gives_entry = interest.lists && interest.keys.only_key().is_some();
        let job = Job::Watch(Box::new(WatchWork::Open { interval: keys.clone(), gives_entry }));
        self.ask(watch, Asked::Open(watch, keys), job, process, Some(deadline));
    }

    fn ask(
        &mut self,
        watch: usize,
        asked: Asked,
        job: Job,
        process: ProcessId,
        deadline: Option<Moment>,
    ) {
        let number = self.new_number();
        self.asked.insert(number, asked);
        self.all[watch].asking.insert(number);
        self.orders.push(Order::Start(number, job, process, deadline));
    }

    pub(super) fn locate(&mut self, watch: usize, strand: Strand) {
        let Strand { process, since: Since::Arrival(parcel), .. } = strand else { return };
        self.ask(
            watch,
            Asked::Locate(watch, strand),
            Job::Watch(Box::new(WatchWork::Locate(parcel))),
            process,
            None,
        );
    }

    pub(super) fn on_opened(
        &mut self,
        map: &RingMap,
        watch: usize,
        asked: &Interval,
        (strand, entry): (Strand, Option<Entry>),
    ) {
        let Stage::Opening { deadline } = self.all[watch].stage else { return };
        for rest in asked.without(&strand.keys).into_iter().flatten() {
            self.open_by_map(map, watch, &rest, deadline);
        }
        let it = &mut self.all[watch];
        it.resting.push(strand);
        if !it.asking.is_empty() {
            return;
        }
        if it.interest.lists && it.interest.keys.only_key().is_none() {
            let question = Question::Watched(Box::new(Range::of(&it.interest.keys)));
            return self.ask(
                watch,
                Asked::Cut(watch),
                Job::Cut { question, via: None },
                COORDINATOR,
                Some(deadline),
            );
        }
        self.announce_resync(map, watch);
        self.list(watch, entry);
        self.follow(map, watch, true);
    }

    pub(super) fn on_cut(
        &mut self,
        cx: &mut Context<'_, T>,
        map: &RingMap,
        watch: usize,
        tally: Tally,
    ) {
        let Stage::Opening { deadline } = self.all[watch].stage else { return };
        let (mut parts, mut strands) = (Vec::new(), Vec::new());
        for part in tally.parts {
            match part.page.rest {
                Rest::History(strand) => strands.push(*strand),
                _ => parts.push(part),
            }
        }
        let (scan, range) = (self.new_number(), Range::of(&self.all[watch].interest.keys));
        (self.all[watch].resting, self.all[watch].stage) = (
            strands,
            Stage::Listing { scan, is_asking: true, reminds_at: cx.now + LOOK_FOR_UNWATCHED_EVERY },
        );
        self.announce_resync(map, watch);
        self.with_scans(cx, |cx, scans| {
            scans.step(cx, (watch, scan), scan, ScanStep::Open(Box::new(range), parts), deadline)
        });
    }

    /// The next entries are fetched only for a reader who waits.
    pub(super) fn list_more(&mut self, cx: &mut Context<'_, T>, watch: usize) {
        let it = &mut self.all[watch];
        if let Stage::Listing { scan, is_asking, reminds_at } = &mut it.stage
            && it.queue.is_empty()
            && !std::mem::replace(is_asking, true)
        {
            let scan = *scan;
            // It has no feeds yet, and a long listing must not outlast the recording of its keys.
            if *reminds_at <= cx.now {
                *reminds_at = cx.now + LOOK_FOR_UNWATCHED_EVERY;
                for Strand { keys, process, .. } in it.resting.clone() {
                    let job = Job::Watch(Box::new(WatchWork::Open {
                        interval: keys,
                        gives_entry: false,
                    }));
                    self.ask(
                        watch,
                        Asked::Remind(watch),
                        job,
                        process,
                        Some(cx.now + DEFAULT_TIMEOUT),
                    );
                }
            }
            self.with_scans(cx, |cx, scans| {
                scans.step(cx, (watch, scan), scan, ScanStep::More, cx.now + DEFAULT_TIMEOUT)
            });
        }
    }

    pub(super) fn on_listed(
        &mut self,
        cx: &mut Context<'_, T>,
        map: &RingMap,
        (watch, of_scan): (usize, u64),
        result: Result<Done, Error>,
    ) {
        match self.all.get_mut(watch).map(|it| &mut it.stage) {
            Some(Stage::Listing { scan, is_asking, .. }) if *scan == of_scan => *is_asking = false,
            _ => return,
        }
        match result.and_then(Done::into_entries) {
            Ok((entries, more)) => {
                self.list(watch, entries);
                if !more {
                    self.follow(map, watch, false);
                }
            }
            // Its views were lost, or left unread.
            Err(Error::Refused(_)) => self.on_failure(cx, watch, Error::Busy),
            Err(error) => self.on_failure(cx, watch, error),
        }
    }

    fn list(&mut self, watch: usize, entries: impl IntoIterator<Item = Entry>) {
        for entry in entries {
            let bytes = entry_bytes(&entry);
            self.queues.push(&mut self.all, watch, Item::Listed(Box::new(entry)), bytes);
        }
    }

    /// It comes only once the new place is known, so that a reader who then reads the keys misses nothing.
    fn announce_resync(&mut self, map: &RingMap, watch: usize) {
        if std::mem::take(&mut self.all[watch].owes_resync) {
            let cursor =
                (!self.all[watch].interest.lists).then(|| Box::new(self.cursor(map, watch)));
            self.queues.push(&mut self.all, watch, Item::Resync(cursor), size_of::<Item>());
        }
    }

    pub(super) fn follow(&mut self, map: &RingMap, watch: usize, is_live: bool) {
        self.all[watch].stage = Stage::Following;
        self.tell_place(map, watch);
        for strand in std::mem::take(&mut self.all[watch].resting) {
            self.attach(watch, strand, is_live);
        }
    }

    pub(super) fn resync(&mut self, watch: usize) {
        self.pause(watch, Moment::ZERO);
    }

    /// A watch that has been opened outlasts any outage.
    pub(super) fn on_failure(&mut self, cx: &mut Context<'_, T>, watch: usize, error: Error) {
        match error {
            Error::Unavailable { .. } | Error::Unreachable(_) | Error::Busy
                if self.all[watch].is_open =>
            {
                self.pause(watch, cx.now + REOPEN_WATCH_AFTER)
            }
            error => self.end(cx, watch, error),
        }
    }

    fn pause(&mut self, watch: usize, until: Moment) {
        self.stop(watch);
        self.all[watch].owes_resync = true;
        self.paused.insert((until, watch));
    }
}
