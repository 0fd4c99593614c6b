//! What both ends of a new socket say before ractor_cluster takes it over. None of it is believed
//! until the cookie has been checked.

use std::io;

use bytes::{Buf, BufMut};
use ringkv_protocol::codec::WIRE_VERSION;
use ringkv_protocol::limits::HANDSHAKE_PATIENCE;
use ringkv_protocol::link::DialFailure;
use ringkv_protocol::{PeerId, RingId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// It ends a line, so that a server of a text protocol answers and shows itself.
const MAGIC: &[u8; 8] = b"ringkv\r\n";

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
    pub stream: TcpStream,
    pub token: u64,
    pub theirs: Greeting,
}

pub(super) async fn greet(
    connect: impl Future<Output = io::Result<TcpStream>>,
    mine: Greeting,
) -> Result<Greeted, DialFailure> {
    let unreachable = |error: io::Error| DialFailure::Unreachable(error.kind().to_string());
    let exchange = async {
        let mut stream = connect.await.map_err(|error| match error.raw_os_error() {
            Some(_) => unreachable(error),
            None => DialFailure::Unreachable(error.to_string()),
        })?;
        stream.set_nodelay(true).map_err(unreachable)?;
        stream.write_all(&mine.to_bytes()).await.map_err(unreachable)?;
        for &expected in MAGIC {
            if stream.read_u8().await.map_err(unreachable)? != expected {
                return Err(DialFailure::NotRingkv);
            }
        }
        match stream.read_u16().await.map_err(unreachable)? {
            WIRE_VERSION => {}
            other => return Err(DialFailure::OtherVersion(other)),
        }
        let mut fields = [0; 5 * size_of::<u64>()];
        stream.read_exact(&mut fields).await.map_err(unreachable)?;
        let theirs = Greeting::from_fields(&fields);
        if theirs.peer == mine.peer {
            return Err(DialFailure::Myself);
        }
        if mine.ring.zip(theirs.ring).is_some_and(|(mine, theirs)| mine != theirs) {
            return Err(DialFailure::OtherRing);
        }
        Ok(Greeted { stream, token: mine.token, theirs })
    };
    let timed_out = |_| Err(DialFailure::Unreachable("it did not answer in time".into()));
    tokio::time::timeout(HANDSHAKE_PATIENCE, exchange).await.unwrap_or_else(timed_out)
}

impl Greeting {
    fn to_bytes(self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u16(WIRE_VERSION);
        let ring = self.ring.map_or(0, |ring| ring.0);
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
