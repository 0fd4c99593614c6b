//! The calls on single keys.

use std::time::Duration;

use futures_util::future::try_join_all;
use itertools::Itertools;
use ringkv_protocol::controller::Call;
use ringkv_protocol::controller::batch::{self, copied};
use ringkv_protocol::format::{Op, Outcome, Refusal};

use super::Ring;
use crate::{Bytes, Error};

/// The result of [`Ring::compare_and_swap`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use = "the swap may not have taken place"]
pub struct Swap {
    /// Whether the key held what was expected, and so was changed.
    pub swapped: bool,
    /// What the key held.
    pub old: Option<Bytes>,
}

/// A result, with the way that its request took.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traced<T> {
    /// What the plain call returns.
    pub value: T,
    /// The storage process that owns the key.
    pub process: u32,
    /// The storage processes that the request passed, from its entry to the owner.
    pub path: Vec<u32>,
}

/// The calls of a [`Ring`], with results that show each request's path.
#[derive(Clone, Copy, Debug)]
pub struct Tracer<'a>(&'a Ring);

impl Ring {
    /// Stores the value, and returns the old one, or `None` if the key was missing.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
    /// # let node = ringkv::Node::builder("a").temporary().start().await?; let ring = node.ring();
    /// assert_eq!(ring.store("apple", "red").await?, None);
    /// assert_eq!(ring.store("apple", "green").await?.unwrap(), "red");
    /// # node.stop().await }
    /// ```
    ///
    /// # Errors
    /// After [`Error::Unknown`] this, like every write, may or may not take effect.
    pub async fn store(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>, Error> {
        Ok(self.traced().store(key, value).await?.value)
    }

    /// Like [`Ring::store`], and the key disappears after `ttl`, rounded up to a millisecond.
    pub async fn store_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<Option<Bytes>, Error> {
        Ok(self.traced().store_with_ttl(key, value, ttl).await?.value)
    }

    /// Returns the key's value, or `None` if it is missing.
    pub async fn retrieve(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        Ok(self.traced().retrieve(key).await?.value)
    }

    /// Removes the key, and returns its value, or `None` if it was missing.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        Ok(self.traced().delete(key).await?.value)
    }

    /// Changes the key to `new` only if it holds `expected`. `None` means missing, on either side.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
    /// # let node = ringkv::Node::builder("a").temporary().start().await?; let ring = node.ring();
    /// assert!(ring.compare_and_swap("lock", None, Some(b"mine")).await?.swapped);
    /// let second = ring.compare_and_swap("lock", None, Some(b"yours")).await?;
    /// assert!(!second.swapped);
    /// assert_eq!(second.old.unwrap(), "mine");
    /// # node.stop().await }
    /// ```
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Swap, Error> {
        Ok(self.traced().compare_and_swap(key, expected, new).await?.value)
    }

    /// The same calls, with results that show each request's path.
    ///
    /// ```
    /// # use ringkv::{Node, Partition};
    /// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
    /// let node = Node::builder("a").temporary().m(4).partition(Partition::Sum).start().await?;
    /// let traced = node.ring().via(2).traced().retrieve([13]).await?;
    /// assert_eq!(traced.path, [2, 10, 12, 13]);
    /// # node.stop().await }
    /// ```
    pub fn traced(&self) -> Tracer<'_> {
        Tracer(self)
    }

    /// Runs operations on single keys, wherever those are, and gives their outcomes in order.
    pub(crate) async fn run_each(&self, ops: Vec<Op>) -> Result<Vec<Outcome>, Error> {
        let directory = self.endpoint().directory().ok_or(Error::Stopped)?;
        let process = |(_, op): &(usize, Op)| op.place().map(|key| directory.map.process_of(key));
        let parts = ops.into_iter().enumerate().into_group_map_by(process).into_values();
        let done = try_join_all(parts.map(|part| self.run_part(part))).await?;
        let in_order = done.into_iter().flatten().sorted_unstable_by_key(|&(place, _)| place);
        Ok(in_order.map(|(_, outcome)| outcome).collect())
    }

    /// A process may run only the first of a long list, and none whose key has left it.
    async fn run_part(&self, mut part: Vec<(usize, Op)>) -> Result<Vec<(usize, Outcome)>, Error> {
        let mut done = Vec::with_capacity(part.len());
        while !part.is_empty() {
            let (ops, before) = (part.iter().map(|(_, op)| op.clone()).collect(), done.len());
            let call = self.call(Call::Keyed { ops, owner: None, via: None });
            let mut outcomes = call.await?.into_outcomes()?.0.into_iter();
            part.retain(|&(place, _)| {
                let ran = outcomes.next().filter(|it| *it != Outcome::Refused(Refusal::Elsewhere));
                ran.map(|outcome| done.push((place, outcome))).is_none()
            });
            if done.len() == before {
                return Err(Error::Refused("a storage process did not take its keys".into()));
            }
        }
        Ok(done)
    }
}

impl Tracer<'_> {
    /// See [`Ring::store`].
    pub async fn store(
        self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Traced<Option<Bytes>>, Error> {
        self.run(Op::Store { key: copied(key), value: copied(value), ttl_millis: None }).await
    }

    /// See [`Ring::store_with_ttl`].
    pub async fn store_with_ttl(
        self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<Traced<Option<Bytes>>, Error> {
        let ttl_millis = Some(batch::ttl_millis(ttl)?.unsigned_abs());
        self.run(Op::Store { key: copied(key), value: copied(value), ttl_millis }).await
    }

    /// See [`Ring::retrieve`].
    pub async fn retrieve(self, key: impl AsRef<[u8]>) -> Result<Traced<Option<Bytes>>, Error> {
        self.run(Op::Retrieve { key: copied(key) }).await
    }

    /// See [`Ring::delete`].
    pub async fn delete(self, key: impl AsRef<[u8]>) -> Result<Traced<Option<Bytes>>, Error> {
        self.run(Op::Delete { key: copied(key) }).await
    }

    /// See [`Ring::compare_and_swap`].
    pub async fn compare_and_swap(
        self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<Traced<Swap>, Error> {
        let op = Op::CompareAndSwap {
            key: copied(key),
            expected: expected.map(copied),
            new: new.map(copied),
        };
        let Traced { value: old, process, path } = self.run(op).await?;
        Ok(Traced { value: Swap { swapped: old.as_deref() == expected, old }, process, path })
    }

    async fn run(self, op: Op) -> Result<Traced<Option<Bytes>>, Error> {
        let call = Call::Keyed { ops: vec![op], owner: None, via: self.0.via };
        let (value, path) = self.0.call(call).await?.into_value()?;
        Ok(Traced { value, process: path.last().copied().unwrap_or_default(), path })
    }
}
