//! The operations on keys, and what they give.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Contents, Fetch, HashOp, Items, Kind, ListOp, NamedOp, Rehearsed, SetOp, SortedOp, StreamOp,
};

/// Unless it says otherwise, an operation gives the integer 1 if it took effect and 0 if not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
    /// Gives the value.
    Retrieve {
        key: Bytes,
    },
    /// Gives the value that the key held.
    Store {
        key: Bytes,
        value: Bytes,
        ttl_millis: Option<u64>,
    },
    /// Gives the value that the key held.
    Delete {
        key: Bytes,
    },
    /// Gives the value that the key held. `None` stands for an absent key, on either side.
    CompareAndSwap {
        key: Bytes,
        expected: Option<Bytes>,
        new: Option<Bytes>,
    },
    /// With `give_old`, gives the value that the key held.
    Set {
        key: Bytes,
        value: Bytes,
        only_if: Condition,
        expiry: Expiry,
        give_old: bool,
    },
    SetAllIfAbsent {
        pairs: Vec<(Bytes, Bytes)>,
    },
    Remove {
        key: Bytes,
        only_if: Condition,
    },
    Exists {
        key: Bytes,
    },
    /// Gives the value's length.
    Length {
        key: Bytes,
    },
    /// Gives the new value's length.
    Append {
        key: Bytes,
        value: Bytes,
    },
    /// Gives the new value's length.
    Overwrite {
        key: Bytes,
        offset: u64,
        value: Bytes,
    },
    /// Gives the bytes between two offsets, inclusive. Negative ones count from the end.
    Slice {
        key: Bytes,
        first: i64,
        last: i64,
    },
    /// Gives the sum.
    Add {
        key: Bytes,
        amount: i64,
    },
    /// Gives the sum, as text.
    AddFloat {
        key: Bytes,
        amount: Bytes,
    },
    Expire {
        key: Bytes,
        expiry: Expiry,
        rule: DeadlineRule,
    },
    /// Gives the value.
    RetrieveAndExpire {
        key: Bytes,
        expiry: Expiry,
    },
    /// Gives milliseconds, or -1 without a deadline, or -2 without the key.
    Deadline {
        key: Bytes,
        from_now: bool,
    },
    Rename {
        from: Bytes,
        to: Bytes,
        replace: bool,
    },
    Copy {
        from: Bytes,
        to: Bytes,
        replace: bool,
    },
    /// Gives what [`Op::Begin`] compares.
    Version {
        key: Bytes,
    },
    /// The next `span` operations run wholly or not at all, and only if the keys still have
    /// these versions. If they do not run, this and each of them gives the refusal.
    Begin {
        watched: Vec<(Bytes, u64)>,
        span: u32,
    },
    /// The request ends before the operation that would take the values read past `bytes`.
    /// With `at_least_one`, the next operation or transaction runs whatever it reads.
    Allow {
        bytes: u32,
        at_least_one: bool,
    },
    /// Gives a page of the keys with this prefix, after looking at up to `most` from `from` on.
    List {
        prefix: Bytes,
        from: Bytes,
        most: u32,
    },
    /// Gives some key as a value. It may give none although there is one.
    Pick {
        seed: u64,
    },
    /// Gives the number of keys.
    Count,
    /// Removes every key at once, and then acts as [`Op::Sweep`].
    Flush,
    /// Frees some of the space of flushed keys, and gives 1 if there is more to free.
    Sweep,
    /// Removes a page of keys from this one on, and gives where to go on. An ordered ring is
    /// flushed like this, because its keys may change process meanwhile.
    Clear {
        from: Bytes,
    },
    /// Ends its transaction unless the key holds this. Only a ring with transactions knows it.
    Expect {
        key: Bytes,
        value: Option<Bytes>,
    },
    /// Like [`Op::Retrieve`], but a collection ends its transaction.
    RetrieveString(Bytes),
    /// Like [`Op::Delete`], but it refuses a collection.
    Take(Bytes),
    /// Gives 0 without the key, and otherwise one more than the place of its [`Kind`].
    Type(Bytes),
    /// Gives the name that Redis has for a value like the key's.
    Encoding(Bytes),
    /// Gives about how many bytes the key takes, or no value.
    Footprint(Bytes),
    /// Gives the number of elements.
    Elements(Bytes, Kind),
    OnNamed(Bytes, Kind, NamedOp),
    OnHash(Bytes, HashOp),
    OnList(Bytes, ListOp),
    OnSet(Bytes, SetOp),
    OnSorted(Bytes, SortedOp),
    OnStream(Bytes, StreamOp),
    /// Gives the key's encoded [`Contents`].
    Dump(Bytes),
    /// Adds the elements to a collection.
    Load(Bytes, Box<Contents>),
    Fetch(Bytes, Fetch),
    /// Runs the steps, and ends its transaction unless they give what they gave in the rehearsal.
    Rehearsed(Bytes, Rehearsed),
    /// Keeps a script under its hash, unless the scripts would then take over so many bytes.
    KeepScript {
        hash: Bytes,
        body: Bytes,
        within: u32,
    },
    /// Gives the script with this hash.
    Script(Bytes),
    /// Removes some scripts, and gives 1 if there are more.
    ForgetScripts,
    /// Gives the setting for keyspace notifications, or with a value changes it.
    Notifications(Option<Bytes>),
    /// Like [`Op::Count`], for the keys that have a deadline.
    CountExpiring,
    /// Of those, in milliseconds.
    MeanTimeLeft,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Always,
    Absent,
    Present,
    Equal(Bytes),
    /// Always, but a collection ends the transaction.
    NoCollection,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    Never,
    Keep,
    /// Milliseconds from when the operation enters the log.
    After(i64),
    At(i64),
}

/// What must hold for a deadline to be changed. No deadline counts as the latest of all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeadlineRule {
    pub has_none: bool,
    pub has_one: bool,
    pub later: bool,
    pub sooner: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Value(Option<Bytes>),
    Integer(i64),
    Page(Box<KeyPage>),
    /// The operation had no effect.
    Refused(Refusal),
    Items(Items),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyPage {
    pub keys: Vec<Bytes>,
    /// Where the next page starts, if there is one.
    pub next: Option<Bytes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Refusal {
    NotAnInteger,
    Overflow,
    NotAFloat,
    NotFinite,
    ValueTooLong,
    NoSuchKey,
    WatchedKeyChanged,
    TransactionTooLarge,
    /// On an ordered ring: the key has changed process. Send the operation again.
    Elsewhere,
    NotAsExpected,
    WrongType,
    /// A wrong type that ends its transaction.
    NotAString,
    ReplyTooLong,
    /// It would rewrite more elements than one log entry may.
    TooManyElements,
    NameTooLong,
    FieldNotAnInteger,
    FieldNotAFloat,
    NoSuchPlace,
    ScoreNotANumber,
    IdTooSmall,
    IdsExhausted,
    LastIdBelowEntries,
    LastIdBelowDeleted,
    AddedBelowLength,
}
