//! Carries out the steps of a node's start, and tidies up when it ends.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::RwLock;
use ractor::Actor;
use ringkv_protocol::base::limits::READER_THREADS;
use ringkv_protocol::base::limits::STOP_PATIENCE;
use ringkv_protocol::base::pace::Pace;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::format::{Applicant, Contact, RingMap, Version};
use ringkv_protocol::launch::{Launch, Outcome, Setup, Step};
use ringkv_protocol::node::{Ending, Input};
use ringkv_protocol::ring::directory::Directory;
use ringkv_protocol::ring::view::View;
use ringkv_protocol::{Error, PeerId, ProcessId};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use crate::disk::{Disk, Folder, Opening, Storage};
use crate::driver::Driver;
use crate::endpoint::Endpoint;
use crate::herald;
use crate::host::{Bench, Host};
use crate::mail::NodeMessage;
use crate::names::ActorNames;
use crate::net::{Certificates, Network};
use crate::node::{NodeActor, NodeArguments};
use crate::pool::Pool;
use crate::slots::Slots;
use crate::system::{self, blocking, spawn_failed, threads};

pub struct NodeConfig {
    pub name: String,
    pub storage: Storage,
    pub network: Option<Network>,
    /// Where the others reach this node.
    pub address: Option<String>,
    pub redis_cluster: Option<String>,
    pub bootstrap: Option<u32>,
    pub tls: Option<Certificates>,
    pub id: Option<ProcessId>,
    pub capacity: Option<f64>,
    pub stated: StatedSettings,
    pub evict_after: Duration,
    pub cache_bytes: usize,
}

/// The node hands over and stops when this is dropped.
pub struct RunningNode {
    endpoint: Arc<Endpoint>,
    host: Weak<Host>,
    ending: watch::Receiver<Option<Result<Ending, Error>>>,
    tls: Option<Certificates>,
    /// Keeps those fresh until it is dropped.
    _tasks: JoinSet<()>,
}

impl RunningNode {
    /// Returns once the node is available. It waits for the seeds for as long as it takes.
    pub async fn start(config: NodeConfig) -> Result<Self, Error> {
        let NodeConfig { name, storage, network, id, capacity, stated, cache_bytes, .. } = config;
        let contact =
            Contact { start: 0, address: config.address, redis_cluster: config.redis_cluster };
        let applicant =
            Applicant { node: PeerId(0), name: name.clone(), id, capacity, contact, stated };
        applicant.check()?;
        let tasks: JoinSet<_> = config.tls.iter().map(|tls| tls.clone().keep_fresh()).collect();

        let folder = Arc::new(blocking(move || Folder::open(&storage, &name)).await?);
        let setup = Setup {
            applicant,
            version: Version::NEWEST,
            seeds: network.as_ref().map(|network| network.seeds.clone()),
            bootstrap: config.bootstrap,
            folder: folder.label(),
            new_ring: system::new_ring_id()?,
        };
        let launch = Launch::new(setup, folder.identity())?;
        let mut parts = Parts { folder, cache_bytes, network, disk: None, endpoint: None };
        match (parts.follow(launch).await, parts) {
            (
                Ok((contact, map)),
                Parts { folder, disk: Some(disk), endpoint: Some(endpoint), .. },
            ) => {
                let _ = endpoint.router.bytes_on_disk.set(disk.bytes_on_disk.clone());
                let _ = endpoint.router.disk_clocks.set(disk.clocks.clone());
                let slots = Arc::new(Slots::new(map.settings.processes() as usize, threads()));
                let _ = endpoint.router.slots.set(slots.clone());
                let host = Arc::new(Host {
                    router: endpoint.router.clone(),
                    disk,
                    view: RwLock::new(None),
                    evict_after: config.evict_after,
                    pace: Pace::default(),
                    slots,
                    reader_threads: Pool::new(READER_THREADS),
                });
                Self::run(contact, map, Arc::new(endpoint), host, folder, (config.tls, tasks)).await
            }
            (result, parts) => {
                parts.close().await;
                Err(result.err().unwrap_or(Error::Stopped))
            }
        }
    }

