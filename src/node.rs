//! A node inside this program.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ringkv_actors::{Network, NodeConfig, RunningNode, Storage};
use ringkv_protocol::limits::{
    DEFAULT_CACHE_BYTES, DEFAULT_EVICT_AFTER, MIN_CACHE_BYTES, SILENT_AFTER,
};
use ringkv_protocol::settings::StatedSettings;
use tokio::net::TcpListener;

use crate::redis::{Listeners, Ports};
use crate::ring::{Backing, check_address};
use crate::{Cookie, Ending, Error, Partition, Placement, Ring};

const CLUSTER_NEEDS_HASH: &str =
    "--redis-cluster needs a ring with --partition hash; use --redis instead";

/// A running node. It stops, without leaving, once it and every [`Ring`] from it are dropped.
/// Its Redis ports close as soon as it is dropped itself.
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
}

/// Describes a node before it starts. The settings are those of `ringkv node`.
#[derive(Clone, Debug)]
#[must_use = "a node runs only after `start`"]
pub struct NodeBuilder {
    name: String,
    storage: Option<Storage>,
    listen: Option<String>,
    advertise: Option<String>,
    redis: Option<String>,
    redis_cluster: Option<String>,
    join: Vec<String>,
    cookie: Option<Cookie>,
    id: Option<u32>,
    capacity: Option<f64>,
    stated: StatedSettings,
    evict_after: Duration,
    cache_bytes: usize,
}

impl Node {
    /// A node with no network, until [`NodeBuilder::listen`] or [`NodeBuilder::join`] gives it one.
    pub fn builder(name: impl Into<String>) -> NodeBuilder {
        NodeBuilder {
            name: name.into(),
            storage: None,
            listen: None,
            advertise: None,
            redis: None,
            redis_cluster: None,
            join: Vec::new(),
            cookie: None,
            id: None,
            capacity: None,
            stated: StatedSettings::default(),
            evict_after: DEFAULT_EVICT_AFTER,
            cache_bytes: DEFAULT_CACHE_BYTES,
        }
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
    /// [`Error::Io`] if its disk failed.
    pub async fn finished(&self) -> Result<Ending, Error> {
        let ending = self.running.finished().await;
        self.redis.closed().await;
        ending
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Node").field("name", &self.name).field("address", &self.address).finish()
    }
}

impl NodeBuilder {
    /// The data folder. The default is `./ringkv-data/NAME`.
    pub fn data(self, folder: impl Into<PathBuf>) -> Self {
        Self { storage: Some(Storage::Folder(folder.into())), ..self }
    }

    /// Keeps the data in a new folder that is deleted when the node stops.
    pub fn temporary(self) -> Self {
        Self { storage: Some(Storage::Temporary), ..self }
    }

    /// The address for nodes and controllers. Port 0 picks a free one.
    pub fn listen(self, address: impl Into<String>) -> Self {
        Self { listen: Some(address.into()), ..self }
    }

    /// The address at which others reach it, where that is not the one it listens on.
    pub fn advertise(self, address: impl Into<String>) -> Self {
        Self { advertise: Some(address.into()), ..self }
    }

    /// Serves the whole ring as one Redis server at this address. Port 0 picks a free one.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
    /// let node = ringkv::Node::builder("a").temporary().redis("127.0.0.1:0").start().await?;
    /// println!("redis-cli -p {}", node.redis_address().unwrap().port());
    /// # node.stop().await }
    /// ```
    pub fn redis(self, address: impl Into<String>) -> Self {
        Self { redis: Some(address.into()), ..self }
    }

    /// Speaks the Redis Cluster protocol at this address, so that clients go straight to each
    /// key's leader. The ring's partition must be [`Partition::Hash`].
    pub fn redis_cluster(self, address: impl Into<String>) -> Self {
        Self { redis_cluster: Some(address.into()), ..self }
    }

    /// Members of the ring to join. Without [`Self::listen`], it listens on a free loopback port.
    pub fn join(mut self, addresses: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.join.extend(addresses.into_iter().map(Into::into));
        self
    }

    /// The ring's secret. The default is [`Cookie::from_environment`].
    pub fn cookie(self, cookie: Cookie) -> Self {
        Self { cookie: Some(cookie), ..self }
    }

    /// Its place on the ring, below 2^m. The default is the middle of the widest gap.
    pub fn id(self, id: u32) -> Self {
        Self { id: Some(id), ..self }
    }

    /// Its size relative to the other nodes when it joins. The default is 1.
    pub fn capacity(self, capacity: f64) -> Self {
        Self { capacity: Some(capacity), ..self }
    }

    /// While this node leads the ring map, it evicts nodes that are silent for this long.
    pub fn evict_after(self, silence: Duration) -> Self {
        Self { evict_after: silence, ..self }
    }

    /// The most memory for pages of the data file: 256 MiB by default, and at least 1 MiB.
    pub fn cache(self, bytes: usize) -> Self {
        Self { cache_bytes: bytes.max(MIN_CACHE_BYTES), ..self }
    }

