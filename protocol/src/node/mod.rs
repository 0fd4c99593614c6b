//! A node: it hosts the replicas that the map seats on it, watches its peers, and spreads the map.

mod hosting;
mod life;
mod peers;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::hosting::Hosted;
use self::life::Life;
use self::peers::Peers;
use crate::directory::{Directory, News};
use crate::limits::{HEARTBEAT_EVERY, WATCH_EVERY};
use crate::map::{Contact, RingMap};
use crate::message::{Heartbeat, Message, Report};
use crate::replica::{self, Summary};
use crate::time::Moment;
use crate::view::{Health, View};
use crate::{GroupId, PeerId, ReplicaId};

#[derive(Debug)]
pub enum Input {
    Message(PeerId, Message),
    LinkLost(PeerId),
    /// Hand over and stop, without leaving.
    Stop,
    Timer,
}

/// To be carried out in order.
#[derive(Debug)]
pub enum Effect {
    Send(PeerId, Message),
    /// What the replicas see from now on.
    Publish(Arc<View>),
    /// A data write: it must be durable no later than the data writes that follow it.
    SaveMap(Arc<RingMap>),
    Start(GroupId, ReplicaId),
    /// Stop the replica, then delete all that the disk has of it.
    Retire(GroupId, ReplicaId),
    Tell(GroupId, replica::Input),
    /// The node is available, and has caught up as far as it can.
    Ready,
    Finish(Ending),
}

/// Why a node stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It was told to stop. It is still a member, and resumes from its folder.
    Stopped,
    /// It left the ring, and others hold its data.
    Left,
    /// The ring gave it up for dead. Started again, it joins as a new member.
    Evicted,
}

/// What a node can see without asking.
pub trait Surroundings {
    /// `None` while the replica is not running.
    fn summary(&self, group: GroupId) -> Option<Summary>;
    /// The nodes and controllers to which there is a link.
    fn linked(&self) -> Vec<PeerId>;
}

pub struct Context<'a> {
    pub now: Moment,
    pub surroundings: &'a dyn Surroundings,
    pub effects: &'a mut Vec<Effect>,
}

impl Context<'_> {
    fn send(&mut self, to: PeerId, message: Message) {
        self.effects.push(Effect::Send(to, message));
    }
}

pub struct Node {
    me: PeerId,
    contact: Contact,
    directory: Directory,
    peers: Peers,
    life: Life,
    hosted: BTreeMap<GroupId, Hosted>,
    /// Whether some replica has lost its seat and still runs.
    retiring: bool,
    published: Option<Arc<View>>,
    heartbeat_at: Moment,
    wake_at: Moment,
}

impl Node {
    /// `map` is the one on disk.
    pub fn new(cx: &mut Context<'_>, me: PeerId, mut contact: Contact, map: Arc<RingMap>) -> Self {
        let mut directory = Directory::new(map);
        directory.insist_on(me, &mut contact);
        let mut node = Self {
            me,
            contact,
            directory,
            peers: Peers::default(),
            life: Life::new(cx.now),
            hosted: BTreeMap::new(),
            retiring: false,
            published: None,
            heartbeat_at: cx.now,
            wake_at: cx.now,
        };
        node.handle(cx, Input::Timer);
        node
    }

