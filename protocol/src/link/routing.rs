//! Which actor each message is for, and what becomes of one that cannot get there.

use crate::format::{
    Answer, Ask, Inquiry, Message, Rejection, Request, Response, Ticket, Verdict, ViewRequest,
};
use crate::{GroupId, PeerId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    Replica(GroupId),
    Node,
    Controller,
    NodeAndController,
    /// It is dealt with where it arrives, by no actor.
    Peeks,
    /// Likewise, by the node's Redis ports.
    Listener,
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
            | Self::OfferWith(to, ..)
            | Self::Notice(to, _)
            | Self::Shipment(to, _)
            | Self::Staged(to, ..)
            | Self::EndWait(to, _)
            | Self::EndFeed(to, _)
            | Self::Inquiry(Inquiry { to, .. })
            | Self::Verdict(Verdict { to, .. }) => Recipient::Replica(GroupId::Process(*to)),
            Self::View(view, _) => Recipient::Replica(GroupId::Process(view.process)),
            Self::MoveDone { .. } | Self::Census(_) | Self::HandedOver(_) | Self::Knows(_) => {
                Recipient::Replica(GroupId::Map)
            }
            Self::Response(Response { ticket, .. }) if ticket.controller != here => {
                Recipient::Peer(ticket.controller)
            }
            Self::Response(_)
            | Self::Report { .. }
            | Self::ProgramReport { .. }
            | Self::Page(..)
            | Self::Leads(_)
            | Self::Heard { .. }
            | Self::Meeting(_)
            | Self::Reach(_) => Recipient::Controller,
            Self::Peek { .. } | Self::Peeked { .. } => Recipient::Peeks,
            Self::Bulletin { .. } => Recipient::Listener,
            Self::Heartbeat(_) | Self::News(_) => Recipient::NodeAndController,
            Self::Committed { .. }
            | Self::WantNews { .. }
            | Self::WantReport { .. }
            | Self::WantRumours
            | Self::Rumours(_)
            | Self::Seek(_)
            | Self::Found { .. }
            | Self::Need(_)
            | Self::Elected(_)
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
            Self::Peek { number, .. } => {
                Some((from, Self::Peeked { number, outcomes: Vec::new() }))
            }
            Self::Ask(ask) => Some((from, Self::Answer(ask.answer(Err(Rejection::NotHere))))),
            Self::Offer(_, parcel) | Self::OfferWith(_, parcel, _) => {
                let (to, id, result) = (parcel.from, parcel.id, Err(Rejection::NotHere));
                Some((from, Self::Verdict(Verdict { to, id, result })))
            }
            Self::Shipment(_, shipment) => {
                let (to, id, result) = (shipment.from, shipment.id, Err(Rejection::NotHere));
                Some((from, Self::Verdict(Verdict { to, id, result })))
            }
            _ => None,
        }
    }

    /// Whether it overtakes the messages that wait for a link's window.
    pub fn is_urgent(&self) -> bool {
        matches!(self, Self::Heartbeat(_))
    }
}
