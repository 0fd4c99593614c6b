//! Everything that travels between actors, and which actor each message is for.
//!
//! A link may lose or delay a message. It never delivers one twice, and requests that write rely
//! on that; every other message is safe to repeat.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::directory::{Digest, News};
use crate::group::Packet;
use crate::keyspace::{Op, Outcome, Parcel};
use crate::limits::MAX_RETRY_PAUSE;
use crate::map::{Admin, Count, HandedOver, RingMap};
use crate::node::{Rumour, Seek};
use crate::process::{Answer, Ask, Question, Tally, Verdict, Visit, Visited};
use crate::range::{Page, PageTicket, ViewId, ViewRequest};
use crate::replica::Summary;
use crate::{Error, GroupId, PeerId, ProcessId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Packet(GroupId, Packet),
    Request(Request),
    Response(Response),
    Ask(Ask),
    Answer(Answer),
    /// From a group's leader to the map's: the order is carried out, durably.
    MoveDone {
        group: GroupId,
        order: u64,
    },
    /// From the map's replica to its own node.
    Committed {
        map: Arc<RingMap>,
        by_leader: bool,
    },
    Heartbeat(Heartbeat),
    WantNews {
        epoch: u64,
    },
    News(News),
    WantReport {
        call: u64,
        epoch: u64,
    },
    Report {
        call: u64,
        report: Report,
    },
    /// From a controller to a closing node: it awaits nothing more from there.
    Released,
    View(ViewId, ViewRequest),
    /// `None` if the view is no longer there.
    Page(PageTicket, Option<Page>),
    WantRumours,
    Rumours(Vec<(PeerId, Rumour)>),
    Seek(Seek),
    /// The answer to a seek, with the nodes that it has yet to pass.
    Found {
        news: News,
        trail: Vec<PeerId>,
    },
    /// From a controller to its own node: it has use for links to these.
    Need(Vec<PeerId>),
    /// From a node to its own controller.
    Reach(Reach),
    /// From a node to the map's replicas.
    Census(Vec<Count>),
    Offer(ProcessId, Arc<Parcel>),
    Verdict(Verdict),
    HandedOver(Box<HandedOver>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub digest: Digest,
    pub phase: Phase,
    /// The version of the sender's rumour about itself, and a digest of all that it has heard.
    pub version: u64,
    pub rumours: u64,
    /// Whether it wants heartbeats in return.
    pub watches: bool,
}

/// The links that a node wants.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reach {
    pub nodes: BTreeSet<PeerId>,
    /// Whether it misses a neighbour, and so looks for the ring at its seeds too.
    pub seeds: bool,
}

/// How near a node is to stopping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Phase {
    Serving,
    /// Passing its leaderships on, and taking none.
    HandingOver,
    /// Answering what was sent already. Controllers send it nothing new.
    Closing,
}

/// A node's account of itself, for `status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub epoch: u64,
    pub links: Vec<PeerId>,
    pub replicas: Vec<Summary>,
}

/// Where a response goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub controller: PeerId,
    /// The node where the request entered, which passes the response on if need be.
    pub entry: PeerId,
    pub call: u64,
    pub attempt: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub ticket: Ticket,
    /// The group that gets it next.
    pub at: GroupId,
    pub work: Work,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Work {
    Keyed(Keyed),
    /// A question for a single wave, from the process at which it enters.
    Question {
        question: Question,
        patience: Duration,
    },
    Admin(Admin),
    /// A question for a cut, on its way to the process that runs them, which `leader` leads.
    Cut {
        question: Question,
        patience: Duration,
        leader: PeerId,
    },
    Visit {
        visit: Box<Visit>,
        owner: ProcessId,
        leader: PeerId,
    },
    /// Ends the hold of a visit.
    LetGo {
        proof: u64,
    },
}

/// Operations on the keys of one storage process.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keyed {
    pub ops: Vec<Op>,
    pub owner: ProcessId,
    /// The node that the controller takes for the owner's leader.
    pub leader: PeerId,
    /// The processes that it has passed.
    pub path: Vec<ProcessId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Response {
    pub ticket: Ticket,
    pub result: Result<Reply, Rejection>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Outcomes { outcomes: Vec<Outcome>, path: Vec<ProcessId> },
    Tally(Tally),
    Map(Arc<RingMap>),
    Visited(Box<Visited>),
    HeldStill,
}

/// Why a request was not carried out. Except after `Unknown`, it certainly had no effect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rejection {
    LeaderIs(PeerId),
    NoLeader,
    NoMajority,
    /// The node has no such replica, or could not be reached.
    NotHere,
    Busy,
    /// The write is in the log, and this replica will not learn its fate.
    Unknown,
    /// Trying again would not help.
    Failed(Error),
    /// On an ordered ring: this process is likelier to own the key. One that names itself is
    /// handing the key over.
    Elsewhere(ProcessId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    Replica(GroupId),
    Node,
    Controller,
    NodeAndController,
    /// It is only passing through.
    Peer(PeerId),
}

