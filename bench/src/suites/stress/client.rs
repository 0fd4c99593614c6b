//! A client of a plain Redis port, whose errors go in the tally.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use tokio::time::sleep;

use super::dataset::{Dataset, FIRST};
use super::tally::{Answer, Tally};
use crate::clients::redis::{Connection, encode};

pub const RETRY_PAUSE: Duration = Duration::from_millis(20);
pub const RETRY_FOR: Duration = Duration::from_secs(120);

pub struct Client {
    connection: Connection,
    tally: Rc<Tally>,
}

impl Client {
    pub async fn open(port: u16, tally: Rc<Tally>) -> Result<Self> {
        Ok(Self { connection: Connection::open(port).await?, tally })
    }

    /// Sends each item's command once, all in one pipeline.
    pub async fn attempt(
        &mut self,
        items: impl IntoIterator<Item = u64>,
        command: impl Fn(u64, &mut Vec<u8>),
        mut on_answer: impl FnMut(u64, Answer) -> Result<()>,
    ) -> Result<()> {
        let on_reply = |item, reply| on_answer(item, self.tally.of_redis(reply));
        self.connection.pipe(items, command, on_reply).await
    }

    /// Sends those that fail again, so that what follows can count on them all. The commands must
    /// be safe to repeat.
    pub async fn insist(
        &mut self,
        items: impl IntoIterator<Item = u64>,
        command: impl Fn(u64, &mut Vec<u8>),
        mut check: impl FnMut(u64, Vec<Bytes>) -> Result<()>,
    ) -> Result<()> {
        let mut failed = self.failures_among(items, &command, &mut check).await?;
        let started = Instant::now();
        while !failed.is_empty() {
            ensure!(started.elapsed() < RETRY_FOR, "{} commands keep failing", failed.len());
            sleep(RETRY_PAUSE).await;
            failed = self.failures_among(failed, &command, &mut check).await?;
        }
        Ok(())
    }

    /// Insists on one command, and gives the parts of its reply joined.
    pub async fn call(&mut self, words: &[&[u8]]) -> Result<Vec<u8>> {
        let mut reply = Vec::new();
        let keep = |_, parts: Vec<Bytes>| {
            reply = parts.concat();
            Ok(())
        };
        self.insist([0], |_, request| encode(request, words), keep).await?;
        Ok(reply)
    }

    pub async fn store(
        &mut self,
        data: Dataset<'_>,
        indexes: impl IntoIterator<Item = u64>,
    ) -> Result<()> {
        self.insist(indexes, |index, request| data.set(index, FIRST, request), expect_ok).await
    }

    /// Each key must hold some value of its own.
    pub async fn read(
        &mut self,
        data: Dataset<'_>,
        indexes: impl IntoIterator<Item = u64>,
    ) -> Result<()> {
        let check = |index, parts: Vec<Bytes>| data.check(index, parts.first().map(|it| &it[..]));
        self.insist(indexes, |index, request| data.get(index, request), check).await
    }

    /// Each key must hold the value with its stamp.
    pub async fn read_back(
        &mut self,
        data: Dataset<'_>,
        indexes: impl IntoIterator<Item = u64>,
        stamp: impl Fn(u64) -> u64,
    ) -> Result<()> {
        let check = |index, parts: Vec<Bytes>| {
            let is_last = parts == [data.value(index, stamp(index))];
            ensure!(is_last, "a write to {} was lost", data.key(index));
            Ok(())
        };
        self.insist(indexes, |index, request| data.get(index, request), check).await
    }

    async fn failures_among(
        &mut self,
        items: impl IntoIterator<Item = u64>,
        command: impl Fn(u64, &mut Vec<u8>),
        mut check: impl FnMut(u64, Vec<Bytes>) -> Result<()>,
    ) -> Result<Vec<u64>> {
        let mut failed = Vec::new();
        let sort = |item, answer| match answer {
            Ok(parts) => check(item, parts),
            Err(_) => {
                failed.push(item);
                Ok(())
            }
        };
        self.attempt(items, command, sort).await?;
        Ok(failed)
    }
}

pub fn expect_ok(_: u64, parts: Vec<Bytes>) -> Result<()> {
    ensure!(parts == ["OK"], "a SET was answered with {parts:?}");
    Ok(())
}
