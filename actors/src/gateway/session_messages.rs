//! The fields of ractor_cluster's protobuf messages that a `session` uses. Others are skipped.

use prost::Message;

/// One of its fields is set, as in the three kinds of message that it holds.
#[derive(Message)]
pub(super) struct Envelope {
    #[prost(message, optional, tag = "1")]
    pub authentication: Option<Authentication>,
    #[prost(message, optional, tag = "2")]
    pub traffic: Option<Traffic>,
    #[prost(message, optional, tag = "3")]
    pub control: Option<Control>,
}

impl Envelope {
    pub fn authentication(it: Authentication) -> Self {
        Self { authentication: Some(it), ..Self::default() }
    }

    pub fn control(it: Control) -> Self {
        Self { control: Some(it), ..Self::default() }
    }
}

#[derive(Message)]
pub(super) struct Authentication {
    #[prost(message, optional, tag = "1")]
    pub name: Option<Name>,
    #[prost(message, optional, tag = "2")]
    pub welcome: Option<()>,
    #[prost(message, optional, tag = "4")]
    pub challenge: Option<Challenge>,
    #[prost(message, optional, tag = "5")]
    pub reply: Option<Reply>,
    #[prost(message, optional, tag = "6")]
    pub proof: Option<Proof>,
}

/// A peer takes a name or an address that equals its own for a link to itself.
#[derive(Message)]
pub(super) struct Name {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "3")]
    pub address: String,
}

#[derive(Message)]
pub(super) struct Challenge {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint32, tag = "3")]
    pub challenge: u32,
    #[prost(string, tag = "4")]
    pub address: String,
}

#[derive(Message)]
pub(super) struct Reply {
    #[prost(uint32, tag = "1")]
    pub challenge: u32,
    #[prost(bytes = "vec", tag = "2")]
    pub digest: Vec<u8>,
}

#[derive(Message)]
pub(super) struct Proof {
    #[prost(bytes = "vec", tag = "1")]
    pub digest: Vec<u8>,
}

#[derive(Message)]
pub(super) struct Traffic {
    #[prost(message, optional, tag = "1")]
    pub cast: Option<Cast>,
}

#[derive(Message)]
pub(super) struct Cast {
    #[prost(uint64, tag = "1")]
    pub to: u64,
    #[prost(bytes = "vec", tag = "2")]
    pub what: Vec<u8>,
}

#[derive(Message)]
pub(super) struct Control {
    #[prost(message, optional, tag = "1")]
    pub spawn: Option<Spawn>,
    #[prost(message, optional, tag = "9")]
    pub ready: Option<()>,
}

#[derive(Message)]
pub(super) struct Spawn {
    #[prost(message, repeated, tag = "1")]
    pub actors: Vec<Actor>,
}

#[derive(Message)]
pub(super) struct Actor {
    #[prost(uint64, tag = "1")]
    pub pid: u64,
}
