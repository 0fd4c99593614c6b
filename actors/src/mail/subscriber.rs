//! How the events of a watch reach an actor of another program.

use std::sync::Arc;

use ractor::{ActorCell, ActorRef};
use ringkv_protocol::Error;
use ringkv_protocol::controller::watches::Event;
use tokio::sync::{Notify, OwnedSemaphorePermit};

/// An actor that is to get a watch's events as messages.
pub struct Subscriber {
    pub(crate) actor: ActorCell,
    /// Says whether the actor still takes messages.
    pub(crate) send: Box<dyn FnMut(Result<Delivery, Error>) -> bool + Send>,
}

impl Subscriber {
    /// `wrap` makes the actor's message. An error is the last, and means that the watch has ended.
    pub fn new<M: ractor::Message>(
        actor: ActorRef<M>,
        mut wrap: impl FnMut(Result<Delivery, Error>) -> M + Send + 'static,
    ) -> Self {
        Self { actor: actor.get_cell(), send: Box::new(move |it| actor.cast(wrap(it)).is_ok()) }
    }
}

/// An event in an actor's mailbox. A mailbox has no bound, so the watch waits while about a megabyte
/// of these have not been taken apart or dropped.
#[derive(Debug)]
pub struct Delivery {
    pub(crate) event: Event,
    pub(crate) _room: OwnedSemaphorePermit,
}

impl Delivery {
    /// The event.
    pub fn into_event(self) -> Event {
        self.event
    }
}

/// An actor's watch. It lasts until the actor stops or it is cancelled, even if this is dropped.
#[derive(Clone, Debug)]
pub struct Subscription(pub(crate) Arc<Notify>);

impl Subscription {
    /// Ends the watch. Events that are on their way still arrive.
    pub fn cancel(&self) {
        self.0.notify_one();
    }
}
