//! A transaction that is written out beforehand, as programs and scripts give it.

use std::time::Duration;

use bytes::Bytes;

use super::{Transact, Transacted};
use crate::Error;
use crate::controller::{Call, Done};
use crate::format::{Expiry, Op, Outcome, Refusal};

/// Steps on any keys, which run in order and as one: all of them, or none.
///
/// A step sees what those before it have written.
#[derive(Clone, Debug, Default)]
#[must_use = "nothing happens before it is applied"]
pub struct Batch {
    ops: Vec<Op>,
    /// What was wrong with the first step that could not be added.
    mistake: Option<Error>,
}

/// What became of a [`Batch`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use = "an expectation may have been missed"]
pub struct Applied {
    /// The place, from 0, of a step whose expectation did not hold. If there is one, nothing has changed.
    pub missed: Option<usize>,
    /// Otherwise, for each `retrieve` in order, the key's value.
    pub values: Vec<Option<Bytes>>,
}

pub fn copied(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

impl Batch {
    /// A batch without steps.
    pub fn new() -> Self {
        Self::default()
    }

    /// Goes on only if the key holds this value.
    pub fn expect(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.with(Op::Expect { key: copied(key), value: Some(copied(value)) })
    }

    /// Goes on only if the key is missing.
    pub fn expect_missing(self, key: impl AsRef<[u8]>) -> Self {
        self.with(Op::Expect { key: copied(key), value: None })
    }

    /// Adds the key's value, or `None` if it is missing, to [`Applied::values`].
    pub fn retrieve(self, key: impl AsRef<[u8]>) -> Self {
        self.with(Op::RetrieveString(copied(key)))
    }

    /// Stores the value.
    pub fn store(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.with(Op::put_string(copied(key), Some((copied(value), Expiry::Never))))
    }

    /// Like [`Batch::store`], and the key disappears after `ttl`, rounded up to a millisecond.
    pub fn store_with_ttl(
        self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Self {
        match ttl_millis(ttl) {
            Ok(millis) => {
                self.with(Op::put_string(copied(key), Some((copied(value), Expiry::After(millis)))))
            }
            Err(error) => Self { mistake: self.mistake.or(Some(error)), ..self },
        }
    }

    /// Removes the key, if it is there.
    pub fn delete(self, key: impl AsRef<[u8]>) -> Self {
        self.with(Op::put(copied(key), None))
    }

    fn with(mut self, op: Op) -> Self {
        self.ops.push(op);
        self
    }
}

/// No deadline may pass what Redis clients can be told: a signed count of milliseconds.
pub fn ttl_millis(ttl: Duration) -> Result<i64, Error> {
    let millis = i64::try_from(ttl.as_nanos().div_ceil(1_000_000)).ok();
    millis.filter(|millis| (1..1 << 62).contains(millis)).ok_or_else(|| {
        Error::Invalid(format!("a time to live of {ttl:?} is out of range; give 1ms or more"))
    })
}

type Answer = Result<Applied, Error>;

/// The call for a batch, and what makes sense of its result.
pub fn call_for(batch: Batch) -> Result<(Call, impl FnOnce(Done) -> Answer), Error> {
    let call = batch.mistake.map_or(Ok(Transact::new(batch.ops)), Err)?;
    let writes = call.writes();
    let applied = move |done: Done| match done.into_transacted()? {
        Transacted::Refused(place, Refusal::NotAsExpected) => {
            Ok(Applied { missed: Some(place), values: Vec::new() })
        }
        other => {
            let value =
                |outcome| if let Outcome::Value(value) = outcome { Some(value) } else { None };
            let values = other.into_outcomes(writes)?.into_iter().filter_map(value).collect();
            Ok(Applied { missed: None, values })
        }
    };
    Ok((Call::Transact(Box::new(call)), applied))
}
