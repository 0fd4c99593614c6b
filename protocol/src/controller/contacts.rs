//! Which nodes a controller can send to, and why not the others.

use std::collections::BTreeMap;

use crate::base::limits::{MAX_RETRY_PAUSE, RING_REPLACED_AFTER, SILENT_AFTER};
use crate::base::time::Moment;
use crate::format::{Heartbeat, Phase};
use crate::link::{DialFailure, LinkEvent};
use crate::{Error, PeerId};

pub(super) struct Contacts {
    me: PeerId,
    /// The addresses that the user gave, and who answers at each.
    seeds: BTreeMap<String, Option<PeerId>>,
    /// It stays set, because by the time a seed goes away the others are known.
    reached_a_seed: bool,
    failures: BTreeMap<String, DialFailure>,
    heard: BTreeMap<PeerId, (Phase, Moment)>,
    /// Closing nodes that are yet to be released, each with the epoch of its map.
    closing: BTreeMap<PeerId, u64>,
    /// When it last looked for nodes that have fallen silent.
    looked_at: Moment,
    /// Since when only nodes of another ring have been heard.
    strangers_since: Option<Moment>,
}

impl Contacts {
    pub fn new(me: PeerId, seeds: Vec<String>) -> Self {
        Self {
            me,
            seeds: seeds.into_iter().map(|seed| (seed, None)).collect(),
            reached_a_seed: false,
            failures: BTreeMap::new(),
            heard: BTreeMap::new(),
            closing: BTreeMap::new(),
            looked_at: Moment::ZERO,
            strangers_since: None,
        }
    }

    pub fn seeds(&self) -> impl Iterator<Item = &String> {
        self.seeds.keys()
    }

    pub fn is_seed(&self, peer: PeerId) -> bool {
        self.seeds.values().any(|&seed| seed == Some(peer))
    }

    pub fn reached_a_seed(&self) -> bool {
        self.reached_a_seed
    }

    pub fn all_seeds_failed(&self) -> bool {
        self.seeds().all(|seed| self.has_failed(seed))
    }

    pub fn has_failed(&self, address: &str) -> bool {
        self.failures.contains_key(address)
    }

    /// An address that is no longer dialled may have come to life unseen.
    pub fn forget_failures_but(&mut self, dialled: &BTreeMap<String, Option<PeerId>>) {
        self.failures.retain(|address, _| dialled.contains_key(address));
    }

    /// Whether a node runs under this controller's identity.
    pub fn has_node(&self) -> bool {
        self.heard.contains_key(&self.me)
    }

    pub fn is_usable(&self, node: PeerId, now: Moment) -> bool {
        self.heard.get(&node).is_some_and(|&(phase, at)| {
            phase != Phase::Closing && (node == self.me || now < at + SILENT_AFTER)
        })
    }

    pub fn is_staying(&self, node: PeerId, now: Moment) -> bool {
        self.is_usable(node, now) && self.heard.get(&node).is_some_and(|it| it.0 == Phase::Serving)
    }

    /// Gives each silence once.
    pub fn take_newly_silent(&mut self, now: Moment) -> Vec<PeerId> {
        if now < self.looked_at + MAX_RETRY_PAUSE {
            return Vec::new();
        }
        let before = std::mem::replace(&mut self.looked_at, now);
        let is_new = |at: Moment| before < at + SILENT_AFTER && at + SILENT_AFTER <= now;
        self.heard.iter().filter(|(_, it)| is_new(it.1)).map(|(&node, _)| node).collect()
    }

    pub fn any_usable(&self, now: Moment) -> bool {
        self.heard.keys().any(|&node| self.is_usable(node, now))
    }

    /// Says whether the node has just become usable.
    pub fn hear(&mut self, node: PeerId, heartbeat: Heartbeat, now: Moment) -> bool {
        let Heartbeat { digest, phase, .. } = heartbeat;
        let was_usable = self.is_usable(node, now);
        self.heard.insert(node, (phase, now));
        self.strangers_since = None;
        self.closing.extend((phase == Phase::Closing).then_some((node, digest.epoch)));
        !was_usable && self.is_usable(node, now)
    }

    /// For a node of another ring, which now listens where a seed did. Says whether that ring has
    /// taken the place of its own.
    pub fn hear_stranger(&mut self, node: PeerId, now: Moment) -> bool {
        self.disown(node);
        !self.any_usable(now)
            && *self.strangers_since.get_or_insert(now) + RING_REPLACED_AFTER <= now
    }

    fn disown(&mut self, peer: PeerId) {
        self.seeds.values_mut().filter(|seed| **seed == Some(peer)).for_each(|seed| *seed = None);
    }

    pub fn on_link(&mut self, event: &LinkEvent) {
        match event {
            LinkEvent::Up { peer, dialled: Some(address) } => {
                self.failures.remove(address);
                self.reached_a_seed |= self.seeds.contains_key(address);
                self.seeds.entry(address.clone()).and_modify(|seed| *seed = Some(*peer));
            }
            LinkEvent::Up { .. } => {}
            LinkEvent::Lost(peer) => {
                self.heard.remove(peer);
                self.closing.remove(peer);
                self.disown(*peer);
            }
            LinkEvent::DialFailed { address, failure } => {
                self.failures.insert(address.clone(), failure.clone());
            }
        }
    }

    pub fn take_releasable(&mut self, may_go: impl Fn(&Self, PeerId, u64) -> bool) -> Vec<PeerId> {
        if self.closing.is_empty() {
            return Vec::new();
        }
        let closing = self.closing.iter().filter(|&(&node, &epoch)| may_go(self, node, epoch));
        let released: Vec<_> = closing.map(|(&node, _)| node).collect();
        self.closing.retain(|node, _| !released.contains(node));
        released
    }

    /// A refusal says more than a silence, so it is the one to report.
    pub fn why_unreachable(&self) -> Error {
        let failures = self.seeds().filter_map(|seed| Some((seed, self.failures.get(seed)?)));
        match (failures.min_by_key(|(_, failure)| !failure.is_refusal()), self.seeds().next()) {
            (Some((seed, failure)), _) => failure.to_error(seed),
            (None, Some(seed)) => {
                DialFailure::Unreachable("it did not answer in time".into()).to_error(seed)
            }
            (None, None) => Error::Unreachable("no node answers; check that the ring runs".into()),
        }
    }
}
