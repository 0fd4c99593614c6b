//! Which members are up: by their heartbeats for those that this node watches, and by rumour for
//! the rest.

use std::collections::{BTreeMap, BTreeSet};

use crate::PeerId;
use crate::base::limits::{ACCUSE_EVERY, SILENT_AFTER};
use crate::base::time::Moment;
use crate::format::{Phase, Rumour};
use crate::ring::view::Health;

impl Rumour {
    /// Two runs of a node may have used one version, so the contents break ties.
    fn rank(self) -> (u64, bool, Option<(Phase, u64)>) {
        (self.version, self.up.is_none(), self.up)
    }
}

pub(super) struct Peers {
    me: PeerId,
    own: Rumour,
    others: BTreeMap<PeerId, Peer>,
    watched: BTreeSet<PeerId>,
    /// The sum of the others' rumours' hashes.
    sum: u64,
    /// Rises whenever a rumour or a member's health changes.
    pub changes: u64,
}

struct Peer {
    rumour: Option<Rumour>,
    watch: Option<Watch>,
    health: Health,
}

#[derive(Clone, Copy)]
enum Watch {
    /// The link may still be in the making, so rumour speaks for it meanwhile.
    Awaited {
        since: Moment,
    },
    Heard {
        at: Moment,
        up: Option<(Phase, u64)>,
    },
    Silent {
        accuse_at: Moment,
        /// Whether it was heard on a link that is still open.
        has_link: bool,
    },
}

impl Peers {
    pub fn new(me: PeerId) -> Self {
        let (others, watched) = Default::default();
        Self { me, own: Rumour::default(), others, watched, sum: 0, changes: 0 }
    }

    pub fn health(&self) -> impl Iterator<Item = (PeerId, Health)> {
        self.others.iter().map(|(&node, peer)| (node, peer.health))
    }

    pub fn own(&self) -> Rumour {
        self.own
    }

    /// Equal on two nodes that have heard the same.
    pub fn digest(&self) -> u64 {
        self.sum.wrapping_add(self.own.hash(self.me))
    }

    pub fn rumours(&self) -> Vec<(PeerId, Rumour)> {
        let others = self.others.iter().filter_map(|(&node, peer)| Some((node, peer.rumour?)));
        others.chain([(self.me, self.own)]).collect()
    }

    pub fn is_watched(&self, node: PeerId) -> bool {
        self.watched.contains(&node)
    }

    pub fn is_heard(&self, node: PeerId) -> bool {
        self.others.get(&node).is_some_and(|peer| matches!(peer.watch, Some(Watch::Heard { .. })))
    }

    /// Whether it hears nobody, and some who may well hear it.
    pub fn is_deaf(&self) -> bool {
        let watches = || self.watched.iter().filter_map(|node| self.others.get(node)?.watch);
        !watches().any(|it| matches!(it, Watch::Heard { .. }))
            && watches().any(|it| matches!(it, Watch::Silent { has_link: true, .. }))
    }

    /// When the next peer counts as silent, unless it is heard.
    pub fn next_silence(&self) -> Option<Moment> {
        let heard_at = |node| match self.others.get(node)?.watch? {
            Watch::Heard { at, .. } => Some(at + SILENT_AFTER),
            Watch::Awaited { .. } | Watch::Silent { .. } => None,
        };
        self.watched.iter().filter_map(heard_at).min()
    }

    /// Unlike its health, this is false for a node of which nothing is known yet.
    pub fn is_known_down(&self, node: PeerId) -> bool {
        self.others.get(&node).is_some_and(|peer| {
            let is_silent = matches!(peer.watch, Some(Watch::Silent { .. }));
            peer.health.phase().is_none() && (is_silent || peer.rumour.is_some())
        })
    }

    pub fn set_own(&mut self, phase: Phase, epoch: u64) {
        if self.own.up != Some((phase, epoch)) {
            self.own =
                Rumour { version: self.own.version.saturating_add(1), up: Some((phase, epoch)) };
            self.changes += 1;
        }
    }

    pub fn set_members<T>(&mut self, members: &BTreeMap<PeerId, T>, now: Moment) {
        for (node, gone) in self.others.extract_if(.., |node, _| !members.contains_key(node)) {
            self.sum = self.sum.wrapping_sub(gone.rumour.map_or(0, |it| it.hash(node)));
            self.watched.remove(&node);
        }
        for &node in members.keys().filter(|&&node| node != self.me) {
            let unheard =
                Peer { rumour: None, watch: None, health: Health::Down { since: Some(now) } };
            self.others.entry(node).or_insert(unheard);
        }
        self.changes += 1;
    }