    async fn run(
        contact: Contact,
        map: Arc<RingMap>,
        endpoint: Arc<Endpoint>,
        host: Arc<Host>,
        folder: Arc<Folder>,
        (tls, _tasks): (Option<Certificates>, JoinSet<()>),
    ) -> Result<Self, Error> {
        let names = ActorNames::take(&folder.identity().name);
        let ((ready, is_ready), (finished, has_finished)) =
            (oneshot::channel(), oneshot::channel());
        let arguments = NodeArguments { contact, map, ready, finished };
        let mut drivers = JoinSet::new();
        for number in 0..host.slots.drivers.len() {
            drivers.spawn(Driver::new(host.clone(), number).run(Bench::new(system::random()?)));
        }
        let (name, actor) = (names.of_node(), NodeActor { names, host: host.clone() });
        let spawned = Actor::spawn(Some(name), actor, arguments).await;
        let (actor, task) = spawned.map_err(spawn_failed)?;

        let (ended, ending) = watch::channel(None);
        let node =
            Self { endpoint: endpoint.clone(), host: Arc::downgrade(&host), ending, tls, _tasks };
        tokio::spawn(async move {
            let forward_failure = async {
                let failure = tokio::select! {
                    it = host.disk.failure() => it,
                    it = endpoint.failure() => it,
                    _ = drivers.join_next() => Error::Io("the driver of the node's replicas failed; restart the node".into()),
                };
                let _ = actor.cast(NodeMessage::Failed(failure));
                std::future::pending().await
            };
            let finished = tokio::select! { finished = has_finished => finished, never = forward_failure => never };
            let _ = task.await;
            endpoint.close().await;
            let _ = tokio::time::timeout(STOP_PATIENCE, drivers.shutdown()).await;
            let finished = finished.map_err(|_| Error::Io("the node's actor failed".into()));
            ended.send_replace(Some(blocking(move || tidy_up(host, &folder, finished?)).await));
        });
        match is_ready.await {
            Ok(()) => Ok(node),
            // It learnt at once that it is gone, which its owner hears from `finished`.
            Err(_) => node.finished().await.map(|_| node),
        }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    fn view(&self) -> Result<(Arc<Host>, Arc<View>), Error> {
        let host = self.host.upgrade().filter(|_| self.endpoint.is_running());
        let host = host.ok_or(Error::Stopped)?;
        let view = host.view.read().clone().ok_or(Error::Stopped)?;
        Ok((host, view))
    }

    /// Whether clients should be sent here.
    pub fn readiness(&self) -> Result<(), Error> {
        self.view()?.1.why_unready().map_or(Ok(()), |why| Err(Error::Refused(why)))?;
        self.tls.iter().try_for_each(Certificates::check_unexpired)
    }

    pub fn metrics(&self) -> Result<String, Error> {
        let (host, view) = self.view()?;
        let replicas = host.slots.summaries();
        host.disk.metrics.note_instant_reads(host.slots.take_uncounted_reads());
        let ends: Vec<_> = self.tls.iter().flat_map(Certificates::ends).collect();
        host.disk.metrics.render(&view, &replicas, &host.router.memory, host.disk.usage(), &ends)
    }

    pub fn stop(&self) {
        self.endpoint.router.tell_node(Input::Stop);
    }

    /// Returns when the port and the folder are free again.
    pub async fn finished(&self) -> Result<Ending, Error> {
        let mut ending = self.ending.clone();
        let ended = ending.wait_for(Option::is_some).await;
        ended.ok().and_then(|ending| ending.clone()).unwrap_or(Err(Error::Stopped))
    }
}

impl Drop for RunningNode {
    fn drop(&mut self) {
        self.stop();
    }
}

/// What a start has made so far.
struct Parts {
    folder: Arc<Folder>,
    cache_bytes: usize,
    network: Option<Network>,
    disk: Option<Disk>,
    endpoint: Option<Endpoint>,
}

impl Parts {
    async fn follow(&mut self, mut launch: Launch) -> Result<(Contact, Arc<RingMap>), Error> {
        let mut outcome = Outcome::Done;
        loop {
            match launch.next(std::mem::replace(&mut outcome, Outcome::Done))? {
                Step::SaveIdentity(identity) => {
                    if let Some((endpoint, ring)) = self.endpoint.as_ref().zip(identity.ring) {
                        let _ = endpoint.router.ring.set(ring);
                    }
                    let folder = self.folder.clone();
                    blocking(move || folder.save_identity(identity)).await?;
                }
                Step::CreateStores { writes, map } => {
                    let disk = self.open(Opening::Fresh).await?;
                    disk.save_map(map);
                    disk.write_all(writes).await?;
                }
                Step::OpenStores => {
                    let disk = self.open(Opening::Strict).await?;
                    outcome = Outcome::Opened {
                        map: disk.saved_map().await?,
                        replicas: disk.found.clone(),
                    };
                }
                Step::Delete(replicas) => {
                    let disk = self.disk.as_ref().ok_or(Error::Stopped)?;
                    replicas.into_iter().for_each(|replica| disk.delete(replica));
                }
                Step::StartController { seeds, map } => {
                    let network = self.network.as_ref().map(Network::share).transpose()?;
                    let network = network.map(|network| Network { seeds, ..network });
                    let (me, ring) = (self.folder.identity().node, map.as_ref().map(|it| it.ring));
                    self.endpoint = Some(Endpoint::start(me, network, ring, map).await?);
                }
                Step::StopController => self.endpoint.take().ok_or(Error::Stopped)?.close().await,
                Step::Call(call, timeout) => {
                    let endpoint = self.endpoint.as_ref().ok_or(Error::Stopped)?;
                    outcome = Outcome::Answered(endpoint.call(call, timeout).await);
                }
                Step::Pause(pause) => tokio::time::sleep(pause).await,
                Step::RunNode { contact, map } => {
                    self.network = None;
                    return Ok((contact, map));
                }
            }
        }
    }

    async fn open(&mut self, opening: Opening) -> Result<&Disk, Error> {
        let disk = Disk::open_async(&self.folder, opening, self.cache_bytes);
        let disk = herald::during(disk, &self.folder.identity(), self.network.as_ref()).await?;
        Ok(self.disk.insert(disk))
    }

    /// Returns when the port and the folder are free again.
    async fn close(self) {
        if let Some(endpoint) = self.endpoint {
            endpoint.close().await;
        }
        if let Some(disk) = self.disk {
            let _ = blocking(move || disk.close_in_time()).await;
        }
    }
}

fn tidy_up(
    host: Arc<Host>,
    folder: &Folder,
    (ending, directory): (Result<Ending, Error>, Directory),
) -> Result<Ending, Error> {
    host.disk.close_in_time()?;
    drop(host);
    let tidied = ending.and_then(|ending| {
        if let Some(next) = folder.identity().after(ending, &directory, PeerId(system::random()?)) {
            folder.save_identity(next)?;
            folder.delete_stores()?;
        }
        Ok(ending)
    });
    folder.unlock();
    tidied
}

#[cfg(test)]
mod tests;
