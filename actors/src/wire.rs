//! One link's traffic, whatever carries its frames. A message is encoded by the thread that sends
//! it, so links do not wait for each other, or for the gateway.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use parking_lot::{Mutex, RwLock};
use ringkv_protocol::PeerId;
use ringkv_protocol::base::limits::KEEP_ALIVE_EVERY;
use ringkv_protocol::base::memory::Charge;
use ringkv_protocol::base::time::Moment;
use ringkv_protocol::format::{Frame, Message};
use ringkv_protocol::link::{Channel, Garbled};

use crate::clock;

/// Less than this is charged only when it is sent, which is in the same turn.
const UNCOUNTED_BYTES: usize = 16 << 10;

/// The peers whose links have a long queue.
pub(crate) type Congested = Arc<RwLock<Vec<PeerId>>>;

pub(crate) struct Wire {
    pub peer: PeerId,
    /// `None` once it is closed.
    line: Mutex<Option<Line>>,
    /// Held while messages are delivered, so that none follows the word that the link is lost.
    delivering: Mutex<()>,
    congested: Congested,
}

struct Line {
    channel: Channel,
    charge: Charge,
    is_congested: bool,
    /// The task that waits for something to send.
    sender: Option<Waker>,
    /// `None` until the first frame, which is due at once and tells the peer that the link works.
    sent_at: Option<Moment>,
    heard_at: Option<Moment>,
}

impl Line {
    fn needs_keeping_alive(&self, now: Moment) -> bool {
        self.sent_at.is_none_or(|at| now >= at + KEEP_ALIVE_EVERY)
    }

    fn wake_sender(&mut self) {
        self.sender.take().into_iter().for_each(Waker::wake);
    }
}

impl Wire {
    pub fn new(peer: PeerId, channel: Channel, charge: Charge, congested: Congested) -> Self {
        let (sender, sent_at, heard_at) = (None, None, None);
        let line = Line { channel, charge, is_congested: false, sender, sent_at, heard_at };
        Self { peer, line: Mutex::new(Some(line)), delivering: Mutex::default(), congested }
    }

    /// Hands the message back if it cannot be sent.
    pub fn push(&self, message: Message) -> Option<Message> {
        let Some(line) = &mut *self.line.lock() else { return Some(message) };
        let refused = line.channel.push(message);
        if line.channel.bytes() > line.charge.bytes() + UNCOUNTED_BYTES {
            self.account(line);
        }
        line.wake_sender();
        refused
    }

    pub fn keep_alive(&self, now: Moment) {
        self.line
            .lock()
            .iter_mut()
            .filter(|it| it.needs_keeping_alive(now))
            .for_each(Line::wake_sender);
    }

    pub fn heard_at(&self) -> Option<Moment> {
        self.line.lock().as_ref()?.heard_at
    }

    /// Waits until there is something to send, and then for the end of the runtime's turn, so that
    /// one frame has all that the turn produced.
    pub async fn until_due(&self) {
        let mut was_woken = false;
        poll_fn(|cx| {
            let Some(line) = &mut *self.line.lock() else { return Poll::Pending };
            if std::mem::replace(&mut was_woken, true)
                || line.channel.has_frame()
                || line.sent_at.is_none()
            {
                return Poll::Ready(());
            }
            line.sender = Some(cx.waker().clone());
            Poll::Pending
        })
        .await;
        tokio::task::yield_now().await;
    }

    pub fn next_frame(&self) -> Option<Frame> {
        let (mut line, now) = (self.line.lock(), clock::moment());
        let line = line.as_mut()?;
        let frame = line.channel.next_frame(line.needs_keeping_alive(now))?;
        line.sent_at = Some(now);
        self.account(line);
        Some(frame)
    }

    fn account(&self, line: &mut Line) {
        line.charge.set(line.channel.bytes());
        if line.is_congested != line.channel.is_congested() {
            line.is_congested = !line.is_congested;
            let mut congested = self.congested.write();
            congested.retain(|&peer| peer != self.peer);
            congested.extend(line.is_congested.then_some(self.peer));
        }
    }

    pub fn receive(&self, frame: Frame, deliver: impl FnMut(Message)) -> Result<(), Garbled> {
        let _delivering = self.delivering.lock();
        let mut locked = self.line.lock();
        let Some(line) = &mut *locked else { return Ok(()) };
        let messages = line.channel.receive(frame)?;
        line.heard_at = Some(clock::moment());
        self.account(line);
        if line.channel.has_frame() {
            line.wake_sender();
        }
        drop(locked);
        messages.into_iter().for_each(deliver);
        Ok(())
    }

    /// Nothing is delivered after it has returned.
    pub fn close(&self) {
        let _delivering = self.delivering.lock();
        *self.line.lock() = None;
    }
}