    /// Gives the nodes that were not watched before.
    pub fn watch(&mut self, nodes: &BTreeSet<PeerId>, now: Moment) -> Vec<PeerId> {
        let old = std::mem::replace(&mut self.watched, nodes.clone());
        for &node in old.difference(nodes) {
            self.update(node, now, |peer| peer.watch = None);
        }
        let new: Vec<_> = nodes.difference(&old).copied().collect();
        for &node in &new {
            self.update(node, now, |peer| peer.watch = Some(Watch::Awaited { since: now }));
        }
        new
    }

    /// For a heartbeat. Says whether a watched node had not been heard until now.
    pub fn hear(&mut self, from: PeerId, rumour: Rumour, now: Moment) -> bool {
        let is_news = self.is_watched(from) && !self.is_heard(from);
        self.learn(from, rumour, now);
        let heard = Watch::Heard { at: now, up: rumour.up };
        self.update(from, now, |peer| peer.watch = peer.watch.and(Some(heard)));
        is_news
    }

    pub fn learn(&mut self, node: PeerId, rumour: Rumour, now: Moment) {
        if node == self.me {
            if rumour.rank() > self.own.rank() {
                self.own.version = rumour.version.saturating_add(1);
                self.changes += 1;
            }
        } else if let Some(peer) = self.others.get(&node)
            && peer.rumour.map(Rumour::rank) < Some(rumour.rank())
        {
            let old = peer.rumour.map_or(0, |old| old.hash(node));
            self.sum = self.sum.wrapping_sub(old).wrapping_add(rumour.hash(node));
            self.changes += 1;
            self.update(node, now, |peer| peer.rumour = Some(rumour));
        }
    }

    pub fn is_up(&self, node: PeerId) -> bool {
        node == self.me || self.others.get(&node).is_some_and(|peer| peer.health.phase().is_some())
    }

    /// Counts every silence from now.
    pub fn forgive(&mut self, now: Moment) {
        for peer in self.others.values_mut() {
            if let Health::Down { since: Some(since) } = &mut peer.health {
                *since = now;
            }
        }
        self.changes += 1;
    }

    pub fn lose(&mut self, node: PeerId, now: Moment) {
        self.fall_silent(node, Watch::Silent { accuse_at: now, has_link: false }, now);
        self.changes += 1;
    }

    /// Marks those that have fallen silent, and spreads the word about `neighbours` among them.
    /// A node that was itself held up has missed heartbeats, so it gives them time first.
    pub fn review(&mut self, neighbours: &BTreeSet<PeerId>, was_held_up: bool, now: Moment) {
        for node in self.watched.clone() {
            let Some(Peer { watch: Some(watch), rumour, .. }) = self.others.get(&node) else {
                continue;
            };
            let version = rumour.unwrap_or_default().version;
            let accuse_at = match *watch {
                Watch::Silent { accuse_at, .. } => accuse_at,
                Watch::Awaited { since: at } | Watch::Heard { at, .. }
                    if now < at + SILENT_AFTER =>
                {
                    continue;
                }
                _ if was_held_up => now + SILENT_AFTER,
                _ => now,
            };
            let accuses = now >= accuse_at && neighbours.contains(&node);
            let accuse_at = if accuses { now + ACCUSE_EVERY } else { accuse_at };
            let has_link = match *watch {
                Watch::Silent { has_link, .. } => has_link,
                Watch::Heard { .. } => !was_held_up,
                Watch::Awaited { .. } => false,
            };
            self.fall_silent(node, Watch::Silent { accuse_at, has_link }, now);
            if accuses {
                self.learn(node, Rumour { version, up: None }, now);
            }
        }
    }

    fn fall_silent(&mut self, node: PeerId, silent: Watch, now: Moment) {
        self.update(node, now, |peer| peer.watch = peer.watch.and(Some(silent)));
    }

    fn update(&mut self, node: PeerId, now: Moment, change: impl FnOnce(&mut Peer)) {
        let Some(peer) = self.others.get_mut(&node) else { return };
        let before = (peer.health, peer.watch.as_ref().map(std::mem::discriminant));
        change(peer);
        let rumoured = peer.rumour.and_then(|rumour| rumour.up);
        let up = match peer.watch {
            Some(Watch::Heard { up, .. }) => up,
            Some(Watch::Silent { .. }) => None,
            Some(Watch::Awaited { .. }) | None => rumoured,
        };
        peer.health = match (up, peer.health) {
            (Some((phase, epoch)), _) => Health::Up { phase, epoch },
            (None, _) if rumoured.is_some() => Health::Down { since: None },
            (None, down @ Health::Down { since: Some(_) }) => down,
            (None, _) => Health::Down { since: Some(now) },
        };
        let after = (peer.health, peer.watch.as_ref().map(std::mem::discriminant));
        self.changes += u64::from(before != after);
    }
}
