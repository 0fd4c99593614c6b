//! What nodes tell each other of the map, their addresses and their health.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Contact, RingMap};
use crate::{PeerId, ProcessId, RingId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub digest: Digest,
    pub phase: Phase,
    /// The version of the sender's rumour about itself, and a digest of all that it has heard.
    pub version: u64,
    pub rumours: u64,
    /// Whether it wants heartbeats in return.
    pub watches: bool,
}

/// The links that a node wants.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reach {
    pub nodes: BTreeSet<PeerId>,
    /// Whether it misses a neighbour, and so looks for the ring at its seeds too.
    pub seeds: bool,
}

/// How near a node is to stopping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Phase {
    Serving,
    /// Passing its leaderships on, and taking none.
    HandingOver,
    /// Answering what was sent already. Controllers send it nothing new.
    Closing,
}

pub type Contacts = Arc<BTreeMap<PeerId, Contact>>;

/// Enough to tell whether two directories differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub ring: RingId,
    pub epoch: u64,
    pub(crate) starts: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct News {
    pub ring: RingId,
    /// Left out when the receiver has it.
    pub map: Option<Arc<RingMap>>,
    pub contacts: Contacts,
}

impl From<Arc<RingMap>> for News {
    fn from(map: Arc<RingMap>) -> Self {
        Self { ring: map.ring, map: Some(map), contacts: Contacts::default() }
    }
}

/// What is said of one node. Only the node raises the version. A neighbour that finds it silent
/// says so under the same version, which stands until the node answers with a higher one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rumour {
    pub(crate) version: u64,
    /// Its phase and its map's epoch, or `None` if it is down.
    pub(crate) up: Option<(Phase, u64)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Seek {
    /// The place on the ring of a node that keeps the map.
    pub goal: ProcessId,
    /// The epoch of the seeker's map. The first node on the way with a later one answers.
    pub epoch: u64,
    /// The nodes that it has passed. The answer goes back through them, over the same links.
    pub trail: Vec<PeerId>,
}

impl Contact {
    /// For a digest. Plain sums of starts would be equal on nodes that have each restarted and
    /// know only that.
    pub(crate) fn hash(&self, node: PeerId) -> u64 {
        stir(node, [self.start])
    }
}

impl Rumour {
    /// For a heartbeat's digest of rumours.
    pub(crate) fn hash(self, node: PeerId) -> u64 {
        let (phase, epoch) = self.up.map_or((0, 0), |(phase, epoch)| (phase as u64 + 1, epoch));
        stir(node, [self.version, phase, epoch])
    }
}

fn stir(node: PeerId, parts: impl IntoIterator<Item = u64>) -> u64 {
    let mix = |hash: u64, by: u64| (hash ^ hash >> 32).wrapping_mul(by);
    let stir = |hash, part| [0x9e37_79b9_7f4a_7c15; 3].into_iter().fold(hash ^ part, mix);
    parts.into_iter().fold(stir(node.0, 1), stir)
}
