//! An ordered ring's intervals as the map has them, and the handovers that change them.
//!
//! Who owns a key is decided in the logs of the processes. These intervals trail behind by the
//! handovers under way, so to a router they are hints.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::ProcessId;
use crate::interval::Interval;
use crate::range::Range;
use crate::table::Order;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intervals {
    /// The one in force. A live process should hold from this many keys to twice as many.
    pub storage_factor: u64,
    starts: BTreeMap<Bytes, ProcessId>,
    /// By the process that gives. A process takes part in one at a time.
    pub(super) handovers: BTreeMap<ProcessId, Handover>,
}

/// An order to give keys to a neighbour, or to a free process that thereby becomes the successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    /// The epoch at which it was given.
    pub order: u64,
    pub to: ProcessId,
    pub side: Side,
    /// How many. With `None` it gives its whole interval, and becomes free.
    pub keys: Option<u64>,
    pub storage_factor: u64,
}

/// The end of its interval from which a process gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    Low,
    High,
}

/// A process's number of keys. Of two counts, the one from later in its log is the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    pub process: ProcessId,
    pub applied: u64,
    pub keys: u64,
}

/// From the process that gave: the order is done with, and this is what it still owns.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HandedOver {
    pub from: ProcessId,
    pub order: u64,
    pub kept: Option<Interval>,
    pub counts: Vec<Count>,
}

impl Intervals {
    /// Process 0 owns everything.
    pub(super) fn new(storage_factor: u64) -> Self {
        Self { storage_factor, starts: [(Bytes::new(), 0)].into(), handovers: BTreeMap::new() }
    }

    pub(super) fn is_well_formed(&self, processes: u32) -> bool {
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
    pub(super) fn finish(&mut self, report: &HandedOver) {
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

    pub(super) fn live_ids(&self) -> Vec<ProcessId> {
        self.starts.values().copied().collect_vec()
    }
}
