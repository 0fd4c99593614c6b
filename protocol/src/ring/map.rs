//! What can be read off the ring map.

use bytes::Bytes;
use itertools::Itertools;

use crate::base::limits::MAX_M;
use crate::format::{Handover, Member, Plan, RingMap, Seat};
use crate::placement::Host;
use crate::ring::status::NodeInfo;
use crate::ring::view::View;
use crate::{Error, GroupId, PeerId, ProcessId, State};

impl Plan {
    /// The seats that are not leaving.
    pub(crate) fn remaining(&self) -> impl Iterator<Item = &Seat> {
        self.seats.iter().filter(|seat| seat.state != State::Leaving)
    }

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

    /// Each likely leader in turn. Nodes that take no leadership may not even hear the question, so
    /// they are left out where the others are a majority.
    pub(crate) fn node_to_try(
        &self,
        tries: usize,
        is_up: impl Fn(PeerId) -> bool,
        is_staying: impl Fn(PeerId) -> bool,
    ) -> Option<PeerId> {
        let is_choosy = self.has_majority_among(&is_staying);
        let will_do = |&node: &PeerId| if is_choosy { is_staying(node) } else { is_up(node) };
        let nodes = self.likely_leaders().filter(will_do).collect_vec();
        nodes.get(tries % nodes.len().max(1)).copied()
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
    /// Whether a map from a socket or a disk is safe to compute with.
    pub fn is_well_formed(&self) -> bool {
        self.settings.m <= MAX_M
            && self.plans.len() == self.settings.processes() as usize + 1
            && self.members.values().all(|member| member.id < self.settings.processes())
            && self.intervals.as_ref().is_none_or(|it| it.is_well_formed(self.settings.processes()))
    }

    /// On an ordered ring this is a hint, which the process checks.
    pub fn process_of(&self, key: &[u8]) -> ProcessId {
        match &self.intervals {
            Some(intervals) => intervals.owner(key),
            None => self.settings.partition.process_of(key, self.settings.m),
        }
    }

    /// Whether the keys lie in one process, now and after any handover.
    pub fn has_together<'a>(&self, mut keys: impl Iterator<Item = &'a Bytes>) -> bool {
        match self.settings.is_ordered() {
            true => keys.all_equal(),
            false => keys.map(|key| self.process_of(key)).all_equal(),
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
}
