//! Watches, as streams.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{Stream, StreamExt};
use ringkv_actors::OpenWatch;
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;

use super::Ring;
use crate::{Cursor, Error, Event, Interest};

/// The changes to some keys. It is a `Stream` of [`Event`]s, and keeps its connection open.
///
/// It outlasts elections, moves and outages by itself, and ends only after an error: its node has
/// stopped, or another ring has taken the place of its own. One that is read slowly holds up no
/// writer, and gets [`Event::Resync`] if it falls too far behind. To stop waiting for an event, as in
/// `select!`, loses none.
#[must_use = "the watch ends when it is dropped"]
pub struct Watch {
    open: OpenWatch,
    has_ended: bool,
    _ring: Ring,
}

impl Ring {
    /// Watches a key, a prefix or a range. Each change that is made after this returns arrives once,
    /// and those of one key arrive in order.
    ///
    /// ```
    /// use ringkv::{Event, Interest};
    /// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
    /// # let node = ringkv::Node::builder("a").temporary().start().await?; let ring = node.ring();
    /// let mut watch = ring.watch(Interest::prefix("fruit:")).await?;
    /// ring.store("fruit:apple", "red").await?;
    /// assert!(matches!(watch.next_event().await?, Event::Store { value, .. } if value == "red"));
    ///
    /// let place = watch.cursor().unwrap().to_string();
    /// drop(watch);
    /// ring.delete("fruit:apple").await?;
    /// let mut watch = ring.watch(Interest::prefix("fruit:").after(place.parse()?)).await?;
    /// assert!(matches!(watch.next_event().await?, Event::Delete { key, .. } if key == "fruit:apple"));
    /// # node.stop().await }
    /// ```
    ///
    /// # Errors
    /// [`Error::Unavailable`] if a process with its keys does not answer within the timeout, and
    /// [`Error::Invalid`] for the cursor of a watch on other keys.
    pub async fn watch(&self, interest: impl Into<Interest>) -> Result<Watch, Error> {
        Ok(Watch {
            open: self.open_watch(interest.into()).await?,
            has_ended: false,
            _ring: self.clone(),
        })
    }

    pub(crate) async fn open_watch(&self, interest: Interest) -> Result<OpenWatch, Error> {
        self.endpoint().watch(interest, self.timeout.unwrap_or(DEFAULT_TIMEOUT)).await
    }
}

impl Watch {
    /// Waits for the next event, however long that takes.
    pub async fn next_event(&mut self) -> Result<Event, Error> {
        self.next().await.unwrap_or(Err(Error::Stopped))
    }

    /// The place just after the last event that it gave. There is none in the middle of a listing.
    pub fn cursor(&self) -> Option<Cursor> {
        self.open.cursor().cloned()
    }
}

impl Stream for Watch {
    type Item = Result<Event, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.has_ended {
            return Poll::Ready(None);
        }
        self.open.poll_event(cx).map(|event| {
            self.has_ended = event.is_err();
            Some(event)
        })
    }
}

impl std::fmt::Debug for Watch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Watch(..)")
    }
}