    pub fn wake_at(&self) -> Moment {
        self.wake_at
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    pub fn handle(&mut self, cx: &mut Context<'_>, input: Input) {
        match input {
            Input::Message(from, message) => self.on_message(cx, from, message),
            Input::LinkLost(peer) => self.peers.lose(peer, cx.now),
            Input::Stop => self.stop(cx),
            Input::Timer => {}
        }
        self.peers.review(self.directory.map.members.keys().filter(|&&it| it != self.me), cx.now);
        self.publish(cx);
        if self.retiring {
            self.host(cx);
        }
        self.advance_life(cx);
        self.publish(cx);
        if cx.now >= self.heartbeat_at {
            self.heartbeat_at = cx.now + HEARTBEAT_EVERY;
            let linked = cx.surroundings.linked();
            self.send_heartbeat(cx, linked.into_iter().chain([self.me]));
        }
        let watching = self.retiring || self.life.is_watching();
        self.wake_at =
            if watching { self.heartbeat_at.min(cx.now + WATCH_EVERY) } else { self.heartbeat_at };
    }

    fn on_message(&mut self, cx: &mut Context<'_>, from: PeerId, message: Message) {
        match message {
            Message::Heartbeat(heartbeat) if from != self.me => {
                self.on_heartbeat(cx, from, heartbeat)
            }
            Message::WantNews { epoch } => {
                cx.send(from, Message::News(self.directory.news_since(epoch)));
                self.send_heartbeat(cx, [from]);
            }
            Message::News(news) => self.learn(cx, news),
            Message::Committed { map, by_leader } if from == self.me => {
                let before = self.directory.map.clone();
                self.learn(cx, map.into());
                if by_leader {
                    let news = self.directory.news_since(before.epoch);
                    // Those who were members too: a node that has left waits for this very map.
                    let added = self
                        .directory
                        .map
                        .members
                        .keys()
                        .filter(|it| !before.members.contains_key(it));
                    for &node in before.members.keys().chain(added).filter(|&&it| it != self.me) {
                        cx.send(node, Message::News(news.clone()));
                    }
                }
            }
            Message::WantReport { call, epoch } => {
                if epoch < self.directory.map.epoch {
                    cx.send(from, Message::News(self.directory.news_since(epoch)));
                }
                cx.send(from, Message::Report { call, report: self.report(cx) });
            }
            Message::Released => self.life.release(from),
            _ => {}
        }
    }

    fn on_heartbeat(&mut self, cx: &mut Context<'_>, from: PeerId, heartbeat: Heartbeat) {
        if heartbeat.digest.ring != self.directory.map.ring {
            return;
        }
        if self.directory.should_ask(heartbeat.digest, cx.now) {
            cx.send(from, Message::WantNews { epoch: self.directory.map.epoch });
        }
        if self.peers.hear(from, heartbeat, cx.now) {
            self.send_heartbeat(cx, [from]);
        }
    }

    fn learn(&mut self, cx: &mut Context<'_>, news: News) {
        let epoch = self.directory.map.epoch;
        self.directory.learn(news);
        self.directory.insist_on(self.me, &mut self.contact);
        if self.directory.map.epoch == epoch {
            return;
        }
        cx.effects.push(Effect::SaveMap(self.directory.map.clone()));
        // The heartbeat acknowledges the map, and moves wait for that.
        let keepers = self.directory.map.plan(GroupId::Map).seats.iter().map(|seat| seat.node);
        self.send_heartbeat(cx, keepers.filter(|&node| node != self.me));
    }

    fn send_heartbeat(&self, cx: &mut Context<'_>, peers: impl IntoIterator<Item = PeerId>) {
        let heartbeat = Heartbeat { digest: self.directory.digest(), phase: self.life.phase() };
        peers.into_iter().for_each(|peer| cx.send(peer, Message::Heartbeat(heartbeat)));
    }

    fn report(&self, cx: &Context<'_>) -> Report {
        let up = self.peers.health().filter(|(_, health)| health.phase().is_some());
        Report {
            epoch: self.directory.map.epoch,
            links: up.map(|(node, _)| node).collect(),
            replicas: self.summaries(cx).flatten().collect(),
        }
    }

    fn summaries(&self, cx: &Context<'_>) -> impl Iterator<Item = Option<Summary>> {
        self.hosted.keys().map(|&group| cx.surroundings.summary(group))
    }

    /// Shows the replicas what has changed, if anything has.
    fn publish(&mut self, cx: &mut Context<'_>) {
        let own = Health::Up { phase: self.life.phase(), epoch: self.directory.map.epoch };
        let health: BTreeMap<_, _> = self.peers.health().chain([(self.me, own)]).collect();
        let same_directory = |old: &Arc<View>| old.directory.digest() == self.directory.digest();
        if self.published.as_ref().is_some_and(|old| same_directory(old) && old.health == health) {
            return;
        }
        if !self.published.as_ref().is_some_and(same_directory) {
            let epoch = self.published.as_ref().map_or(0, |old| old.map().epoch);
            cx.send(self.me, Message::News(self.directory.news_since(epoch)));
        }
        let view = Arc::new(View { me: self.me, directory: self.directory.clone(), health });
        cx.effects.push(Effect::Publish(view.clone()));
        let old = self.published.replace(view.clone());
        if let Some(old) = &old {
            self.tell_replicas(cx, old, &view);
        }
        if old.is_none_or(|old| old.map().epoch != view.map().epoch) {
            self.host(cx);
        }
    }
}
