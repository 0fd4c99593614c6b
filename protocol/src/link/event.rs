//! What becomes of dials and links.

use std::fmt;

use crate::{Error, PeerId};

const HOW_TO_BEGIN: &str = "give a member's address, or to make a new ring, start each of its N \
    nodes with --bootstrap N, or one of them without --join";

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
    /// What a seed's name stands for. It is not dialled itself.
    LookedUp {
        name: String,
        addresses: Vec<String>,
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
    /// It has a link, and has told of no ring.
    InNoRing,
    /// One end does not take the other's certificate, or only one end speaks TLS.
    Tls(String),
}

impl DialFailure {
    pub fn too_slow() -> Self {
        Self::Unreachable("it did not answer in time".into())
    }

    /// Whether waiting would not help.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::OtherVersion(_) | Self::OtherCookie | Self::OtherRing | Self::Tls(_))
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
                crate::format::WIRE_VERSION
            ),
            Self::OtherCookie => f.write_str(
                "it has another cookie; give both the same RINGKV_COOKIE or --cookie-file",
            ),
            Self::OtherRing => f.write_str(
                "this data folder belongs to another ring; leave --join out, or use another --data",
            ),
            Self::Tls(cause) => f.write_str(cause),
            Self::Myself => write!(f, "that is this node itself; {HOW_TO_BEGIN}"),
            Self::InNoRing => write!(f, "it is in no ring yet, or still starting; {HOW_TO_BEGIN}"),
        }
    }
}
