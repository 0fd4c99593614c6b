//! The operations on keys. They are stored in logs, so variants are only ever added at the end.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::limits::{MAX_KEY_BYTES, MAX_REQUEST_BYTES, MAX_VALUE_BYTES};
use crate::time::WallMillis;

/// What an operation, or an item of its list, costs beyond its keys and values, at most.
const OP_OVERHEAD: usize = 32;

/// Unless it says otherwise, an operation gives the integer 1 if it took effect and 0 if not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
    /// This and the next three give the value that the key held.
    Retrieve {
        key: Bytes,
    },
    Store {
        key: Bytes,
        value: Bytes,
        ttl_millis: Option<u64>,
    },
    Delete {
        key: Bytes,
    },
    /// `None` stands for an absent key, on either side.
    CompareAndSwap {
        key: Bytes,
        expected: Option<Bytes>,
        new: Option<Bytes>,
    },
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
    /// This and the next two give the value's length.
    Length {
        key: Bytes,
    },
    Append {
        key: Bytes,
        value: Bytes,
    },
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
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Always,
    Absent,
    Present,
    Equal(Bytes),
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
    Page(Box<Page>),
    /// The operation had no effect.
    Refused(Refusal),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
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
}

impl Op {
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        let (mut named, mut pairs, mut versions) = ([None, None], &[][..], &[][..]);
        match self {
            Self::Retrieve { key }
            | Self::Store { key, .. }
            | Self::Delete { key }
            | Self::CompareAndSwap { key, .. }
            | Self::Set { key, .. }
            | Self::Remove { key, .. }
            | Self::Exists { key }
            | Self::Length { key }
            | Self::Append { key, .. }
            | Self::Overwrite { key, .. }
            | Self::Slice { key, .. }
            | Self::Add { key, .. }
            | Self::AddFloat { key, .. }
            | Self::Expire { key, .. }
            | Self::RetrieveAndExpire { key, .. }
            | Self::Deadline { key, .. }
            | Self::Version { key } => named[0] = Some(key),
            Self::Rename { from, to, .. } | Self::Copy { from, to, .. } => {
                named = [Some(from), Some(to)];
            }
            Self::SetAllIfAbsent { pairs: all } => pairs = all,
            Self::Begin { watched, .. } => versions = watched,
            Self::Allow { .. }
            | Self::List { .. }
            | Self::Pick { .. }
            | Self::Count
            | Self::Flush
            | Self::Sweep
            | Self::Clear { .. } => {}
        }
        let listed = pairs.iter().map(|(key, _)| key).chain(versions.iter().map(|(key, _)| key));
        named.into_iter().flatten().chain(listed)
    }

    /// The key that decides which process it is for.
    pub fn place(&self) -> Option<&Bytes> {
        match self {
            Self::List { prefix, from, .. } => Some(prefix.max(from)),
            Self::Clear { from } => Some(from),
            _ => self.keys().next(),
        }
    }

    /// The bytes that it carries beside its keys.
    fn values(&self) -> impl Iterator<Item = &Bytes> {
        let named = match self {
            Self::Store { value, .. }
            | Self::Append { value, .. }
            | Self::Overwrite { value, .. }
            | Self::AddFloat { amount: value, .. } => [Some(value), None],
            Self::CompareAndSwap { expected, new, .. } => [expected.as_ref(), new.as_ref()],
            Self::Set { value, only_if, .. } => [Some(value), only_if.value()],
            Self::Remove { only_if, .. } => [only_if.value(), None],
            Self::List { prefix, from, .. } => [Some(prefix), Some(from)],
            Self::Clear { from } => [Some(from), None],
            _ => [None, None],
        };
        let pairs = if let Self::SetAllIfAbsent { pairs } = self { &pairs[..] } else { &[] };
        named.into_iter().flatten().chain(pairs.iter().map(|(_, value)| value))
    }

    pub fn writes(&self) -> bool {
        !matches!(
            self,
            Self::Retrieve { .. }
                | Self::Exists { .. }
                | Self::Length { .. }
                | Self::Slice { .. }
                | Self::Deadline { .. }
                | Self::Version { .. }
                | Self::Begin { .. }
                | Self::Allow { .. }
                | Self::List { .. }
                | Self::Pick { .. }
                | Self::Count
        )
    }

    pub fn size(&self) -> usize {
        let items = match self {
            // The commonest are measured several times on their way, so they take a short cut.
            Self::Retrieve { key } => return OP_OVERHEAD + key.len(),
            Self::Store { key, value, .. }
            | Self::Set { key, value, only_if: Condition::Always, .. } => {
                return OP_OVERHEAD + key.len() + value.len();
            }
            Self::SetAllIfAbsent { pairs } => pairs.len(),
            Self::Begin { watched, .. } => watched.len(),
            _ => 0,
        };
        OP_OVERHEAD * (1 + items) + self.keys().chain(self.values()).map(Bytes::len).sum::<usize>()
    }
}

impl Condition {
    fn value(&self) -> Option<&Bytes> {
        if let Self::Equal(value) = self { Some(value) } else { None }
    }

    pub(super) fn holds_for(&self, found: Option<&Bytes>) -> bool {
        match self {
            Self::Always => true,
            Self::Absent => found.is_none(),
            Self::Present => found.is_some(),
            Self::Equal(expected) => found == Some(expected),
        }
    }
}

impl Expiry {
    pub(super) fn deadline(self, now: WallMillis, old: Option<WallMillis>) -> Option<WallMillis> {
        let at = match self {
            Self::Never => return None,
            Self::Keep => return old,
            Self::After(millis) => millis.saturating_add_unsigned(now),
            Self::At(millis) => millis,
        };
        Some(at.max(0).unsigned_abs())
    }
}

impl DeadlineRule {
    pub(super) fn allows(self, old: Option<WallMillis>, new: Option<WallMillis>) -> bool {
        let order = new.unwrap_or(WallMillis::MAX).cmp(&old.unwrap_or(WallMillis::MAX));
        (!self.has_none || old.is_none())
            && (!self.has_one || old.is_some())
            && (!self.later || order.is_gt())
            && (!self.sooner || order.is_lt())
    }
}

impl Outcome {
    /// The bytes of its values and keys.
    pub fn size(&self) -> usize {
        match self {
            Self::Value(value) => value.as_ref().map_or(0, Bytes::len),
            Self::Page(page) => page.keys.iter().chain(&page.next).map(|key| key.len() + 4).sum(),
            Self::Integer(_) | Self::Refused(_) => 0,
        }
    }
}

/// Refuses a request that is over a limit of every ring.
pub(crate) fn check_ops(ops: &[Op]) -> Result<(), Error> {
    let size = ops.iter().map(Op::size).sum();
    for op in ops.iter().filter(|_| size > MAX_KEY_BYTES) {
        op.keys().try_for_each(|key| Error::check_size("key", key.len(), MAX_KEY_BYTES))?;
        op.values()
            .try_for_each(|value| Error::check_size("value", value.len(), MAX_VALUE_BYTES))?;
    }
    Error::check_size("request", size, MAX_REQUEST_BYTES)
}
