//! The first version's links are ractor_cluster sessions, and this speaks the part that they need.
//!
//! That crate would show the peer every remotable actor and process group of the program that the
//! node runs in. Here the peer is told of the gateway alone, and only its casts to that are read.

use std::io;

use aws_lc_rs::digest;
use prost::Message;
use ringkv_protocol::base::limits::FRAME_BYTES;
use ringkv_protocol::format::Frame;
use ringkv_protocol::format::codec::{decode, encode_to_vec};
use ringkv_protocol::format::greeting::{Introduction, Role};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::garbled;
use super::session_messages::{
    Actor, Authentication, Cast, Challenge, Control, Envelope, Name, Proof, Reply, Spawn, Traffic,
};
use crate::net::{Reader, Writer};

#[derive(Clone, Copy)]
pub(super) struct Session {
    pub mine: Introduction,
    pub theirs: Introduction,
}

impl Session {
    /// Returns when frames may pass. The greeting has shown who the peer is, so its digest is not checked.
    pub async fn open(
        self,
        role: Role,
        cookie: &str,
        reader: &mut Reader,
        writer: &mut Writer,
    ) -> io::Result<()> {
        let digest = |challenge: u32| {
            let secret = [&challenge.to_be_bytes(), cookie.as_bytes()].concat();
            digest::digest(&digest::SHA256, &secret).as_ref().to_vec()
        };
        let (name, challenge) = (format!("{:x}@ringkv", self.mine.token), fastrand::u32(..));
        let address = name.clone();
        let mut say = async |said| send(writer, Envelope::authentication(said)).await;
        let none = Authentication::default;
        if role == Role::Dials {
            say(Authentication { name: Some(Name { name, address }), ..none() }).await?;
            let asked = next(reader, |it| it.authentication?.challenge).await?;
            let reply = Reply { challenge, digest: digest(asked.challenge) };
            say(Authentication { reply: Some(reply), ..none() }).await?;
            next(reader, |it| it.authentication?.proof).await?;
        } else {
            next(reader, |it| it.authentication?.name).await?;
            say(Authentication { welcome: Some(()), ..none() }).await?;
            let challenge = Some(Challenge { name, challenge, address });
            say(Authentication { challenge, ..none() }).await?;
            let asked = next(reader, |it| it.authentication?.reply).await?;
            let proof = Some(Proof { digest: digest(asked.challenge) });
            say(Authentication { proof, ..none() }).await?;
        }
        let spawn = Spawn { actors: vec![Actor { pid: self.mine.gateway_pid }] };
        send(writer, Envelope::control(Control { spawn: Some(spawn), ready: None })).await?;
        send(writer, Envelope::control(Control { spawn: None, ready: Some(()) })).await?;
        next(reader, |it| it.control?.ready).await
    }

    pub fn encode(self, frame: &Frame, buffer: &mut Vec<u8>) {
        let what = encode_to_vec(&(self.theirs.token, frame));
        let cast = Some(Cast { to: self.theirs.gateway_pid, what });
        append(&Envelope { traffic: Some(Traffic { cast }), ..Envelope::default() }, buffer);
    }

    pub async fn read_frame(self, reader: &mut Reader) -> io::Result<Frame> {
        let is_mine = |cast: &Cast| cast.to == self.mine.gateway_pid;
        let cast = next(reader, |it| it.traffic?.cast.filter(is_mine)).await?;
        let (token, frame): (u64, Frame) = decode(&cast.what).map_err(garbled)?;
        if token == self.mine.token { Ok(frame) } else { Err(garbled(())) }
    }
}

fn append(envelope: &Envelope, buffer: &mut Vec<u8>) {
    buffer.extend((envelope.encoded_len() as u64).to_be_bytes());
    // A vector never runs out of room.
    let _ = envelope.encode(buffer);
}

async fn send(writer: &mut Writer, envelope: Envelope) -> io::Result<()> {
    let mut buffer = Vec::new();
    append(&envelope, &mut buffer);
    writer.write_all(&buffer).await?;
    writer.flush().await
}

