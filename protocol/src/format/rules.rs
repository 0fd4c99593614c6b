//! The numbers that decide what a log entry does.
//!
//! Replicas replay from different checkpoints and with different programs, and diverge if one of
//! these differs between them. So a released number never changes. A later version gets rules of
//! its own, and each process switches to them at an entry of its log.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Version;
use crate::base::limits::{KIB, MIB};

/// A key's removal is remembered, for WATCH, in one of this many rows of its process.
pub(crate) const REMOVAL_BUCKETS: u32 = 4096;
/// What a key counts for in a page or a parcel, beyond its bytes and its value's.
pub(crate) const ENTRY_OVERHEAD: usize = 96;

/// What one process keeps of its writers. The first version keeps nothing.
pub(crate) struct SessionRules {
    pub sessions: usize,
    pub lapsed_sessions: usize,
    pub receipts: u64,
    /// The receipts that lie in its checkpoint. Those that do not fit are rows.
    pub bytes_here: u64,
    pub bytes_in_rows: u64,
    /// A session lapses when its writes' patience, up to this, and then the grace have passed.
    pub patience_seconds: u16,
    pub grace_millis: u64,
}

pub(crate) const SESSION_RULES: SessionRules = SessionRules {
    sessions: 1024,
    lapsed_sessions: 32,
    receipts: 16_384,
    bytes_here: 16 * KIB as u64,
    bytes_in_rows: 256 * MIB as u64,
    patience_seconds: 600,
    grace_millis: 10_000,
};

/// How one process keeps the effects of prepared transactions.
pub(crate) struct LedgerRules {
    /// Those that lie in its checkpoint. Those that do not fit are rows.
    pub bytes_here: u64,
    /// A row ends with the effect that takes it past this.
    pub row_bytes: usize,
    /// What an effect counts for, beyond its key and value.
    pub overhead: usize,
}

pub(crate) const LEDGER_RULES: LedgerRules =
    LedgerRules { bytes_here: 32 * KIB as u64, row_bytes: 256 * KIB, overhead: 32 };

/// How collections are kept. The first version has none.
pub struct CollectionRules {
    /// Rows lie in the head until they take more than this.
    pub head_bytes: usize,
    /// What a head keeps of its first and last sorted row.
    pub edge_bytes: usize,
    /// The longest field of a hash, or member of a set.
    pub name_bytes: usize,
    /// What a row counts for, beyond its key and value.
    pub row_overhead: usize,
    /// The most rows of dropped collections that one entry removes.
    pub sweep_rows: usize,
    /// A random element is one of so many that follow a random place.
    pub sample_rows: usize,
    /// A stream that is trimmed roughly loses so many entries at a time.
    pub stream_block: u64,
    /// A request that has scanned so many rows ends early, and a transaction is refused past the second.
    pub request_rows: u64,
    pub transaction_rows: u64,
    /// How far a rehearsal's time may be from its leader's, unless the clocks were compared.
    pub clock_millis: u64,
}

pub const COLLECTION_RULES: CollectionRules = CollectionRules {
    head_bytes: 2 * KIB,
    edge_bytes: 64,
    name_bytes: MIB,
    row_overhead: 64,
    sweep_rows: 1000,
    sample_rows: 16,
    stream_block: 100,
    request_rows: 100_000,
    transaction_rows: 4_000_000,
    clock_millis: 1000,
};

/// How one process keeps its history. The first version has none.
pub(crate) struct HistoryRules {
    /// A row ends with the update that takes it to this size.
    pub block_bytes: usize,
    /// It keeps so many rows however large they are, so that a few large values outrun no watch.
    pub least_blocks: usize,
    /// A command that records more than this empties it.
    pub command_bytes: usize,
    /// The bounds of all the spans that it records, each of which counts for so much more.
    pub watched_bytes: usize,
    pub span_overhead: usize,
    pub arrivals: usize,
}

pub(crate) const HISTORY_RULES: HistoryRules = HistoryRules {
    block_bytes: 8 * KIB,
    least_blocks: 8,
    command_bytes: 40 * MIB,
    watched_bytes: MIB,
    span_overhead: 16,
    arrivals: 1024,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    pub version: Version,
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
    /// Whether keys can be declared expired. Otherwise a count reaps them, as far as it can.
    pub declares_expiry: bool,
    /// Whether it runs tagged writes once.
    pub keeps_sessions: bool,
    /// Whether it takes part in transactions, and keys keep their versions through a handover.
    pub has_transactions: bool,
    pub has_collections: bool,
    pub keeps_history: bool,
}

impl Rules {
    pub const FIRST: Self = Self {
        version: Version::FIRST,
        value_bytes: 8 * MIB,
        reply_bytes: 32 * MIB,
        transaction_bytes: 128 * MIB,
        listing_keys: 1000,
        listing_bytes: MIB,
        pick_depth: 32,
        reap_keys: 1000,
        parcel_bytes: 256 * KIB,
        declares_expiry: false,
        keeps_sessions: false,
        has_transactions: false,
        has_collections: false,
        keeps_history: false,
    };
    const SECOND: Self = Self {
        version: Version::SECOND,
        reap_keys: 250,
        declares_expiry: true,
        keeps_sessions: true,
        has_transactions: true,
        has_collections: true,
        keeps_history: true,
        ..Self::FIRST
    };
    pub const NEWEST: Self = Self::SECOND;

    /// `None` for a version that this program does not know.
    pub fn of(version: Version) -> Option<Self> {
        [Self::FIRST, Self::SECOND].into_iter().find(|rules| rules.version == version)
    }
}

impl Default for Rules {
    fn default() -> Self {
        Self::FIRST
    }
}

/// Only the version is stored, and for the first version nothing.
impl Serialize for Rules {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.version {
            Version::FIRST => serializer.serialize_unit(),
            later => later.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Rules {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let version = Version::deserialize(deserializer).unwrap_or(Version::FIRST);
        Self::of(version).ok_or_else(|| D::Error::custom("an unknown version"))
    }
}
