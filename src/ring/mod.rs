//! The handle through which a program uses a ring.

mod connect;
mod entries;
mod keys;
mod nodes;
mod transactions;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use ractor::ActorRef;
use ringkv_actors::{Endpoint, RunningNode};
use ringkv_protocol::base::limits::{DEFAULT_STALL, DEFAULT_TIMEOUT};
use ringkv_protocol::controller::{Call, Done};
use ringkv_protocol::format::{Question, Tally};

pub use self::connect::Connector;
pub(crate) use self::connect::check_address;
pub use self::entries::Entries;
pub use self::keys::{Swap, Traced, Tracer};
pub use self::transactions::Transaction;
pub use self::watch::Watch;
use crate::{Bytes, ControllerMessage, Error};

/// A handle to a ring. Clones share one connection, and may be used from many tasks at once.
///
/// It follows leaders as they move, and tries again by itself wherever that is safe. Dropping a
/// write's future does not take the write back.
#[derive(Clone)]
pub struct Ring {
    backing: Backing,
    via: Option<u32>,
    timeout: Option<Duration>,
    relaxed: bool,
}

#[derive(Clone)]
pub(crate) enum Backing {
    Connection(Arc<Endpoint>),
    Node(Arc<RunningNode>),
}

impl Ring {
    pub(crate) fn new(backing: Backing) -> Self {
        Self { backing, via: None, timeout: None, relaxed: false }
    }

    /// A handle whose requests enter the ring at this storage process, and travel by fingers.
    /// Otherwise they go straight to the process that owns their key.
    #[must_use]
    pub fn via(&self, process: u32) -> Self {
        Self { via: Some(process), ..self.clone() }
    }

    /// A handle whose calls give up after this long, instead of 5 seconds. For [`Ring::leave`] and
    /// [`Ring::wait`] it is the longest time without progress, instead of 30 seconds.
    #[must_use]
    pub fn timeout(&self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self.clone() }
    }

    /// A handle whose questions about the whole ring ask each storage process once, and never hold
    /// a writer. They count every key that is there throughout, and none that never was, but they
    /// are not of one instant.
    #[must_use]
    pub fn relaxed(&self) -> Self {
        Self { relaxed: true, ..self.clone() }
    }

    /// The controller actor behind this handle. It runs for as long as some handle is kept.
    /// Stopping or killing it ends the connection, or stops the node with an error.
    ///
    /// ```
    /// use ringkv::{ControllerMessage, Node, ractor};
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let node = Node::builder("a").temporary().start().await?;
    /// let controller = node.ring().controller();
    /// ractor::call!(controller, ControllerMessage::Store, "apple".into(), "red".into())??;
    /// assert_eq!(ractor::call!(controller, ControllerMessage::NumKeys)??, 1);
    /// # Ok(node.stop().await?) }
    /// ```
    pub fn controller(&self) -> ActorRef<ControllerMessage> {
        self.endpoint().controller().clone()
    }

    /// The lowest key in byte order, or `None` if the ring is empty.
    ///
    /// This, [`Ring::last_key`], [`Ring::num_keys`] and [`Ring::range`] answer for the whole ring
    /// as it stood at one instant during the call, unless the handle is [`Ring::relaxed`].
    ///
    /// # Errors
    /// [`Error::Unavailable`] if any process does not answer. There is no partial answer.
    pub async fn first_key(&self) -> Result<Option<Bytes>, Error> {
        Ok(self.ask(Question::FirstKey).await?.key)
    }

    /// The highest key in byte order, or `None` if the ring is empty.
    pub async fn last_key(&self) -> Result<Option<Bytes>, Error> {
        Ok(self.ask(Question::LastKey).await?.key)
    }

    /// The number of keys.
    pub async fn num_keys(&self) -> Result<u64, Error> {
        Ok(self.ask(Question::NumKeys).await?.count)
    }

    async fn ask(&self, question: Question) -> Result<Tally, Error> {
        let via = self.via;
        let call = if self.relaxed {
            Call::Question { question, via }
        } else {
            Call::Cut { question, via }
        };
        self.call(call).await?.into_tally()
    }

    pub(crate) fn exact(&self) -> Self {
        Self { relaxed: false, ..self.clone() }
    }

    /// For long work, which runs while it makes progress.
    pub(crate) fn patient(&self) -> Self {
        self.timeout(self.timeout.unwrap_or(DEFAULT_STALL))
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        match &self.backing {
            Backing::Connection(endpoint) => endpoint,
            Backing::Node(node) => node.endpoint(),
        }
    }

    pub(crate) fn call(&self, call: Call) -> impl Future<Output = Result<Done, Error>> + use<> {
        self.endpoint().call(call, self.timeout.unwrap_or(DEFAULT_TIMEOUT))
    }

    pub(crate) fn call_then(
        &self,
        call: Call,
        then: impl FnOnce(Result<Done, Error>) + Send + 'static,
    ) {
        self.endpoint().call_then(call, self.timeout.unwrap_or(DEFAULT_TIMEOUT), then);
    }
}

impl std::fmt::Debug for Ring {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Ring").field("via", &self.via).field("timeout", &self.timeout).finish()
    }
}
