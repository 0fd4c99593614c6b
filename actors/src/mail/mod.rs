//! What each actor accepts. These lie below the actors, so that any of them can write to another.

mod completion;
mod controller;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ractor::message::{BoxedDowncastErr, SerializedMessage};
use ractor::{ActorRef, MessagingErr};
use ringkv_protocol::group::replica;
use ringkv_protocol::link::DialFailure;
use ringkv_protocol::{Error, PeerId, node};
use tokio::sync::OwnedSemaphorePermit;

pub(crate) use self::completion::Completion;
pub(crate) use self::controller::Internal;
pub use self::controller::{ControllerMessage, ReplyPort};
use crate::net::Greeted;

pub(crate) enum NodeMessage {
    Input(node::Input),
    /// The disk, the gateway or the controller has failed, and the node cannot go on.
    Failed(Error),
}

impl ractor::Message for NodeMessage {}

pub(crate) enum ReplicaMessage {
    Input(replica::Input),
    Timer,
    /// Unlike ractor's own stop, it waits its turn, so every request before it gets an answer.
    Stop,
}

impl ractor::Message for ReplicaMessage {}

/// Counts the inputs in a replica's mailbox, so that it can flush once for all of them.
#[derive(Clone)]
pub(crate) struct Mailbox {
    pub actor: ActorRef<ReplicaMessage>,
    pub unread: Arc<AtomicUsize>,
}

impl Mailbox {
    /// Hands the input back if the replica has stopped.
    pub fn tell(&self, input: replica::Input) -> Option<replica::Input> {
        self.unread.fetch_add(1, Ordering::Relaxed);
        match self.actor.cast(ReplicaMessage::Input(input)) {
            Err(MessagingErr::SendErr(ReplicaMessage::Input(input))) => Some(input),
            _ => None,
        }
    }
}

pub(crate) enum GatewayMessage {
    /// The only one that crosses the network: a link's token and a frame.
    Frame(Vec<u8>),
    /// The outbox has messages.
    Flush,
    Reach(BTreeMap<String, Option<PeerId>>),
    HangUp(PeerId),
    Accepted(Box<Greeted>, OwnedSemaphorePermit),
    Dialled(String, Result<Box<Greeted>, DialFailure>),
    /// The link's session is up, and this is the proxy of the peer's gateway.
    Ready(u64, ActorRef<GatewayMessage>),
    Timer,
}

impl ractor::Message for GatewayMessage {
    fn serializable() -> bool {
        true
    }

    fn serialize(self) -> Result<SerializedMessage, BoxedDowncastErr> {
        let Self::Frame(args) = self else { return Err(BoxedDowncastErr) };
        Ok(SerializedMessage::Cast { variant: String::new(), args, metadata: None })
    }

    /// It never fails, because ractor would stop the actor.
    fn deserialize(message: SerializedMessage) -> Result<Self, BoxedDowncastErr> {
        Ok(Self::Frame(if let SerializedMessage::Cast { args, .. } = message {
            args
        } else {
            Vec::new()
        }))
    }
}
