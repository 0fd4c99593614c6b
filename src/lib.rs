//! A replicated key-value store made of 2^m storage actors on a ring.
//!
//! Start a [`Node`] inside a tokio program, or [`Ring::connect`] to nodes that run elsewhere.
//! Either gives a [`Ring`]: a cheap, cloneable handle. A write returns once a majority of its
//! key's replicas have it on disk, and a read sees every write that returned before it began.
//! [`Ring::transact`] and [`Ring::apply`] change any keys together, and [`Ring::watch`] tells of changes.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
//! let node = ringkv::Node::builder("a").temporary().start().await?;
//! let ring = node.ring();
//! ring.store("apple", "red").await?;
//! assert_eq!(ring.retrieve("apple").await?.as_deref(), Some(&b"red"[..]));
//! assert_eq!(ring.num_keys().await?, 1);
//! node.stop().await
//! # }
//! ```

#![warn(missing_docs)]

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

// The program's script parser is fuzzed through the library.
#[cfg(fuzzing)]
extern crate self as ringkv;
#[cfg(fuzzing)]
#[allow(dead_code, unused_imports)]
#[path = "."]
mod program {
    pub mod cli;
    pub mod script;
    pub mod torture;
}
#[cfg(fuzzing)]
use self::program::{cli, script, torture};

/// What the targets in `fuzz/` call.
#[cfg(fuzzing)]
pub mod fuzz {
    pub use crate::redis::fuzz::run as resp;
    pub use crate::script::fuzz::run as script;
    pub use crate::snapshot::fuzz::run as snapshot;
    pub use ringkv_protocol::fuzz::run as wire;
}

mod cookie;
mod http;
mod node;
mod password;
mod redis;
mod ring;
mod secret;
mod snapshot;
mod tls;

pub use bytes::Bytes;
pub use ractor;
pub use ringkv_actors::{ControllerMessage, Delivery, ReplyPort, Subscriber, Subscription};
pub use ringkv_protocol::base::interval::Interval;
pub use ringkv_protocol::base::range::Range;
pub use ringkv_protocol::controller::batch::{Applied, Batch};
pub use ringkv_protocol::controller::watches::{Event, Flushed, Interest};
pub use ringkv_protocol::format::{Cursor, Entry, Kind};
pub use ringkv_protocol::node::Ending;
pub use ringkv_protocol::ring::status::{
    Move, NodeHealth, NodeInfo, NodeStatus, ProcessStatus, ReplicaStatus, Status,
};
pub use ringkv_protocol::{Error, Partition, Placement, State};

pub use self::cookie::Cookie;
pub use self::node::{Node, NodeBuilder};
pub use self::password::Password;
pub use self::ring::{Connector, Entries, Ring, Swap, Traced, Tracer, Transaction, Watch};
pub use self::snapshot::{Progress, RestoreMode};
pub use self::tls::Tls;
