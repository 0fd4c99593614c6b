//! The CONE overlay: a node's few links, over which the map, addresses and liveness spread.
//!
//! A node works its neighbours out from the members in its map. Each heartbeat says in short what
//! its sender knows, and whoever finds a difference asks for it all. Nothing that is learnt is
//! dropped, so nodes that are connected in any way come to know the same, and so to one graph.

mod graph;
mod partners;
mod peers;
mod seek;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use self::graph::Graph;
use self::partners::partners;
use self::peers::Peers;
use super::{Context, Effect};
use crate::base::limits::{
    ANSWER_WATCHER_FOR, ASK_FOR_NEWS_EVERY, HEARTBEAT_EVERY, LINK_IDLE_AFTER, LINK_NEEDED_FOR,
    SILENT_AFTER, SPREAD_NEWS_AFTER,
};
use crate::base::time::Moment;
use crate::format::{Contact, Heartbeat, Message, News, Phase, Reach, RingMap, Rumour};
use crate::ring::directory::Directory;
use crate::ring::view::Health;
use crate::{GroupId, PeerId};

pub struct Overlay {
    me: PeerId,
    contact: Contact,
    phase: Phase,
    directory: Directory,
    peers: Peers,
    /// Whether it misses a majority of the map's replicas.
    is_cut_off: bool,
    graph: Graph,
    neighbours: BTreeSet<PeerId>,
    partners: BTreeSet<PeerId>,
    /// The nodes that this node's controller sends to, and until when.
    needed: BTreeMap<PeerId, Moment>,
    reach: Option<Reach>,
    /// The value of `Peers::changes` for which `reach` was worked out.
    reach_as_of: Option<u64>,
    /// When either end last had a use for each link.
    used_at: BTreeMap<PeerId, Moment>,
    /// What the latest round of heartbeats said, and when the next is due.
    announced: Option<Heartbeat>,
    heartbeat_at: Moment,
    spread_at: Option<Moment>,
    /// Set when a peer is about to count as silent. All its watchers then notice at about one time.
    review_at: Option<Moment>,
    is_deaf: bool,
    ask_for_rumours_after: Moment,
}

