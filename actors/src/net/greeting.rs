//! What both ends of a new socket say before it carries frames: their versions, and then
//! who they are, under a proof that they know the cookie.
//!
//! It has a fixed, small size, and the end that accepts says nothing of itself until the other has
//! given its proof.

use std::io;
use std::os::fd::AsFd;

use aws_lc_rs::hmac;
use ringkv_protocol::format::greeting::{
    INTRODUCTION_BYTES, Introduction, MAGIC, Nonce, PROOF_BYTES, Role,
};
use ringkv_protocol::format::{Version, WIRE_VERSION};
use ringkv_protocol::link::{Agreement, DialFailure};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::tls::{self, Certificates};

const TLS_ALERT: u8 = 0x15;

pub(crate) type Reader = Box<dyn AsyncRead + Send + Unpin>;
pub(crate) type Writer = Box<dyn AsyncWrite + Send + Unpin>;

/// What a peer proves itself with, and asks of the other end.
#[derive(Clone)]
pub struct Credentials {
    pub cookie: String,
    pub tls: Option<Certificates>,
}

pub(crate) struct Greeted {
    pub reader: Reader,
    pub writer: Writer,
    /// A second handle, with which the gateway closes the socket at once.
    pub socket: std::net::TcpStream,
    pub mine: Introduction,
    pub theirs: Introduction,
    pub agreement: Agreement,
}

pub(crate) fn failure(error: io::Error) -> DialFailure {
    let cause = || {
        if error.raw_os_error().is_some() { error.kind().to_string() } else { error.to_string() }
    };
    tls::refusal(&error).unwrap_or_else(|| DialFailure::Unreachable(cause()))
}

/// The caller sets the deadline.
pub(crate) async fn greet(
    stream: TcpStream,
    role: Role,
    credentials: &Credentials,
    mine: Introduction,
) -> Result<Box<Greeted>, DialFailure> {
    let socket = stream.as_fd().try_clone_to_owned().map_err(failure)?.into();
    let (mut reader, mut writer) = secure(stream, role, credentials).await.map_err(failure)?;
    let (own_nonce, their_nonce) = exchange_openings(&mut reader, &mut writer).await?;
    let key = hmac::Key::new(hmac::HMAC_SHA256, credentials.cookie.as_bytes());
    let own_proof = hmac::sign(&key, &mine.to_sign(role, own_nonce, their_nonce));
    let introduction = [&mine.to_bytes(), own_proof.as_ref()].concat();
    if role == Role::Dials {
        send(&mut writer, &introduction).await?;
    }

    let (mut theirs, mut proof) = ([0; INTRODUCTION_BYTES], [0; PROOF_BYTES]);
    reader.read_exact(&mut theirs).await.map_err(failure)?;
    reader.read_exact(&mut proof).await.map_err(failure)?;
    let theirs = Introduction::from_bytes(&theirs);
    let their_role = if role == Role::Dials { Role::Accepts } else { Role::Dials };
    let signed = theirs.to_sign(their_role, their_nonce, own_nonce);
    let knows_cookie = hmac::verify(&key, &signed, &proof).is_ok();
    if role == Role::Accepts {
        let blank = [0; INTRODUCTION_BYTES + PROOF_BYTES];
        send(&mut writer, if knows_cookie { &introduction } else { &blank }).await?;
    }
    let agreement = Agreement::new(own_nonce.version(), their_nonce.version());
    match theirs {
        _ if !knows_cookie => Err(DialFailure::OtherCookie),
        theirs if theirs.peer == mine.peer => Err(DialFailure::Myself),
        theirs if mine.ring.zip(theirs.ring).is_some_and(|(a, b)| a != b) => {
            Err(DialFailure::OtherRing)
        }
        theirs => Ok(Box::new(Greeted { reader, writer, socket, mine, theirs, agreement })),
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
) -> Result<(Nonce, Nonce), DialFailure> {
    let [mut random, mut theirs] = [[0; size_of::<Nonce>()]; 2];
    getrandom::fill(&mut random[..])
        .map_err(|error| DialFailure::Unreachable(error.to_string()))?;
    let own = Nonce::new(Version::NEWEST, random);
    send(writer, &own.to_opening()).await?;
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
            reader.read_exact(&mut theirs).await.map(|_| (own, Nonce(theirs))).map_err(failure)
        }
        other => Err(DialFailure::OtherVersion(other)),
    }
}

async fn send(writer: &mut Writer, bytes: &[u8]) -> Result<(), DialFailure> {
    writer.write_all(bytes).await.map_err(failure)?;
    writer.flush().await.map_err(failure)
}
