//! The CONE graph over a ring's members, and greedy routing on it.

use std::collections::BTreeSet;

use crate::format::RingMap;
use crate::{PeerId, ProcessId};

/// The members in id order, each with what ranks it against the others.
pub(super) struct Graph {
    places: Vec<Place>,
    size: u32,
}

struct Place {
    node: PeerId,
    id: ProcessId,
    /// Positive floats sort as their bits do. An identity is random, so it breaks ties as a hash would.
    rank: (u64, PeerId),
}

impl Graph {
    pub fn new(map: &RingMap) -> Self {
        let places = map.in_id_order().map(|(node, member)| Place {
            node,
            id: member.id,
            rank: (member.capacity.to_bits(), node),
        });
        Self { places: places.collect(), size: map.settings.processes() }
    }

    /// On either side of `me`, each node that outranks all those between them. One that is down
    /// stays a neighbour, so that its return is noticed, but hides nobody behind it.
    pub fn neighbours(&self, me: PeerId, is_down: impl Fn(PeerId) -> bool) -> BTreeSet<PeerId> {
        let Some(at) = self.places.iter().position(|place| place.node == me) else {
            return BTreeSet::new();
        };
        let others = self.places[at + 1..].iter().chain(&self.places[..at]);
        let mut neighbours = BTreeSet::new();
        let mut walk = |side: &mut dyn Iterator<Item = &Place>| {
            let mut highest = None;
            for place in side {
                if Some(place.rank) > highest {
                    neighbours.insert(place.node);
                    highest = if is_down(place.node) { highest } else { Some(place.rank) };
                }
            }
        };
        walk(&mut others.clone());
        walk(&mut others.rev());
        neighbours
    }

    /// The link that is nearest to `goal`, either way round, if it is nearer than `me`.
    pub fn next_hop(
        &self,
        me: PeerId,
        links: &BTreeSet<PeerId>,
        goal: ProcessId,
    ) -> Option<PeerId> {
        let distance = |place: &&Place| {
            let ahead = goal.wrapping_sub(place.id) % self.size;
            (ahead.min(self.size - ahead), place.node != me)
        };
        let choices = self.places.iter().filter(|it| it.node == me || links.contains(&it.node));
        choices.min_by_key(distance).map(|place| place.node).filter(|&node| node != me)
    }
}
