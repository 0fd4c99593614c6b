//! Streams ranges from their read views, as fast as the caller takes the entries.

use std::collections::BTreeMap;

use super::merge::Merge;
use super::{Context, Done};
use crate::base::limits::{
    KEEP_VIEWS_EVERY, MAX_SCANS, RESEND_AFTER, SCAN_BATCH_BYTES, SCAN_PATIENCE,
};
use crate::base::range::Range;
use crate::base::time::{Moment, earliest};
use crate::format::{Message, Page, PageTicket, Part, ViewId, ViewRequest};
use crate::{Error, ProcessId};

/// A step in reading a range. The caller numbers its scans.
#[derive(Clone, Debug)]
pub enum ScanStep {
    /// Takes the parts that a range question brought, and gives the first entries.
    Open(Box<Range>, Vec<Part>),
    More,
    /// Releases the views early. A scan that gave its last entry, or an error, has done so.
    Close,
}

pub(super) struct Scans<T> {
    scans: BTreeMap<u64, Scan<T>>,
}

struct Scan<T> {
    merge: Merge,
    /// The pages asked for, by source: each one's number, and when to ask again.
    fetching: BTreeMap<usize, (u64, Moment)>,
    pages_asked: u64,
    caller: Option<T>,
    /// For the caller while one waits, and otherwise for the next to come.
    deadline: Moment,
    keep_at: Moment,
    lost: Option<ProcessId>,
}

impl<T> Default for Scans<T> {
    fn default() -> Self {
        Self { scans: BTreeMap::new() }
    }
}

impl<T> Scans<T> {
    pub fn is_empty(&self) -> bool {
        self.scans.is_empty()
    }

    pub fn has(&self, scan: u64) -> bool {
        self.scans.contains_key(&scan)
    }

    pub fn wake_at(&self) -> Option<Moment> {
        earliest(self.scans.values().flat_map(|scan| {
            let resend_at = scan.fetching.values().map(|&(_, at)| at).min();
            [Some(scan.deadline), Some(scan.keep_at), resend_at.filter(|_| scan.caller.is_some())]
        }))
    }

    pub fn step(
        &mut self,
        cx: &mut Context<'_, T>,
        token: T,
        id: u64,
        step: ScanStep,
        deadline: Moment,
    ) {
        match step {
            ScanStep::Open(range, parts) => {
                let scan = Scan {
                    merge: Merge::new(&range, parts),
                    fetching: BTreeMap::new(),
                    pages_asked: 0,
                    caller: Some(token),
                    deadline,
                    keep_at: cx.now + KEEP_VIEWS_EVERY,
                    lost: None,
                };
                if self.scans.len() >= MAX_SCANS || self.scans.contains_key(&id) {
                    return scan.end(cx, Error::Busy);
                }
                self.scans.insert(id, scan);
            }
            ScanStep::More => match self.scans.get_mut(&id).filter(|scan| scan.caller.is_none()) {
                Some(scan) => (scan.caller, scan.deadline) = (Some(token), deadline),
                None => {
                    let idle = SCAN_PATIENCE.as_secs();
                    let cause = format!(
                        "the range was left unread for {idle}s, and its views were released; ask again"
                    );
                    return cx.complete(token, Err(Error::Refused(cause)));
                }
            },
            ScanStep::Close => {
                self.scans.remove(&id).into_iter().for_each(|scan| scan.end(cx, Error::Stopped));
                return cx.complete(token, Ok(Done::Entries { entries: Vec::new(), more: false }));
            }
        }
        self.tend_one(cx, id);
    }

    pub fn on_page(&mut self, cx: &mut Context<'_, T>, ticket: PageTicket, page: Option<Page>) {
        let Some(scan) = self.scans.get_mut(&ticket.scan) else { return };
        if scan.fetching.get(&ticket.source).is_none_or(|&(number, _)| number != ticket.page) {
            return;
        }
        scan.fetching.remove(&ticket.source);
        match page {
            Some(page) => {
                scan.merge.add(ticket.source, page).into_iter().for_each(|view| close(cx, view))
            }
            None => scan.lost = scan.merge.sources[ticket.source].view.map(|view| view.process),
        }
        self.tend_one(cx, ticket.scan);
    }

