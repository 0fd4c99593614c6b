//! Starts a node from its folder (founding, joining or resuming), and tidies up when it ends.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::RwLock;
use ractor::Actor;
use ringkv_protocol::base::limits::{DEFAULT_TIMEOUT, MAX_RETRY_PAUSE, SILENT_AFTER};
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Admin, Applicant, Contact, RingMap};
use ringkv_protocol::launch::founding_writes;
use ringkv_protocol::node::{Ending, Input};
use ringkv_protocol::ring::directory::Directory;
use ringkv_protocol::ring::view::View;
use ringkv_protocol::{Error, PeerId, ProcessId, RingId};
use tokio::sync::{oneshot, watch};

use crate::disk::{Disk, Folder, Strictness};
use crate::endpoint::Endpoint;
use crate::net::Network;
use crate::node::{NodeActor, NodeArguments, NodeMessage};
use crate::replica::Shared;
use crate::{random, spawn_failed};

pub struct NodeConfig {
    pub name: String,
    pub storage: Storage,
    pub network: Option<Network>,
    /// Where the others reach this node.
    pub address: Option<String>,
    pub redis_cluster: Option<String>,
    pub id: Option<ProcessId>,
    pub capacity: Option<f64>,
    pub stated: StatedSettings,
    pub evict_after: Duration,
    pub cache_bytes: usize,
}

#[derive(Clone, Debug)]
pub enum Storage {
    Folder(PathBuf),
    Temporary,
}

/// The node hands over and stops when this is dropped.
pub struct RunningNode {
    endpoint: Arc<Endpoint>,
    shared: Weak<Shared>,
    ending: watch::Receiver<Option<Result<Ending, Error>>>,
}

impl RunningNode {
    /// Returns once the node is available. It waits for the seeds for as long as it takes.
    pub async fn start(config: NodeConfig) -> Result<Self, Error> {
        let NodeConfig {
            name,
            storage,
            mut network,
            id,
            capacity,
            stated,
            evict_after,
            cache_bytes,
            ..
        } = config;
        let contact =
            Contact { start: 0, address: config.address, redis_cluster: config.redis_cluster };
        let mut applicant =
            Applicant { node: PeerId(0), name: name.clone(), id, capacity, contact, stated };
        applicant.check()?;

        let folder = Arc::new(blocking(move || Folder::open(&storage, Some(&name))).await?);
        let identity = folder.identity();
        (applicant.node, applicant.contact.start) = (identity.node, identity.starts + 1);
        if let Some(network) = &mut network {
            network.seeds.extend(identity.rejoin_through.iter().cloned());
        }
        let has_seeds = network.as_ref().is_some_and(|network| !network.seeds.is_empty());
        let (endpoint, disk, map) = match identity.ring {
            Some(_) => resume(&folder, &applicant, network, cache_bytes).await?,
            None if has_seeds => join(&folder, &applicant, network, cache_bytes).await?,
            None => found(&folder, &applicant, network, cache_bytes).await?,
        };
        let (ring, saved) = (map.ring, folder.clone());
        let _ = endpoint.post.ring.set(ring);
        blocking(move || saved.record_start(ring)).await?;

        let post = endpoint.post.clone();
        let shared = Arc::new(Shared {
            post,
            disk,
            view: RwLock::new(None),
            evict_after,
            buffered_bytes: 0.into(),
        });
        Self::run(applicant, map, Arc::new(endpoint), shared, folder).await
    }

