//! One port: it accepts connections, and holds what they share.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use ringkv_actors::{Lobby, Stay, accept};
use ringkv_protocol::base::limits::{
    REDIS_BUSY_PAUSE, REDIS_DRAIN_PATIENCE, REDIS_LOGIN_PATIENCE, REDIS_MAX_CLIENTS,
};
use ringkv_protocol::controller::{COLLECTIONS, Call, Transact};
use ringkv_protocol::format::{Op, Outcome, RingMap};
use ringkv_protocol::{ProcessId, Settings};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::bundler::Bundles;
use super::commands::Command;
use super::crossings::SharedReads;
use super::cursors::Cursors;
use super::layout::Surveyor;
use super::pubsub::Hub;
use super::room::Room;
use super::scripts::Scripts;
use super::session::Session;
use super::stats::Stats;
use super::workshop::Workshops;
use super::{Guard, connection};
use crate::{Error, Ring};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Plain,
    Cluster,
}

/// What both ports of a node have in common.
#[derive(Clone)]
pub(super) struct Shared {
    pub ring: Ring,
    pub room: Arc<Room>,
    pub hub: Arc<Hub>,
    pub scripts: Arc<Scripts>,
    pub workshops: Arc<Workshops>,
}

impl Shared {
    pub fn new(ring: Ring, room: Arc<Room>) -> Self {
        let scripts = Arc::new(Scripts::new(ring.clone(), &room.memory));
        let hub = Hub::new(ring.clone(), scripts.clone(), &room.memory);
        Self { workshops: Arc::new(Workshops::new(&room.memory)), ring, room, hub, scripts }
    }
}

pub(super) struct Server {
    pub hub: Arc<Hub>,
    pub scripts: Arc<Scripts>,
    pub workshops: Arc<Workshops>,
    pub ring: Ring,
    pub settings: Settings,
    /// Unless the ring is ordered, it tells a key's process as well as any later one.
    pub first_map: Arc<RingMap>,
    pub address: SocketAddr,
    pub guard: Guard,
    pub lobby: Lobby,
    pub room: Arc<Room>,
    pub started: Instant,
    /// Only the cluster port has one.
    pub surveyor: Option<Arc<Surveyor>>,
    pub bundles: Bundles,
    pub shared_reads: SharedReads,
    pub cursors: Mutex<Cursors>,
    pub clients: Mutex<BTreeMap<u64, Client>>,
    /// How many of those wait for keys.
    pub blocked: AtomicUsize,
    pub stats: Stats,
    /// Random, so that tools can tell a restart.
    pub run: u64,
}

/// What CLIENT LIST shows of a connection.
pub(super) struct Client {
    pub address: SocketAddr,
    pub connected: Instant,
    pub name: String,
    pub library: String,
    pub library_version: String,
}

/// Fewer than usual where the program may open few files.
pub(crate) fn max_clients() -> usize {
    REDIS_MAX_CLIENTS.min(Lobby::most_clients())
}

impl Server {
    pub fn new(
        Shared { ring, room, hub, scripts, workshops }: Shared,
        mode: Mode,
        address: SocketAddr,
        guard: Guard,
    ) -> Result<Arc<Self>, Error> {
        let directory = ring.endpoint().directory().ok_or(Error::Stopped)?;
        Ok(Arc::new(Self {
            settings: directory.map.settings,
            first_map: directory.map.clone(),
            address,
            guard,
            lobby: Lobby::default(),
            blocked: AtomicUsize::new(0),
            stats: Stats::default(),
            run: ringkv_actors::random()?,
            started: Instant::now(),
            surveyor: (mode == Mode::Cluster).then(|| Surveyor::new(ring.clone())),
            cursors: Mutex::new(Cursors::new(ringkv_actors::random()?, &room.memory)),
            clients: Mutex::default(),
            bundles: Bundles::new(ringkv_actors::threads()),
            shared_reads: SharedReads::default(),
            ring,
            room,
            hub,
            scripts,
            workshops,
        }))
    }

