//! The Redis ports: thin front ends to the storage actors.
//!
//! A `connection` parses each `request`, and its `session` looks it up in the table of `commands`.
//! Commands on keys become operations, which the `pipeline` sorts by process and the `bundler` sends.
//! Those on keys of several processes are sent as `crossings`.
//! Scripts, and commands on several collections, are rehearsed in a `workshop`. Those, `blocking`
//! commands and `pubsub` messages are errands, which wait for the commands before them.
//! Whatever a connection holds on the way, from its `input` to its `output`, needs `room`.

mod blocking;
mod bundler;
mod commands;
mod connection;
mod crossings;
mod cursors;
mod elements;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod glob;
mod inline;
mod input;
mod layout;
mod output;
mod pipeline;
mod pubsub;
mod reply;
mod request;
mod room;
mod scripts;
mod server;
mod session;
mod shape;
mod stall;
mod stats;
#[cfg(test)]
mod tests;
mod work;
mod workshop;

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::join_all;
use ringkv_actors::{Certificates, RunningNode};
use ringkv_protocol::base::limits::REDIS_CHECK_LEAVING_EVERY;
use tokio::net::TcpListener;
use tokio::sync::watch;

use self::room::{Patience, Room};
pub(crate) use self::server::max_clients;
use self::server::{Mode, Server, Shared};
use crate::node::listen_on;
use crate::ring::Backing;
use crate::{Error, Password, Ring, State};

/// What a client must get past.
#[derive(Clone)]
pub(crate) struct Guard {
    pub password: Option<Password>,
    pub tls: Option<Certificates>,
}

/// Bound before the node starts, so that a port in use changes nothing.
pub(crate) struct Listeners(Vec<(Mode, TcpListener, SocketAddr)>);

/// The ports close when this is dropped, and when their node ends or begins to leave.
pub(crate) struct Ports {
    pub plain: Option<SocketAddr>,
    pub cluster: Option<SocketAddr>,
    /// Whatever serves a port holds a receiver.
    closing: watch::Sender<bool>,
}

impl Listeners {
    pub async fn bind(plain: Option<&str>, cluster: Option<&str>) -> Result<Self, Error> {
        let mut listeners = Vec::new();
        for (mode, address, flag) in
            [(Mode::Plain, plain, "--redis"), (Mode::Cluster, cluster, "--redis-cluster")]
        {
            let Some(address) = address else { continue };
            let (listener, bound) = listen_on(address, flag).await?;
            listeners.push((mode, listener, bound));
        }
        Ok(Self(listeners))
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.0.iter().map(|&(.., address)| address)
    }

    fn address(&self, wanted: Mode) -> Option<SocketAddr> {
        self.0.iter().find(|(mode, ..)| *mode == wanted).map(|&(.., address)| address)
    }

    /// What cluster clients are told, given the port as it was asked for, and the address at which
    /// other nodes reach this one. A name stays a name, since a certificate may be valid only for it.
    pub fn advertised_cluster_address(
        &self,
        asked: Option<&str>,
        node: Option<&str>,
    ) -> Result<Option<String>, Error> {
        let Some(bound) = self.address(Mode::Cluster) else { return Ok(None) };
        let named = if bound.ip().is_unspecified() { node } else { asked };
        match named.and_then(|address| address.rsplit_once(':')) {
            Some((host, _)) => Ok(Some(format!("{host}:{}", bound.port()))),
            None => Err(Error::Invalid(format!(
                "cluster clients cannot be sent to {bound}; name one interface in \
                 --redis-cluster, or give --listen and --advertise"
            ))),
        }
    }

    pub fn serve(self, node: Arc<RunningNode>, guard: Guard) -> Result<Ports, Error> {
        let (plain, cluster) = (self.address(Mode::Plain), self.address(Mode::Cluster));
        let ports = Ports { plain, cluster, closing: watch::Sender::new(false) };
        if self.0.is_empty() {
            return Ok(ports);
        }
        let room = Room::new(node.endpoint().memory().clone(), Patience::default());
        let shared = Shared::new(Ring::new(Backing::Node(node.clone())), room);
        let mut serving = Vec::new();
        for (mode, listener, address) in self.0 {
            let server = Server::new(shared.clone(), mode, address, guard.clone())?;
            serving.push(server.accept(listener, ports.closing.subscribe()));
        }
        let closing = ports.closing.clone();
        tokio::spawn(async move {
            let close_with_node = async {
                tokio::select! { _ = node.finished() => {}, () = begins_to_leave(&node) => {} }
                closing.send_replace(true);
                std::future::pending().await
            };
            tokio::select! { _ = join_all(serving) => {}, () = close_with_node => {} }
        });
        Ok(ports)
    }
}

/// A leave may be ordered from anywhere, and is never taken back.
async fn begins_to_leave(node: &RunningNode) {
    let endpoint = node.endpoint();
    let state = || Some(endpoint.directory()?.map.members.get(&endpoint.id())?.state);
    while state() != Some(State::Leaving) {
        tokio::time::sleep(REDIS_CHECK_LEAVING_EVERY).await;
    }
}

impl Ports {
    /// No more commands are begun. Those that run are answered.
    pub fn close(&self) {
        self.closing.send_replace(true);
    }

    pub async fn closed(&self) {
        self.closing.closed().await;
    }
}

impl Drop for Ports {
    fn drop(&mut self) {
        self.close();
    }
}
