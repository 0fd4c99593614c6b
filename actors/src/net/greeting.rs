//! What both ends of a new socket say before ractor_cluster takes it over: their version, and then
//! who they are, under a proof that they know the cookie.
//!
//! It has a fixed, small size, and the end that accepts says nothing of itself until the other has
//! given its proof.

use std::io;
use std::os::fd::AsFd;

use aws_lc_rs::hmac;
use bytes::{Buf, BufMut};
use ringkv_protocol::format::codec::WIRE_VERSION;
use ringkv_protocol::link::DialFailure;
use ringkv_protocol::{PeerId, RingId};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Credentials, tls};

/// It ends a line, so that a server of a text protocol answers and shows itself.
const MAGIC: &[u8; 8] = b"ringkv\r\n";
const TLS_ALERT: u8 = 0x15;
const NONCE_BYTES: usize = 16;
const FIELD_BYTES: usize = 5 * size_of::<u64>();
const PROOF_BYTES: usize = 32;

pub(super) type Reader = Box<dyn AsyncRead + Send + Unpin>;
pub(super) type Writer = Box<dyn AsyncWrite + Send + Unpin>;

#[derive(Clone, Copy)]
pub(crate) struct Greeting {
    pub peer: PeerId,
    /// Tells a restarted peer from the links that its last run left behind.
    pub incarnation: u64,
    pub ring: Option<RingId>,
    /// Where to send frames, and what to put on them so that they count for this link.
    pub gateway_pid: u64,
    pub token: u64,
}

pub(crate) struct Greeted {
    pub reader: Reader,
    pub writer: Writer,
    /// A second handle, because ractor_cluster does not close a socket that has stalled.
    pub socket: std::net::TcpStream,
    pub token: u64,
    pub theirs: Greeting,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Dials,
    Accepts,
}

pub(super) fn failure(error: io::Error) -> DialFailure {
    let cause = || {
        if error.raw_os_error().is_some() { error.kind().to_string() } else { error.to_string() }
    };
    tls::refusal(&error).unwrap_or_else(|| DialFailure::Unreachable(cause()))
}

/// The caller sets the deadline.
pub(super) async fn greet(
    stream: TcpStream,
    role: Role,
    credentials: &Credentials,
    mine: Greeting,
) -> Result<Box<Greeted>, DialFailure> {
    let socket = stream.as_fd().try_clone_to_owned().map_err(failure)?.into();
    let (mut reader, mut writer) = secure(stream, role, credentials).await.map_err(failure)?;
    let (own_nonce, their_nonce) = exchange_openings(&mut reader, &mut writer).await?;
    let key = hmac::Key::new(hmac::HMAC_SHA256, credentials.cookie.as_bytes());
    let own_fields = mine.to_fields();
    let own_proof =
        hmac::sign(&key, &[&[role as u8], &own_nonce[..], &their_nonce, &own_fields].concat());
    let introduction = [&own_fields, own_proof.as_ref()].concat();
    if role == Role::Dials {
        send(&mut writer, &introduction).await?;
    }

    let mut theirs = [0; FIELD_BYTES + PROOF_BYTES];
    reader.read_exact(&mut theirs).await.map_err(failure)?;
    let (fields, proof) = theirs.split_at(FIELD_BYTES);
    let signed = [&[1 - role as u8], &their_nonce[..], &own_nonce, fields].concat();
    let knows_cookie = hmac::verify(&key, &signed, proof).is_ok();
    if role == Role::Accepts {
        send(
            &mut writer,
            if knows_cookie { &introduction } else { &[0; FIELD_BYTES + PROOF_BYTES] },
        )
        .await?;
    }
    match Greeting::from_fields(fields) {
        _ if !knows_cookie => Err(DialFailure::OtherCookie),
        theirs if theirs.peer == mine.peer => Err(DialFailure::Myself),
        theirs if mine.ring.zip(theirs.ring).is_some_and(|(a, b)| a != b) => {
            Err(DialFailure::OtherRing)
        }
        theirs => Ok(Box::new(Greeted { reader, writer, socket, token: mine.token, theirs })),
    }
}

async fn secure(
    stream: TcpStream,
    role: Role,
    credentials: &Credentials,
) -> io::Result<(Reader, Writer)> {
    stream.set_nodelay(true)?;
    let Some(tls) = &credentials.tls else {
        let (reader, writer) = stream.into_split();
        return Ok((Box::new(reader), Box::new(writer)));
    };
    let (reader, writer) = tokio::io::split(match role {
        Role::Dials => tls.dial(stream).await?,
        Role::Accepts => tls.accept_peer(stream).await?,
    });
    Ok((Box::new(reader), Box::new(writer)))
}

/// Gives this end's nonce and the other's. The magic and the version stay first in every version.
async fn exchange_openings(
    reader: &mut Reader,
    writer: &mut Writer,
) -> Result<([u8; NONCE_BYTES], [u8; NONCE_BYTES]), DialFailure> {
    let (mut own, mut theirs) = ([0; NONCE_BYTES], [0; NONCE_BYTES]);
    getrandom::fill(&mut own).map_err(|error| DialFailure::Unreachable(error.to_string()))?;
    send(writer, &[&MAGIC[..], &WIRE_VERSION.to_be_bytes(), &own].concat()).await?;
    for (place, &expected) in MAGIC.iter().enumerate() {
        match reader.read_u8().await.map_err(failure)? {
            byte if byte == expected => {}
            TLS_ALERT if place == 0 => {
                return Err(DialFailure::Tls(
                    "it needs TLS; give --tls with the ring's certificates".into(),
                ));
            }
            _ => return Err(DialFailure::NotRingkv),
        }
    }
    match reader.read_u16().await.map_err(failure)? {
        WIRE_VERSION => {
            reader.read_exact(&mut theirs).await.map(|_| (own, theirs)).map_err(failure)
        }
        other => Err(DialFailure::OtherVersion(other)),
    }
}

async fn send(writer: &mut Writer, bytes: &[u8]) -> Result<(), DialFailure> {
    writer.write_all(bytes).await.map_err(failure)?;
    writer.flush().await.map_err(failure)
}

impl Greeting {
    fn to_fields(self) -> Vec<u8> {
        let (mut bytes, ring) = (Vec::new(), self.ring.map_or(0, |ring| ring.0));
        for field in [self.peer.0, self.incarnation, ring, self.gateway_pid, self.token] {
            bytes.put_u64(field);
        }
        bytes
    }

    fn from_fields(mut fields: &[u8]) -> Self {
        Self {
            peer: PeerId(fields.get_u64()),
            incarnation: fields.get_u64(),
            ring: Some(RingId(fields.get_u64())).filter(|ring| ring.0 != 0),
            gateway_pid: fields.get_u64(),
            token: fields.get_u64(),
        }
    }
}
