//! Keeps each live process of an ordered ring between sf and 2·sf keys: split, merge, redistribute.
//!
//! The counts may be stale. Both processes check an order against their own, so it does no harm.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use itertools::Itertools;

use crate::base::limits::MAX_HANDOVERS;
use crate::format::{HandedOver, Handover, Intervals, RingMap, Side};
use crate::ring::view::View;
use crate::{GroupId, PeerId, ProcessId};

impl RingMap {
    /// The epoch must already be that of the map being made.
    pub(super) fn balance<'a>(
        &mut self,
        view: &View,
        reports: impl Iterator<Item = &'a HandedOver>,
        keys: impl Fn(ProcessId) -> Option<u64>,
    ) {
        let Some(mut intervals) = self.intervals.as_deref().cloned() else { return };
        reports.for_each(|report| intervals.finish(report));
        let live = intervals.live_ids();
        if let Some(total) = live.iter().map(|&process| keys(process)).sum() {
            intervals.storage_factor = self.storage_factor_for(intervals.storage_factor, total);
        }
        let (sf, order) = (intervals.storage_factor, self.epoch);
        let handovers = &mut intervals.handovers;
        let mut busy: BTreeSet<_> =
            handovers.iter().flat_map(|(&from, it)| [from, it.to]).collect();
        let mut taken: BTreeSet<_> = live.iter().chain(&busy).copied().collect();
        let is_up = |process| self.plan(GroupId::Process(process)).has_majority(view);

        for (place, &process) in live.iter().enumerate() {
            let Some(count) = keys(process).filter(|_| !busy.contains(&process)) else { continue };
            let change = if handovers.len() >= MAX_HANDOVERS {
                break;
            } else if count > 2 * sf {
                let to = self.choose_free(&taken, is_up);
                to.map(|to| (process, to, Side::High, Some((count / 2).min(comfortable(sf)))))
            } else if count < sf {
                // With its successor. The last has none, and turns to its predecessor.
                let pair = live[place.min(live.len().saturating_sub(2))..].first_chunk();
                pair.and_then(|&[low, high]| {
                    Some(refill(sf, [(low, keys(low)?), (high, keys(high)?)]))
                })
            } else {
                None
            };
            let is_ready = |it: &ProcessId| !busy.contains(it) && is_up(*it);
            if let Some((from, to, side, keys)) =
                change.filter(|it| [it.0, it.1].iter().all(is_ready))
            {
                handovers.insert(from, Handover { order, to, side, keys, storage_factor: sf });
                busy.extend([from, to]);
                taken.insert(to);
            }
        }
        if self.intervals.as_deref() != Some(&intervals) {
            self.intervals = Some(Arc::new(intervals));
        }
    }

    /// From 1 to 4 times the keys of an average process. At the least, a ring whose live processes
    /// have sf keys each cannot run out of free ones.
    fn storage_factor_for(&self, mut sf: u64, keys: u64) -> u64 {
        let room = |sf: u64| u128::from(sf) << self.settings.m;
        while room(sf) < u128::from(keys) {
            sf = sf.saturating_mul(2);
        }
        while room(sf) > 4 * u128::from(keys) && sf / 2 >= self.settings.storage_factor {
            sf /= 2;
        }
        sf
    }

    /// The free process whose nodes hold, and lead, the fewest live ones for their capacity.
    fn choose_free(
        &self,
        taken: &BTreeSet<ProcessId>,
        is_up: impl Fn(ProcessId) -> bool,
    ) -> Option<ProcessId> {
        let target = |process| &self.plan(GroupId::Process(process)).target;
        let mut load = BTreeMap::<(PeerId, bool), f64>::new();
        // A leader counts as a replica, and then as much again as all the replicas together.
        let roles = |process| {
            let nodes = target(process);
            let leader = nodes.first().map(|&node| ((node, true), (nodes.len() as f64).powi(2)));
            nodes.iter().map(|&node| ((node, false), 1.0)).chain(leader)
        };
        taken
            .iter()
            .flat_map(|&it| roles(it))
            .for_each(|(role, _)| *load.entry(role).or_default() += 1.0);
        let cost = |process| -> f64 {
            let of_role = |(role, weight): ((PeerId, bool), f64)| {
                let capacity = self.members.get(&role.0).map_or(1.0, |member| member.capacity);
                weight * (load.get(&role).unwrap_or(&0.0) + 0.5) / capacity
            };
            roles(process).map(of_role).sum()
        };
        let free = (0..self.settings.processes()).filter(|it| !taken.contains(it) && is_up(*it));
        free.map(|it| (cost(it), it)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, it)| it)
    }

    /// About how many more handovers the ring needs, with these counts.
    pub fn handovers_left(&self, keys: impl Fn(ProcessId) -> Option<u64>) -> usize {
        let Some(intervals @ Intervals { storage_factor: sf, .. }) = self.intervals.as_deref()
        else {
            return 0;
        };
        let counts = intervals.live_ids().into_iter().filter_map(keys).collect_vec();
        let splits: u64 = counts.iter().map(|count| count.saturating_sub(1) / (2 * sf)).sum();
        let refills = counts.iter().filter(|&count| count < sf && counts.len() > 1).count();
        let is_outgrown = self.storage_factor_for(*sf, counts.iter().sum()) != *sf;
        intervals.handovers.len() + splits as usize + refills + usize::from(is_outgrown)
    }
}

/// As far from one bound as from the other.
fn comfortable(sf: u64) -> u64 {
    sf + sf / 2
}

/// For two neighbours of which one has too few keys: who gives to whom, from where, and how many.
fn refill(sf: u64, pair: [(ProcessId, u64); 2]) -> (ProcessId, ProcessId, Side, Option<u64>) {
    let [(low, low_keys), (high, high_keys)] = pair;
    let both = low_keys.saturating_add(high_keys);
    let lacking = Some((both / 2).min(comfortable(sf)).saturating_sub(low_keys.min(high_keys)));
    if both <= 2 * sf {
        (high, low, Side::Low, None)
    } else if low_keys < high_keys {
        (high, low, Side::Low, lacking)
    } else {
        (low, high, Side::High, lacking)
    }
}
