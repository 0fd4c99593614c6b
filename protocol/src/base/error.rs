//! The two kinds of error, kept apart: one goes to a caller, the other stops a replica.

use serde::{Deserialize, Serialize};

use crate::ProcessId;

/// Why a call did not succeed.
///
/// After [`Error::Unknown`] a write may or may not take effect. After any other error it
/// certainly has none, and is safe to send again.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Error {
    /// An argument or a setting is wrong in itself.
    #[error("{0}")]
    Invalid(String),
    /// A key, a value or a whole request is over its limit.
    #[error("the {what} has {size} bytes, and the limit is {limit}; split it or shorten it")]
    #[non_exhaustive]
    TooLarge {
        /// `key`, `value` or `request`.
        what: String,
        /// Its size in bytes.
        size: usize,
        /// The most that is allowed.
        limit: usize,
    },
    /// The ring has no storage process with this id.
    #[error("there is no process {process} in this ring; choose 0 to {}", processes - 1)]
    #[non_exhaustive]
    NoSuchProcess {
        /// The id that was given.
        process: ProcessId,
        /// How many the ring has.
        processes: u32,
    },
    /// The ring, or a node, understood and said no.
    #[error("{0}")]
    Refused(String),
    /// No node could be reached.
    #[error("{0}")]
    Unreachable(String),
    /// A storage process, or the ring map, had no working leader in time.
    #[error("{} is unavailable: {cause}", Subject(*process))]
    #[non_exhaustive]
    Unavailable {
        /// The storage process, or `None` for the ring map.
        process: Option<ProcessId>,
        /// What was seen last, and what to do.
        cause: String,
    },
    /// Too much work is waiting already.
    #[error("busy: too many requests are waiting; send fewer at a time, or try again")]
    Busy,
    /// The write was sent, and no answer came: it may or may not take effect.
    #[error("the outcome is unknown: {0}; check what happened before you try again")]
    Unknown(String),
    /// A leave or a wait stopped making progress. The ring keeps working towards it.
    #[error("{0}")]
    Stalled(String),
    /// A file, a folder or a port could not be used.
    #[error("{0}")]
    Io(String),
    /// The node or the connection behind this handle has stopped.
    #[error("the node or connection behind this handle has stopped")]
    Stopped,
    /// A transaction met others on its keys in every attempt, until its time was up.
    #[error("other writers kept changing the transaction's keys; try again, or allow more time")]
    Conflict,
    /// The key holds a collection, and the call is for strings.
    #[error("wrong type: the key holds a collection; use a Redis client for it, or delete it")]
    WrongType,
}

impl Error {
    pub(crate) fn check_size(what: &str, size: usize, limit: usize) -> Result<(), Self> {
        if size <= limit { Ok(()) } else { Err(Self::TooLarge { what: what.into(), size, limit }) }
    }
}

struct Subject(Option<ProcessId>);

impl std::fmt::Display for Subject {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.map_or(crate::GroupId::Map, crate::GroupId::Process).fmt(f)
    }
}

/// A replica's own data cannot be read or makes no sense. It must stop, or the copies could diverge.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Fault(pub String);

impl From<postcard::Error> for Fault {
    fn from(error: postcard::Error) -> Self {
        Self(format!("a record cannot be decoded: {error}"))
    }
}

impl From<raft::Error> for Fault {
    fn from(error: raft::Error) -> Self {
        Self(format!("Raft refused the replica's state: {error}"))
    }
}
