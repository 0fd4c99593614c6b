//! Reads a watch from a controller, for a stream or for an actor.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use ringkv_protocol::Error;
use ringkv_protocol::base::limits::WATCH_QUEUE_BYTES;
use ringkv_protocol::controller::watches::{Event, Interest, Item, Reader, WatchStep};
use ringkv_protocol::controller::{Call, Done, Input};
use ringkv_protocol::format::Cursor;
use tokio::sync::{Semaphore, oneshot};

use crate::mail::{Completion, Delivery, ReplyPort, Subscriber, Subscription};
use crate::router::Router;
use crate::system;

type Pending = oneshot::Receiver<Result<Done, Error>>;

/// The watch ends when this is dropped.
pub struct OpenWatch {
    router: Arc<Router>,
    id: u64,
    reader: Reader,
    /// It is kept here, so that a caller who stops waiting loses nothing.
    pending: Option<Pending>,
}

impl OpenWatch {
    pub(crate) async fn open(
        router: Arc<Router>,
        interest: Interest,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let reader = Reader::new(&interest);
        let mut watch = Self { router, id: system::random()?, reader, pending: None };
        watch.pending = Some(watch.call(WatchStep::Open(Box::new(interest)), timeout));
        let items = poll_fn(|cx| watch.poll_items(cx)).await?;
        watch.reader.add(items);
        Ok(watch)
    }

    pub fn cursor(&self) -> Option<&Cursor> {
        self.reader.cursor()
    }

    /// An error ends the watch.
    pub fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Result<Event, Error>> {
        loop {
            if let Some(event) = self.reader.next() {
                return Poll::Ready(Ok(event));
            }
            let items = ready!(self.poll_items(cx))?;
            self.reader.add(items);
        }
    }

    /// For one who needs more than events tell. It does not move the cursor.
    pub async fn next_items(&mut self) -> Result<Vec<Item>, Error> {
        match self.reader.take_unread() {
            unread if unread.is_empty() => poll_fn(|cx| self.poll_items(cx)).await,
            unread => Ok(unread),
        }
    }

    fn poll_items(&mut self, cx: &mut Context<'_>) -> Poll<Result<Vec<Item>, Error>> {
        let pending =
            self.pending.take().unwrap_or_else(|| self.call(WatchStep::More, Duration::ZERO));
        let result = ready!(Pin::new(self.pending.insert(pending)).poll(cx));
        self.pending = None;
        Poll::Ready(result.unwrap_or(Err(Error::Stopped)).and_then(Done::into_items))
    }

    fn call(&self, step: WatchStep, timeout: Duration) -> Pending {
        let ((sender, pending), call) = (oneshot::channel(), Call::Watch(self.id, step));
        let completion = Completion::new(move |result| drop(sender.send(result)));
        self.router.controllers.for_call(&call).put(Input::Call(completion, call, timeout));
        pending
    }
}

impl Drop for OpenWatch {
    fn drop(&mut self) {
        drop(self.call(WatchStep::Close, Duration::ZERO));
    }
}

/// Runs for as long as the subscription does.
pub(crate) async fn subscribe(
    opening: impl Future<Output = Result<OpenWatch, Error>>,
    mut subscriber: Subscriber,
    port: ReplyPort<Subscription>,
) {
    let (watch, cancelled) = (opening.await, Arc::default());
    let mut watch = match watch {
        Ok(watch) => watch,
        Err(error) => return drop(port.send(Err(error))),
    };
    // A caller who has given up takes it for failed.
    if port.send(Ok(Subscription(Arc::clone(&cancelled)))).is_err() {
        return;
    }
    let (room, actor) = (Arc::new(Semaphore::new(WATCH_QUEUE_BYTES)), subscriber.actor.clone());
    let deliver = async {
        loop {
            let event = poll_fn(|cx| watch.poll_event(cx)).await?;
            let bytes = bytes_of(&event).min(WATCH_QUEUE_BYTES) as u32;
            let _room = room.clone().acquire_many_owned(bytes).await.map_err(|_| Error::Stopped)?;
            if !(subscriber.send)(Ok(Delivery { event, _room })) {
                return Ok(());
            }
        }
    };
    let ended = tokio::select! {
        ended = deliver => ended,
        _ = actor.wait(None) => Ok(()),
        () = cancelled.notified() => Ok(()),
    };
    if let Err(error) = ended {
        (subscriber.send)(Err(error));
    }
}

fn bytes_of(event: &Event) -> usize {
    const OVERHEAD: usize = 256;
    OVERHEAD
        + match event {
            Event::Store { key, value, .. } => key.len() + value.len(),
            Event::Change { key, .. } | Event::Delete { key, .. } | Event::Expire { key, .. } => {
                key.len()
            }
            _ => 4 * OVERHEAD,
        }
}
