//! How a collection is stored, and the operations on each type. docs/collections.md has the layout.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Items;
use crate::base::time::WallMillis;

/// The type of a key's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Kind {
    /// Bytes. It is the only type that the library reads and writes.
    String,
    /// Fields with values.
    Hash,
    /// Values in a row.
    List,
    /// Distinct members.
    Set,
    /// Distinct members, in the order of their scores.
    SortedSet,
    /// Entries in the order of their ids.
    Stream,
}

/// It follows the record of a key whose value is a [`Head`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holds {
    pub kind: Kind,
    /// Its rows lie under this number, which is the only one in its process. With 0 they lie in the head.
    pub generation: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Head<B> {
    /// Its elements.
    pub length: u64,
    /// Those of its rows' keys and values.
    pub bytes: u64,
    /// The number of a list's first row, counted from the middle of all numbers.
    pub front: i64,
    /// No sorted row lies before the first of these, or begins with more than the second. They
    /// spare scans the removed rows at both ends.
    pub low: B,
    pub high: B,
    pub stream: Option<StreamState>,
    /// The rows' keys and values in turn, as [`Items`].
    pub rows: B,
}

/// What a range, or a parcel, says of a key that holds a collection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub holds: Holds,
    pub length: u64,
    /// Set if the entry has only some of the elements: the row after which the others begin.
    pub goes_on_after: Option<Bytes>,
}

/// A value, or some of a collection, apart from where it was stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contents {
    pub kind: Kind,
    /// A name and a value for each element. The name of a list's or a string's is empty, as is the
    /// value of a set's. A score takes 8 bytes, a stream's id 16, and its fields are [`Items`].
    pub elements: Items,
    pub stream: Option<StreamState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    Front,
    Back,
}

/// For the types whose elements have names. Elements are given as their names and values in turn.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NamedOp {
    /// Gives the value, which is empty for a set and the score for a sorted set.
    Get(Bytes),
    GetMany(Items),
    /// Gives the value's length, or -1.
    Measure(Bytes),
    All {
        names: bool,
        values: bool,
    },
    /// Gives the next cursor, as 8 bytes, and then about so many elements.
    Scan {
        cursor: u64,
        count: u64,
    },
    /// With a negative count, elements may repeat.
    Sample {
        count: i64,
        seed: u64,
        values: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HashOp {
    /// Gives the number of new fields.
    Set { pairs: Items, only_new: bool },
    /// Gives the number of fields that were there.
    Remove(Items),
    /// Gives the sum.
    Add { field: Bytes, amount: i64 },
    /// Gives the sum, as text.
    AddFloat { field: Bytes, amount: Bytes },
}

/// Negative places count from the back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ListOp {
    /// Gives the new length.
    Push {
        end: End,
        values: Items,
        only_existing: bool,
    },
    /// Gives a value, or with a count items. For a missing key it gives no value.
    Pop {
        end: End,
        count: Option<u64>,
    },
    Get(i64),
    Range {
        first: i64,
        last: i64,
    },
    Set {
        place: i64,
        value: Bytes,
    },
    /// Gives the new length, or -1 without the pivot.
    Insert {
        pivot: Bytes,
        value: Bytes,
        after: bool,
    },
    /// Removes up to so many, from the back if that is negative, or all with 0. Gives their number.
    Remove {
        value: Bytes,
        count: i64,
    },
    Trim {
        first: i64,
        last: i64,
    },
    /// Gives places, of 8 bytes each, from the match with this rank on.
    Find {
        value: Bytes,
        rank: i64,
        count: u64,
        within: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SetOp {
    /// Gives the number of new members.
    Add(Items),
    /// Gives the number of members that were there.
    Remove(Items),
    Pop {
        count: u64,
        seed: u64,
    },
}

/// Elements are given as their members and scores in turn.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SortedOp {
    /// Gives the number of new members, or if it increments, the new score.
    Add {
        pairs: Items,
        rule: AddRule,
    },
    /// Gives the number of members that were there.
    Remove(Items),
    Count(Span),
    Range {
        span: Span,
        from: End,
        skip: u64,
        most: u64,
        scores: bool,
    },
    RemoveRange(Span),
    Rank {
        member: Bytes,
        from: End,
    },
    Pop {
        end: End,
        count: u64,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AddRule {
    pub only_new: bool,
    pub only_existing: bool,
    pub only_greater: bool,
    pub only_less: bool,
    pub counts_changed: bool,
    pub increments: bool,
}

/// The bits of a float that is a number, turned so that they sort as the floats do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Score(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Span {
    /// Inclusive. Negative ones count from the far end.
    Ranks(i64, i64),
    /// Inclusive.
    Scores(Score, Score),
    /// From the first to just before the second.
    Members(Bytes, Option<Bytes>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StreamId(pub u64, pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamState {
    pub last: StreamId,
    pub highest_deleted: StreamId,
    pub added: u64,
}

/// Entries are given as their ids and fields in turn.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StreamOp {
    /// Gives the id as a value.
    Add {
        id: NewId,
        fields: Items,
        only_existing: bool,
        trim: Option<Box<Trim>>,
    },
    /// Inclusive.
    Range {
        first: StreamId,
        last: StreamId,
        from: End,
        most: u64,
    },
    /// Gives the number of entries that were there.
    Remove(Items),
    Trim(Trim),
    SetState {
        last: StreamId,
        added: Option<u64>,
        highest_deleted: Option<StreamId>,
    },
    /// Gives the encoded state and length, and then the first and the last entry.
    Describe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NewId {
    /// By this time, or else by that of the log entry.
    Next(Option<WallMillis>),
    NextIn(u64),
    Exact(StreamId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trim {
    pub keeps: Keep,
    /// With it, only whole blocks of entries go, and no more entries than this.
    pub roughly: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Keep {
    Latest(u64),
    From(StreamId),
}

/// What a rehearsal asks for, to run operations on a copy of a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fetch {
    /// Gives the encoded record.
    Record,
    /// Gives the row's value.
    Row(Bytes),
    /// Gives a flag for whether more follow, and then up to so many rows, from the first key to just
    /// before the second.
    Rows { start: Bytes, end: Bytes, is_descending: bool, most: u32 },
}

/// Operations on one key that a controller has run on a copy, and on whose outcomes it relies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rehearsed {
    /// Each is an encoded operation.
    pub steps: Items,
    pub writes: bool,
    /// About how much they read and write.
    pub weight: u32,
    /// The rows that they scan.
    pub scans: u32,
    /// The hash of their outcomes.
    pub digest: u128,
    /// The time from which they counted their deadlines, if they used one.
    pub wall: Option<u64>,
    /// Whether that must be about the leader's time, since the controller has not compared their clocks.
    pub doubts_clock: bool,
}
