//! Which of the other members are up.

use std::collections::{BTreeMap, BTreeSet};

use crate::PeerId;
use crate::limits::SILENT_AFTER;
use crate::message::Heartbeat;
use crate::time::Moment;
use crate::view::Health;

#[derive(Default)]
pub(super) struct Peers {
    peers: BTreeMap<PeerId, Peer>,
}

struct Peer {
    health: Health,
    heard_at: Moment,
}

impl Peers {
    pub fn health(&self) -> impl Iterator<Item = (PeerId, Health)> {
        self.peers.iter().map(|(&node, peer)| (node, peer.health))
    }

    /// Says whether the member had counted as down.
    pub fn hear(&mut self, from: PeerId, heartbeat: Heartbeat, now: Moment) -> bool {
        let Some(peer) = self.peers.get_mut(&from) else { return false };
        let was_down = peer.health.phase().is_none();
        let health = Health::Up { phase: heartbeat.phase, epoch: heartbeat.digest.epoch };
        *peer = Peer { health, heard_at: now };
        was_down
    }

    pub fn lose(&mut self, node: PeerId, now: Moment) {
        if let Some(peer) = self.peers.get_mut(&node).filter(|peer| peer.health.phase().is_some()) {
            peer.health = Health::Down { since: now };
        }
    }

    /// Follows the members, and marks those that have fallen silent.
    pub fn review<'a>(&mut self, members: impl Iterator<Item = &'a PeerId>, now: Moment) {
        let members: BTreeSet<_> = members.copied().collect();
        self.peers.retain(|node, _| members.contains(node));
        for node in members {
            let unheard = Peer { health: Health::Down { since: now }, heard_at: now };
            if now >= self.peers.entry(node).or_insert(unheard).heard_at + SILENT_AFTER {
                self.lose(node, now);
            }
        }
    }
}