    pub fn mode_name(&self) -> &'static str {
        if self.surveyor.is_some() { "cluster" } else { "standalone" }
    }

    /// The newest that the node has.
    pub fn map(&self) -> Arc<RingMap> {
        self.ring.endpoint().directory().map_or_else(|| self.first_map.clone(), |it| it.map.clone())
    }

    pub fn has_transactions(&self) -> bool {
        self.first_map.version >= Transact::SINCE || self.map().version >= Transact::SINCE
    }

    pub fn check_keys(&self, command: &Command, arguments: &[Bytes]) -> Result<(), Error> {
        command.keys_in(arguments).iter().try_for_each(|key| self.settings.check_key(key))
    }

    /// Refuses, with the nodes that it waits for, while the ring has no collections.
    pub async fn require_collections(&self) -> Result<(), Error> {
        if self.has_transactions() {
            Ok(())
        } else {
            self.ring.call(Call::Require(COLLECTIONS)).await.map(drop)
        }
    }

    /// On an ordered ring, operations on keys go to wherever the first of those is now.
    pub fn keyed(&self, process: ProcessId, ops: Vec<Op>) -> Call {
        let follows_key = self.settings.is_ordered() && ops.iter().any(|op| op.place().is_some());
        Call::Keyed { ops, owner: (!follows_key).then_some(process), via: None }
    }

    /// Whether to send again what has been refused as busy since then.
    pub fn may_retry(&self, since: Instant) -> bool {
        !self.room.is_closing() && since.elapsed() < self.room.patience.busy
    }

    /// Repeats a call while it is refused as busy, which leaves no effect.
    pub async fn patiently<T, F>(&self, call: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let since = Instant::now();
        loop {
            match call().await {
                Err(Error::Busy) if self.may_retry(since) => {}
                ended => return ended,
            }
            tokio::time::sleep(REDIS_BUSY_PAUSE).await;
        }
    }

    /// There may be outcomes for only the first of the operations.
    pub async fn run(&self, process: ProcessId, ops: Vec<Op>) -> Result<Vec<Outcome>, Error> {
        let call = || self.ring.call(self.keyed(process, ops.clone()));
        Ok(self.patiently(call).await?.into_outcomes()?.0)
    }

    /// Returns when the port is free and its connections have ended.
    pub async fn accept(
        self: Arc<Self>,
        listener: TcpListener,
        mut closing: watch::Receiver<bool>,
    ) {
        let mut connections = JoinSet::new();
        let is_guarded = self.guard.password.is_some() || self.guard.tls.is_some();
        loop {
            let (mut stream, peer) = tokio::select! {
                biased;
                _ = closing.wait_for(|&closing| closing) => break,
                Some(_) = connections.join_next() => continue,
                accepted = accept(&listener) => accepted,
            };
            let Some(file) =
                Lobby::admit_client().filter(|_| connections.len() < REDIS_MAX_CLIENTS)
            else {
                self.stats.rejected_connections.fetch_add(1, Relaxed);
                // The buffer of a new socket is empty, so this does not wait for the client.
                let _ = stream.write_all(b"-ERR max number of clients reached\r\n").await;
                continue;
            };
            let id = self.stats.connections.fetch_add(1, Relaxed) + 1;
            let session = Session::new(self.clone(), id, peer);
            let stay = is_guarded.then(|| self.lobby.enter(REDIS_LOGIN_PATIENCE));
            let closing = closing.clone();
            connections.spawn(async move {
                serve(session, stream, stay, closing).await;
                drop(file);
            });
        }
        drop(listener);
        self.room.close();
        let drained = async { while connections.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(REDIS_DRAIN_PATIENCE, drained).await;
        connections.shutdown().await;
    }
}

async fn serve(
    session: Session,
    stream: TcpStream,
    mut stay: Option<Stay>,
    closing: watch::Receiver<bool>,
) {
    let Some((tls, lobby)) = session.server.guard.tls.as_ref().zip(stay.as_mut()) else {
        let (reader, writer) = stream.into_split();
        return connection::serve(session, reader, writer, stay, closing).await;
    };
    // Boxed, so that its size is not that of every plain connection too.
    if let Some(Ok(stream)) = Box::pin(lobby.during(tls.accept_client(stream))).await {
        let (reader, writer) = tokio::io::split(stream);
        Box::pin(connection::serve(session, reader, writer, stay, closing)).await;
    }
}
