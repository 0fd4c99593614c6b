//! What an operation is made of: its shape, which is known beforehand, and its effect.

use bytes::Bytes;

use super::access::Access;
use crate::Fault;
use crate::format::rows::Record;
use crate::format::{Outcome, Refusal};

/// Why an operation ends early.
#[derive(Debug)]
pub(super) enum Stop {
    Refused(Refusal),
    Fault(Fault),
}

pub(super) type Step<T = Outcome> = Result<T, Stop>;

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl Stop {
    /// For work that nothing should refuse.
    pub fn into_fault(self) -> Fault {
        match self {
            Self::Refused(refusal) => Fault(format!("a collection cannot be read: {refusal:?}")),
            Self::Fault(fault) => fault,
        }
    }
}

pub(super) trait Effect: FnOnce(&mut Access<'_>) -> Step {}

impl<F: FnOnce(&mut Access<'_>) -> Step> Effect for F {}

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
    /// The bytes of the elements that it carries.
    pub items: usize,
    /// The most elements of a collection that it may read or rewrite beyond those, and how many of
    /// the collection's it leaves alone in any case.
    pub reaches: u64,
    pub spares: u64,
    /// What it says itself that it may read and write.
    pub weight: usize,
    /// Whether it only reads, and answers with values.
    pub answers: bool,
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

    pub fn with_items(self, bytes: usize) -> Self {
        Self { items: bytes, ..self }
    }

    pub fn reaching(self, elements: u64) -> Self {
        Self { reaches: elements, ..self }
    }

    pub fn answering(self) -> Self {
        Self { answers: true, ..self }
    }

    pub fn outgrowing(self) -> Self {
        Self { outgrows_its_request: true, ..self }
    }

    pub fn giving_value(self) -> Self {
        Self { writes_and_gives_value: true, ..self }
    }

    pub fn with_effect<E>(self, effect: E) -> Operation<'a, E>
    where
        E: FnOnce(&mut Access<'_>) -> Step,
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

/// That of a collection is empty.
pub(super) fn value_of(record: Option<Record>) -> Outcome {
    Outcome::Value(record.map(|it| if it.holds.is_some() { Bytes::new() } else { it.value }))
}
