//! The pages in which a storage process hands over its part of a range.

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{ENTRY_OVERHEAD, Listed, Strand};
use crate::base::range::Range;
use crate::base::time::WallMillis;
use crate::{PeerId, ProcessId};

/// A key with its value, as a range lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// Its value, which is empty for a collection.
    pub value: Bytes,
    /// When it expires, in milliseconds since the Unix epoch.
    pub expires_at: Option<WallMillis>,
    pub(crate) collection: Option<Box<Listed>>,
}

/// What follows an entry's value. The first two are encoded as the first version's `Option` is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum EntryTail {
    Lasting,
    Expiring(WallMillis),
    Collection(Option<WallMillis>, Box<Listed>),
}

impl Serialize for Entry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let tail = match &self.collection {
            Some(listed) => EntryTail::Collection(self.expires_at, listed.clone()),
            None => self.expires_at.map_or(EntryTail::Lasting, EntryTail::Expiring),
        };
        (&self.key, &self.value, tail).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (key, value, tail) = Deserialize::deserialize(deserializer)?;
        let (expires_at, collection) = match tail {
            EntryTail::Lasting => (None, None),
            EntryTail::Expiring(at) => (Some(at), None),
            EntryTail::Collection(at, listed) => (at, Some(listed)),
        };
        Ok(Self { key, value, expires_at, collection })
    }
}

/// How much a page may hold.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Allowance {
    pub entries: u64,
    pub bytes: usize,
    /// Whether the first entry comes whatever its size. Only the entry that is due next does, so
    /// that a reader never holds a large value from every process at once.
    pub first_is_due: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub entries: Vec<Entry>,
    pub rest: Rest,
}

/// What follows a page.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rest {
    Nothing,
    StartsAt(Bytes),
    /// More, under a key too long to send up the tree.
    Unknown,
    /// In a page without entries: the changes that come after the cut.
    History(Box<Strand>),
}

/// One storage process's part of a range.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub page: Page,
    /// Where the rest can be read, if there is any.
    pub view: Option<ViewId>,
}

/// A read view: a table as it stood at one instant, kept by the replica that led then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ViewId {
    pub process: ProcessId,
    pub node: PeerId,
    /// Random, so that no later view can be taken for this one.
    pub number: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ViewRequest {
    Read { ticket: PageTicket, range: Range, allowance: Allowance },
    Keep,
    Close,
}

/// Tells the controller which page of which scan an answer is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageTicket {
    pub scan: u64,
    pub source: usize,
    pub page: u64,
}

pub(crate) fn entry_bytes(entry: &Entry) -> usize {
    ENTRY_OVERHEAD + entry.key.len() + entry.value.len()
}
