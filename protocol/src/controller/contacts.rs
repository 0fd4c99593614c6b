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

    /// A name is looked up again and again, until a ring is known and all its addresses answer.
    pub fn seeds_to_dial(&self, knows_ring: bool) -> impl Iterator<Item = &String> {
        let is_settled = knows_ring && self.a_seed_answers();
        let silence = |found: Found<'_>| matches!(found, Found::Nobody(_)).then_some(());
        let names = self.seeds.iter().filter(move |(seed, addresses)| {
            !is_settled || self.lack_of(seed, addresses, silence).is_some()
        });
        self.seed_addresses().chain(names.map(|(seed, _)| seed))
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

    /// A seed's address at which something lacks, and what.
    pub fn first_lacking<T>(&self, lack: impl Fn(Found<'_>) -> Option<T>) -> Option<(&String, T)> {
        self.seeds.iter().find_map(|(seed, addresses)| self.lack_of(seed, addresses, &lack))
    }

    /// Each address may be a node of its own, but for the two of `localhost`.
    fn lack_of<'a, T>(
        &self,
        seed: &'a String,
        addresses: &'a [String],
        lack: impl Fn(Found<'_>) -> Option<T>,
    ) -> Option<(&'a String, T)> {
        let too_slow = DialFailure::too_slow();
        let lack_at = |address: &String| {
            lack(match (self.answering.get(address), self.failures.get(address)) {
                (Some(&peer), _) => Found::Peer(peer),
                (None, Some(DialFailure::Myself)) => Found::Myself,
                (None, failure) => Found::Nobody(failure.unwrap_or(&too_slow)),
            })
        };
        if self.failures.contains_key(seed) {
            return Some((seed, lack_at(seed)?));
        }
        let is_localhost = |it: &String| it.starts_with("127.0.0.1:") || it.starts_with("[::1]:");
        let has_localhost = addresses.iter().any(|it| is_localhost(it) && lack_at(it).is_none());
        let mut needed = addresses.iter().filter(|it| !(has_localhost && is_localhost(it)));
        needed.find_map(|it| Some((it, lack_at(it)?)))
    }

    pub fn reached_a_seed(&self) -> bool {
        self.reached_a_seed
    }

    pub fn all_seeds_failed(&self) -> bool {
        self.seeds.iter().all(|(seed, addresses)| {
            self.has_failed(seed) || addresses.iter().all(|it| self.has_failed(it))
        })
    }

    pub fn all_seeds_refuse(&self) -> bool {
        let may_accept = |found: Found<'_>| match found {
            Found::Myself => None,
            Found::Nobody(failure) if failure.is_refusal() => None,
            Found::Nobody(_) | Found::Peer(_) => Some(()),
        };
        self.first_lacking(may_accept).is_none()
    }

    /// A seed's name is not dialled itself, so it fails with the last of its addresses. One that
    /// leads to this node itself is out of date, and says nothing of a member.
    pub fn has_failed(&self, address: &str) -> bool {
        let is_dead = |it| self.failures.get(it).is_some_and(|why| *why != DialFailure::Myself);
        self.failures.contains_key(address)
            || self.seeds.get(address).is_some_and(|all| all.iter().all(is_dead))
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
                    // A seed's name was dialled as a member's, so what it stood for may be out of date.
                    if let Some(all) = self.seeds.get_mut(address)
                        && !all.iter().any(|it| self.answering.contains_key(it))
                    {
                        *all = vec![address.clone()];
                    }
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

#[test]
fn a_name_fails_with_its_last_address_and_is_looked_up_while_one_is_silent() {
    let (name, [one, two]) = (String::from("all:1"), ["10.0.0.1:1", "10.0.0.2:1"]);
    let mut contacts = Contacts::new(PeerId(0), vec![name.clone()]);
    let mut after = |event| {
        contacts.on_link(&event);
        (contacts.has_failed("all:1"), contacts.seeds_to_dial(true).any(|it| it == "all:1"))
    };
    let failed = |address: &str| LinkEvent::DialFailed {
        address: address.into(),
        failure: DialFailure::too_slow(),
    };
    let up =
        |peer, address: &str| LinkEvent::Up { peer: PeerId(peer), dialled: Some(address.into()) };
    let addresses = vec![one.into(), two.into()];
    assert_eq!(after(LinkEvent::LookedUp { name, addresses }), (false, true));
    assert_eq!(after(failed(one)), (false, true));
    assert_eq!(after(failed(two)), (true, true));
    assert_eq!(after(up(1, one)), (false, true));
    assert_eq!(after(up(2, two)), (false, false));
    assert_eq!(after(LinkEvent::Lost(PeerId(1))), (false, true));

    after(LinkEvent::Lost(PeerId(2)));
    after(failed(one));
    let failure = DialFailure::Myself;
    assert!(!after(LinkEvent::DialFailed { address: two.into(), failure }).0);
    assert!(after(failed(two)).0);
    assert!(!after(up(3, "all:1")).0);
    assert!(contacts.seeds_to_dial(true).eq(["all:1"]));
}
