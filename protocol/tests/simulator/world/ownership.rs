//! On an ordered ring, every key has exactly one owner at every moment. A breach panics.

use std::collections::BTreeMap;

use itertools::Itertools;
use ringkv_protocol::base::interval::{Interval, tile};
use ringkv_protocol::format::{Summary, Tenure};
use ringkv_protocol::{GroupId, ProcessId};

use super::{HostId, World};

/// Each process as the replica that has got furthest has it, with that log index.
#[derive(Default)]
pub struct Ownership(pub BTreeMap<ProcessId, (u64, Tenure)>);

impl Ownership {
    /// A parcel is its giver's, though it serves nobody from it, until the taker has accepted.
    fn holdings(&self) -> Vec<(ProcessId, &Interval)> {
        let has_accepted = |to, id| self.0.get(&to).is_some_and(|(_, it)| it.decided == (id, true));
        let holdings = self.0.iter().flat_map(|(&process, (_, tenure))| {
            let sealed = tenure.sealed.iter().filter(|it| !has_accepted(it.to, it.id));
            tenure.interval.iter().chain(sealed.map(|it| &it.interval)).map(move |it| (process, it))
        });
        holdings.sorted_by_key(|(_, interval)| &interval.start).collect()
    }

    fn check(&self) {
        let holdings = self.holdings();
        assert!(tile(holdings.iter().map(|it| it.1)), "a key has no owner, or two: {holdings:?}");
        // Definition 5, for those that are not in the middle of giving.
        let order = holdings.iter().map(|&(process, _)| process).dedup().collect_vec();
        for (place, process) in order.iter().enumerate() {
            let (_, Tenure { sealed, successor, .. }) = &self.0[process];
            let next = order.get(place + 1).copied();
            assert!(
                sealed.is_some() || *successor == next,
                "process {process} skips its successor"
            );
        }
    }
}

impl World {
    pub(super) fn note_tenure(&mut self, host: HostId, summary: &Summary, tenure: &Tenure) {
        let GroupId::Process(process) = summary.group else { return };
        let known = self.ownership.0.get(&process);
        if self.invariants.has_rival_ring || known.is_some_and(|it| it.0 >= summary.applied) {
            return;
        }
        let old = self.ownership.0.insert(process, (summary.applied, tenure.clone()));
        let Some((_, old)) = old.filter(|(_, old)| old != tenure) else { return };
        let step = match (&old.sealed, &tenure.sealed) {
            _ if old.decided != tenure.decided && !tenure.decided.1 => "parcels refused",
            _ if old.decided != tenure.decided && old.interval.is_none() => "splits",
            _ if old.decided != tenure.decided => "parcels taken by a neighbour",
            (_, Some(_)) => "parcels sealed",
            (Some(_), None) if tenure.interval.is_none() => "merges",
            (Some(_), None) => "parcels settled",
            (None, None) => "orders with nothing to give",
        };
        self.trace.count(step);
        self.note(host, || format!("counts to {step}: process {process} has {tenure:?}"));
        self.ownership.check();
    }

    /// In a settled ring the map's hints are the truth.
    pub(super) fn check_intervals(&self) {
        let Some(intervals) = &self.map().intervals else { return };
        let by_map = intervals.live().collect_vec();
        let by_map = by_map.iter().map(|(process, interval)| (*process, interval)).collect_vec();
        assert!(self.invariants.has_rival_ring || by_map == self.ownership.holdings());
    }
}
