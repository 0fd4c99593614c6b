//! Who lives in a data folder. It is stored as JSON, so its fields' names are format too.

use serde::{Deserialize, Serialize};

use crate::{PeerId, RingId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// The version of the whole folder.
    pub format: u32,
    pub node: PeerId,
    pub name: String,
    pub starts: u64,
    /// Set before the node first takes part in a ring, and cleared when it is gone from it.
    pub ring: Option<RingId>,
    /// The ring that an earlier member in this folder is gone from.
    pub former_ring: Option<RingId>,
    /// After an eviction, the members through which to join again.
    pub rejoin_through: Vec<String>,
}
