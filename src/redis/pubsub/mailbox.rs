//! The messages that wait for one subscriber.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use ringkv_protocol::base::limits::SUBSCRIBER_BYTES;
use ringkv_protocol::base::memory::{Charge, Memory, Use};
use tokio::sync::Notify;

use crate::redis::commands::transaction::detach;
use crate::redis::reply::Reply;

/// What a message takes in a mailbox, and as a letter, beyond its bytes.
const OVERHEAD: usize = 128;

/// One message, which all its receivers share.
pub(super) struct Letter {
    channel: Bytes,
    message: Bytes,
    is_sharded: bool,
    share: Share,
}

/// Bytes that count in the node's account, and among those of all mailboxes.
struct Share(Charge, Arc<AtomicUsize>);

pub(in crate::redis) struct Mailbox {
    contents: Mutex<Contents>,
    bell: Notify,
}

struct Contents {
    /// Each with the pattern that it matched.
    letters: VecDeque<(Arc<Letter>, Option<Bytes>)>,
    bytes: usize,
    share: Share,
    is_closed: bool,
}

impl Share {
    fn new(bytes: usize, memory: &Memory, total: &Arc<AtomicUsize>) -> Self {
        let mut share = Self(memory.charge(Use::Clients, 0), total.clone());
        share.set(bytes);
        share
    }

    fn set(&mut self, bytes: usize) {
        self.1.fetch_add(bytes.wrapping_sub(self.0.bytes()), Relaxed);
        self.0.set(bytes);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}

impl Letter {
    pub fn new(
        channel: &Bytes,
        message: &Bytes,
        is_sharded: bool,
        memory: &Memory,
        total: &Arc<AtomicUsize>,
    ) -> Arc<Self> {
        let share = Share::new(OVERHEAD + channel.len() + message.len(), memory, total);
        Arc::new(Self { channel: detach(channel), message: detach(message), is_sharded, share })
    }
}

impl Contents {
    fn recount(&mut self) {
        if self.letters.is_empty() {
            self.letters.shrink_to(4);
        }
        self.share.set(self.letters.len() * OVERHEAD / 2);
    }
}

impl Mailbox {
    pub(super) fn new(memory: &Memory, total: &Arc<AtomicUsize>) -> Arc<Self> {
        let contents = Contents {
            letters: VecDeque::new(),
            bytes: 0,
            share: Share::new(0, memory, total),
            is_closed: false,
        };
        Arc::new(Self { contents: Mutex::new(contents), bell: Notify::new() })
    }

    pub(super) fn bytes(&self) -> usize {
        self.contents.lock().bytes
    }

    pub(super) fn len(&self) -> usize {
        self.contents.lock().letters.len()
    }

    pub(super) fn put(&self, letter: &Arc<Letter>, pattern: Option<&Bytes>) {
        let mut contents = self.contents.lock();
        if contents.is_closed || contents.bytes + letter.share.0.bytes() > SUBSCRIBER_BYTES {
            drop(contents);
            return self.close();
        }
        contents.bytes += letter.share.0.bytes();
        contents.letters.push_back((letter.clone(), pattern.cloned()));
        contents.recount();
        if contents.letters.len() == 1 {
            self.bell.notify_one();
        }
    }

    /// Its connection ends.
    pub(super) fn close(&self) {
        let mut contents = self.contents.lock();
        (contents.letters, contents.bytes, contents.is_closed) = (VecDeque::new(), 0, true);
        contents.recount();
        self.bell.notify_one();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.contents.lock().is_closed
    }

    pub(super) fn take(&self) -> Option<Reply> {
        let mut contents = self.contents.lock();
        let (letter, pattern) = contents.letters.pop_front()?;
        contents.bytes -= letter.share.0.bytes();
        contents.recount();
        let kind = match pattern {
            Some(_) => "pmessage",
            None if letter.is_sharded => "smessage",
            None => "message",
        };
        let parts = [
            Some(kind.into()),
            pattern,
            Some(letter.channel.clone()),
            Some(letter.message.clone()),
        ];
        Some(Reply::Push(parts.into_iter().flatten().map(Reply::Bulk).collect()))
    }
}

/// Returns when there are messages, if those are wanted, and fails when the subscriber is dropped.
pub(in crate::redis) async fn news(
    mailbox: Option<&Mailbox>,
    wants_messages: bool,
) -> io::Result<()> {
    let Some(mailbox) = mailbox else { return std::future::pending().await };
    loop {
        if mailbox.is_closed() {
            return Err(io::ErrorKind::ConnectionAborted.into());
        } else if wants_messages && mailbox.bytes() > 0 {
            return Ok(());
        }
        mailbox.bell.notified().await;
    }
}
