//! The map as a replicated service. Only the leader decides; the log holds the results, so
//! replicas agree even where their floating point, or their version of placement, would not.

use std::sync::Arc;

use crate::format::{Edit, Plan, RingMap, StoredMap, Versioned};
use crate::storage::service::{Service, Stamp};
use crate::storage::table::Table;
use crate::{Fault, GroupId};

impl Edit {
    /// `next` has the epoch after that of `current`. Gives `None` if nothing else differs.
    pub fn between(current: &RingMap, next: RingMap) -> Option<Self> {
        // Every field is named, so that a new one cannot be left out of the log by mistake.
        let RingMap {
            ring: _,
            settings: _,
            joins_from: _,
            version,
            epoch,
            members,
            evicted,
            next_replica,
            plans,
            intervals,
        } = next;
        let changed_intervals = intervals.filter(|new| Some(new) != current.intervals.as_ref());
        let changed = |(group, plan): &(GroupId, Plan)| plan != current.plan(*group);
        let changed_plans: Vec<_> = plans.into_iter().filter(changed).collect();
        let differs = !changed_plans.is_empty()
            || changed_intervals.is_some()
            || members != current.members
            || version != current.version;
        differs.then_some(Self {
            epoch: Versioned { version, number: epoch },
            members,
            evicted,
            next_replica,
            changed_plans,
            changed_intervals,
        })
    }
}

impl Service for StoredMap {
    type Command = Edit;
    /// Whether the edit was made from the map that it met.
    type Output = bool;

    fn apply(&mut self, _: &mut Table, _: Stamp, edit: Edit) -> Result<bool, Fault> {
        let Versioned { version, number: epoch } = edit.epoch;
        let Some(map) = self.0.as_mut().filter(|map| map.epoch + 1 == epoch) else {
            return Ok(false);
        };
        let map = Arc::make_mut(map);
        if version > map.version || map.members.keys().any(|node| !edit.members.contains_key(node))
        {
            map.joins_from = epoch;
        }
        (map.version, map.epoch) = (version, epoch);
        map.members = edit.members;
        map.evicted = edit.evicted;
        map.next_replica = edit.next_replica;
        map.plans.extend(edit.changed_plans);
        map.intervals = edit.changed_intervals.or(map.intervals.take());
        Ok(true)
    }
}
