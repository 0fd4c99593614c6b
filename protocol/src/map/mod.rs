//! The ring map: who the members are, where each group's replicas are, and where they should be.

mod admin;
mod balance;
mod edit;
mod intervals;
pub mod keeper;
mod steer;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

pub use self::admin::{Admin, Applicant};
pub use self::intervals::{Count, HandedOver, Handover, Intervals, Side};
use crate::limits::{MAP_REPLICAS, MAX_M};
use crate::placement::{self, Host, Target};
use crate::status::NodeInfo;
use crate::view::View;
use crate::{
    Error, GroupId, Partition, PeerId, ProcessId, ReplicaId, RingId, Settings, State, partition,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RingMap {
    pub ring: RingId,
    pub settings: Settings,
    /// Rises by one with every change.
    pub epoch: u64,
    pub members: BTreeMap<PeerId, Member>,
    /// Nodes that are gone without having been asked to leave, the latest last.
    pub evicted: VecDeque<PeerId>,
    /// The epoch at which a node was last dropped from the members.
    last_departure: u64,
    /// A replica with a lower id that has no seat is gone, so the map is its own tombstone.
    pub next_replica: ReplicaId,
    /// Only an ordered ring has them.
    pub intervals: Option<Arc<Intervals>>,
    plans: BTreeMap<GroupId, Plan>,
}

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    pub replica: ReplicaId,
    pub node: PeerId,
    pub state: State,
}

impl Plan {
    pub fn seat_on(&self, node: PeerId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.node == node)
    }

    pub fn is_moving(&self) -> bool {
        self.seats.iter().any(|seat| seat.state != State::Available)
    }

    pub fn is_available_on(&self, node: PeerId) -> bool {
        self.seat_on(node).is_some_and(|seat| seat.state == State::Available)
    }

    pub(crate) fn has_majority(&self, view: &View) -> bool {
        self.has_majority_among(|node| view.is_up(node))
    }

    pub(crate) fn has_majority_among(&self, is_up: impl Fn(PeerId) -> bool) -> bool {
        let holders = self.seats.iter().filter(|seat| seat.state != State::Joining);
        2 * holders.clone().filter(|seat| is_up(seat.node)).count() > holders.count()
    }

    /// The nodes to try for the group's leader, the likeliest first.
    pub fn likely_leaders(&self) -> impl Iterator<Item = PeerId> {
        let rank = |seat: &&Seat| {
            let place = self.target.iter().position(|&node| node == seat.node);
            (seat.state == State::Joining, place.unwrap_or(usize::MAX))
        };
        self.seats.iter().sorted_by_key(rank).map(|seat| seat.node)
    }

    /// How many more changes of a seat's state the target needs.
    pub fn steps_left(&self) -> usize {
        let unseated = self.target.iter().filter(|&&node| self.seat_on(node).is_none()).count();
        let seat_steps = self.seats.iter().map(|seat| match seat.state {
            State::Available if self.target.contains(&seat.node) => 0,
            State::Available => 2,
            _ => 1,
        });
        2 * unseated + seat_steps.sum::<usize>()
    }
}

impl RingMap {
    /// A new ring, whose founder holds everything.
    pub fn found(ring: RingId, founder: &Applicant) -> Result<Self, Error> {
        founder.check()?;
        let settings = founder.stated.or_defaults()?;
        let id = founder.id.unwrap_or(0);
        settings.check_process(id)?;
        let node = founder.node;
        let groups = (0..settings.processes()).map(GroupId::Process).chain([GroupId::Map]);
        let plans: BTreeMap<_, _> = (groups.zip(1..))
            .map(|(group, replica)| {
                let seats = vec![Seat { replica, node, state: State::Available }];
                (group, Plan { target: vec![node], seats, order: 0 })
            })
            .collect();
        let mut member = founder.member(id);
        member.state.advance(State::Available);
        Ok(Self {
            ring,
            settings,
            epoch: 1,
            members: [(node, member)].into(),
            evicted: VecDeque::new(),
            last_departure: 0,
            next_replica: plans.len() as u64 + 1,
            plans,
            intervals: settings
                .is_ordered()
                .then(|| Intervals::new(settings.storage_factor).into()),
        })
    }

