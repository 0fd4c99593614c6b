//! What a replica is sent: through its driver, or to its actor.

use std::sync::Arc;

use ringkv_protocol::group::replica::{Input, Replica};
use ringkv_protocol::storage::disk::DiskDone;

use super::Inbox;

pub(crate) enum ReplicaMessage {
    /// From its driver: a turn that may take long, with the machine to run it on.
    Turn(Box<dyn Replica>, Vec<Input>),
    Failed(String),
}

impl ractor::Message for ReplicaMessage {}

/// For the replica in this slot.
pub(crate) struct Letter(pub usize, pub Post);

pub(crate) enum Post {
    Input(Input),
    /// Only for the actor with this number, which asked for the write.
    Notice(u64, DiskDone),
    /// Its slot has changed.
    Look,
}

/// Where the disk says that a write is done.
#[derive(Clone)]
pub(crate) struct Mailbox {
    pub driver: Arc<Inbox<Letter>>,
    pub slot: usize,
    pub actor: u64,
}

impl Mailbox {
    /// Nobody is woken before all are told, so that they share a pass.
    pub fn tell_all(notices: &[(Self, DiskDone)]) {
        for (Self { driver, slot, actor }, done) in notices {
            driver.put_quietly(Letter(*slot, Post::Notice(*actor, *done)));
        }
        for run in notices.chunk_by(|(a, _), (b, _)| Arc::ptr_eq(&a.driver, &b.driver)) {
            run[0].0.driver.wake();
        }
    }
}
