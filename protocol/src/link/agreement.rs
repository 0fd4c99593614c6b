//! The version on which the two ends of a link agree, and what may then pass.

use std::mem::replace;
use std::sync::Arc;

use crate::Error;
use crate::format::{
    ABRIDGED, Admin, Answer, Ask, Message, News, Outcome, Page, Question, Refusal, Rejection,
    Reply, Request, Response, RingMap, Task, Version, Work,
};

const MET_COLLECTION: &str =
    "a key holds a collection, which this program does not know; upgrade ringkv";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Agreement {
    own: Version,
    agreed: Version,
}

impl Default for Agreement {
    fn default() -> Self {
        Self::new(Version::NEWEST, Version::NEWEST)
    }
}

impl Agreement {
    pub fn new(own: Version, theirs: Version) -> Self {
        Self { own, agreed: own.min(theirs) }
    }

    pub fn version(self) -> Version {
        self.agreed
    }

    /// Rewrites the message so that the other end can read it, and says whether that is possible.
    pub fn fit(self, message: &mut Message) -> bool {
        if self.agreed == Version::NEWEST {
            return true;
        }
        // Only a controller, or a node that is gone, can be older than the ring.
        if let Some(map) = message.map_mut().filter(|map| map.version > self.agreed) {
            let map = Arc::make_mut(map);
            (map.version, map.joins_from) = (self.agreed, ABRIDGED);
        }
        if self.agreed == Version::FIRST {
            *message = match replace(message, Message::Released) {
                Message::ProgramReport { call, report, .. } => Message::Report { call, report },
                Message::Response(Response { ticket, result: Err(Rejection::Locked) }) => {
                    Message::Response(Response { ticket, result: Err(Rejection::Busy) })
                }
                Message::Response(Response { ticket, result: Ok(reply) })
                    if reply.meets_collection() =>
                {
                    let result = Err(Rejection::Failed(Error::Refused(MET_COLLECTION.into())));
                    Message::Response(Response { ticket, result })
                }
                // Without its collections, a snapshot would look whole and not be.
                Message::Page(ticket, Some(page)) if page.has_collection() => {
                    Message::Page(ticket, None)
                }
                other => other,
            };
        }
        message.since() <= self.agreed
    }

    /// An older node that is gone may pass on a map that was abridged for it. Whoever took that
    /// for the true one would not learn the rest until the next epoch.
    pub fn admits(self, message: &mut Message) -> bool {
        message.map_mut().is_none_or(|map| map.joins_from != ABRIDGED || map.version >= self.own)
    }
}

impl Message {
    /// The first version that can decode it. Packets are left out: a group logs only what the
    /// ring's version has, which every member knows.
    pub fn since(&self) -> Version {
        match self {
            Self::Knows(_)
            | Self::ProgramReport { .. }
            | Self::Elected(_)
            | Self::Leads(_)
            | Self::Peek { .. }
            | Self::Peeked { .. }
            | Self::Notice(..)
            | Self::Inquiry(_)
            | Self::OfferWith(..)
            | Self::Shipment(..)
            | Self::Staged(..)
            | Self::EndWait(..)
            | Self::EndFeed(..)
            | Self::Meeting(_)
            | Self::Bulletin { .. }
            | Self::Heard { .. }
            | Self::Ask(Ask { task: Task::Drain { .. }, .. })
            | Self::Answer(Answer { result: Err(Rejection::Locked), .. })
            | Self::Response(Response {
                result:
                    Ok(
                        Reply::Looked(_)
                        | Reply::Moved(_)
                        | Reply::Voted(_)
                        | Reply::Woken
                        | Reply::Watched(_),
                    )
                    | Err(
                        Rejection::ElsewhereForGood(_)
                        | Rejection::Forgotten(_)
                        | Rejection::Locked
                        | Rejection::Conflict(_),
                    ),
                ..
            }) => Version::SECOND,
            Self::Request(Request { work, .. }) => work.since(),
            Self::News(News { map, .. }) | Self::Found { news: News { map, .. }, .. } => {
                map.as_ref().map_or(Version::FIRST, |map| map.version)
            }
            Self::Response(Response { result: Ok(Reply::Map(map)), .. })
            | Self::Committed { map, .. } => map.version,
            Self::Packet(..)
            | Self::Response(_)
            | Self::Ask(_)
            | Self::Answer(_)
            | Self::MoveDone { .. }
            | Self::Heartbeat(_)
            | Self::WantNews { .. }
            | Self::WantReport { .. }
            | Self::Report { .. }
            | Self::Released
            | Self::View(..)
            | Self::Page(..)
            | Self::WantRumours
            | Self::Rumours(_)
            | Self::Seek(_)
            | Self::Need(_)
            | Self::Reach(_)
            | Self::Census(_)
            | Self::Offer(..)
            | Self::Verdict(_)
            | Self::HandedOver(_) => Version::FIRST,
        }
    }

    fn map_mut(&mut self) -> Option<&mut Arc<RingMap>> {
        match self {
            Self::News(news) | Self::Found { news, .. } => news.map.as_mut(),
            Self::Response(Response { result: Ok(Reply::Map(map)), .. }) => Some(map),
            _ => None,
        }
    }
}

impl Page {
    fn has_collection(&self) -> bool {
        self.entries.iter().any(|entry| entry.collection.is_some())
    }
}

impl Reply {
    fn meets_collection(&self) -> bool {
        match self {
            Self::Outcomes { outcomes, .. } => {
                outcomes.contains(&Outcome::Refused(Refusal::WrongType))
            }
            Self::Tally(tally) => tally.parts.iter().any(|part| part.page.has_collection()),
            Self::Visited(visited) => {
                visited.piece.iter().flat_map(|it| &it.part).any(|part| part.page.has_collection())
            }
            _ => false,
        }
    }
}

impl Work {
    fn since(&self) -> Version {
        match self {
            Self::Admin(Admin::JoinAs(..))
            | Self::Once(..)
            | Self::Look(_)
            | Self::Wait(_)
            | Self::Watch(_)
            | Self::Cut { question: Question::Watched(_), .. }
            | Self::Prepare { .. } => Version::SECOND,
            Self::Admin(
                Admin::Read
                | Admin::Join(..)
                | Admin::Leave(_)
                | Admin::Evict(_)
                | Admin::Resize { .. },
            )
            | Self::Keyed(_)
            | Self::Question { .. }
            | Self::Cut { .. }
            | Self::Visit { .. }
            | Self::LetGo { .. } => Version::FIRST,
        }
    }
}