    pub fn run_timers(&mut self, cx: &mut Context<'_, T>) {
        self.scans
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|id| self.tend_one(cx, id));
    }

    pub fn abandon(&mut self, cx: &mut Context<'_, T>) {
        std::mem::take(&mut self.scans).into_values().for_each(|scan| scan.end(cx, Error::Stopped));
    }

    fn tend_one(&mut self, cx: &mut Context<'_, T>, id: u64) {
        if let Some(error) = self.scans.get_mut(&id).and_then(|scan| scan.advance(cx, id).err()) {
            self.scans.remove(&id).into_iter().for_each(|scan| scan.end(cx, error.clone()));
        }
    }
}

impl<T> Scan<T> {
    /// An error ends the scan, and goes to the caller if one waits.
    fn advance(&mut self, cx: &mut Context<'_, T>, id: u64) -> Result<(), Error> {
        if cx.now >= self.keep_at {
            self.keep_at = cx.now + KEEP_VIEWS_EVERY;
            self.views()
                .for_each(|view| cx.send(view.node, Message::View(view, ViewRequest::Keep)));
        }
        if self.caller.is_none() {
            return if cx.now < self.deadline { Ok(()) } else { Err(Error::Stopped) };
        }
        if let Some(process) = self.lost {
            let cause =
                "the replica that was being read has stopped, or released a range that was left \
                 unread; ask for the range again"
                    .into();
            return Err(Error::Unavailable { process: Some(process), cause });
        }
        let (entries, more) = (self.merge.take(SCAN_BATCH_BYTES), !self.merge.is_finished());
        if let Some(caller) = self.caller.take_if(|_| !entries.is_empty() || !more) {
            self.deadline = cx.now + SCAN_PATIENCE;
            cx.complete(caller, Ok(Done::Entries { entries, more }));
        }
        if !more {
            return Err(Error::Stopped);
        }
        if cx.now >= self.deadline {
            let slowest =
                self.merge.wanted().max_by_key(|(_, _, allowance)| allowance.first_is_due);
            let group = crate::GroupId::Process(slowest.map_or(0, |(_, view, _)| view.process));
            return Err(Error::unavailable(group, None));
        }
        self.fetch(cx, id);
        Ok(())
    }

    fn fetch(&mut self, cx: &mut Context<'_, T>, scan: u64) {
        let now = cx.now;
        // A page that is no longer wanted is forgotten when it is late; one that is, is asked again.
        let late: BTreeMap<_, _> =
            self.fetching.extract_if(.., |_, &mut (_, at)| at <= now).collect();
        for (source, view, allowance) in self.merge.wanted() {
            self.fetching.entry(source).or_insert_with(|| {
                self.pages_asked += 1;
                // Under its old number, so that the first answer still counts if it is only slow.
                let page = late.get(&source).map_or(self.pages_asked, |&(page, _)| page);
                let (ticket, range) =
                    (PageTicket { scan, source, page }, self.merge.sources[source].unread.clone());
                cx.send(
                    view.node,
                    Message::View(view, ViewRequest::Read { ticket, range, allowance }),
                );
                (page, now + RESEND_AFTER)
            });
        }
    }

    fn views(&self) -> impl Iterator<Item = ViewId> {
        self.merge.sources.iter().filter_map(|source| source.view)
    }

    fn end(self, cx: &mut Context<'_, T>, error: Error) {
        self.views().for_each(|view| close(cx, view));
        self.caller.into_iter().for_each(|caller| cx.complete(caller, Err(error.clone())));
    }
}

fn close<T>(cx: &mut Context<'_, T>, view: ViewId) {
    cx.send(view.node, Message::View(view, ViewRequest::Close));
}
