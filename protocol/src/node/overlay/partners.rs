//! The nodes that a node's replicas talk to. Replication has these links beside the overlay's.

use std::collections::BTreeSet;

use crate::base::fingers::finger;
use crate::format::RingMap;
use crate::{GroupId, PeerId, State};

/// The other replicas of its groups, those of their fingers and of their takers in a handover, and
/// while any of that may change, the replicas of the map.
pub(super) fn partners(map: &RingMap, me: PeerId) -> BTreeSet<PeerId> {
    let nodes_of = |group| {
        let plan = map.plan(group);
        plan.seats.iter().map(|seat| seat.node).chain(plan.target.iter().copied())
    };
    let mut nodes = BTreeSet::from([me]);
    let mut is_changing = map.members.get(&me).is_some_and(|it| it.state != State::Available);
    for (group, _) in map.seats_on(me) {
        if nodes.len() >= map.members.len() {
            break;
        }
        is_changing |= map.plan(group).is_moving();
        nodes.extend(nodes_of(group));
        if let GroupId::Process(process) = group {
            let fingers = (0..map.settings.m).map(|k| finger(map.settings.m, process, k));
            let taker = map.handover_from(process).map(|handover| handover.to);
            nodes.extend(fingers.chain(taker).flat_map(|it| nodes_of(GroupId::Process(it))));
        }
    }
    if is_changing || map.settings.is_ordered() {
        nodes.extend(nodes_of(GroupId::Map));
    }
    nodes.remove(&me);
    nodes
}