impl Message {
    /// Who gets the message when it arrives at the peer `here`.
    pub fn recipient(&self, here: PeerId) -> Recipient {
        match self {
            Self::Packet(group, _) | Self::Request(Request { at: group, .. }) => {
                Recipient::Replica(*group)
            }
            Self::Ask(Ask { to, .. })
            | Self::Answer(Answer { to, .. })
            | Self::Offer(to, _)
            | Self::Verdict(Verdict { to, .. }) => Recipient::Replica(GroupId::Process(*to)),
            Self::View(view, _) => Recipient::Replica(GroupId::Process(view.process)),
            Self::MoveDone { .. } | Self::Census(_) | Self::HandedOver(_) => {
                Recipient::Replica(GroupId::Map)
            }
            Self::Response(Response { ticket, .. }) if ticket.controller != here => {
                Recipient::Peer(ticket.controller)
            }
            Self::Response(_) | Self::Report { .. } | Self::Page(..) | Self::Reach(_) => {
                Recipient::Controller
            }
            Self::Heartbeat(_) | Self::News(_) => Recipient::NodeAndController,
            Self::Committed { .. }
            | Self::WantNews { .. }
            | Self::WantReport { .. }
            | Self::WantRumours
            | Self::Rumours(_)
            | Self::Seek(_)
            | Self::Found { .. }
            | Self::Need(_)
            | Self::Released => Recipient::Node,
        }
    }

    /// What to send instead, and to whom, when the peer `here` cannot pass the message on to `to`,
    /// or `to` is itself and has no such replica. `from` is the peer that it came from.
    pub fn bounce(self, from: PeerId, here: PeerId, to: PeerId) -> Option<(PeerId, Self)> {
        match self {
            Self::Request(Request { ticket, .. }) => {
                let result = Err(Rejection::NotHere);
                Some((ticket.controller, Self::Response(Response { ticket, result })))
            }
            Self::Response(Response { ticket: Ticket { entry, .. }, .. })
                if entry != here && entry != to =>
            {
                Some((entry, self))
            }
            // A link that is down may come back in time, but a replica that has stopped will not.
            Self::View(_, ViewRequest::Read { ticket, .. }) if to == here => {
                Some((from, Self::Page(ticket, None)))
            }
            Self::Ask(ask) => Some((from, Self::Answer(ask.answer(Err(Rejection::NotHere))))),
            Self::Offer(_, parcel) => {
                let (to, id, result) = (parcel.from, parcel.id, Err(Rejection::NotHere));
                Some((from, Self::Verdict(Verdict { to, id, result })))
            }
            _ => None,
        }
    }

    /// The size of the values that it answers with.
    pub fn reply_bytes(&self) -> usize {
        match self {
            Self::Response(Response { result: Ok(Reply::Outcomes { outcomes, .. }), .. }) => {
                outcomes.iter().map(Outcome::size).sum()
            }
            _ => 0,
        }
    }

    /// Whether it overtakes the messages that wait for a link's window.
    pub fn is_urgent(&self) -> bool {
        matches!(self, Self::Heartbeat(_))
    }
}

impl Rejection {
    pub(crate) fn leader(&self) -> Option<PeerId> {
        if let Self::LeaderIs(node) = *self { Some(node) } else { None }
    }

    /// A first pointer to the leader is followed at once. Otherwise the pauses double.
    pub(crate) fn pause_before_retry(&self, attempts: u32) -> Duration {
        match self {
            Self::LeaderIs(_) if attempts <= 2 => Duration::ZERO,
            _ => Duration::from_millis(1 << attempts.min(10)).min(MAX_RETRY_PAUSE),
        }
    }
}

impl Error {
    /// For a group that did not serve a request in time, after this last word from it.
    pub(crate) fn unavailable(group: GroupId, last: Option<&Rejection>) -> Self {
        let cause = match last {
            Some(Rejection::Busy) => return Self::Busy,
            Some(Rejection::NoMajority) => {
                "a majority of its replicas are down or cut off; bring their nodes back"
            }
            Some(Rejection::NotHere) => "none of its replicas could be reached; check `status`",
            Some(Rejection::Elsewhere(_)) => {
                "keys are on their way to another process, and did not arrive in time; check `status`"
            }
            Some(_) => "it has no leader that can be reached; check `status`, and try again",
            None => "it did not answer in time; check `status`, or allow more time",
        };
        let process = match group {
            GroupId::Process(process) => Some(process),
            GroupId::Map => None,
        };
        Self::Unavailable { process, cause: cause.into() }
    }
}
