//! What a node tells its replicas: the map, and how the other nodes are doing.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::directory::Directory;
use crate::map::{Plan, RingMap};
use crate::message::Phase;
use crate::time::Moment;
use crate::{GroupId, PeerId};

#[derive(Clone, Debug)]
pub struct View {
    pub me: PeerId,
    pub directory: Directory,
    /// Every member, and this node.
    pub health: BTreeMap<PeerId, Health>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up {
        phase: Phase,
        epoch: u64,
    },
    /// Counted from when this node noticed, so a node that was paused blames nobody for the gap.
    Down {
        since: Moment,
    },
}

impl Health {
    pub fn phase(self) -> Option<Phase> {
        match self {
            Self::Up { phase, .. } => Some(phase),
            Self::Down { .. } => None,
        }
    }
}

impl View {
    pub fn map(&self) -> &RingMap {
        &self.directory.map
    }

    pub fn plan(&self, group: GroupId) -> &Plan {
        self.map().plan(group)
    }

    fn phase_of(&self, node: PeerId) -> Option<Phase> {
        self.health.get(&node)?.phase()
    }

    pub fn is_up(&self, node: PeerId) -> bool {
        self.phase_of(node).is_some()
    }

    /// Up, and not about to stop.
    pub fn is_staying(&self, node: PeerId) -> bool {
        self.phase_of(node) == Some(Phase::Serving)
    }

    /// Where to look for a group's leader: at the hint, or else at each likely node in turn.
    pub fn leader_to_try(
        &self,
        group: GroupId,
        hint: Option<PeerId>,
        tries: usize,
    ) -> Option<PeerId> {
        hint.filter(|&node| self.is_up(node)).or_else(|| {
            let up: Vec<_> =
                self.plan(group).likely_leaders().filter(|&it| self.is_up(it)).collect();
            up.get(tries % up.len().max(1)).copied()
        })
    }

    /// `None` for a node that is up.
    pub fn down_for(&self, node: PeerId, now: Moment) -> Option<Duration> {
        match self.health.get(&node) {
            Some(Health::Up { .. }) => None,
            Some(Health::Down { since }) => Some(now.saturating_sub(*since)),
            None => Some(Duration::ZERO),
        }
    }

    pub fn epoch_of(&self, node: PeerId) -> u64 {
        match self.health.get(&node) {
            Some(Health::Up { epoch, .. }) => *epoch,
            _ => 0,
        }
    }
}
