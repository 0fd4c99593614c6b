//! Ranges of keys, as streams.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use ringkv_protocol::controller::{Call, ScanStep};
use ringkv_protocol::format::Question;

use super::Ring;
use crate::{Entry, Error, Range};

/// The entries of a range, in order. It is a `Stream`, and ends after its first error.
///
/// It holds a few megabytes however long the range is. The nodes keep the ring's old state for it
/// until it ends, is dropped, or is left unread for five minutes.
#[must_use = "nothing is read until the stream is"]
pub struct Entries(BoxStream<'static, Result<Entry, Error>>);

impl Ring {
    /// Lists keys with their values, all as they stood at one instant just after the stream is
    /// first read. The timeout counts for each wait, not for the whole.
    ///
    /// ```
    /// # use ringkv::Range;
    /// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
    /// # let node = ringkv::Node::builder("a").temporary().start().await?; let ring = node.ring();
    /// for key in ["fruit:apple", "fruit:pear", "fruit:plum", "tree:oak"] {
    ///     ring.store(key, "").await?;
    /// }
    /// let mut fruit = ring.range(Range::all().prefix("fruit:").reverse().limit(2));
    /// assert_eq!(fruit.next_entry().await?.unwrap().key, "fruit:plum");
    /// assert_eq!(fruit.next_entry().await?.unwrap().key, "fruit:pear");
    /// assert_eq!(fruit.next_entry().await?, None);
    /// # node.stop().await }
    /// ```
    pub fn range(&self, range: Range) -> Entries {
        let scan = Scan { ring: self.clone(), unasked: Some(Box::new(range)), open: None };
        let batches = stream::try_unfold(scan, async |mut scan| {
            let batch = scan.next_batch().await?;
            Ok::<_, Error>(batch.map(|entries| (stream::iter(entries).map(Ok), scan)))
        });
        Entries(batches.try_flatten().fuse().boxed())
    }
}

impl Entries {
    /// The next entry, or `None` after the last.
    pub async fn next_entry(&mut self) -> Result<Option<Entry>, Error> {
        self.0.try_next().await
    }
}

impl Stream for Entries {
    type Item = Result<Entry, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl std::fmt::Debug for Entries {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Entries(..)")
    }
}

struct Scan {
    ring: Ring,
    unasked: Option<Box<Range>>,
    open: Option<u64>,
}

impl Scan {
    async fn next_batch(&mut self) -> Result<Option<Vec<Entry>>, Error> {
        let call = match (self.unasked.take(), self.open) {
            (Some(range), _) => {
                let parts = self.ring.ask(Question::Range(range.clone())).await?.parts;
                Call::Scan(
                    *self.open.insert(ringkv_actors::random()?),
                    ScanStep::Open(range, parts),
                )
            }
            (None, Some(scan)) => Call::Scan(scan, ScanStep::More),
            (None, None) => return Ok(None),
        };
        let (entries, more) = self.ring.call(call).await?.into_entries()?;
        self.open = self.open.filter(|_| more);
        Ok(Some(entries))
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        if let Some(scan) = self.open {
            drop(self.ring.call(Call::Scan(scan, ScanStep::Close)));
        }
    }
}
