//! One link's flow control. The transport below queues without bound, so this sends only what the
//! peer has given credit for, and in frames small enough that a heartbeat never waits long.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes, BytesMut};

use super::Agreement;
use crate::base::limits::{
    FRAME_BYTES, LINK_CONGESTED_BYTES, LINK_QUEUE_BYTES, LINK_WINDOW_BYTES, MAX_MESSAGE_BYTES,
};
use crate::format::codec::{decode, encode_into, encoded_size};
use crate::format::{Frame, Message};

const LENGTH_BYTES: usize = size_of::<u32>();
const MOST_COUNTED_MESSAGES: usize = 256;

#[derive(Debug, thiserror::Error)]
#[error("the peer sent something that is not a message")]
pub struct Garbled;

#[derive(Default)]
pub struct Channel {
    agreement: Agreement,
    /// Only the latest heartbeat matters, which bounds this lane.
    urgent: Option<Message>,
    /// What goes before `outgoing`. One buffer for all of a long queue would keep what was sent.
    full: VecDeque<Bytes>,
    outgoing: BytesMut,
    queued: usize,
    sent: u64,
    credited: u64,
    incoming: BytesMut,
    received: u64,
    credit_given: u64,
}

impl Channel {
    pub fn new(agreement: Agreement) -> Self {
        Self { agreement, ..Self::default() }
    }

    /// Hands the message back if there is no room for it, or the peer is too old for it.
    pub fn push(&mut self, mut message: Message) -> Option<Message> {
        if !self.agreement.fit(&mut message) {
            return Some(message);
        }
        if message.is_urgent() {
            self.urgent = Some(message);
            return None;
        }
        // Raft sends its packets again by itself, so they leave the last room to callers.
        let is_packet = matches!(message, Message::Packet(..));
        if self.queued > if is_packet { 2 * LINK_CONGESTED_BYTES } else { LINK_QUEUE_BYTES } {
            return Some(message);
        }
        let size = encoded_size(&message);
        if size > MAX_MESSAGE_BYTES {
            return Some(message);
        }
        if self.outgoing.len() + size > FRAME_BYTES && !self.outgoing.is_empty() {
            self.full.push_back(std::mem::take(&mut self.outgoing).freeze());
        }
        self.queued += LENGTH_BYTES + size;
        if self.outgoing.is_empty() {
            // The start of the buffer is still in the processor's cache, and the rest is not.
            let _ = self.outgoing.try_reclaim(self.outgoing.capacity() + 1);
        }
        self.outgoing.reserve(LENGTH_BYTES + size);
        self.outgoing.put_u32_le(size as u32);
        let start = self.outgoing.len();
        self.outgoing.resize(start + size, 0);
        encode_into(&message, &mut self.outgoing[start..]);
        None
    }

    pub fn is_congested(&self) -> bool {
        self.queued >= LINK_CONGESTED_BYTES
    }

    /// What it holds in both directions.
    pub fn bytes(&self) -> usize {
        self.queued + self.incoming.len()
    }

    fn sendable_bytes(&self) -> usize {
        let room = LINK_WINDOW_BYTES.saturating_sub((self.sent - self.credited) as usize);
        self.full.front().map_or(self.outgoing.len(), Bytes::len).min(room).min(FRAME_BYTES)
    }

    pub fn has_frame(&self) -> bool {
        let owes_credit = self.received - self.credit_given >= LINK_WINDOW_BYTES as u64 / 4;
        self.sendable_bytes() > 0 || self.urgent.is_some() || owes_credit
    }

    /// The next frame to send. With `keep_alive` there is one even if it has nothing to say.
    pub fn next_frame(&mut self, keep_alive: bool) -> Option<Frame> {
        if !keep_alive && !self.has_frame() {
            return None;
        }
        let length = self.sendable_bytes();
        self.sent += length as u64;
        self.credit_given = self.received;
        self.queued -= length;
        let stream = match self.full.front_mut() {
            Some(first) => first.split_to(length),
            None => self.outgoing.split_to(length).freeze(),
        };
        self.full.pop_front_if(|first| first.is_empty());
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
        if self.incoming.is_empty() {
            self.incoming = frame.stream.into();
        } else {
            self.incoming.put_slice(&frame.stream);
        }
        let mut messages = Vec::with_capacity(count_messages(&self.incoming));
        while let Ok(length) = (&self.incoming[..]).try_get_u32_le() {
            let end = LENGTH_BYTES + length as usize;
            if length as usize > MAX_MESSAGE_BYTES {
                return Err(Garbled);
            }
            let Some(bytes) = self.incoming.get(LENGTH_BYTES..end) else {
                // At once, and with the frame that ends it, or the buffer would double as it grows.
                self.incoming.reserve(end - self.incoming.len() + FRAME_BYTES.min(end));
                break;
            };
            messages.push(decode(bytes).map_err(|_| Garbled)?);
            self.incoming.advance(end);
            release_if_large(&mut self.incoming, end);
        }
        messages.extend(frame.urgent);
        messages.retain_mut(|message| self.agreement.admits(message));
        Ok(messages)
    }
}