impl Overlay {
    pub fn new(now: Moment, me: PeerId, mut contact: Contact, map: Arc<RingMap>) -> Self {
        let mut directory = Directory::new(map);
        directory.insist_on(me, &mut contact);
        let mut peers = Peers::new(me);
        peers.set_members(&directory.map.members, now);
        peers.set_own(Phase::Serving, directory.map.epoch);
        Self {
            me,
            contact,
            phase: Phase::Serving,
            peers,
            is_cut_off: true,
            graph: Graph::new(&directory.map),
            neighbours: BTreeSet::new(),
            partners: partners(&directory.map, me),
            directory,
            needed: BTreeMap::new(),
            reach: None,
            reach_as_of: None,
            used_at: BTreeMap::new(),
            announced: None,
            heartbeat_at: now,
            spread_at: None,
            review_at: None,
            is_deaf: false,
            ask_for_rumours_after: now,
        }
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    /// Of every other member.
    pub fn health(&self) -> impl Iterator<Item = (PeerId, Health)> {
        self.peers.health()
    }

    /// It differs whenever [`Self::health`] does.
    pub fn changes(&self) -> u64 {
        self.peers.changes
    }

    /// The neighbours that it hears from.
    pub fn links(&self) -> impl Iterator<Item = PeerId> {
        self.neighbours.iter().copied().filter(|&node| self.peers.is_heard(node))
    }

    pub fn wake_at(&self) -> Moment {
        self.spread_at.into_iter().chain(self.review_at).fold(self.heartbeat_at, Moment::min)
    }

    pub fn is_deaf(&self) -> bool {
        self.is_deaf
    }

    pub fn on_message(&mut self, cx: &mut Context<'_>, from: PeerId, message: Message) {
        match message {
            Message::Heartbeat(heartbeat) if from != self.me => {
                self.on_heartbeat(cx, from, heartbeat)
            }
            Message::WantNews { epoch } => {
                cx.send(from, Message::News(self.directory.news_since(epoch)));
                self.send_heartbeat(cx, from);
            }
            Message::News(news) => self.learn(cx, news),
            Message::WantRumours => cx.send(from, Message::Rumours(self.peers.rumours())),
            Message::Rumours(rumours) => {
                rumours.into_iter().for_each(|(node, it)| self.peers.learn(node, it, cx.now));
            }
            Message::Need(nodes) if from == self.me => {
                self.needed.extend(nodes.into_iter().map(|node| (node, cx.now + LINK_NEEDED_FOR)));
                self.reach_as_of = None;
            }
            Message::Seek(seek) => self.on_seek(cx, seek),
            Message::Found { news, trail } => self.on_found(cx, news, trail),
            _ => {}
        }
    }

    pub fn on_link_lost(&mut self, peer: PeerId, now: Moment) {
        self.peers.lose(peer, now);
        self.used_at.remove(&peer);
    }

    /// Call after every input, and at [`Self::wake_at`]. Notices silences, and chooses the links.
    pub fn review(&mut self, cx: &mut Context<'_>) {
        if cx.now >= self.review_at.map_or(self.heartbeat_at, |at| at.min(self.heartbeat_at)) {
            let was_held_up = cx.now >= self.heartbeat_at + SILENT_AFTER / 2;
            self.peers.review(&self.neighbours, was_held_up, cx.now);
            self.review_at = self.peers.next_silence().filter(|&at| at < cx.now + HEARTBEAT_EVERY);
            if self.needed.extract_if(.., |_, until| *until <= cx.now).count() > 0 {
                self.reach_as_of = None;
            }
        }
        if self.reach_as_of != Some(self.peers.changes) {
            self.choose_links(cx);
            self.note_majority(cx.now);
            self.is_deaf = self.peers.is_deaf();
            self.reach_as_of = Some(self.peers.changes);
        }
    }

    /// Call after [`Self::review`]. Sends the heartbeats that are due.
    pub fn announce(&mut self, cx: &mut Context<'_>, phase: Phase) {
        self.phase = phase;
        self.peers.set_own(phase, self.directory.map.epoch);
        let (heartbeat, before) = (self.heartbeat(false), self.announced);
        if cx.now >= self.heartbeat_at || before.is_none_or(|before| before.phase != phase) {
            self.heartbeat_at = cx.now + HEARTBEAT_EVERY;
            self.tend_links(cx);
        } else if before == Some(heartbeat) {
            self.spread_at = None;
            return;
        } else {
            // A heartbeat acknowledges the map, and moves wait for that.
            let has_new_map = before.is_some_and(|it| it.digest.epoch != heartbeat.digest.epoch);
            if !has_new_map && cx.now < *self.spread_at.get_or_insert(cx.now + SPREAD_NEWS_AFTER) {
                return;
            }
            let members = &self.directory.map.members;
            let live = |(node, at): &(&PeerId, &Moment)| {
                members.contains_key(node) && cx.now < **at + ANSWER_WATCHER_FOR
            };
            let nodes: Vec<_> = self.used_at.iter().filter(live).map(|(&node, _)| node).collect();
            nodes.into_iter().for_each(|node| self.send_heartbeat(cx, node));
        }
        (self.announced, self.spread_at) = (Some(heartbeat), None);
    }

    pub fn learn(&mut self, cx: &mut Context<'_>, news: News) {
        let epoch = self.directory.map.epoch;
        self.directory.learn(news);
        self.directory.insist_on(self.me, &mut self.contact);
        let map = &self.directory.map;
        if map.epoch != epoch {
            cx.effects.push(Effect::SaveMap(map.clone()));
            self.peers.set_members(&map.members, cx.now);
            self.peers.set_own(self.phase, map.epoch);
            (self.graph, self.partners) = (Graph::new(map), partners(map, self.me));
        }
    }

    fn on_heartbeat(&mut self, cx: &mut Context<'_>, from: PeerId, heartbeat: Heartbeat) {
        let Heartbeat { digest, phase, version, rumours, watches } = heartbeat;
        if digest.ring != self.directory.map.ring {
            return;
        }
        if self.directory.should_ask(digest, cx.now) {
            cx.send(from, Message::WantNews { epoch: self.directory.map.epoch });
        }
        let rumour = Rumour { version, up: Some((phase, digest.epoch)) };
        let is_new = self.peers.hear(from, rumour, cx.now);
        let was_used_at = if watches { self.used_at.insert(from, cx.now) } else { Some(cx.now) };
        if is_new || was_used_at.is_none_or(|at| cx.now >= at + ANSWER_WATCHER_FOR) {
            self.send_heartbeat(cx, from);
        }
        if rumours != self.peers.digest() && cx.now >= self.ask_for_rumours_after {
            self.ask_for_rumours_after = cx.now + ASK_FOR_NEWS_EVERY;
            cx.send(from, Message::WantRumours);
        }
    }

    /// After an outage the nodes come back one by one, and the first must not evict the rest.
    fn note_majority(&mut self, now: Moment) {
        let plan = self.directory.map.plan(GroupId::Map);
        let is_cut_off = !plan.has_majority_among(|node| self.peers.is_up(node));
        if std::mem::replace(&mut self.is_cut_off, is_cut_off) && !is_cut_off {
            self.peers.forgive(now);
        }
    }

    fn choose_links(&mut self, cx: &mut Context<'_>) {
        let members = &self.directory.map.members;
        let mut nodes = if members.contains_key(&self.me) {
            self.neighbours = self.graph.neighbours(self.me, |it| self.peers.is_known_down(it));
            &self.neighbours | &self.partners
        } else {
            // It has left, and keeps its links for those who still read from it.
            self.reach.as_ref().map(|reach| reach.nodes.clone()).unwrap_or_default()
        };
        nodes.extend(self.needed.keys());
        nodes.retain(|node| *node != self.me && members.contains_key(node));
        let newly_watched = self.peers.watch(&nodes, cx.now);
        let reach = Reach { nodes, seeds: self.links().count() < self.neighbours.len() };
        if self.reach.as_ref() != Some(&reach) {
            cx.send(self.me, Message::Reach(reach.clone()));
            self.reach = Some(reach);
        }
        newly_watched.into_iter().for_each(|node| self.send_heartbeat(cx, node));
    }

    /// A node that misses a neighbour listens on every link it has: any may bring the address.
    fn watches(&self, peer: PeerId) -> bool {
        self.peers.is_watched(peer) || self.reach.as_ref().is_none_or(|reach| reach.seeds)
    }

    /// Sends heartbeats on the links that are in use, and closes those that have long been idle.
    fn tend_links(&mut self, cx: &mut Context<'_>) {
        let old = std::mem::take(&mut self.used_at);
        for peer in cx.surroundings.linked() {
            // Controllers always listen, and a node that stops must be released by everyone.
            let is_in_use = self.watches(peer)
                || self.phase != Phase::Serving
                || !self.directory.map.members.contains_key(&peer);
            let used_at = old.get(&peer).copied().filter(|_| !is_in_use).unwrap_or(cx.now);
            self.used_at.insert(peer, used_at);
            if cx.now < used_at + ANSWER_WATCHER_FOR {
                self.send_heartbeat(cx, peer);
            } else if cx.now >= used_at + LINK_IDLE_AFTER {
                cx.effects.push(Effect::HangUp(peer));
            }
        }
        self.send_heartbeat(cx, self.me);
    }

    fn heartbeat(&self, watches: bool) -> Heartbeat {
        Heartbeat {
            digest: self.directory.digest(),
            phase: self.phase,
            version: self.peers.own().version,
            rumours: self.peers.digest(),
            watches,
        }
    }

    fn send_heartbeat(&self, cx: &mut Context<'_>, to: PeerId) {
        cx.send(to, Message::Heartbeat(self.heartbeat(self.watches(to))));
    }
}
