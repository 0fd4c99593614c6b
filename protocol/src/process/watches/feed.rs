//! Sends one controller the updates that it follows, as they are applied.
//!
//! A request pays for a window of them, so a controller that is slow gets no more than that. What it
//! has yet to get stays in the history, and costs the leader nothing.

use super::answer;
use crate::base::interval::Interval;
use crate::base::limits::{
    FEED_PROGRESS_BYTES, FEED_SCAN_BYTES, FEED_WINDOW_BYTES, WAIT_BYTES, WAIT_LAPSES_AFTER,
};
use crate::base::memory::{Charge, Use};
use crate::base::spans::Spans;
use crate::base::time::Moment;
use crate::format::codec::decode_front;
use crate::format::{Follow, History, Rejection, Ticket, Update, Updates, Watched};
use crate::group::replica::Context;
use crate::process::core::Core;
use crate::{Error, Fault};

pub(super) struct Feed {
    pub ticket: Ticket,
    pub lapses_at: Moment,
    /// Each with the offset after which it is wanted, and its place in the request.
    spans: Spans<(u64, u32)>,
    wants_causes: bool,
    /// How far it has read, and how far its controller has been told so.
    read_through: u64,
    told_through: u64,
    /// What the history's `unwatched_at` was when the spans were checked. `None` before the first response.
    checked_at: Option<u64>,
    window: usize,
    _charge: Charge,
}

impl Follow {
    pub(super) fn furthest(&self) -> u64 {
        self.spans.iter().map(|it| it.1).fold(self.after, u64::max)
    }

    pub(crate) fn weight(&self) -> usize {
        self.spans.iter().map(|it| it.0.weight()).sum()
    }
}

impl Feed {
    pub fn new(cx: &Context<'_>, ticket: Ticket, follow: &Follow) -> Result<Self, Rejection> {
        let charge = cx.memory.reserve(Use::Clients, WAIT_BYTES + 4 * follow.weight());
        let mut spans = Spans::default();
        for (place, (interval, after)) in (0..).zip(follow.spans.iter()) {
            if interval.is_empty() || spans.overlapping(interval).next().is_some() {
                let cause = "the spans of a feed are empty, or overlap";
                return Err(Rejection::Failed(Error::Invalid(cause.into())));
            }
            spans.insert(interval.clone(), (*after, place));
        }
        Ok(Self {
            ticket,
            lapses_at: cx.now.mono + WAIT_LAPSES_AFTER,
            spans,
            wants_causes: follow.wants_causes,
            read_through: follow.spans.iter().map(|it| it.1).min().unwrap_or(0).max(follow.after),
            told_through: follow.after,
            checked_at: None,
            window: FEED_WINDOW_BYTES,
            _charge: charge.ok_or(Rejection::Busy)?,
        })
    }

    pub fn is_later_than(&self, other: Ticket) -> bool {
        (self.ticket.call, self.ticket.attempt) > (other.call, other.attempt)
    }

    /// Says whether it goes on.
    pub fn serve(&mut self, cx: &mut Context<'_>, core: &Core) -> Result<bool, Fault> {
        let history = &core.group.service().history;
        let checked_at = self.checked_at.replace(history.unwatched_at);
        if checked_at != self.checked_at || self.read_through < history.start {
            let lost = self.lost_spans(history);
            if !lost.is_empty() || self.spans.is_empty() {
                answer(cx, self.ticket, Watched::Lost(lost));
                return Ok(false);
            }
        }
        let mut updates = Vec::new();
        let (end, stops_at) = (history.end(), self.read_through + FEED_SCAN_BYTES as u64);
        while self.read_through < end.min(stops_at) && self.window > 0 {
            let offset = self.read_through;
            let read = |encoded: &[u8]| self.read(encoded, &mut updates);
            if history.read_after(core.group.table(), offset, read)?.is_none() {
                // The offset was not that of an update.
                let all = self.spans.iter().map(|(_, it)| (it.1, u64::MAX)).collect();
                answer(cx, self.ticket, Watched::Lost(all));
                return Ok(false);
            }
        }
        let (after, through) = (self.told_through, self.read_through);
        let (is_current, is_last) = (through == end, through < end || self.window == 0);
        let is_due = checked_at.is_none() || through - after >= FEED_PROGRESS_BYTES as u64;
        if updates.is_empty() && !is_due && !is_last {
            return Ok(true);
        }
        let bytes = updates.iter().map(|it| it.1.weight()).sum();
        let Some(_room) = cx.room_for_reply(self.ticket.controller, bytes) else {
            cx.respond(self.ticket, Err(Rejection::Busy));
            return Ok(false);
        };
        self.told_through = through;
        let updates = Updates { after, through, updates, is_current, is_last };
        answer(cx, self.ticket, Watched::Updates(updates));
        Ok(!is_last)
    }

    fn lost_spans(&self, history: &History) -> Vec<(u32, u64)> {
        let lost = |(interval, &(after, place)): (&Interval, &(u64, u32))| {
            let after = after.max(self.read_through);
            let first = history.reaches_back_to(interval).filter(|_| after <= history.end());
            first.is_none_or(|first| after < first).then(|| (place, first.unwrap_or(u64::MAX)))
        };
        self.spans.iter().filter_map(lost).collect()
    }

    fn read(&mut self, mut encoded: &[u8], wanted: &mut Vec<(u64, Update)>) -> Option<()> {
        while !encoded.is_empty() && self.window > 0 {
            let (update, rest) = decode_front::<Update<&[u8]>>(encoded).ok()?;
            self.read_through += (encoded.len() - rest.len()) as u64;
            encoded = rest;
            let is_wanted = match &update {
                Update::Key { key, .. } => {
                    self.spans.around(key).is_some_and(|(_, it)| it.0 < self.read_through)
                }
                Update::Left { interval, .. } => self.spans.overlapping(interval).next().is_some(),
                Update::Flush => true,
                Update::Mark => false,
            };
            if is_wanted {
                let update = update.to_sent(self.wants_causes);
                self.window = self.window.saturating_sub(update.weight());
                wanted.push((self.read_through, update));
            }
        }
        Some(())
    }
}