/// Only so far, since their lengths may be nonsense.
fn count_messages(mut stream: &[u8]) -> usize {
    let skip_one = || {
        let length = stream.try_get_u32_le().ok()?;
        stream.get(length as usize..).map(|rest| stream = rest)
    };
    std::iter::from_fn(skip_one).take(MOST_COUNTED_MESSAGES).count()
}

/// An idle link should not keep the buffer of its largest message.
fn release_if_large(buffer: &mut BytesMut, just_taken: usize) {
    if buffer.is_empty() && just_taken + buffer.capacity() > FRAME_BYTES {
        *buffer = BytesMut::new();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PeerId;
    use crate::format::codec::encode;
    use crate::format::{Heartbeat, Outcome, Phase, Reply, Response, Ticket};

    fn response(call: u64, bytes: usize) -> Message {
        let ticket = Ticket { controller: PeerId(1), entry: PeerId(2), call, attempt: 1 };
        let outcomes = vec![Outcome::Value(Some(vec![call as u8; bytes].into()))];
        let result = Ok(Reply::Outcomes { outcomes, path: Vec::new() });
        Message::Response(Response { ticket, result })
    }

    fn heartbeat(phase: Phase) -> Message {
        let digest = decode(&[1; 16]).unwrap();
        Message::Heartbeat(Heartbeat { digest, phase, version: 1, rumours: 0, watches: true })
    }

    fn carry(from: &mut Channel, to: &mut Channel) -> Option<Vec<Bytes>> {
        let frame = from.next_frame(false)?;
        assert!(frame.stream.len() <= FRAME_BYTES);
        Some(to.receive(decode(&encode(&frame)).unwrap()).unwrap().iter().map(encode).collect())
    }

    #[test]
    fn messages_of_any_size_arrive_once_and_in_order() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut near, mut far) = (Channel::default(), Channel::default());
            let (mut sent, mut received) = (Vec::new(), Vec::new());
            for call in 0..30 {
                let most = rng.choice([10, FRAME_BYTES, 2 * LINK_WINDOW_BYTES]).unwrap();
                let message = response(call, rng.usize(..most));
                sent.push(encode(&message));
                assert!(near.push(message).is_none());
                received.extend(carry(&mut near, &mut far).into_iter().flatten());
            }
            while let Some(messages) =
                carry(&mut near, &mut far).or_else(|| carry(&mut far, &mut near))
            {
                received.extend(messages);
            }
            assert!(sent == received);
        }
    }

    #[test]
    fn a_peer_that_gives_no_credit_gets_one_window_and_the_latest_heartbeat() {
        let (mut near, mut far) = (Channel::default(), Channel::default());
        near.push(response(0, 3 * LINK_WINDOW_BYTES));
        while carry(&mut near, &mut far).is_some() {}
        assert_eq!(far.received, LINK_WINDOW_BYTES as u64);
        near.push(heartbeat(Phase::Serving));
        near.push(heartbeat(Phase::Closing));
        assert_eq!(carry(&mut near, &mut far), Some(vec![encode(&heartbeat(Phase::Closing))]));
        assert!(near.next_frame(true).is_some_and(|frame| frame.stream.is_empty()));
    }

    #[test]
    fn a_full_queue_and_an_oversized_message_are_handed_back() {
        let mut channel = Channel::default();
        assert!(channel.push(response(0, MAX_MESSAGE_BYTES)).is_some());
        let size = LINK_QUEUE_BYTES / 8;
        let taken = (0..20).take_while(|&call| channel.push(response(call, size)).is_none());
        assert_eq!(taken.count(), 8);
        assert!(channel.push(heartbeat(Phase::Serving)).is_none());
    }

    #[test]
    fn nonsense_is_refused_and_false_credit_opens_no_window() {
        let frame = |credit, stream: &'static [u8]| Frame {
            credit,
            urgent: Vec::new(),
            stream: stream.into(),
        };
        assert!(Channel::default().receive(frame(0, &[255; 4])).is_err());
        assert!(Channel::default().receive(frame(0, &[1, 0, 0, 0, 127])).is_err());
        let mut channel = Channel::default();
        assert!(channel.receive(frame(u64::MAX, &[])).unwrap().is_empty());
        channel.push(response(0, 3 * LINK_WINDOW_BYTES));
        while channel.next_frame(false).is_some() {}
        assert_eq!(channel.sent, LINK_WINDOW_BYTES as u64);
    }
}
