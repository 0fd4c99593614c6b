//! A controller's request, and the response to it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Admin, Look, Looked, Op, Outcome, Prepare, Question, Rank, RingMap, Tag, Tally, Visit, Visited,
    Vote, Wait, WatchWork, Watched,
};
use crate::base::time::WallMillis;
use crate::{Error, GroupId, PeerId, ProcessId};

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
    /// A write that runs once, however often it is sent.
    Once(Keyed, Once),
    Look(Box<Look>),
    Prepare {
        prepare: Box<Prepare>,
        rank: Rank,
        /// Whether another copy may have arrived, or may yet.
        is_repeat: bool,
    },
    Wait(Box<Wait>),
    Watch(Box<WatchWork>),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Once {
    pub tag: Tag,
    /// Whether another copy may have arrived, or may yet.
    pub is_repeat: bool,
}

impl Keyed {
    pub(crate) fn into_work(self, once: Option<Once>) -> Work {
        match once {
            Some(once) => Work::Once(self, once),
            None => Work::Keyed(self),
        }
    }
}

impl Work {
    /// Its operations on keys, if it has any.
    pub fn ops(&self) -> &[Op] {
        match self {
            Self::Keyed(keyed) | Self::Once(keyed, _) => &keyed.ops,
            Self::Look(look) => &look.ops,
            Self::Prepare { prepare, .. } => &prepare.ops,
            _ => &[],
        }
    }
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
    Outcomes {
        outcomes: Vec<Outcome>,
        path: Vec<ProcessId>,
    },
    Tally(Tally),
    Map(Arc<RingMap>),
    Visited(Box<Visited>),
    HeldStill,
    Looked(Box<Looked>),
    /// On an ordered ring: those of a look's keys that the process lacks, each with a likelier owner.
    Moved(Vec<(Bytes, ProcessId)>),
    Voted(Vote),
    Woken,
    Watched(Box<Watched>),
}

/// Why a request was not carried out. Except after `Unknown`, this copy certainly had no effect.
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
    /// Like `Elsewhere`, and recorded: no copy of the write has had an effect here, or will have.
    ElsewhereForGood(ProcessId),
    /// The process cannot tell whether the write is a repeat. A new one must be begun after this.
    Forgotten(WallMillis),
    /// A transaction has its keys, and did not end while it waited.
    Locked,
    /// A part of a transaction cannot have its locks, and must not wait. With the leader's clock.
    Conflict(WallMillis),
}
