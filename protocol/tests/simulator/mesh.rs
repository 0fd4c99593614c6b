//! Nodes that run their overlay and nothing else, so that there can be a thousand of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::format::{
    Applicant, Contact, Member, Message, Phase, Reach, RingMap, Seek, Summary, Version,
};
use ringkv_protocol::node::{Context, Effect, Overlay, Surroundings};
use ringkv_protocol::{GroupId, PeerId, ProcessId, RingId};

use crate::world::{ms, secs};

/// Every message takes one step.
const STEP: Duration = ms(20);
pub const M: u32 = 12;

pub type Graph = BTreeMap<PeerId, BTreeSet<PeerId>>;

pub struct Mesh {
    pub now: Duration,
    /// The newest.
    pub map: Arc<RingMap>,
    pub nodes: BTreeMap<PeerId, Node>,
    pub sent: BTreeMap<PeerId, u64>,
    in_transit: Vec<(PeerId, PeerId, Message)>,
}

pub struct Node {
    pub overlay: Overlay,
    pub links: Links,
    address: Option<String>,
    seeds: Vec<PeerId>,
    reach: Option<Reach>,
}

#[derive(Default)]
pub struct Links(pub BTreeSet<PeerId>);

impl Surroundings for Links {
    fn summary(&self, _: GroupId) -> Option<Summary> {
        None
    }

    fn linked(&self) -> Vec<PeerId> {
        self.0.iter().copied().collect()
    }
}

fn contact(node: PeerId, start: u64) -> Contact {
    Contact { start, address: Some(format!("{}:{start}", node.0)), redis_cluster: None }
}

/// A ring whose only replicas are on a node that is no member, so that none links for their sake.
pub fn empty_map() -> (RingMap, Member) {
    let (node, stated) = (PeerId(0), StatedSettings { m: Some(M), ..Default::default() });
    let contact = contact(node, 1);
    let founder = Applicant { node, name: "n".into(), id: None, capacity: None, contact, stated };
    let mut map = RingMap::found(RingId(1), &founder, Version::NEWEST).unwrap();
    let model = map.members.remove(&node).unwrap();
    (map, model)
}

/// The definition, word for word: u links to v if, on one side, none between them outranks v.
pub fn cone_graph(map: &RingMap) -> Graph {
    let ring = map.in_id_order().map(|(node, it)| (it.capacity, node)).collect_vec();
    let n = ring.len();
    let links = |u: usize| {
        let clear = |step: usize, v: usize| {
            let between = std::iter::successors(Some((v + step) % n), |w| Some((w + step) % n));
            between.take_while(|&w| w != u).all(|w| ring[w] < ring[v])
        };
        (0..n).filter(|&v| v != u && (clear(1, v) || clear(n - 1, v))).map(|v| ring[v].1).collect()
    };
    (0..n).map(|u| (ring[u].1, links(u))).collect()
}

impl Mesh {
    pub fn new(map: RingMap) -> Self {
        let (nodes, sent, in_transit) = Default::default();
        Self { now: secs(1), map: Arc::new(map), nodes, sent, in_transit }
    }

    /// Starts a node on an address that no map has, with the true addresses of its seeds only.
    pub fn start(&mut self, node: PeerId, map: Arc<RingMap>, seeds: Vec<PeerId>) {
        let contact = contact(node, 2);
        let (address, overlay) =
            (contact.address.clone(), Overlay::new(self.now, node, contact, map));
        self.nodes
            .insert(node, Node { overlay, links: Links::default(), address, seeds, reach: None });
    }

    pub fn kill(&mut self, node: PeerId) {
        self.nodes[&node].links.0.clone().into_iter().for_each(|peer| self.hang_up(node, peer));
        self.nodes.remove(&node);
    }

    pub fn tell(&mut self, node: PeerId, message: Message) {
        self.in_transit.push((node, node, message));
    }

    /// Shows a new map to one node.
    pub fn publish(&mut self, map: RingMap, at: PeerId) {
        self.map = Arc::new(RingMap::clone(&map));
        self.tell(at, Message::News(self.map.clone().into()));
    }

    pub fn graph(&self) -> Graph {
        self.nodes.iter().map(|(&node, it)| (node, it.overlay.links().collect())).collect()
    }

    /// Whether every node has the newest map and every address, and takes just the living for up.
    pub fn is_informed(&self) -> bool {
        self.nodes.values().all(|Node { overlay, .. }| {
            overlay.directory().map.epoch == self.map.epoch
                && overlay.health().all(|(other, health)| match self.nodes.get(&other) {
                    Some(it) => {
                        health.phase().is_some()
                            && overlay.directory().address(other) == it.address.as_ref()
                    }
                    None => health.phase().is_none(),
                })
        })
    }

