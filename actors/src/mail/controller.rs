//! The messages that programs may send to the controller actor.

use bytes::Bytes;
use ractor::RpcReplyPort;
use ringkv_protocol::Error;
use ringkv_protocol::controller::batch::{Applied, Batch};
use ringkv_protocol::controller::watches::Interest;
use ringkv_protocol::ring::status::{NodeInfo, Status};

use super::{Subscriber, Subscription};

/// Where the controller sends the result of a [`ControllerMessage`].
pub type ReplyPort<T> = RpcReplyPort<Result<T, Error>>;

/// What the controller actor accepts. Each ends with its reply port, as `ractor::call!` expects.
///
/// The controller answers within the port's timeout, or within five seconds if it has none. If it
/// is killed, a write that it had begun gets [`Error::Unknown`]. The port of a message that it never
/// took is closed without an answer.
#[non_exhaustive]
pub enum ControllerMessage {
    /// Stores a key's value. Answers with the old one.
    Store(Bytes, Bytes, ReplyPort<Option<Bytes>>),
    /// Answers with the key's value.
    Retrieve(Bytes, ReplyPort<Option<Bytes>>),
    /// Removes the key. Answers with its old value.
    Delete(Bytes, ReplyPort<Option<Bytes>>),
    /// Takes a key, the expected value and the new one, where `None` means absent. Answers with
    /// what the key held: the swap took place if that is what was expected.
    CompareAndSwap(Bytes, Option<Bytes>, Option<Bytes>, ReplyPort<Option<Bytes>>),
    /// Answers with the lowest key in byte order.
    FirstKey(ReplyPort<Option<Bytes>>),
    /// Answers with the highest key in byte order.
    LastKey(ReplyPort<Option<Bytes>>),
    /// Answers with the number of keys.
    NumKeys(ReplyPort<u64>),
    /// Answers with the nodes in id order.
    NodeList(ReplyPort<Vec<NodeInfo>>),
    /// Answers with the state of every node and storage process.
    Status(ReplyPort<Status>),
    /// Runs the batch's steps as one transaction, whichever processes have their keys.
    Apply(Batch, ReplyPort<Applied>),
    /// Sends the events of a watch to an actor. Answers once the watch is open; an actor may ask for
    /// itself, in its `pre_start` too.
    Watch(Interest, Subscriber, ReplyPort<Subscription>),
    #[doc(hidden)]
    Internal(Internal),
}

impl ractor::Message for ControllerMessage {}

/// What ringkv's own actors send. Programs cannot make one.
pub struct Internal(pub(crate) Signal);

pub(crate) enum Signal {
    /// Some wait at its desk.
    Inputs,
    Timer,
}
