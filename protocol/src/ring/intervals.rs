//! An ordered ring's intervals as the map has them.
//!
//! Who owns a key is decided in the logs of the processes. These intervals trail behind by the
//! handovers under way, so to a router they are hints.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use itertools::Itertools;

use crate::ProcessId;
use crate::base::interval::Interval;
use crate::base::range::Order;
use crate::base::range::Range;
use crate::format::{HandedOver, Handover, Intervals, Side};

impl Intervals {
    /// Process 0 owns everything.
    pub(crate) fn new(storage_factor: u64) -> Self {
        Self { storage_factor, starts: [(Bytes::new(), 0)].into(), handovers: BTreeMap::new() }
    }

    pub(crate) fn is_well_formed(&self, processes: u32) -> bool {
        let partners = self.handovers.iter().flat_map(|(from, handover)| [from, &handover.to]);
        self.storage_factor > 0
            && self.starts.contains_key(&[][..])
            && self.starts.values().chain(partners).all(|&process| process < processes)
    }

    pub fn owner(&self, key: &[u8]) -> ProcessId {
        self.last_to_start(Bound::Included(key))
    }

    /// The process in which a listing of the range begins.
    pub(crate) fn first_of(&self, range: &Range) -> ProcessId {
        match range.order() {
            Order::Ascending => self.owner(&range.start),
            Order::Descending => {
                self.last_to_start(range.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded))
            }
        }
    }

    fn last_to_start(&self, by: Bound<&[u8]>) -> ProcessId {
        let mut starts = self.starts.range::<[u8], _>((Bound::Unbounded, by));
        starts.next_back().map_or_else(|| self.starts[&[][..]], |(_, &process)| process)
    }

    /// Whether a listing of the range is likely to need more processes than this.
    pub(crate) fn is_wider_than(&self, range: &Range, processes: usize) -> bool {
        let later =
            self.starts.range::<[u8], _>((Bound::Excluded(&range.start[..]), Bound::Unbounded));
        let mut within =
            later.take_while(|(start, _)| range.end.as_ref().is_none_or(|end| *start < end));
        range.limit.is_none_or(|limit| limit / self.storage_factor >= processes as u64)
            && within.nth(processes - 1).is_some()
    }

    /// The live processes, in the order of their keys.
    pub fn live(&self) -> impl Iterator<Item = (ProcessId, Interval)> {
        let ends = self.starts.keys().skip(1).cloned().map(Some).chain([None]);
        let starts = self.starts.iter();
        starts.zip(ends).map(|((start, &it), end)| (it, Interval { start: start.clone(), end }))
    }

    pub fn handover_from(&self, process: ProcessId) -> Option<&Handover> {
        self.handovers.get(&process)
    }

    /// A report that is repeated, or late, changes nothing.
    pub(crate) fn finish(&mut self, report: &HandedOver) {
        let Some(&Handover { order, to, side, .. }) = self.handovers.get(&report.from) else {
            return;
        };
        let had = self.live().find(|&(process, _)| process == report.from);
        let Some((_, had)) = had.filter(|_| order == report.order) else { return };
        self.handovers.remove(&report.from);
        match (side, &report.kept) {
            (_, Some(kept)) if *kept == had => {}
            (Side::Low, kept) => {
                self.starts.remove(&had.start);
                self.starts.extend(kept.iter().map(|kept| (kept.start.clone(), report.from)));
            }
            (Side::High, kept) => {
                self.starts.retain(|_, process| *process != to);
                self.starts.extend(kept.iter().filter_map(|kept| Some((kept.end.clone()?, to))));
            }
        }
    }

    pub(crate) fn live_ids(&self) -> Vec<ProcessId> {
        self.starts.values().copied().collect_vec()
    }
}
