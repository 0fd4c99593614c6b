//! Starts a node. Its ports are bound and checked first, so that a mistake changes nothing.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use ringkv_actors::{Lobby, Network, NodeConfig, RunningNode, Storage};
use ringkv_protocol::base::limits::{MAX_M, REDIS_MAX_CLIENTS, SILENT_AFTER};
use ringkv_protocol::base::settings::StatedSettings;

use super::{Node, NodeBuilder, listen_on};
use crate::http::HttpPort;
use crate::redis::{Guard, Listeners, max_clients};
use crate::ring::check_address;
use crate::{Cookie, Error, Partition};

const CLUSTER_NEEDS_HASH: &str = "--redis-cluster needs a ring with --partition hash, because \
    cluster clients find a key's node by its slot; use --redis instead";

impl NodeBuilder {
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
        self.check_bootstrap()?;
        if cfg!(target_vendor = "apple") {
            tracing::warn!(
                "on macOS a loss of power can lose writes, so use it only for development"
            );
        }
        let flaw = self.tls.as_ref().filter(|_| self.has_network()).and_then(|tls| tls.0.flaw());
        let (stated, guard) = (self.settings()?, self.redis_guard()?);
        let (network, address) = self.bind().await?.unzip();
        let files = Lobby::keep_files_for_node(network.is_some());
        let listeners =
            Listeners::bind(self.redis.as_deref(), self.redis_cluster.as_deref()).await?;
        let redis_cluster = listeners
            .advertised_cluster_address(self.redis_cluster.as_deref(), address.as_deref())?;
        for bound in listeners.addresses().filter(|_| guard.password.is_none()) {
            let need = "a password; set RINGKV_REDIS_PASSWORD or --redis-password-file";
            self.refuse_off_loopback(bound, "a Redis port", need)?;
        }
        let http = match &self.http {
            Some(address) => Some(HttpPort::open(address).await?),
            None => None,
        };
        let implies_hash = stated.partition != self.stated.partition;
        let Self { name, storage, id, capacity, evict_after, cache_bytes, bootstrap, tls, .. } =
            self;
        let default_storage = || Storage::Folder(PathBuf::from("ringkv-data").join(&name));
        let config = NodeConfig {
            name: name.clone(),
            storage: storage.unwrap_or_else(default_storage),
            network,
            address: address.clone(),
            redis_cluster,
            bootstrap,
            tls: tls.map(|tls| tls.0),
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
        let redis = listeners.serve(running.clone(), guard)?;
        http.iter().for_each(|http| http.show(&running));
        if redis.plain.or(redis.cluster).is_some() && max_clients() < REDIS_MAX_CLIENTS {
            tracing::warn!(
                "the limit on open files leaves room for {} Redis clients, not \
                 {REDIS_MAX_CLIENTS}; raise `ulimit -n` for more",
                max_clients()
            );
        }
        // Not before, since a node that is refused ends with one line that says why.
        if let Some(flaw) = flaw {
            tracing::warn!("{flaw}");
        }
        Ok(Node { name, address, running, redis, http, _files: files })
    }

    fn has_network(&self) -> bool {
        self.listen.is_some() || !self.join.is_empty()
    }

    fn check_bootstrap(&self) -> Result<(), Error> {
        let most = 1 << self.stated.m.unwrap_or(MAX_M).min(MAX_M);
        match self.bootstrap {
            Some(nodes) if !(1..=most).contains(&nodes) => Err(Error::Invalid(format!(
                "--bootstrap is {nodes}, and a ring has 1 to 2^m nodes; give at most {most}"
            ))),
            Some(2..) if !self.has_network() => Err(Error::Invalid(
                "--bootstrap waits for other nodes; give an address to listen on".into(),
            )),
            _ => Ok(()),
        }
    }

    fn redis_guard(&self) -> Result<Guard, Error> {
        let tls = self.tls.clone().filter(|_| self.redis_tls).map(|tls| tls.0);
        if self.redis_tls && tls.is_none() {
            return Err(Error::Invalid("--redis-tls needs a certificate; give --tls too".into()));
        }
        Ok(Guard { password: self.redis_password.clone(), tls })
    }

    fn refuse_off_loopback(&self, bound: SocketAddr, port: &str, need: &str) -> Result<(), Error> {
        if self.insecure || bound.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "{port} at {bound} is open to other machines, so it needs {need}, or give --insecure"
        )))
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
        self.join.iter().chain(&self.advertise).try_for_each(|address| check_address(address))?;
        let (listener, bound) = listen_on(listen, "--listen").await?;
        if bound.ip().is_unspecified() && self.advertise.is_none() {
            return Err(Error::Invalid(format!(
                "others cannot reach this node at {bound}; give its address with --advertise"
            )));
        }
        if self.tls.is_none() {
            let need = "TLS; give --tls with a folder from `ringkv certs`";
            self.refuse_off_loopback(bound, "the ring's port", need)?;
        }
        let credentials = Cookie::credentials(self.cookie.clone(), self.tls.clone())?;
        let network = Network { credentials, listener: Some(listener), seeds: self.join.clone() };
        Ok(Some((network, self.advertise.clone().unwrap_or_else(|| bound.to_string()))))
    }
}
