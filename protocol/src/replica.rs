//! The face that a replica shows to whatever drives it: an actor, or the simulator.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::disk::{DataWrite, DiskDone, LogWrite, Stored};
use crate::keyspace::Tenure;
use crate::map::keeper::Keeper;
use crate::message::{Message, Rejection, Reply, Response, Ticket};
use crate::process::StorageProcess;
use crate::time::{Moment, Now};
use crate::view::View;
use crate::{Fault, GroupId, PeerId, ReplicaId};

#[derive(Debug)]
pub enum Input {
    Message(PeerId, Message),
    Disk(DiskDone),
    /// The group's plan, or a node's health, has changed in the view.
    Refresh,
    /// A node has a newer map or address than before. Only the map's replica is told.
    PeersAdvanced,
}

#[derive(Debug)]
pub enum Effect {
    Send(PeerId, Message),
    Log(LogWrite),
    Data(DataWrite),
    Count(Served),
}

/// A request on keys that was answered, for metrics.
#[derive(Clone, Copy, Debug)]
pub struct Served {
    pub writes: bool,
    pub operations: u64,
    pub hops: usize,
    pub took: Duration,
}

/// The world during one call. The clock must be read after the input has arrived.
pub struct Context<'a> {
    pub now: Now,
    pub view: &'a View,
    /// The sum of [`Summary::buffered_bytes`] over this node's replicas.
    pub node_buffered_bytes: usize,
    /// The values in this node's responses that have not reached a link yet.
    pub unsent_reply_bytes: usize,
    pub rng: &'a mut fastrand::Rng,
    pub effects: &'a mut Vec<Effect>,
}

impl Context<'_> {
    pub(crate) fn send(&mut self, to: PeerId, message: Message) {
        self.effects.push(Effect::Send(to, message));
    }

    pub(crate) fn respond(&mut self, ticket: Ticket, result: Result<Reply, Rejection>) {
        let response = Message::Response(Response { ticket, result });
        self.unsent_reply_bytes += response.reply_bytes();
        self.send(ticket.controller, response);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub group: GroupId,
    pub replica: ReplicaId,
    pub term: u64,
    pub applied: u64,
    /// Whether it leads, and has applied an entry of its own term.
    pub leads: bool,
    /// The node that it takes for the leader's.
    pub leader: Option<PeerId>,
    /// Whether it leads, or follows a leader and has applied all that the leader had committed.
    pub caught_up: bool,
    /// Whether callers are waiting for it.
    pub owes_answers: bool,
    pub keys: u64,
    pub open_views: usize,
    /// The writes and log entries that it holds in memory.
    pub buffered_bytes: usize,
    /// Received in leaders' copies and in handovers since the replica started.
    pub copied_bytes: u64,
}

/// After a [`Fault`] a replica must be dropped, and opened again from its disk.
pub trait Replica: Send {
    fn handle(&mut self, cx: &mut Context<'_>, input: Input) -> Result<(), Fault>;

    /// Does the work that inputs and time have made due. Call it after opening, after each run of
    /// inputs (a longer run makes a bigger batch), and at [`Replica::wake_at`].
    fn flush(&mut self, cx: &mut Context<'_>) -> Result<(), Fault>;

    fn wake_at(&self) -> Option<Moment>;

    fn summary(&self) -> Summary;

    /// What a process of an ordered ring owns, as of its summary.
    fn tenure(&self) -> Option<&Tenure> {
        None
    }

    /// Tells those who wait for it that it is about to stop.
    fn abandon(&mut self, cx: &mut Context<'_>);
}

pub fn open(
    cx: &mut Context<'_>,
    group: GroupId,
    replica: ReplicaId,
    stored: Stored,
    evict_after: Duration,
) -> Result<Box<dyn Replica>, Fault> {
    Ok(match group {
        GroupId::Map => Box::new(Keeper::new(cx, replica, stored, evict_after)?),
        GroupId::Process(id) => Box::new(StorageProcess::new(cx, id, replica, stored)?),
    })
}
