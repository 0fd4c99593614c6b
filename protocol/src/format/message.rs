//! Everything that travels between actors.
//!
//! A link may lose or delay a message. It never delivers one twice, and the rejection of a write
//! relies on that; every other message is safe to repeat.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Ailment, Answer, Ask, Bulletin, Count, Enclosure, HandedOver, Heartbeat, Inquiry, Meeting,
    News, Notice, Op, Outcome, Packet, Page, PageTicket, Parcel, ParcelId, Program, Reach, Report,
    Request, Response, RingMap, Rumour, Seek, Shipment, Verdict, Version, ViewId, ViewRequest,
};
use crate::{GroupId, PeerId, ProcessId, ReplicaId};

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
    /// From a node to the map's replicas, while it knows a later version than the ring has.
    Knows(Version),
    /// Like [`Message::Report`], with what the node runs, which of its replicas are behind, its size
    /// and its health.
    ProgramReport {
        call: u64,
        report: Report,
        program: Box<Program>,
        behind: Vec<ReplicaId>,
        bytes_on_disk: u64,
        ailment: Option<Ailment>,
    },
    /// From a replica to its own node: it has begun to lead.
    Elected(GroupId),
    /// From a node to the controllers that it has links to: these groups are now led there.
    Leads(Vec<GroupId>),
    /// From a node to another: reads that it may answer at once, with values of so many bytes in all.
    Peek {
        number: u64,
        bytes: u32,
        reads: Vec<(ProcessId, Op)>,
    },
    /// What the first of those gave, with `None` for each that needs a request.
    Peeked {
        number: u64,
        outcomes: Vec<Option<Outcome>>,
    },
    Notice(ProcessId, Notice),
    Inquiry(Inquiry),
    /// Like [`Message::Offer`], with what goes along with the keys.
    OfferWith(ProcessId, Arc<Parcel>, Box<Enclosure>),
    Shipment(ProcessId, Box<Shipment>),
    /// To the giver: the row after which to go on, or `None` if the parcel is to be offered.
    Staged(ProcessId, ParcelId, Option<Bytes>),
    /// The client has had its turn at the keys that it waited for, or has given up.
    EndWait(ProcessId, u64),
    Bulletin {
        call: u64,
        bulletin: Arc<Bulletin>,
    },
    /// An outcome for each of a bulletin's topics.
    Heard {
        call: u64,
        outcomes: Vec<Outcome>,
    },
    /// The controller has no more use for its feed with this number.
    EndFeed(ProcessId, u64),
    Meeting(Meeting),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Frame {
    /// How many bytes of the other direction's stream have been taken in all.
    pub(crate) credit: u64,
    pub(crate) urgent: Vec<Message>,
    /// The next bytes of a stream of messages, each behind its length.
    pub(crate) stream: Bytes,
}
