//! One link's flow control. The transport below queues without bound, so this sends only what the
//! peer has given credit for, and in frames small enough that a heartbeat never waits long.

use std::fmt;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use crate::codec::{decode, encode};
use crate::limits::{FRAME_BYTES, LINK_QUEUE_BYTES, LINK_WINDOW_BYTES, MAX_MESSAGE_BYTES};
use crate::message::Message;
use crate::{Error, PeerId};

const LENGTH_BYTES: usize = size_of::<u32>();

/// What the transport tells a node and a controller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// `dialled` is the address, if this side made the connection.
    Up {
        peer: PeerId,
        dialled: Option<String>,
    },
    /// Messages to or from the peer may have been lost.
    Lost(PeerId),
    DialFailed {
        address: String,
        failure: DialFailure,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DialFailure {
    Unreachable(String),
    NotRingkv,
    OtherVersion(u16),
    OtherCookie,
    OtherRing,
    Myself,
}

impl DialFailure {
    /// Whether waiting would not help.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::OtherVersion(_) | Self::OtherCookie | Self::OtherRing)
    }

    pub(crate) fn to_error(&self, address: &str) -> Error {
        let text = format!("cannot use the node at {}: {self}", address.escape_debug());
        if self.is_refusal() { Error::Refused(text) } else { Error::Unreachable(text) }
    }
}

impl fmt::Display for DialFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable(cause) => {
                write!(f, "{cause}; check the address, and that a node runs there")
            }
            Self::NotRingkv => {
                f.write_str("something else listens there; give a node's --listen address")
            }
            Self::OtherVersion(theirs) => write!(
                f,
                "it speaks wire version {theirs} and this program {}; upgrade the older one",
                crate::codec::WIRE_VERSION
            ),
            Self::OtherCookie => f.write_str(
                "it has another cookie; give both the same RINGKV_COOKIE or --cookie-file",
            ),
            Self::OtherRing => f.write_str(
                "this data folder belongs to another ring; leave --join out, or use another --data",
            ),
            Self::Myself => f.write_str("that is this node itself; give another member's address"),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Frame {
    /// How many bytes of the other direction's stream have been taken in all.
    credit: u64,
    urgent: Vec<Message>,
    /// The next bytes of a stream of messages, each behind its length.
    stream: Bytes,
}

#[derive(Debug, thiserror::Error)]
#[error("the peer sent something that is not a message")]
pub struct Garbled;

#[derive(Default)]
pub struct Channel {
    /// Only the latest heartbeat matters, which bounds this lane.
    urgent: Option<Message>,
    outgoing: BytesMut,
    sent: u64,
    credited: u64,
    incoming: BytesMut,
    received: u64,
    credit_given: u64,
}

impl Channel {
    /// Hands the message back if there is no room for it.
    pub fn push(&mut self, message: Message) -> Option<Message> {
        if message.is_urgent() {
            self.urgent = Some(message);
            return None;
        }
        // Raft sends its packets again by itself, so they leave the last room to callers.
        let is_packet = matches!(message, Message::Packet(..));
        if self.outgoing.len() > if is_packet { LINK_QUEUE_BYTES / 2 } else { LINK_QUEUE_BYTES } {
            return Some(message);
        }
        let bytes = encode(&message);
        if bytes.len() > MAX_MESSAGE_BYTES {
            return Some(message);
        }
        self.outgoing.put_u32_le(bytes.len() as u32);
        self.outgoing.put_slice(&bytes);
        None
    }

    /// The next frame to send. With `keep_alive` there is one even if it has nothing to say.
    pub fn next_frame(&mut self, keep_alive: bool) -> Option<Frame> {
        let room = LINK_WINDOW_BYTES.saturating_sub((self.sent - self.credited) as usize);
        let length = self.outgoing.len().min(room).min(FRAME_BYTES);
        let owes_credit = self.received - self.credit_given >= LINK_WINDOW_BYTES as u64 / 4;
        if length == 0 && self.urgent.is_none() && !owes_credit && !keep_alive {
            return None;
        }
        self.sent += length as u64;
        self.credit_given = self.received;
        let stream = self.outgoing.split_to(length).freeze();
        release_if_large(&mut self.outgoing, length);
        Some(Frame {
            credit: self.received,
            urgent: self.urgent.take().into_iter().collect(),
            stream,
        })
    }

    pub fn receive(&mut self, frame: Frame) -> Result<Vec<Message>, Garbled> {
        self.credited = frame.credit.clamp(self.credited, self.sent);
        self.received += frame.stream.len() as u64;
        self.incoming.put_slice(&frame.stream);
        let mut messages = Vec::new();
        while let Ok(length) = (&self.incoming[..]).try_get_u32_le() {
            let end = LENGTH_BYTES + length as usize;
            if length as usize > MAX_MESSAGE_BYTES {
                return Err(Garbled);
            }
            let Some(bytes) = self.incoming.get(LENGTH_BYTES..end) else { break };
            messages.push(decode(bytes).map_err(|_| Garbled)?);
            self.incoming.advance(end);
            release_if_large(&mut self.incoming, end);
        }
        messages.extend(frame.urgent);
        Ok(messages)
    }
}

/// An idle link should not keep the buffer of its largest message.
fn release_if_large(buffer: &mut BytesMut, just_taken: usize) {
    if buffer.is_empty() && just_taken + buffer.capacity() > FRAME_BYTES {
        *buffer = BytesMut::new();
    }
}
