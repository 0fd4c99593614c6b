//! On an ordered ring, a node tells the map's replicas how many keys the processes that it leads hold.

use super::{Context, Node};
use crate::GroupId;
use crate::base::limits::{CENSUS_AT_LEAST_EVERY, CENSUS_EVERY};
use crate::base::time::Moment;
use crate::format::{Count, Message};

#[derive(Default)]
pub(super) struct Census {
    sent: Vec<Count>,
    sent_at: Moment,
    pub due_at: Option<Moment>,
}

impl Node {
    pub(super) fn take_census(&mut self, cx: &mut Context<'_>) {
        let map = &self.overlay.directory().map;
        if map.intervals.is_none() || self.census.due_at.is_some_and(|at| cx.now < at) {
            return;
        }
        self.census.due_at = Some(cx.now + CENSUS_EVERY);
        let led = self.summaries(cx).flatten().filter(|summary| summary.leads);
        let counts: Vec<_> = led
            .filter_map(|summary| {
                let GroupId::Process(process) = summary.group else { return None };
                Some(Count { process, applied: summary.applied, keys: summary.keys })
            })
            .collect();
        let keys = |count: &Count| (count.process, count.keys);
        let is_unchanged = counts.iter().map(keys).eq(self.census.sent.iter().map(keys));
        if is_unchanged && cx.now < self.census.sent_at + CENSUS_AT_LEAST_EVERY {
            return;
        }
        for seat in &map.plan(GroupId::Map).seats {
            cx.send(seat.node, Message::Census(counts.clone()));
        }
        (self.census.sent, self.census.sent_at) = (counts, cx.now);
    }
}
