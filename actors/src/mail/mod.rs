//! What each actor accepts. These lie below the actors, so that any of them can write to another.

mod completion;
mod controller;
mod desk;
mod inbox;
mod replica;
mod subscriber;

use std::collections::BTreeMap;

use ringkv_protocol::link::DialFailure;
use ringkv_protocol::{Error, PeerId, node};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

pub(crate) use self::completion::Completion;
pub use self::controller::{ControllerMessage, ReplyPort};
pub(crate) use self::controller::{Internal, Signal};
pub(crate) use self::desk::Desk;
pub use self::inbox::Inbox;
pub(crate) use self::replica::{Letter, Mailbox, Post, ReplicaMessage};
pub use self::subscriber::{Delivery, Subscriber, Subscription};
use crate::net::Greeted;

pub(crate) enum NodeMessage {
    Input(node::Input),
    /// The disk, the gateway or the controller has failed, and the node cannot go on.
    Failed(Error),
}

impl ractor::Message for NodeMessage {}

pub(crate) enum GatewayMessage {
    Reach(BTreeMap<String, Option<PeerId>>),
    HangUp(PeerId),
    Accepted(Box<Greeted>, OwnedSemaphorePermit),
    Dialled(String, Result<Box<Greeted>, DialFailure>),
    LookedUp(String, Vec<String>),
    /// The link works. Its frames are delivered after the answer.
    Heard(u64, oneshot::Sender<()>),
    Ended(u64),
    Timer,
}

impl ractor::Message for GatewayMessage {}
