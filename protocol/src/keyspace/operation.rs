//! What an operation is made of: its shape, which is known beforehand, and its effect.

use bytes::Bytes;

use super::access::Access;
use crate::Fault;
use crate::format::Outcome;
use crate::format::rows::Record;

pub(super) trait Effect: FnOnce(&mut Access<'_>) -> Result<Outcome, Fault> {}

impl<F: FnOnce(&mut Access<'_>) -> Result<Outcome, Fault>> Effect for F {}

pub(super) struct Operation<'a, E> {
    pub shape: Shape<'a>,
    pub effect: E,
}

/// Where a request ends early depends on the three flags, so a released operation keeps its own.
#[derive(Clone, Copy, Default)]
pub(super) struct Shape<'a> {
    pub keys: [Option<&'a Bytes>; 2],
    /// The bytes that it carries beside its keys.
    pub values: [Option<&'a Bytes>; 2],
    /// More keys, each with a value.
    pub pairs: &'a [(Bytes, Bytes)],
    /// More keys, each with a version.
    pub watched: &'a [(Bytes, u64)],
    /// What decides its process, if that is not its first key.
    pub place: Option<&'a Bytes>,
    /// Where in a value it writes, which makes the value at least that long.
    pub offset: usize,
    pub writes: bool,
    /// Whether it can write far more bytes than it carries.
    pub outgrows_its_request: bool,
    /// Whether it writes and also answers with a value, which may not fit the reply.
    pub writes_and_gives_value: bool,
}

impl<'a> Shape<'a> {
    pub fn reading(key: &'a Bytes) -> Self {
        Self { keys: [Some(key), None], ..Self::default() }
    }

    pub fn writing(key: &'a Bytes) -> Self {
        Self { writes: true, ..Self::reading(key) }
    }

    pub fn carrying(self, values: [Option<&'a Bytes>; 2]) -> Self {
        Self { values, ..self }
    }

    pub fn outgrowing(self) -> Self {
        Self { outgrows_its_request: true, ..self }
    }

    pub fn giving_value(self) -> Self {
        Self { writes_and_gives_value: true, ..self }
    }

    pub fn with_effect<E>(self, effect: E) -> Operation<'a, E>
    where
        E: FnOnce(&mut Access<'_>) -> Result<Outcome, Fault>,
    {
        Operation { shape: self, effect }
    }

    pub fn all_keys(self) -> impl Iterator<Item = &'a Bytes> {
        let (paired, watched) = (self.pairs.iter(), self.watched.iter());
        let listed = paired.map(|(key, _)| key).chain(watched.map(|(key, _)| key));
        self.keys.into_iter().flatten().chain(listed)
    }

    pub fn all_values(self) -> impl Iterator<Item = &'a Bytes> {
        self.values.into_iter().flatten().chain(self.pairs.iter().map(|(_, value)| value))
    }
}

pub(super) fn flag(yes: bool) -> Outcome {
    Outcome::Integer(yes.into())
}

pub(super) fn number(count: impl TryInto<i64>) -> Outcome {
    Outcome::Integer(count.try_into().unwrap_or(i64::MAX))
}

pub(super) fn value_of(record: Option<Record>) -> Outcome {
    Outcome::Value(record.map(|record| record.value))
}
