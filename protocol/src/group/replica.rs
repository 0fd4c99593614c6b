//! The face that a replica shows to whatever drives it: an actor, or the simulator.

use std::time::Duration;

use crate::base::limits::LARGE_REPLY_BYTES;
use crate::base::memory::{Charge, Memory, Use};
use crate::base::pace::Pace;
use crate::base::time::{Moment, Now};
use crate::format::{
    Keyspace, Message, Op, Outcome, Rejection, Reply, Request, Response, Summary, Ticket, Vote,
    Watched, entry_bytes,
};
use crate::ring::view::View;
use crate::storage::disk::{DataWrite, DiskDone, LogWrite};
use crate::storage::table::Table;
use crate::{Fault, PeerId};

#[derive(Debug)]
pub enum Input {
    Message(PeerId, Message),
    Disk(DiskDone),
    /// The group's plan, or a node's health, has changed in the view.
    Refresh,
    /// The last turn took so long that the replica's pulse was sent.
    WasBusy,
    /// A node has a newer map or address than before. Only the map's replica is told.
    PeersAdvanced,
}

impl Input {
    /// How many operations on keys it asks for.
    pub fn operations(&self) -> usize {
        match self {
            Self::Message(_, Message::Request(Request { work, .. })) => work.ops().len(),
            _ => 0,
        }
    }
}

#[derive(Debug)]
pub enum Effect {
    Send(PeerId, Message),
    Log(LogWrite),
    Data(DataWrite),
    Count(Served),
    Note(Event),
}

/// Something that has happened to a transaction, for metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Commit,
    /// A part was turned away, so that its transaction is tried again.
    Conflict,
    /// Its decider found out its fate by asking.
    DecidedByRing,
    LockWait(Duration),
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
    pub memory: &'a Memory,
    pub pace: &'a Pace,
    /// The peers for which so much waits that they get no more replies.
    pub congested: &'a [PeerId],
    /// Whether readers keep too much on disk of what has been replaced.
    pub pins_too_much: bool,
    /// For the replies among the effects, until a link has them.
    pub replies: Charge,
    pub rng: &'a mut fastrand::Rng,
    pub effects: &'a mut Vec<Effect>,
}

impl Context<'_> {
    pub(crate) fn send(&mut self, to: PeerId, message: Message) {
        self.replies.set(self.replies.bytes() + message.reply_bytes());
        self.effects.push(Effect::Send(to, message));
    }

    /// Room for a reply of about this size, if there is any. Its request is to be refused otherwise.
    pub(crate) fn room_for_reply(&self, to: PeerId, bytes: usize) -> Option<Charge> {
        if self.congested.contains(&to) {
            None
        } else if bytes >= LARGE_REPLY_BYTES {
            self.memory.reserve(Use::Links, bytes)
        } else {
            (self.memory.used(Use::Links) < 2 * Use::Links.most())
                .then(|| self.memory.charge(Use::Links, 0))
        }
    }

    pub(crate) fn respond(&mut self, ticket: Ticket, result: Result<Reply, Rejection>) {
        self.send(ticket.controller, Message::Response(Response { ticket, result }));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flushed {
    Fully,
    /// Its leader is the same, and it wakes no earlier than before.
    Routinely,
}

/// After a [`Fault`] a replica must be dropped, and opened again from its disk.
pub trait Replica: Send {
    fn handle(&mut self, cx: &mut Context<'_>, input: Input) -> Result<(), Fault>;

    /// Does the work that inputs and time have made due. Call it after opening, after each run of
    /// inputs (a longer run makes a bigger batch), and at [`Replica::wake_at`].
    fn flush(&mut self, cx: &mut Context<'_>) -> Result<Flushed, Fault>;

    /// The outcome of a small read of one of its keys, if it leads under a lease. It needs no flush.
    /// The clock must be read after the request has arrived.
    fn read_at_once(&mut self, _now: Now, _op: &Op) -> Result<Option<Outcome>, Fault> {
        Ok(None)
    }

    fn wake_at(&self) -> Option<Moment>;

    fn summary(&self) -> Summary;

    /// What a storage process has applied, as of its summary. It is for the simulator's checks.
    fn state(&mut self) -> Option<(&mut Keyspace, &mut Table)> {
        None
    }

    /// Whether its next turn may take long however quick the disk is.
    fn has_long_work(&self) -> bool {
        false
    }

    /// Sends what its driver may repeat on its behalf, as heartbeats, while a turn takes long.
    fn pulse(&self, _cx: &mut Context<'_>) {}

    /// Tells those who wait for it that it is about to stop.
    fn abandon(&mut self, cx: &mut Context<'_>);
}

impl Message {
    /// The size of the values that it answers with.
    pub fn reply_bytes(&self) -> usize {
        match self {
            Self::Response(Response { result: Ok(reply), .. }) => match reply {
                Reply::Outcomes { outcomes, .. } | Reply::Voted(Vote::Yes(outcomes)) => {
                    outcomes.iter().map(Outcome::size).sum()
                }
                Reply::Looked(looked) => looked.outcomes.iter().map(Outcome::size).sum(),
                Reply::Watched(watched) => match &**watched {
                    Watched::Updates(sent) => sent.updates.iter().map(|it| it.1.weight()).sum(),
                    Watched::Opened(_, Some(entry)) => entry_bytes(entry),
                    _ => 0,
                },
                _ => 0,
            },
            Self::Page(_, Some(page)) => page.entries.iter().map(entry_bytes).sum(),
            _ => 0,
        }
    }
}
