//! The numbers that decide what a log entry does.
//!
//! Replicas replay from different checkpoints and with different programs, and diverge if one of
//! these differs between them. So a released number never changes. A later version gets rules of
//! its own, and each process switches to them at an entry of its log.

use crate::base::limits::{KIB, MIB};

/// A key's removal is remembered, for WATCH, in one of this many rows of its process.
pub(crate) const REMOVAL_BUCKETS: u32 = 4096;
/// What a key counts for in a page or a parcel, beyond its bytes and its value's.
pub(crate) const ENTRY_OVERHEAD: usize = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    /// The longest that an operation may make a value.
    pub value_bytes: usize,
    /// The values that one request, and so one transaction, may read.
    pub reply_bytes: usize,
    /// The old and new records of the keys that one transaction changes, as they are encoded.
    pub transaction_bytes: usize,
    /// The most keys that one page of a listing or a sweep looks at.
    pub listing_keys: usize,
    /// The most keys and records, in bytes, that one such page looks at.
    pub listing_bytes: usize,
    /// How many forks between keys a random pick passes before it settles.
    pub pick_depth: usize,
    /// The most expired keys that one entry removes.
    pub reap_keys: usize,
    /// The keys that are in transit at a time, in one handover.
    pub parcel_bytes: usize,
}

impl Rules {
    pub const FIRST: Self = Self {
        value_bytes: 8 * MIB,
        reply_bytes: 32 * MIB,
        transaction_bytes: 128 * MIB,
        listing_keys: 1000,
        listing_bytes: MIB,
        pick_depth: 32,
        reap_keys: 1000,
        parcel_bytes: 256 * KIB,
    };
}

impl Default for Rules {
    fn default() -> Self {
        Self::FIRST
    }
}
