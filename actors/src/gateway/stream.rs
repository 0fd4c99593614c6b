//! Carries a link's frames over its socket: each behind its length, or else in a `session`.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use bytes::{Buf, BytesMut};
use ringkv_protocol::base::limits::FRAME_BYTES;
use ringkv_protocol::format::Frame;
use ringkv_protocol::format::codec::{decode, encode_behind_length};
use ringkv_protocol::format::greeting::Role;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use super::garbled;
use super::session::Session;
use crate::mail::GatewayMessage;
use crate::net::{Reader, Writer};
use crate::router::Router;
use crate::wire::Wire;

/// What each direction keeps between large frames.
const BUFFER_BYTES: usize = 32 << 10;

#[derive(Clone)]
pub(super) struct Stream {
    pub wire: Arc<Wire>,
    pub router: Arc<Router>,
    pub token: u64,
    pub session: Option<Session>,
}

impl Stream {
    pub async fn send(self, mut writer: Writer) {
        let mut buffer = Vec::new();
        let _ended: io::Result<()> = async {
            loop {
                self.wire.until_due().await;
                while let Some(frame) = self.wire.next_frame() {
                    match &self.session {
                        Some(session) => session.encode(&frame, &mut buffer),
                        None => encode_behind_length(&frame, &mut buffer),
                    }
                    drop(frame);
                    writer.write_all(&buffer).await?;
                    buffer.clear();
                }
                buffer.shrink_to(BUFFER_BYTES);
                writer.flush().await?;
            }
        }
        .await;
        // The other task ends the link, once it has read what the peer last said.
    }

    pub async fn receive(self, mut reader: Reader) {
        let mut buffer = BytesMut::new();
        let read = async {
            let first = read_frame(&mut reader, &mut buffer).await?;
            self.announce().await?;
            self.deliver(first)?;
            loop {
                self.deliver(read_frame(&mut reader, &mut buffer).await?)?;
            }
        };
        self.end(read.await);
    }

    /// Both directions, since opening a session takes both.
    pub async fn run_session(self, role: Role, cookie: String, reader: Reader, mut writer: Writer) {
        let Some(session) = self.session else { return };
        let mut reader: Reader = Box::new(BufReader::with_capacity(BUFFER_BYTES, reader));
        let mut sending = JoinSet::new();
        let read = async {
            session.open(role, &cookie, &mut reader, &mut writer).await?;
            sending.spawn(self.clone().send(writer));
            self.announce().await?;
            loop {
                self.deliver(session.read_frame(&mut reader).await?)?;
            }
        };
        self.end(read.await);
    }

    async fn announce(&self) -> io::Result<()> {
        let (done, is_announced) = oneshot::channel();
        self.router.tell_gateway(GatewayMessage::Heard(self.token, done));
        is_announced.await.map_err(io::Error::other)
    }

    fn deliver(&self, frame: Frame) -> io::Result<()> {
        let deliver = |message| self.router.deliver(self.wire.peer, message);
        self.wire.receive(frame, deliver).map_err(garbled)
    }

    fn end(&self, Err(error): io::Result<Infallible>) {
        if error.kind() == io::ErrorKind::InvalidData {
            tracing::warn!("closing a link: {error}");
        }
        self.router.tell_gateway(GatewayMessage::Ended(self.token));
    }
}

async fn read_frame(reader: &mut Reader, buffer: &mut BytesMut) -> io::Result<Frame> {
    loop {
        let length = (&buffer[..]).try_get_u32_le().unwrap_or(0) as usize;
        let end = size_of::<u32>() + length;
        if length > 2 * FRAME_BYTES {
            return Err(garbled(()));
        }
        if let Some(bytes) = buffer.get(size_of::<u32>()..end) {
            let frame = decode(bytes).map_err(garbled)?;
            buffer.advance(end);
            if buffer.is_empty() && end > BUFFER_BYTES {
                *buffer = BytesMut::new();
            }
            return Ok(frame);
        }
        buffer.reserve((end - buffer.len()).max(BUFFER_BYTES));
        if reader.read_buf(buffer).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use ringkv_protocol::link::Channel;

    use super::*;

    async fn frames_in(bytes: Vec<u8>, drip: usize) -> (usize, io::ErrorKind) {
        let (mut near, far) = tokio::io::duplex(drip);
        tokio::spawn(async move { near.write_all(&bytes).await });
        let (mut reader, mut buffer, mut frames) = (Box::new(far) as Reader, BytesMut::new(), 0);
        loop {
            match read_frame(&mut reader, &mut buffer).await {
                Ok(_) => frames += 1,
                Err(error) => return (frames, error.kind()),
            }
        }
    }

    #[tokio::test]
    async fn frames_are_found_however_they_are_cut_and_nonsense_ends_the_link() {
        let (mut channel, mut two) = (Channel::default(), Vec::new());
        (0..2).for_each(|_| encode_behind_length(&channel.next_frame(true).unwrap(), &mut two));
        for drip in 1..=two.len() {
            assert_eq!(frames_in(two.clone(), drip).await, (2, io::ErrorKind::UnexpectedEof));
        }
        for nonsense in [&[255; 4][..], &[0; 4], &[1, 0, 0, 0, 255]] {
            assert_eq!(
                frames_in([&two, nonsense].concat(), 64).await,
                (2, io::ErrorKind::InvalidData)
            );
        }
    }
}
