//! A client's wait for a key to have elements.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Kind, StreamId};

/// Its answer says that a pop, or a read, is worth trying. It promises nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Wait {
    /// The same for all keys of one command.
    pub id: u64,
    pub key: Bytes,
    pub wanted: Awaited,
    /// How long its client has waited already, which decides its place at any leader.
    pub waited: Duration,
    /// Whether a key of another type ends it too, so that its client hears of that.
    pub minds_type: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Awaited {
    /// Its client will take one away.
    Element(Kind),
    EntryAfter(StreamId),
}