    /// The ring has 2^m storage processes; m is 0 to 12, and 6 by default.
    ///
    /// The first node fixes this and the four settings below. A later node that states another
    /// value is refused.
    pub fn m(self, m: u32) -> Self {
        Self { stated: StatedSettings { m: Some(m), ..self.stated }, ..self }
    }

    /// How many copies of each storage process the ring keeps: 1 to 9, and 3 by default.
    pub fn replicas(self, replicas: u32) -> Self {
        Self { stated: StatedSettings { replicas: Some(replicas), ..self.stated }, ..self }
    }

    /// How keys pick their storage process.
    pub fn partition(self, partition: Partition) -> Self {
        Self { stated: StatedSettings { partition: Some(partition), ..self.stated }, ..self }
    }

    /// How storage processes are spread over nodes.
    pub fn placement(self, placement: Placement) -> Self {
        Self { stated: StatedSettings { placement: Some(placement), ..self.stated }, ..self }
    }

    /// The fewest keys that a live process of an ordered ring holds: 1000 by default. The ring
    /// raises it as it fills, so that its processes suffice.
    pub fn storage_factor(self, keys: u64) -> Self {
        Self { stated: StatedSettings { storage_factor: Some(keys), ..self.stated }, ..self }
    }

    /// Resumes from a used folder; with an empty one, joins a ring or makes a new one.
    ///
    /// It returns once the node is available. It keeps trying while the members to join are not
    /// up; drop the future, as `tokio::time::timeout` does, to give up.
    ///
    /// # Errors
    /// [`Error::Refused`] if the ring or the folder contradicts the settings, [`Error::Invalid`]
    /// if they are wrong in themselves, and [`Error::Io`] if the port or the folder is unusable.
    pub async fn start(self) -> Result<Node, Error> {
        if self.evict_after < SILENT_AFTER {
            return Err(Error::Invalid(
                "--evict-after is under 1s, so a healthy node could be evicted".into(),
            ));
        }
        let (network, address) = self.bind().await?.unzip();
        let listeners =
            Listeners::bind(self.redis.as_deref(), self.redis_cluster.as_deref()).await?;
        let redis_cluster = listeners.advertised_cluster_address(address.as_deref())?;
        let stated = self.settings()?;
        let implies_hash = stated.partition != self.stated.partition;
        let Self { name, storage, id, capacity, evict_after, cache_bytes, .. } = self;
        let default_storage = || Storage::Folder(PathBuf::from("ringkv-data").join(&name));
        let config = NodeConfig {
            name: name.clone(),
            storage: storage.unwrap_or_else(default_storage),
            network,
            address: address.clone(),
            redis_cluster,
            id,
            capacity,
            stated,
            evict_after,
            cache_bytes,
        };
        let running = Arc::new(RunningNode::start(config).await.map_err(|error| match error {
            Error::Refused(why) if implies_hash && why.contains("--partition") => {
                Error::Refused(CLUSTER_NEEDS_HASH.into())
            }
            other => other,
        })?);
        let redis = listeners.serve(running.clone())?;
        Ok(Node { name, address, running, redis })
    }

    /// A cluster port states the hash partition, so that another ring refuses before it admits.
    fn settings(&self) -> Result<StatedSettings, Error> {
        match self.stated.partition {
            _ if self.redis_cluster.is_none() => Ok(self.stated),
            None | Some(Partition::Hash) => {
                Ok(StatedSettings { partition: Some(Partition::Hash), ..self.stated })
            }
            Some(_) => Err(Error::Invalid(CLUSTER_NEEDS_HASH.into())),
        }
    }

    async fn bind(&self) -> Result<Option<(Network, String)>, Error> {
        let default = (!self.join.is_empty()).then_some("127.0.0.1:0");
        let Some(listen) = self.listen.as_deref().or(default) else { return Ok(None) };
        let given = self.join.iter().chain(&self.advertise).map(String::as_str);
        given.chain([listen]).try_for_each(check_address)?;
        let listener = listen_on(listen, "--listen").await?;
        let bound = listener.local_addr().map_err(|error| Error::Io(error.to_string()))?;
        if bound.ip().is_unspecified() && self.advertise.is_none() {
            return Err(Error::Invalid(format!(
                "others cannot reach this node at {bound}; give its address with --advertise"
            )));
        }
        let cookie = Cookie::secret_or_default(self.cookie.clone())?;
        let network = Network { cookie, listener: Some(listener), seeds: self.join.clone() };
        Ok(Some((network, self.advertise.clone().unwrap_or_else(|| bound.to_string()))))
    }
}

pub(crate) async fn listen_on(address: &str, flag: &str) -> Result<TcpListener, Error> {
    TcpListener::bind(address).await.map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => "the port is in use".to_owned(),
            _ => error.to_string(),
        };
        Error::Io(format!(
            "cannot listen on {}: {cause}; choose another {flag}",
            address.escape_debug()
        ))
    })
}
