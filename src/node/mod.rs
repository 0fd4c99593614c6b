//! A node inside this program.

mod builder;
mod listen;
mod start;

use std::net::SocketAddr;
use std::sync::Arc;

use ringkv_actors::RunningNode;

pub use self::builder::NodeBuilder;
pub(crate) use self::listen::listen_on;
use crate::http::HttpPort;
use crate::redis::Ports;
use crate::ring::Backing;
use crate::{Ending, Error, Ring};

/// A running node. It stops, without leaving, once it and every [`Ring`] from it are dropped.
/// Its Redis and HTTP ports close as soon as it is dropped itself.
///
/// ```
/// # use ringkv::{Cookie, Node};
/// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
/// let cookie = Cookie::new("a shared secret")?;
/// let a = Node::builder("a").temporary().cookie(cookie.clone()).listen("127.0.0.1:0").m(3);
/// let a = a.start().await?;
/// a.ring().store("apple", "red").await?;
///
/// let b = Node::builder("b").temporary().cookie(cookie).join(a.address()).start().await?;
/// a.leave().await?;
/// assert_eq!(b.ring().retrieve("apple").await?.unwrap(), "red");
/// # b.stop().await }
/// ```
pub struct Node {
    name: String,
    address: Option<String>,
    running: Arc<RunningNode>,
    redis: Ports,
    http: Option<HttpPort>,
    /// Keeps files back from clients, for the disk and the links.
    _files: Box<dyn Send + Sync>,
}

impl Node {
    /// A node with no network, until [`NodeBuilder::listen`] or [`NodeBuilder::join`] gives it one.
    pub fn builder(name: impl Into<String>) -> NodeBuilder {
        NodeBuilder::new(name.into())
    }

    /// The name that it was started with.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Where others reach it, or `None` if it has no network.
    pub fn address(&self) -> Option<&str> {
        self.address.as_deref()
    }

    /// Where [`NodeBuilder::redis`] listens.
    pub fn redis_address(&self) -> Option<SocketAddr> {
        self.redis.plain
    }

    /// Where [`NodeBuilder::redis_cluster`] listens.
    pub fn redis_cluster_address(&self) -> Option<SocketAddr> {
        self.redis.cluster
    }

    /// Where [`NodeBuilder::http`] listens.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http.as_ref().map(|port| port.address)
    }

    /// A handle to the whole ring. It gives [`Error::Stopped`] once this node has stopped.
    pub fn ring(&self) -> Ring {
        Ring::new(Backing::Node(self.running.clone()))
    }

    /// Hands its leaderships over and stops. It stays a member, and resumes from its folder.
    ///
    /// Its Redis ports first answer the commands that they have begun, and close.
    pub async fn stop(&self) -> Result<(), Error> {
        self.redis.close();
        self.redis.closed().await;
        self.running.stop();
        self.finished().await.map(drop)
    }

    /// Hands its data over, leaves the ring and stops. Its Redis ports close as for
    /// [`Node::stop`], once the ring has agreed.
    ///
    /// # Errors
    /// [`Error::Refused`] for the last node, which then keeps running.
    pub async fn leave(&self) -> Result<(), Error> {
        self.ring().leave(&self.name).await?;
        self.finished().await.map(drop)
    }

    /// Waits until the node has stopped, and its ports and folder are free, and says why it did.
    ///
    /// # Errors
    /// [`Error::Io`] if its disk failed, or its controller or gateway actor ended.
    pub async fn finished(&self) -> Result<Ending, Error> {
        let ending = self.running.finished().await;
        self.redis.closed().await;
        if let Some(http) = &self.http {
            http.close().await;
        }
        ending
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Node").field("name", &self.name).field("address", &self.address).finish()
    }
}
