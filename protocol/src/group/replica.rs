//! The face that a replica shows to whatever drives it: an actor, or the simulator.

use std::time::Duration;

use crate::base::time::{Moment, Now};
use crate::format::{Message, Outcome, Rejection, Reply, Response, Summary, Tenure, Ticket};
use crate::ring::view::View;
use crate::storage::disk::{DataWrite, DiskDone, LogWrite};
use crate::{Fault, PeerId};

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

impl Message {
    /// The size of the values that it answers with.
    pub fn reply_bytes(&self) -> usize {
        match self {
            Self::Response(Response { result: Ok(Reply::Outcomes { outcomes, .. }), .. }) => {
                outcomes.iter().map(Outcome::size).sum()
            }
            _ => 0,
        }
    }
}
