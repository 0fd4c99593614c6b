//! A replicated key-value store made of 2^m storage actors on a ring.
//!
//! Start a [`Node`] inside a tokio program, or [`Ring::connect`] to nodes that run elsewhere.
//! Either gives a [`Ring`]: a cheap, cloneable handle. A write returns once a majority of its
//! key's replicas have it on disk, and a read sees every write that returned before it began.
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

mod cookie;
mod node;
mod redis;
mod ring;
mod snapshot;

pub use bytes::Bytes;
pub use ractor;
pub use ringkv_actors::{ControllerMessage, ReplyPort};
pub use ringkv_protocol::interval::Interval;
pub use ringkv_protocol::node::Ending;
pub use ringkv_protocol::range::{Entry, Range};
pub use ringkv_protocol::status::{
    Move, NodeInfo, NodeStatus, ProcessStatus, ReplicaStatus, Status,
};
pub use ringkv_protocol::{Error, Partition, Placement, State};

pub use self::cookie::Cookie;
pub use self::node::{Node, NodeBuilder};
pub use self::ring::{Connector, Entries, Ring, Swap, Traced, Tracer};
pub use self::snapshot::{Progress, RestoreMode};
