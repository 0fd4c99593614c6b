//! What both ends of a new socket say: an opening, and then an introduction under a proof.

use bytes::{Buf, BufMut};

use super::{Version, WIRE_VERSION};
use crate::{PeerId, RingId};

/// It ends a line, so that a server of a text protocol answers and shows itself.
pub const MAGIC: &[u8; 8] = b"ringkv\r\n";
pub const OPENING_BYTES: usize = MAGIC.len() + size_of::<u16>() + size_of::<Nonce>();
pub const INTRODUCTION_BYTES: usize = 5 * size_of::<u64>();
pub const PROOF_BYTES: usize = 32;

/// Starts a nonce that states a version.
const HAS_VERSION: [u8; 4] = *b"\xa7ver";

/// The first release refuses any other opening than its own, but takes any nonce. So later ones
/// state their version there, where the proofs also keep it from being changed on the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nonce(pub [u8; 16]);

impl Nonce {
    pub fn new(version: Version, mut random: [u8; 16]) -> Self {
        let mut start = &mut random[..];
        start.put_slice(&HAS_VERSION);
        start.put_u16(version.0);
        Self(random)
    }

    /// The newest that its sender knows.
    pub fn version(&self) -> Version {
        let stated = self.0.strip_prefix(&HAS_VERSION).map(|mut rest| Version(rest.get_u16()));
        stated.unwrap_or(Version::FIRST).max(Version::FIRST)
    }

    pub fn to_opening(self) -> Vec<u8> {
        [&MAGIC[..], &WIRE_VERSION.to_be_bytes(), &self.0].concat()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Dials = 0,
    Accepts = 1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Introduction {
    pub peer: PeerId,
    /// Tells a restarted peer from the links that its last run left behind.
    pub incarnation: u64,
    pub ring: Option<RingId>,
    /// Where to send frames, and what to put on them so that they count for this link.
    pub gateway_pid: u64,
    pub token: u64,
}

impl Introduction {
    pub fn to_bytes(self) -> Vec<u8> {
        let ring = self.ring.map_or(0, |ring| ring.0);
        let fields = [self.peer.0, self.incarnation, ring, self.gateway_pid, self.token];
        fields.into_iter().flat_map(u64::to_be_bytes).collect()
    }

    pub fn from_bytes(bytes: &[u8; INTRODUCTION_BYTES]) -> Self {
        let mut fields = &bytes[..];
        Self {
            peer: PeerId(fields.get_u64()),
            incarnation: fields.get_u64(),
            ring: Some(RingId(fields.get_u64())).filter(|ring| ring.0 != 0),
            gateway_pid: fields.get_u64(),
            token: fields.get_u64(),
        }
    }

    /// What its sender's proof is an HMAC of.
    pub fn to_sign(self, sender: Role, senders: Nonce, receivers: Nonce) -> Vec<u8> {
        [&[sender as u8][..], &senders.0, &receivers.0, &self.to_bytes()].concat()
    }
}
