//! Takes a message to the actor that it is for: one of this peer's own, or the gateway.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use parking_lot::RwLock;
use ractor::ActorRef;
use ringkv_protocol::base::memory::Memory;
use ringkv_protocol::base::memory::Use;
use ringkv_protocol::format::{Message, Summary, Topic};
use ringkv_protocol::group::replica;
use ringkv_protocol::link::{LinkEvent, Recipient};
use ringkv_protocol::node::{self, Stalls, Surroundings};
use ringkv_protocol::{GroupId, PeerId, RingId};

use crate::bulletins::Bulletins;
use crate::desks::Desks;
use crate::disk::DiskClocks;
use crate::mail::{GatewayMessage, NodeMessage, Post};
use crate::peeks::{self, Peeks};
use crate::slots::Slots;
use crate::wire::{Congested, Wire};

pub(crate) struct Router {
    pub me: PeerId,
    /// Set once a node runs here, or is about to resume.
    pub ring: OnceLock<RingId>,
    pub gateway: OnceLock<ActorRef<GatewayMessage>>,
    pub controllers: Desks,
    pub node: OnceLock<ActorRef<NodeMessage>>,
    pub slots: OnceLock<Arc<Slots>>,
    /// The link to send on. Peers that dial each other at once have two.
    pub routes: RwLock<HashMap<PeerId, Arc<Wire>>>,
    pub congested: Congested,
    pub peeks: Arc<Peeks>,
    pub bulletins: Bulletins,
    pub memory: Memory,
    pub bytes_on_disk: OnceLock<Arc<AtomicU64>>,
    pub disk_clocks: OnceLock<Arc<DiskClocks>>,
}

impl Router {
    pub fn new(me: PeerId, controllers: usize) -> Self {
        Self {
            me,
            ring: OnceLock::new(),
            gateway: OnceLock::new(),
            controllers: Desks::new(controllers),
            node: OnceLock::new(),
            slots: OnceLock::new(),
            routes: RwLock::default(),
            congested: Congested::default(),
            peeks: Peeks::new(),
            bulletins: Bulletins::default(),
            bytes_on_disk: OnceLock::new(),
            disk_clocks: OnceLock::new(),
            memory: Memory::default(),
        }
    }

    pub fn send(&self, to: PeerId, message: Message) {
        if to == self.me {
            return self.deliver(to, message);
        }
        let refused = match self.routes.read().get(&to) {
            Some(wire) => wire.push(message),
            None => Some(message),
        };
        refused.into_iter().for_each(|message| self.bounce(self.me, to, message));
    }

    /// For a message that certainly did not reach `to`.
    pub fn bounce(&self, from: PeerId, to: PeerId, message: Message) {
        if let Some((instead, message)) = message.bounce(from, self.me, to) {
            self.send(instead, message);
        }
    }

    pub fn deliver(&self, from: PeerId, message: Message) {
        match message.recipient(self.me) {
            Recipient::Replica(group) => {
                if let Some(replica::Input::Message(_, message)) =
                    self.tell_replica(group, replica::Input::Message(from, message))
                {
                    self.bounce(from, self.me, message);
                }
            }
            Recipient::Node => self.tell_node(node::Input::Message(from, message)),
            Recipient::Controller => self.controllers.deliver(from, message),
            Recipient::NodeAndController => {
                self.tell_node(node::Input::Message(from, message.clone()));
                self.controllers.deliver(from, message);
            }
            Recipient::Peeks => self.on_peek(from, message),
            Recipient::Listener => self.on_bulletin(from, message),
            Recipient::Peer(to) => self.send(to, message),
        }
    }

    fn on_bulletin(&self, from: PeerId, message: Message) {
        let Message::Bulletin { call, bulletin } = &message else { return };
        let heard = Message::Heard { call: *call, outcomes: self.bulletins.hear(from, bulletin) };
        if bulletin.topics.contains(&Topic::Listening) {
            self.controllers.deliver(from, message);
        }
        self.send(from, heard);
    }

    fn on_peek(&self, from: PeerId, message: Message) {
        match message {
            Message::Peek { number, bytes, reads } => {
                let has_room =
                    self.memory.has_room(Use::Links) && !self.congested.read().contains(&from);
                let slots = self.slots.get().filter(|_| has_room);
                let outcomes = slots.map(|it| peeks::answer(it, &reads, bytes)).unwrap_or_default();
                self.send(from, Message::Peeked { number, outcomes });
            }
            Message::Peeked { number, outcomes } => self.peeks.end(from, number, outcomes),
            _ => {}
        }
    }

    pub fn announce(&self, event: LinkEvent) {
        if let LinkEvent::Lost(peer) = event {
            self.tell_node(node::Input::LinkLost(peer));
        }
        self.controllers.announce(event);
    }

    /// Hands the input back if there can be no such replica here. Its driver turns others away.
    pub fn tell_replica(&self, group: GroupId, input: replica::Input) -> Option<replica::Input> {
        let slot = self.slots.get().and_then(|slots| Some((slots, slots.place_of(group)?)));
        let Some((slots, place)) = slot else { return Some(input) };
        slots.post(place, Post::Input(input));
        None
    }

    pub fn tell_gateway(&self, message: GatewayMessage) {
        if let Some(gateway) = self.gateway.get() {
            let _ = gateway.cast(message);
        }
    }

    pub fn tell_node(&self, input: node::Input) {
        if let Some(node) = self.node.get() {
            let _ = node.cast(NodeMessage::Input(input));
        }
    }
}

impl Surroundings for Router {
    fn summary(&self, group: GroupId) -> Option<Summary> {
        self.slots.get()?.summary(group)
    }

    fn bytes_on_disk(&self) -> u64 {
        self.bytes_on_disk.get().map_or(0, |bytes| bytes.load(Ordering::Relaxed))
    }

    fn stalls(&self) -> Stalls {
        let buffers_are_full = !self.memory.has_room(Use::Buffers);
        self.disk_clocks
            .get()
            .map(|it| Stalls { buffers_are_full, ..it.stalls() })
            .unwrap_or_default()
    }

    fn linked(&self) -> Vec<PeerId> {
        self.routes.read().keys().copied().collect()
    }
}
