//! The ring map: who the members are, where each group's replicas are, and where they should be.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Handover, Version, Versioned};
use crate::{GroupId, PeerId, ProcessId, ReplicaId, RingId, Settings, State};

/// It is encoded as its version has it, so a ring of the first version looks as it always did.
#[derive(Clone, Debug, PartialEq)]
pub struct RingMap {
    /// Every member knows this version. It only ever rises.
    pub version: Version,
    pub ring: RingId,
    pub settings: Settings,
    /// Rises by one with every change.
    pub epoch: u64,
    pub members: BTreeMap<PeerId, Member>,
    /// Nodes that are gone without having been asked to leave, the latest last.
    pub evicted: VecDeque<PeerId>,
    /// A join must have been asked at this epoch or later. It is the one at which a node was last
    /// dropped from the members, or the version last rose.
    pub(crate) joins_from: u64,
    /// A replica with a lower id that has no seat is gone, so the map is its own tombstone.
    pub next_replica: ReplicaId,
    /// Only an ordered ring has them.
    pub intervals: Option<Arc<Intervals>>,
    pub(crate) plans: BTreeMap<GroupId, Plan>,
}

impl Serialize for RingMap {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self {
            version,
            ring,
            settings,
            epoch,
            members,
            evicted,
            joins_from,
            next_replica,
            intervals,
            plans,
        } = self;
        let ring = Versioned { version: *version, number: ring.0 };
        (ring, settings, epoch, members, evicted, joins_from, next_replica, intervals, plans)
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for RingMap {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (ring, settings, epoch, members, evicted, joins_from, next_replica, intervals, plans) =
            Deserialize::deserialize(deserializer)?;
        let Versioned { version, number } = ring;
        let ring = RingId(number);
        Ok(Self {
            version,
            ring,
            settings,
            epoch,
            members,
            evicted,
            joins_from,
            next_replica,
            intervals,
            plans,
        })
    }
}

/// The `joins_from` of a map that was rewritten for an older program. No true map has it.
pub(crate) const ABRIDGED: u64 = u64::MAX;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub id: ProcessId,
    pub capacity: f64,
    /// The epoch at which the capacity was last changed.
    pub resized_at: u64,
    pub contact: Contact,
    pub state: State,
    /// Leaving because it was given up for dead. Its name and id are free already.
    pub evicted: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    /// How often the node has started. The address of a later start wins.
    pub start: u64,
    pub address: Option<String>,
    /// Where Redis Cluster clients reach it.
    pub redis_cluster: Option<String>,
}

/// One group's replicas, present and intended.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub target: Target,
    /// At most one on a node.
    pub seats: Vec<Seat>,
    /// The epoch at which a seat last began to join or leave. It fences leaders with older maps.
    pub order: u64,
}

/// The nodes of one process, all different, its leader first.
pub type Target = Vec<PeerId>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    pub replica: ReplicaId,
    pub node: PeerId,
    pub state: State,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intervals {
    /// The one in force. A live process should hold from this many keys to twice as many.
    pub storage_factor: u64,
    pub(crate) starts: BTreeMap<Bytes, ProcessId>,
    /// By the process that gives. A process takes part in one at a time.
    pub(crate) handovers: BTreeMap<ProcessId, Handover>,
}

/// Empty on a replica that has not yet received its copy.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct StoredMap(pub Option<Arc<RingMap>>);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Edit {
    /// The epoch and the version of the map that it makes.
    pub(crate) epoch: Versioned,
    pub(crate) members: BTreeMap<PeerId, Member>,
    pub(crate) evicted: VecDeque<PeerId>,
    pub(crate) next_replica: ReplicaId,
    pub(crate) changed_plans: Vec<(GroupId, Plan)>,
    pub(crate) changed_intervals: Option<Arc<Intervals>>,
}
