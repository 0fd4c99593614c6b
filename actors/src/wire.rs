//! One link's traffic. Whoever sends a message encodes it here, and each link has its own tasks for
//! sending and receiving frames, so links do not wait for each other.

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use ractor::ActorRef;
use ringkv_protocol::PeerId;
use ringkv_protocol::base::limits::KEEP_ALIVE_EVERY;
use ringkv_protocol::base::memory::Charge;
use ringkv_protocol::base::time::Moment;
use ringkv_protocol::format::codec::{decode, encode_to_vec};
use ringkv_protocol::format::greeting::Introduction;
use ringkv_protocol::format::{Frame, Message};
use ringkv_protocol::link::{Channel, Garbled};

use crate::clock;
use crate::mail::{GatewayMessage, Inbox};
use crate::turn::AtEndOfTurn;

const UNCOUNTED_BYTES: usize = 16 << 10;

/// The peers whose links have a long queue.
pub(crate) type Congested = Arc<RwLock<Vec<PeerId>>>;

pub(crate) struct Wire {
    pub theirs: Introduction,
    /// The peer's window bounds it.
    pub frames: Inbox<Vec<u8>>,
    /// Held while frames are delivered, so that none follows the word that the link is lost.
    delivering: Mutex<Vec<Vec<u8>>>,
    /// `None` once it is closed.
    line: Mutex<Option<Line>>,
    flusher: AtEndOfTurn,
    congested: Congested,
}

struct Line {
    channel: Channel,
    /// That of the peer's gateway, once the session is up.
    proxy: Option<ActorRef<GatewayMessage>>,
    charge: Charge,
    is_congested: bool,
    sent_at: Moment,
}

impl Wire {
    pub fn new(
        theirs: Introduction,
        channel: Channel,
        charge: Charge,
        congested: Congested,
    ) -> Arc<Self> {
        let line =
            Line { channel, proxy: None, charge, is_congested: false, sent_at: clock::moment() };
        Arc::new_cyclic(|wire: &Weak<Self>| {
            let wire = wire.clone();
            Self {
                theirs,
                frames: Inbox::default(),
                delivering: Mutex::default(),
                line: Mutex::new(Some(line)),
                flusher: AtEndOfTurn::new(move || wire.upgrade().iter().for_each(|it| it.flush())),
                congested,
            }
        })
    }

    pub fn connect(&self, proxy: ActorRef<GatewayMessage>) {
        if let Some(line) = &mut *self.line.lock() {
            line.proxy = Some(proxy);
        }
    }

    /// Hands the message back if it cannot be sent.
    pub fn push(&self, message: Message) -> Option<Message> {
        let Some(line) = &mut *self.line.lock() else { return Some(message) };
        let refused = line.channel.push(message);
        // Small messages are counted when they are flushed, which is in this turn.
        if line.channel.bytes() > line.charge.bytes() + UNCOUNTED_BYTES {
            self.account(line);
        }
        self.flusher.ask();
        refused
    }

    pub fn flush(&self) {
        let (Some(line), now) = (&mut *self.line.lock(), clock::moment()) else { return };
        while let Some(proxy) = &line.proxy
            && let Some(frame) = line.channel.next_frame(now >= line.sent_at + KEEP_ALIVE_EVERY)
        {
            line.sent_at = now;
            let _ = proxy.cast(GatewayMessage::Frame(encode_to_vec(&(self.theirs.token, frame))));
        }
        self.account(line);
    }

    fn account(&self, line: &mut Line) {
        line.charge.set(line.channel.bytes());
        if line.is_congested != line.channel.is_congested() {
            line.is_congested = !line.is_congested;
            let mut congested = self.congested.write();
            congested.retain(|&peer| peer != self.theirs.peer);
            congested.extend(line.is_congested.then_some(self.theirs.peer));
        }
    }

    /// Unpacks the frames that have come.
    pub fn receive(&self, mut deliver: impl FnMut(Message)) -> Result<(), Garbled> {
        let mut frames = self.delivering.lock();
        self.frames.take(&mut frames);
        for bytes in frames.drain(..) {
            let mut line = self.line.lock();
            let Some(open) = &mut *line else { break };
            let frame = decode::<(u64, Frame)>(&bytes).map_err(|_| Garbled);
            let Ok(messages) = frame.and_then(|(_, frame)| open.channel.receive(frame)) else {
                // What follows a gap would make no sense either.
                *line = None;
                return Err(Garbled);
            };
            self.account(open);
            if open.channel.has_frame() {
                self.flusher.ask();
            }
            drop(line);
            messages.into_iter().for_each(&mut deliver);
        }
        Ok(())
    }

    /// Nothing is delivered after it has returned.
    pub fn close(&self) {
        let _delivering = self.delivering.lock();
        *self.line.lock() = None;
    }
}