    async fn run(
        applicant: Applicant,
        map: Arc<RingMap>,
        endpoint: Arc<Endpoint>,
        shared: Arc<Shared>,
        folder: Arc<Folder>,
    ) -> Result<Self, Error> {
        let Applicant { name, contact, .. } = applicant;
        let ((ready, is_ready), (finished, has_finished)) =
            (oneshot::channel(), oneshot::channel());
        let arguments = NodeArguments { contact, map, ready, finished };
        let actor = NodeActor { name: name.clone(), shared: shared.clone() };
        let spawned = Actor::spawn(Some(format!("node@{name}")), actor, arguments).await;
        let (actor, task) = spawned.map_err(spawn_failed)?;

        let (ended, ending) = watch::channel(None);
        let node = Self { endpoint: endpoint.clone(), shared: Arc::downgrade(&shared), ending };
        tokio::spawn(async move {
            let forward_failure = async {
                let _ = actor.cast(NodeMessage::DiskFailed(shared.disk.failure().await));
                std::future::pending().await
            };
            let finished = tokio::select! { finished = has_finished => finished, never = forward_failure => never };
            let _ = task.await;
            endpoint.close().await;
            let finished = finished.map_err(|_| Error::Io("the node's actor failed".into()));
            ended.send_replace(Some(blocking(move || tidy_up(shared, &folder, finished?)).await));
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

    fn view(&self) -> Result<(Arc<Shared>, Arc<View>), Error> {
        let shared = self.shared.upgrade().ok_or(Error::Stopped)?;
        let view = shared.view.read().clone().ok_or(Error::Stopped)?;
        Ok((shared, view))
    }

    /// Whether clients should be sent here.
    pub fn readiness(&self) -> Result<(), Error> {
        self.view()?.1.why_unready().map_or(Ok(()), |why| Err(Error::Refused(why)))
    }

    pub fn metrics(&self) -> Result<String, Error> {
        let (shared, view) = self.view()?;
        let replicas: Vec<_> =
            shared.post.replicas.read().values().filter_map(|it| *it.summary.lock()).collect();
        shared.disk.metrics.render(&view, &replicas)
    }

    pub fn stop(&self) {
        self.endpoint.post.tell_node(Input::Stop);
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

type Prepared = (Endpoint, Disk, Arc<RingMap>);

async fn found(
    folder: &Arc<Folder>,
    applicant: &Applicant,
    network: Option<Network>,
    cache_bytes: usize,
) -> Result<Prepared, Error> {
    folder.check_may_found()?;
    let map = Arc::new(RingMap::found(RingId(random()?.max(1)), applicant)?);
    if applicant.stated.storage_factor.is_some() && !map.settings.is_ordered() {
        tracing::warn!(
            "--storage-factor has no effect, since the new ring is not --partition ordered"
        );
    }
    let disk = Disk::open_async(folder, Strictness::Strict, cache_bytes).await?;
    founding_writes(&map).for_each(|(replica, write)| disk.write_data(replica, write, None));
    disk.save_map(map.clone());
    disk.saved_map().await?;
    tracing::info!("made ring {}", map.ring);
    Ok((Endpoint::start(applicant.node, network, Some(map.clone())).await?, disk, map))
}

async fn join(
    folder: &Arc<Folder>,
    applicant: &Applicant,
    network: Option<Network>,
    cache_bytes: usize,
) -> Result<Prepared, Error> {
    // Saved first, so that a crash after admission comes back as the same member.
    let saving = folder.clone();
    blocking(move || saving.save_identity()).await?;
    let endpoint = Endpoint::start(applicant.node, network, None).await?;
    let mut last_excuse = None;
    let map = loop {
        let admission = async {
            let known = endpoint.call(Call::Connect, DEFAULT_TIMEOUT).await?.into_map()?;
            let join = Call::Admin(Admin::Join(Box::new(applicant.clone()), known.epoch));
            endpoint.call(join, DEFAULT_TIMEOUT).await?.into_map()
        };
        match admission.await {
            Ok(map) => break map,
            Err(
                excuse @ (Error::Unreachable(_)
                | Error::Unavailable { .. }
                | Error::Unknown(_)
                | Error::Busy),
            ) => {
                if last_excuse.as_ref() != Some(&excuse) {
                    tracing::info!("waiting to join: {excuse}");
                }
                last_excuse = Some(excuse);
                tokio::time::sleep(MAX_RETRY_PAUSE).await;
            }
            Err(refusal) => {
                endpoint.close().await;
                return Err(refusal);
            }
        }
    };
    folder.keep();
    let disk = Disk::open_async(folder, Strictness::Strict, cache_bytes).await?;
    disk.save_map(map.clone());
    disk.saved_map().await?;
    Ok((endpoint, disk, map))
}

async fn resume(
    folder: &Arc<Folder>,
    applicant: &Applicant,
    network: Option<Network>,
    cache_bytes: usize,
) -> Result<Prepared, Error> {
    let disk = Disk::open_async(folder, Strictness::Strict, cache_bytes).await?;
    let prepared = async {
        let map = disk.saved_map().await?.filter(|map| Some(map.ring) == folder.identity().ring);
        let map = map.ok_or_else(|| folder.damaged("its data file lacks the ring's map"))?;
        applicant.check_resume(&map)?;
        let capacity = map.members.get(&applicant.node).map(|member| member.capacity);
        if let Some((stated, kept)) = applicant.capacity.zip(capacity).filter(|(a, b)| a != b) {
            let name = &applicant.name;
            tracing::warn!(
                "node {name} keeps its capacity of {kept}; to change it, use `ringkv capacity {name} {stated}`"
            );
        }
        if network.is_none() && map.members.len() > 1 {
            let advice =
                "this folder belongs to a ring of several nodes; give an address to listen on";
            return Err(Error::Invalid(advice.into()));
        }
        let endpoint = Endpoint::start(applicant.node, network, Some(map.clone())).await?;
        // Seeds are only hints now, but one that belongs to another ring shows a mistake.
        if let Err(refusal @ Error::Refused(_)) = endpoint.call(Call::Connect, SILENT_AFTER).await {
            endpoint.close().await;
            return Err(refusal);
        }
        Ok((endpoint, map))
    };
    match prepared.await {
        Ok((endpoint, map)) => {
            disk.delete_all_but(map.clone(), applicant.node);
            Ok((endpoint, disk, map))
        }
        Err(error) => {
            blocking(move || disk.close()).await?;
            Err(error)
        }
    }
}

fn tidy_up(
    shared: Arc<Shared>,
    folder: &Folder,
    (ending, directory): (Result<Ending, Error>, Directory),
) -> Result<Ending, Error> {
    shared.disk.close()?;
    drop(shared);
    let addresses = directory.map.members.keys().filter_map(|&node| directory.address(node));
    let released = match ending {
        Ok(Ending::Left) => folder.retire(Vec::new()),
        Ok(Ending::Evicted) => folder.retire(addresses.cloned().collect()),
        _ => Ok(()),
    };
    folder.unlock();
    released.and(ending)
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let finished = tokio::task::spawn_blocking(work).await;
    finished.map_err(|error| Error::Io(format!("work on the data folder failed: {error}")))?
}
