//! Which nodes a controller can send to, and why not the others.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::limits::{MAX_RETRY_PAUSE, RING_REPLACED_AFTER, SILENT_AFTER};
use crate::base::time::Moment;
use crate::format::{Heartbeat, Phase};
use crate::link::{DialFailure, LinkEvent};
use crate::{Error, PeerId};

pub(super) struct Contacts {
    me: PeerId,
    /// What the user gave, with the addresses that each stands for: itself, until it is looked up.
    seeds: BTreeMap<String, Vec<String>>,
    /// Who answers at each address that has been dialled.
    answering: BTreeMap<String, PeerId>,
    linked: BTreeSet<PeerId>,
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

/// What is at an address.
pub(super) enum Found<'a> {
    Myself,
    Peer(PeerId),
    Nobody(&'a DialFailure),
}

impl Contacts {
    pub fn new(me: PeerId, seeds: Vec<String>) -> Self {
        Self {
            me,
            seeds: seeds.into_iter().map(|seed| (seed.clone(), vec![seed])).collect(),
            answering: BTreeMap::new(),
            linked: BTreeSet::new(),
            reached_a_seed: false,
            failures: BTreeMap::new(),
            heard: BTreeMap::new(),
            closing: BTreeMap::new(),
            looked_at: Moment::ZERO,
            strangers_since: None,
        }
    }

    fn seed_addresses(&self) -> impl Iterator<Item = &String> {
        self.seeds.values().flatten()
    }

    /// Their names are looked up again and again, unless a ring is known and a seed answers.
    pub fn seeds_to_dial(&self, knows_ring: bool) -> impl Iterator<Item = &String> {
        let is_settled = knows_ring && self.a_seed_answers();
        self.seed_addresses().chain(self.seeds.keys().filter(move |_| !is_settled))
    }

    pub fn has_names(&self) -> bool {
        self.seeds.iter().any(|(seed, addresses)| !addresses.contains(seed))
    }

    fn a_seed_answers(&self) -> bool {
        self.seed_addresses().any(|it| self.answering.contains_key(it))
    }

    pub fn is_seed(&self, peer: PeerId) -> bool {
        self.seed_addresses().any(|it| self.answering.get(it) == Some(&peer))
    }

    pub fn linked(&self) -> impl Iterator<Item = PeerId> {
        self.linked.iter().copied()
    }

    /// A seed's address at which something lacks, and what. A name may list each node once for IPv4
    /// and once for IPv6, so it is enough that nothing lacks in one of those.
    pub fn first_lacking<T>(&self, lack: impl Fn(Found<'_>) -> Option<T>) -> Option<(&String, T)> {
        let too_slow = DialFailure::too_slow();
        let found = |address| match (self.answering.get(address), self.failures.get(address)) {
            (Some(&peer), _) => Found::Peer(peer),
            (None, Some(DialFailure::Myself)) => Found::Myself,
            (None, failure) => Found::Nobody(failure.unwrap_or(&too_slow)),
        };
        self.seeds.iter().find_map(|(seed, addresses)| {
            if self.has_failed(seed) {
                return Some((seed, lack(found(seed))?));
            }
            let (six, four): (Vec<_>, Vec<_>) =
                addresses.iter().partition(|it| it.starts_with('['));
            let families = [four, six].into_iter().filter(|family| !family.is_empty());
            let first =
                |family: Vec<_>| family.into_iter().find_map(|it| Some((it, lack(found(it))?)));
            families.map(first).collect::<Option<Vec<_>>>()?.into_iter().next()
        })
    }

    pub fn reached_a_seed(&self) -> bool {
        self.reached_a_seed
    }

    pub fn all_seeds_failed(&self) -> bool {
        self.seeds.iter().all(|(seed, addresses)| {
            self.has_failed(seed) || addresses.iter().all(|it| self.has_failed(it))
        })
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
        self.answering.retain(|_, it| *it != peer);
    }

    pub fn on_link(&mut self, event: &LinkEvent) {
        match event {
            LinkEvent::Up { peer, dialled } => {
                self.linked.insert(*peer);
                if let Some(address) = dialled {
                    self.failures.remove(address);
                    self.answering.insert(address.clone(), *peer);
                }
            }
            LinkEvent::LookedUp { name, addresses } => {
                self.failures.remove(name);
                self.seeds.entry(name.clone()).and_modify(|it| it.clone_from(addresses));
            }
            LinkEvent::Lost(peer) => {
                self.linked.remove(peer);
                self.heard.remove(peer);
                self.closing.remove(peer);
                self.disown(*peer);
            }
            LinkEvent::DialFailed { address, failure } => {
                self.failures.insert(address.clone(), failure.clone());
            }
        }
        self.reached_a_seed |= self.a_seed_answers();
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

    /// A refusal says most, and that a seed is this node itself says least.
    pub fn why_unreachable(&self, knows_ring: bool) -> Error {
        let known = self.seeds.iter().flat_map(|(seed, addresses)| {
            addresses.iter().chain([seed]).filter_map(move |it| {
                let is_silent = !knows_ring && self.answering.contains_key(it);
                let is_silent = is_silent.then_some(&DialFailure::InNoRing);
                Some((seed, is_silent.or(self.failures.get(it))?))
            })
        });
        let rank = |failure: &DialFailure| {
            (
                !failure.is_refusal(),
                *failure != DialFailure::InNoRing,
                *failure == DialFailure::Myself,
            )
        };
        match (known.min_by_key(|(_, failure)| rank(failure)), self.seeds.keys().next()) {
            (Some((seed, failure)), _) => failure.to_error(seed),
            (None, Some(seed)) => DialFailure::too_slow().to_error(seed),
            (None, None) => Error::Unreachable("no node answers; check that the ring runs".into()),
        }
    }
}
