//! The calls on several keys at once.

use std::time::{Duration, Instant};

use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::controller::Interactive;
use ringkv_protocol::controller::batch::{self, copied};
use ringkv_protocol::format::Expiry;

use super::Ring;
use crate::{Applied, Batch, Bytes, Error};

/// What the closure of [`Ring::transact`] reads and writes through. It sees its own writes, and
/// nobody else does before the commit.
#[derive(Debug)]
pub struct Transaction {
    ring: Ring,
    state: Interactive,
}

impl Ring {
    /// Runs the closure as one transaction over any keys: its writes take effect together, at an
    /// instant at which all that it has read still held. If it returns an error, nothing is written.
    ///
    /// After a conflict a clone of the closure is **run again**, so it should have no other effects,
    /// and return what it has found out. A run that does not count may read values that never stood
    /// together; its result, even an error, is dropped.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
    /// # let node = ringkv::Node::builder("a").temporary().start().await?; let ring = node.ring();
    /// ring.store("shelf", "book").await?;
    /// let moved = ring
    ///     .transact(async |tx| {
    ///         let Some(item) = tx.retrieve("shelf").await? else { return Ok(false) };
    ///         tx.delete("shelf");
    ///         tx.store("bag", item);
    ///         Ok(true)
    ///     })
    ///     .await?;
    /// assert!(moved);
    /// assert_eq!(ring.retrieve_many(["shelf", "bag"]).await?, [None, Some("book".into())]);
    /// # node.stop().await }
    /// ```
    ///
    /// # Errors
    /// [`Error::Conflict`] if runs still conflict once the handle's timeout has passed since the first
    /// did. A run keeps other writers off its keys for a second at most, so a slower one can lose
    /// every time. After [`Error::Unknown`] the writes take effect all together, or not at all.
    pub async fn transact<T>(
        &self,
        // With `AsyncFnMut`, the compiler could not tell that a closure which borrows is `Send`.
        closure: impl AsyncFnOnce(&mut Transaction) -> Result<T, Error> + Clone,
    ) -> Result<T, Error> {
        let mut transaction = Transaction { ring: self.clone(), state: Interactive::default() };
        let mut first_lost_at = None;
        loop {
            let result = closure.clone()(&mut transaction).await;
            let state = &mut transaction.state;
            // Its reads may have failed because the ring does, and asking again would take as long.
            if let Err(Error::Unavailable { .. } | Error::Unreachable(_) | Error::Stopped) = result
            {
                return result;
            }
            if state.has_committed(self.call(state.commit(result.is_ok())).await?)? {
                return result;
            }
            if first_lost_at.get_or_insert_with(Instant::now).elapsed()
                >= self.timeout.unwrap_or(DEFAULT_TIMEOUT)
            {
                return Err(state.failure());
            }
        }
    }

    /// Runs the batch's steps as one transaction. Unlike [`Ring::transact`], it needs no round for its reads.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
    /// # let node = ringkv::Node::builder("a").temporary().start().await?; let ring = node.ring();
    /// let sign_up = ringkv::Batch::new().expect_missing("name:fox").store("name:fox", "7").store("user:7", "fox");
    /// assert_eq!(ring.apply(sign_up.clone()).await?.missed, None);
    /// assert_eq!(ring.apply(sign_up).await?.missed, Some(0));
    /// # node.stop().await }
    /// ```
    pub async fn apply(&self, batch: Batch) -> Result<Applied, Error> {
        let (call, applied) = batch::call_for(batch)?;
        applied(self.call(call).await?)
    }

    /// Returns the keys' values as they stood at one instant, with `None` for each that was missing.
    pub async fn retrieve_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let batch = keys.into_iter().fold(Batch::new(), Batch::retrieve);
        Ok(self.apply(batch).await?.values)
    }

    /// Stores all the values at one instant. Of two for one key, the later counts.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
    /// # let node = ringkv::Node::builder("a").temporary().start().await?; let ring = node.ring();
    /// ring.store_many([("apple", "red"), ("pear", "green")]).await?;
    /// assert_eq!(ring.retrieve_many(["pear", "plum"]).await?, [Some("green".into()), None]);
    /// # node.stop().await }
    /// ```
    pub async fn store_many(
        &self,
        pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<(), Error> {
        let batch =
            pairs.into_iter().fold(Batch::new(), |batch, (key, value)| batch.store(key, value));
        self.apply(batch).await.map(drop)
    }
}

impl Transaction {
    /// Returns the key's value, or `None` if it is missing.
    pub async fn retrieve(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        Ok(self.retrieve_many([key]).await?.pop().flatten())
    }

    /// Like [`Transaction::retrieve`] for each key, in one round.
    pub async fn retrieve_many(
        &mut self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let keys: Vec<_> = keys.into_iter().map(copied).collect();
        if let Some(call) = self.state.read(&keys) {
            self.state.learn(self.ring.call(call).await?)?;
        }
        keys.iter().map(|key| self.state.value(key)).collect()
    }

    /// Stores the value at the commit.
    pub fn store(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.state.write(copied(key), Some((copied(value), Expiry::Never)));
    }

    /// Like [`Transaction::store`], and the key disappears `ttl` after the commit.
    ///
    /// # Errors
    /// [`Error::Invalid`] if `ttl` is zero, or too long for any clock.
    pub fn store_with_ttl(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<(), Error> {
        let expiry = Expiry::After(batch::ttl_millis(ttl)?);
        self.state.write(copied(key), Some((copied(value), expiry)));
        Ok(())
    }

    /// Removes the key at the commit, if it is there.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.state.write(copied(key), None);
    }
}