/// Passes over all else, such as pings, which need no answer, and the peer's actors and groups.
async fn next<T>(reader: &mut Reader, pick: impl Fn(Envelope) -> Option<T>) -> io::Result<T> {
    loop {
        let length = reader.read_u64().await?;
        if length > 2 * FRAME_BYTES as u64 {
            return Err(garbled(()));
        }
        let mut bytes = vec![0; length as usize];
        reader.read_exact(&mut bytes).await?;
        if let Some(picked) = pick(Envelope::decode(&bytes[..]).map_err(garbled)?) {
            return Ok(picked);
        }
    }
}

#[cfg(test)]
mod tests {
    use ringkv_protocol::PeerId;
    use ringkv_protocol::link::Channel;

    use super::*;

    fn session(mine: u64, theirs: u64) -> Session {
        let end = |it| Introduction {
            peer: PeerId(it),
            incarnation: 0,
            ring: None,
            gateway_pid: it,
            token: it + 10,
        };
        Session { mine: end(mine), theirs: end(theirs) }
    }

    /// Each message is written out as ractor_cluster 0.16.5 encodes it.
    fn stream(messages: &[&[u8]]) -> Vec<u8> {
        messages.iter().flat_map(|it| [&(it.len() as u64).to_be_bytes()[..], it].concat()).collect()
    }

    #[tokio::test]
    async fn an_old_peer_is_shown_only_the_gateway_and_reaches_nothing_else() {
        let mut heard = stream(&[
            b"\x0a\x05\x0a\x03\x0a\x01x",
            b"\x0a\x04\x2a\x02\x08\x07",
            // It has an actor with a name, in a group.
            b"\x1a\x09\x0a\x07\x0a\x05\x08\x09\x12\x01a",
            b"\x1a\x09\x2a\x07\x0a\x01g\x12\x02\x08\x09",
            b"\x1a\x02\x4a\x00",
            // A ping, and a cast and a call to another actor.
            b"\x1a\x02\x1a\x00",
            b"\x12\x07\x0a\x05\x08\x05\x12\x01!",
            b"\x12\x07\x12\x05\x08\x05\x12\x01!",
        ]);
        session(2, 1).encode(&Channel::default().next_frame(true).unwrap(), &mut heard);
        let (near, mut far) = tokio::io::duplex(4096);
        let mut reader: Reader = Box::new(io::Cursor::new(heard));
        let mut writer: Writer = Box::new(near);

        session(1, 2).open(Role::Accepts, "secret", &mut reader, &mut writer).await.unwrap();
        session(1, 2).read_frame(&mut reader).await.unwrap();
        let end = session(1, 2).read_frame(&mut reader).await.unwrap_err();
        assert_eq!(end.kind(), io::ErrorKind::UnexpectedEof);

        drop(writer);
        let mut said = Vec::new();
        far.read_to_end(&mut said).await.unwrap();
        let digest = digest::digest(&digest::SHA256, b"\0\0\0\x07secret");
        let proof = [b"\x0a\x24\x32\x22\x0a\x20", digest.as_ref()].concat();
        assert!(said.starts_with(&stream(&[b"\x0a\x02\x12\x00"])));
        let last = [&proof[..], b"\x1a\x06\x0a\x04\x0a\x02\x08\x01", b"\x1a\x02\x4a\x00"];
        assert!(said.ends_with(&stream(&last)));
    }

    #[tokio::test]
    async fn nonsense_ends_the_session() {
        let mut for_another_link = Vec::new();
        let mut other = session(2, 1);
        other.theirs.token = 0;
        other.encode(&Channel::default().next_frame(true).unwrap(), &mut for_another_link);
        for nonsense in [vec![255; 8], stream(&[b"\xff"]), for_another_link] {
            let mut reader: Reader = Box::new(io::Cursor::new(nonsense));
            let end = session(1, 2).read_frame(&mut reader).await.unwrap_err();
            assert_eq!(end.kind(), io::ErrorKind::InvalidData);
        }
    }
}
