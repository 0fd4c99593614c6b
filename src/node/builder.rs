//! The settings of a node that is yet to start.

use std::path::PathBuf;
use std::time::Duration;

use ringkv_actors::Storage;
use ringkv_protocol::base::limits::{DEFAULT_CACHE_BYTES, DEFAULT_EVICT_AFTER, MIN_CACHE_BYTES};
use ringkv_protocol::base::settings::StatedSettings;

use crate::{Cookie, Partition, Password, Placement, Tls};

/// Describes a node before it starts. The settings are those of `ringkv node`.
#[derive(Clone, Debug)]
#[must_use = "a node runs only after `start`"]
pub struct NodeBuilder {
    pub(super) name: String,
    pub(super) storage: Option<Storage>,
    pub(super) listen: Option<String>,
    pub(super) advertise: Option<String>,
    pub(super) redis: Option<String>,
    pub(super) redis_cluster: Option<String>,
    pub(super) redis_password: Option<Password>,
    pub(super) redis_tls: bool,
    pub(super) http: Option<String>,
    pub(super) tls: Option<Tls>,
    pub(super) insecure: bool,
    pub(super) join: Vec<String>,
    pub(super) bootstrap: Option<u32>,
    pub(super) cookie: Option<Cookie>,
    pub(super) id: Option<u32>,
    pub(super) capacity: Option<f64>,
    pub(super) stated: StatedSettings,
    pub(super) evict_after: Duration,
    pub(super) cache_bytes: usize,
}

impl NodeBuilder {
    pub(super) fn new(name: String) -> Self {
        Self {
            name,
            storage: None,
            listen: None,
            advertise: None,
            redis: None,
            redis_cluster: None,
            redis_password: None,
            redis_tls: false,
            http: None,
            tls: None,
            insecure: false,
            join: Vec::new(),
            bootstrap: None,
            cookie: None,
            id: None,
            capacity: None,
            stated: StatedSettings::default(),
            evict_after: DEFAULT_EVICT_AFTER,
            cache_bytes: DEFAULT_CACHE_BYTES,
        }
    }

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

    /// What clients of the Redis ports must give. Off loopback they need one.
    pub fn redis_password(self, password: Password) -> Self {
        Self { redis_password: Some(password), ..self }
    }

    /// Makes the Redis ports speak TLS, with the certificate of [`Self::tls`].
    pub fn redis_tls(self) -> Self {
        Self { redis_tls: true, ..self }
    }

    /// Serves Prometheus metrics, `/healthz`, `/readyz` and a page that draws the ring. It asks
    /// for no password, changes nothing, and shows no stored key or value. On an ordered ring, its
    /// routes give the boundaries between processes away.
    pub fn http(self, address: impl Into<String>) -> Self {
        Self { http: Some(address.into()), ..self }
    }

    /// Speaks mutual TLS with nodes and controllers, which then all need it. Off loopback,
    /// [`Self::listen`] needs this.
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// Allows ports off loopback without [`Self::tls`] or [`Self::redis_password`].
    pub fn insecure(self) -> Self {
        Self { insecure: true, ..self }
    }

    /// Members of the ring to join. Without [`Self::listen`], it listens on a free loopback port.
    pub fn join(mut self, addresses: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.join.extend(addresses.into_iter().map(Into::into));
        self
    }

    /// Lets every node of a new ring start alike: with an empty folder, it waits until so many have
    /// met through [`Self::join`], and one of them then makes the ring.
    ///
    /// It also waits for every address that `join` stands for, since a node that is silent may hold
    /// a ring. It joins if any of them is in one, and a used folder ignores this.
    pub fn bootstrap(self, nodes: u32) -> Self {
        Self { bootstrap: Some(nodes), ..self }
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

    /// The most memory for caches of the stored data: 256 MiB by default, and at least 1 MiB.
    pub fn cache(self, bytes: usize) -> Self {
        Self { cache_bytes: bytes.max(MIN_CACHE_BYTES), ..self }
    }

    /// The ring has 2^m storage processes; m is 0 to 12, and 6 by default.
    ///
    /// The first node fixes `m`, `replicas`, `partition`, `placement` and `storage_factor`. A later
    /// node that states another value is refused.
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
}
