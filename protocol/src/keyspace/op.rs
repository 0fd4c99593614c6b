//! The operations on keys. They are stored in logs, so variants are only ever added at the end.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::access::Access;
use super::rows::Record;
use crate::limits::{MAX_KEY_BYTES, MAX_REQUEST_BYTES, MAX_VALUE_BYTES};
use crate::{Error, Fault};

/// What an operation costs in a request beyond its keys and values, at most.
const OP_OVERHEAD: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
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
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    /// What the key held when the operation began.
    Value(Option<Bytes>),
}

impl Op {
    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        let (Self::Retrieve { key }
        | Self::Store { key, .. }
        | Self::Delete { key }
        | Self::CompareAndSwap { key, .. }) = self;
        std::iter::once(key)
    }

    fn values(&self) -> impl Iterator<Item = &Bytes> {
        let values = match self {
            Self::Retrieve { .. } | Self::Delete { .. } => [None, None],
            Self::Store { value, .. } => [Some(value), None],
            Self::CompareAndSwap { expected, new, .. } => [expected.as_ref(), new.as_ref()],
        };
        values.into_iter().flatten()
    }

    pub fn writes(&self) -> bool {
        !matches!(self, Self::Retrieve { .. })
    }

    pub fn size(&self) -> usize {
        OP_OVERHEAD + self.keys().chain(self.values()).map(Bytes::len).sum::<usize>()
    }

    fn run(&self, access: &mut Access<'_>) -> Result<Outcome, Fault> {
        let value_of = |record: Option<Record>| record.map(|record| record.value);
        Ok(Outcome::Value(match self {
            Self::Retrieve { key } => value_of(access.get(key)?),
            Self::Store { key, value, ttl_millis } => {
                let deadline = ttl_millis.map(|ttl| access.now().saturating_add(ttl));
                value_of(access.put(key, value.clone(), deadline)?)
            }
            Self::Delete { key } => value_of(access.remove(key)?),
            Self::CompareAndSwap { key, expected, new } => {
                let found = value_of(access.get(key)?);
                if found == *expected {
                    match new {
                        Some(value) => access.put(key, value.clone(), None)?,
                        None => access.remove(key)?,
                    };
                }
                found
            }
        }))
    }
}

pub(super) fn run_all(ops: &[Op], access: &mut Access<'_>) -> Result<Vec<Outcome>, Fault> {
    ops.iter().map(|op| op.run(access)).collect()
}

/// Refuses a request that is over a limit.
pub fn check_ops(ops: &[Op]) -> Result<(), Error> {
    for op in ops {
        op.keys().try_for_each(|key| Error::check_size("key", key.len(), MAX_KEY_BYTES))?;
        op.values()
            .try_for_each(|value| Error::check_size("value", value.len(), MAX_VALUE_BYTES))?;
    }
    Error::check_size("request", ops.iter().map(Op::size).sum(), MAX_REQUEST_BYTES)
}