    /// Gives the time that it took.
    #[track_caller]
    pub fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> Duration {
        let began = self.now;
        while !holds(self) {
            assert!(self.now < began + secs(60), "waited in vain until {what}");
            self.run_for(5 * STEP);
        }
        self.now - began
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.step();
        }
    }

    /// The nodes that a seek passes, when none of them has a newer map.
    pub fn route(&mut self, from: PeerId, goal: ProcessId) -> Vec<PeerId> {
        let (mut path, mut seek) =
            (vec![from], Seek { goal, epoch: self.map.epoch, trail: vec![] });
        loop {
            let at = path[path.len() - 1];
            let effects = self.drive(at, |it, cx| it.on_message(cx, at, Message::Seek(seek)));
            let Some(Effect::Send(to, Message::Seek(next))) = effects.into_iter().next() else {
                return path;
            };
            assert!(self.nodes[&at].links.0.contains(&to), "a seek left the overlay");
            path.push(to);
            seek = next;
        }
    }

    fn drive(&mut self, at: PeerId, act: impl FnOnce(&mut Overlay, &mut Context)) -> Vec<Effect> {
        let mut effects = Vec::new();
        if let Some(Node { overlay, links, .. }) = self.nodes.get_mut(&at) {
            act(
                overlay,
                &mut Context { now: self.now, surroundings: links, effects: &mut effects },
            );
        }
        effects
    }

    fn step(&mut self) {
        self.now += STEP;
        for (from, to, message) in std::mem::take(&mut self.in_transit) {
            let effects = self.drive(to, |overlay, cx| overlay.on_message(cx, from, message));
            self.carry_out(to, effects);
        }
        for node in self.nodes.keys().copied().collect_vec() {
            let effects = self.drive(node, |overlay, cx| {
                overlay.review(cx);
                overlay.announce(cx, Phase::Serving);
            });
            self.carry_out(node, effects);
            self.dial(node);
        }
    }

    fn carry_out(&mut self, node: PeerId, effects: Vec<Effect>) {
        for effect in effects {
            match effect {
                Effect::Send(_, Message::Reach(reach)) => {
                    self.nodes.get_mut(&node).unwrap().reach = Some(reach)
                }
                Effect::Send(to, message) if self.nodes[&node].links.0.contains(&to) => {
                    *self.sent.entry(node).or_default() += 1;
                    self.in_transit.push((node, to, message));
                }
                Effect::HangUp(peer) => self.hang_up(node, peer),
                _ => {}
            }
        }
    }

    fn dial(&mut self, node: PeerId) {
        let here = &self.nodes[&node];
        let Some(reach) = &here.reach else { return };
        let has_address = |peer: &&PeerId| {
            let there = self.nodes.get(peer).and_then(|it| it.address.as_ref());
            there == here.overlay.directory().address(**peer)
        };
        let members = reach.nodes.difference(&here.links.0).filter(has_address);
        let seeds = here.seeds.iter().filter(|it| reach.seeds && !here.links.0.contains(it));
        let running = |peer: &PeerId| self.nodes.contains_key(peer);
        for peer in members.chain(seeds).copied().filter(running).collect_vec() {
            for (from, to) in [(node, peer), (peer, node)] {
                let end = self.nodes.get_mut(&from).unwrap();
                end.links.0.insert(to);
                // A controller asks this on every new link.
                let epoch = end.overlay.directory().map.epoch;
                self.in_transit.push((from, to, Message::WantNews { epoch }));
            }
        }
    }

    fn hang_up(&mut self, node: PeerId, peer: PeerId) {
        for (from, to) in [(node, peer), (peer, node)] {
            let end = self.nodes.get_mut(&from).unwrap();
            end.links.0.remove(&to);
            end.overlay.on_link_lost(to, self.now);
        }
    }
}

pub fn add_member(
    map: &mut RingMap,
    model: &Member,
    rng: &mut fastrand::Rng,
    capacity: f64,
) -> PeerId {
    let free = |id: &u32| map.members.values().all(|member| member.id != *id);
    let id = std::iter::repeat_with(|| rng.u32(..1 << M)).find(free).unwrap();
    let node = PeerId(rng.u64(1..));
    map.members.insert(node, Member { id, capacity, contact: contact(node, 1), ..model.clone() });
    node
}