    /// Whether a map from a socket or a disk is safe to compute with.
    pub fn is_well_formed(&self) -> bool {
        self.settings.m <= MAX_M
            && self.plans.len() == self.settings.processes() as usize + 1
            && self.members.values().all(|member| member.id < self.settings.processes())
            && self.intervals.as_ref().is_none_or(|it| it.is_well_formed(self.settings.processes()))
    }

    /// On an ordered ring this is a hint, which the process checks.
    pub fn process_of(&self, key: &[u8]) -> ProcessId {
        match (&self.intervals, self.settings.partition) {
            (Some(intervals), _) => intervals.owner(key),
            (None, Partition::Sum) => partition::by_sum(key, self.settings.m),
            (None, _) => partition::by_slot(key, self.settings.m),
        }
    }

    pub fn handover_from(&self, process: ProcessId) -> Option<&Handover> {
        self.intervals.as_ref()?.handover_from(process)
    }

    pub fn plan(&self, group: GroupId) -> &Plan {
        static NO_PLAN: Plan = Plan { target: Vec::new(), seats: Vec::new(), order: 0 };
        self.plans.get(&group).unwrap_or(&NO_PLAN)
    }

    /// The map's own group first, then the processes in id order.
    pub fn plans(&self) -> impl Iterator<Item = (GroupId, &Plan)> {
        self.plans.iter().map(|(&group, plan)| (group, plan))
    }

    pub fn seats_on(&self, node: PeerId) -> impl Iterator<Item = (GroupId, &Seat)> {
        self.plans().filter_map(move |(group, plan)| Some((group, plan.seat_on(node)?)))
    }

    pub fn in_id_order(&self) -> impl Iterator<Item = (PeerId, &Member)> {
        let members = self.members.iter().map(|(&node, member)| (node, member));
        members.sorted_by_key(|(_, member)| member.id)
    }

    pub fn node_list(&self) -> Vec<NodeInfo> {
        let members = self.in_id_order().filter(|(_, member)| !member.evicted);
        members.map(|(_, member)| NodeInfo { name: member.name.clone(), id: member.id }).collect()
    }

    pub fn name_of(&self, node: PeerId) -> &str {
        self.members.get(&node).map_or("(gone)", |member| &member.name)
    }

    pub fn node_named(&self, name: &str) -> Result<PeerId, Error> {
        let named = self.members.iter().filter(|(_, member)| member.name == name);
        let found = named.min_by_key(|(_, member)| member.evicted);
        found.map(|(&node, _)| node).ok_or_else(|| {
            let names = self.node_list().into_iter().map(|node| node.name).join(", ");
            Error::Refused(format!("the ring has no node named {name:?}; its nodes are {names}"))
        })
    }

    /// The members that are not on their way out, in id order.
    pub fn hosts(&self) -> Vec<Host> {
        let staying = self.in_id_order().filter(|(_, member)| member.state != State::Leaving);
        staying
            .map(|(node, member)| Host { node, id: member.id, capacity: member.capacity })
            .collect()
    }

    /// Works the targets out again, after the hosts have changed.
    fn retarget(&mut self) {
        let hosts = self.hosts();
        let mut plans = self.plans.values_mut();
        if let Some(Plan { target, .. }) = plans.next() {
            let nodes = hosts.iter().map(|host| host.node);
            let kept = target.iter().copied().filter(|node| nodes.clone().contains(node));
            *target = kept.chain(nodes.clone()).unique().take(MAP_REPLICAS).collect();
        }
        let plans = plans.collect_vec();
        let current = plans.iter().map(|plan| plan.target.clone()).collect_vec();
        for (plan, target) in
            plans.into_iter().zip(placement::place(&self.settings, &hosts, &current))
        {
            plan.target = target;
        }
    }
}
