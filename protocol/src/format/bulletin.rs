//! What one node tells all the others' Redis ports. None of it is stored.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Cursor;

/// A sender has one under way at a time, so they arrive in order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bulletin {
    /// One run of one sender.
    pub session: u64,
    /// It rises by one, so a receiver can tell a repeat, and that it has missed one.
    pub number: u64,
    pub topics: Vec<Topic>,
}

/// Sharded channels have names of their own, and no patterns.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Topic {
    /// Gives the number of receivers.
    Publish {
        channel: Bytes,
        message: Bytes,
        is_sharded: bool,
    },
    /// Gives the number that a message would have, with or without those of patterns.
    Count {
        channel: Bytes,
        is_sharded: bool,
        with_patterns: bool,
    },
    /// Gives the channels with subscribers that match the pattern.
    Channels {
        pattern: Bytes,
        is_sharded: bool,
    },
    /// Gives the patterns with subscribers.
    Patterns,
    ForgetScripts,
    /// The sender has subscribers, and must get bulletins before the map says so.
    Listening,
    /// Keyspace notifications have been set to this. With a cursor, they are due for the changes after it.
    Notifications(Bytes, Option<Cursor>),
}
