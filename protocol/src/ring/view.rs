//! What a node tells its replicas: the map, and how the other nodes are doing.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::time::Moment;
use crate::format::{Ailment, Phase, Plan, RingMap, Seat, Summary};
use crate::ring::directory::Directory;
use crate::{GroupId, PeerId, State};

#[derive(Clone, Debug)]
pub struct View {
    pub me: PeerId,
    pub directory: Directory,
    /// Every member, and this node.
    pub health: BTreeMap<PeerId, Health>,
    pub own: Condition,
}

/// The reasons that a node can have to lead nothing. Its peers see only a phase.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    pub is_stopping: bool,
    /// Every peer has fallen silent, on links that may still carry what it sends.
    pub is_deaf: bool,
    pub ailment: Option<Ailment>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up {
        phase: Phase,
        epoch: u64,
    },
    /// Counted from when this node noticed, so a node that was paused or cut off blames nobody for
    /// the gap. `None` while others say that it is up.
    Down {
        since: Option<Moment>,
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

    pub fn phase_of(&self, node: PeerId) -> Option<Phase> {
        self.health.get(&node)?.phase()
    }

    pub fn is_up(&self, node: PeerId) -> bool {
        self.phase_of(node).is_some()
    }

    /// Up, and fit to lead: not about to stop, sick or deaf.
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
            self.plan(group).node_to_try(tries, |it| self.is_up(it), |it| self.is_staying(it))
        })
    }

    /// How many processes have fewer copies up than the ring should keep. Those that
    /// this node's `replicas` know to be behind count as missing.
    pub fn short_of_replicas(&self, replicas: &[Summary]) -> usize {
        let behind: BTreeMap<_, _> =
            replicas.iter().map(|it| (it.group, it.lag.voters_behind)).collect();
        let is_copy = |seat: &&Seat| seat.state != State::Joining && self.is_up(seat.node);
        let copies = |process| {
            let group = GroupId::Process(process);
            let up = self.plan(group).seats.iter().filter(is_copy).count();
            up.saturating_sub(behind.get(&group).copied().unwrap_or(0))
        };
        let settings = &self.map().settings;
        (0..settings.processes()).filter(|&it| copies(it) < settings.replicas as usize).count()
    }

    /// Why clients should not be sent to this node now, if they should not.
    pub fn why_unready(&self) -> Option<String> {
        let state = self.map().members.get(&self.me).map_or(State::Gone, |member| member.state);
        match state {
            _ if self.own.is_stopping => Some("the node is stopping".into()),
            // Where most disks are sick, clients have no better node to go to.
            State::Available if self.plan(GroupId::Map).has_majority(self) => {
                let can_be_spared =
                    self.plan(GroupId::Map).has_majority_among(|it| self.is_staying(it));
                let ailment = self.own.ailment.filter(|_| can_be_spared);
                ailment.map(|it| format!("the node is sick: {}", it.describe()))
            }
            State::Available => Some("the node is cut off from the ring's majority".into()),
            _ => Some(format!("the node is {state}")),
        }
    }

    /// `None` for a node that is up.
    pub fn down_for(&self, node: PeerId, now: Moment) -> Option<Duration> {
        match self.health.get(&node) {
            Some(Health::Up { .. }) => None,
            Some(Health::Down { since: Some(since) }) => Some(now.saturating_sub(*since)),
            Some(Health::Down { since: None }) | None => Some(Duration::ZERO),
        }
    }

    pub fn epoch_of(&self, node: PeerId) -> u64 {
        match self.health.get(&node) {
            Some(Health::Up { epoch, .. }) => *epoch,
            _ => 0,
        }
    }
}
