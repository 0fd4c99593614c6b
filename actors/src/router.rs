//! Takes a message to the actor that it is for: one of this peer's own, or the gateway.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use ractor::{ActorRef, ActorStatus};
use ringkv_protocol::base::memory::{Charge, Memory, Use};
use ringkv_protocol::format::{Message, Summary};
use ringkv_protocol::group::replica;
use ringkv_protocol::link::{LinkEvent, Recipient};
use ringkv_protocol::node::{self, Stalls, Surroundings};
use ringkv_protocol::{GroupId, PeerId, RingId, controller};

use crate::disk::DiskClocks;
use crate::mail::{Completion, ControllerMessage, GatewayMessage, Internal, Mailbox, NodeMessage};
use crate::turn::AtEndOfTurn;

pub(crate) struct Router {
    pub me: PeerId,
    /// Set once a node runs here, or is about to resume.
    pub ring: OnceLock<RingId>,
    pub gateway: OnceLock<ActorRef<GatewayMessage>>,
    pub controller: OnceLock<ActorRef<ControllerMessage>>,
    pub node: OnceLock<ActorRef<NodeMessage>>,
    pub replicas: RwLock<foldhash::HashMap<GroupId, RunningReplica>>,
    pub linked: Mutex<Vec<PeerId>>,
    /// What waits for the gateway, which is woken once for all of it.
    outbox: Mutex<(Vec<(PeerId, Message)>, Charge)>,
    pub wake_gateway: OnceLock<AtEndOfTurn>,
    /// The peers whose links have a long queue.
    pub congested: RwLock<Vec<PeerId>>,
    pub memory: Memory,
    pub bytes_on_disk: OnceLock<Arc<AtomicU64>>,
    pub disk_clocks: OnceLock<Arc<DiskClocks>>,
}

pub(crate) struct RunningReplica {
    pub mailbox: Mailbox,
    pub summary: Arc<Mutex<Option<Summary>>>,
}

impl Router {
    pub fn new(me: PeerId) -> Self {
        let memory = Memory::default();
        Self {
            me,
            ring: OnceLock::new(),
            gateway: OnceLock::new(),
            controller: OnceLock::new(),
            node: OnceLock::new(),
            replicas: RwLock::default(),
            linked: Mutex::default(),
            outbox: Mutex::new((Vec::new(), memory.charge(Use::Links, 0))),
            wake_gateway: OnceLock::new(),
            congested: RwLock::default(),
            bytes_on_disk: OnceLock::new(),
            disk_clocks: OnceLock::new(),
            memory,
        }
    }

    pub fn send(&self, to: PeerId, message: Message) {
        if to == self.me {
            self.deliver(to, message);
        } else if let Some((gateway, wake)) = self.gateway.get().zip(self.wake_gateway.get())
            && gateway.get_status() < ActorStatus::Draining
        {
            let (messages, charge) = &mut *self.outbox.lock();
            charge.set(charge.bytes() + message.reply_bytes());
            messages.push((to, message));
            wake.ask();
        }
    }

    /// Swaps the messages with `empty`, and gives the charge for the replies among them.
    pub fn take_outbox(&self, empty: &mut Vec<(PeerId, Message)>) -> Charge {
        let (messages, charge) = &mut *self.outbox.lock();
        std::mem::swap(messages, empty);
        std::mem::replace(charge, self.memory.charge(Use::Links, 0))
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
            Recipient::Controller => {
                self.tell_controller(controller::Input::Message(from, message))
            }
            Recipient::NodeAndController => {
                self.tell_node(node::Input::Message(from, message.clone()));
                self.tell_controller(controller::Input::Message(from, message));
            }
            Recipient::Peer(to) => self.send(to, message),
        }
    }

    pub fn announce(&self, event: LinkEvent) {
        if let LinkEvent::Lost(peer) = event {
            self.tell_node(node::Input::LinkLost(peer));
        }
        self.tell_controller(controller::Input::Link(event));
    }

    /// Hands the input back if the replica does not run.
    pub fn tell_replica(&self, group: GroupId, input: replica::Input) -> Option<replica::Input> {
        // The lock is held while sending, so nothing follows the message that stops a replica.
        let replicas = self.replicas.read();
        let Some(running) = replicas.get(&group) else { return Some(input) };
        running.mailbox.tell(input)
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

    fn tell_controller(&self, input: controller::Input<Completion>) {
        if let Some(controller) = self.controller.get() {
            let _ = controller.cast(ControllerMessage::Internal(Internal(input)));
        }
    }
}

impl Surroundings for Router {
    fn summary(&self, group: GroupId) -> Option<Summary> {
        *self.replicas.read().get(&group)?.summary.lock()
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
        self.linked.lock().clone()
    }
}
