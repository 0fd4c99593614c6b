//! Which node cluster clients should take each storage process to.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Instant;

use itertools::Itertools;
use parking_lot::RwLock;
use ringkv_protocol::base::limits::{
    REDIS_SURVEY_EVERY, REDIS_SURVEY_PATIENCE, REDIS_SURVEY_STALE_AFTER,
};
use ringkv_protocol::base::partition::SLOT_BITS;
use ringkv_protocol::ring::directory::Directory;
use ringkv_protocol::{PeerId, ProcessId};
use tokio::sync::Mutex;

use crate::{Error, Ring, State, Status};

pub(super) struct Layout {
    begun: Instant,
    settled: bool,
    pub epoch: u64,
    /// The nodes with a cluster port that are up and staying.
    pub shards: Vec<Shard>,
    /// For each process, a place in `shards`.
    owners: Vec<usize>,
    /// All members with a cluster port.
    pub known_nodes: usize,
    pub health: Health,
}

/// Numbers of slots. The others have a majority and no leader, or nobody has told of them.
#[derive(Clone, Copy, Default)]
pub(super) struct Health {
    pub led: u32,
    /// Those whose process has no majority up.
    pub failed: u32,
}

impl Health {
    fn of(status: &Status) -> Self {
        let (mut health, width) = (Self::default(), (1 << SLOT_BITS) >> status.m);
        let up: HashSet<_> = status.nodes.iter().filter(|it| it.up).map(|it| &it.name).collect();
        for process in &status.processes {
            let voters = process.replicas.iter().filter(|it| it.state != State::Joining);
            if 2 * voters.clone().filter(|it| up.contains(&it.node)).count() <= voters.count() {
                health.failed += width;
            } else if process.leader.is_some() {
                health.led += width;
            }
        }
        health
    }
}

pub(super) struct Shard {
    pub node: PeerId,
    pub host: String,
    pub port: u16,
}

impl Shard {
    /// Redis writes an IPv6 host without brackets.
    fn new(node: PeerId, address: &str) -> Option<Self> {
        let (host, port) = address.rsplit_once(':')?;
        Some(Self { node, host: host.trim_matches(['[', ']']).into(), port: port.parse().ok()? })
    }
}

impl Layout {
    /// Without a status, it goes by what this node knows.
    fn new(begun: Instant, ring: &Ring, directory: &Directory, status: Option<Status>) -> Self {
        let (endpoint, map) = (ring.endpoint(), &directory.map);
        let mut leaders =
            (0..map.settings.processes()).map(|it| endpoint.leader_of(it)).collect_vec();
        let mut down = Vec::new();
        for reported in status.iter().flat_map(|status| &status.nodes) {
            let Ok(node) = map.node_named(&reported.name) else { continue };
            down.extend((!reported.up).then_some(node));
            for &process in &reported.leads {
                leaders.get_mut(process as usize).into_iter().for_each(|it| *it = Some(node));
            }
        }
        let shards = (map.in_id_order())
            .filter(|(node, member)| member.state != State::Leaving && !down.contains(node))
            .filter_map(|(node, _)| {
                Shard::new(node, directory.contact(node)?.redis_cluster.as_ref()?)
            })
            .collect_vec();
        // Any node can serve any key, so a process whose leader has no port gets a stand-in.
        let owner = |(process, leader): (usize, &Option<PeerId>)| {
            let own = shards.iter().position(|shard| Some(shard.node) == *leader);
            own.unwrap_or(process * shards.len() / leaders.len())
        };
        let owners = leaders.iter().enumerate().map(owner).collect();
        let has_port =
            |&&node: &&PeerId| directory.contact(node).is_some_and(|it| it.redis_cluster.is_some());
        let known_nodes = map.members.keys().filter(has_port).count();
        let health = status.as_ref().map(Health::of).unwrap_or_default();
        let settled = status.is_some_and(|status| status.settled);
        Self { begun, settled, epoch: map.epoch, shards, owners, known_nodes, health }
    }

    fn owner(&self, process: ProcessId) -> Option<&Shard> {
        self.shards.get(*self.owners.get(process as usize)?)
    }

    pub fn processes_of(&self, node: PeerId) -> impl Iterator<Item = ProcessId> {
        let owns = move |&process: &_| self.owner(process).is_some_and(|it| it.node == node);
        (0..self.owners.len() as ProcessId).filter(owns)
    }

    pub fn slots_of(&self, node: PeerId) -> Vec<RangeInclusive<u32>> {
        let width = (1 << SLOT_BITS) / self.owners.len() as u32;
        (self.processes_of(node).map(|process| process * width..=(process + 1) * width - 1))
            .coalesce(|a, b| {
                if a.end() + 1 == *b.start() { Ok(*a.start()..=*b.end()) } else { Err((a, b)) }
            })
            .collect()
    }
}

/// Asks the nodes what they lead, but only while clients want to know.
pub(super) struct Surveyor {
    ring: Ring,
    latest: RwLock<Option<Arc<Layout>>>,
    surveying: Arc<Mutex<()>>,
}

impl Surveyor {
    pub fn new(ring: Ring) -> Arc<Self> {
        Arc::new(Self { ring, latest: RwLock::default(), surveying: Arc::default() })
    }

    /// A layout from a survey that began after this call did. Callers share surveys.
    pub async fn current(&self) -> Result<Arc<Layout>, Error> {
        let asked = Instant::now();
        let _turn = self.surveying.lock().await;
        let latest = self.latest.read().clone();
        match latest.filter(|layout| layout.begun >= asked) {
            Some(layout) => Ok(layout),
            None => self.survey().await,
        }
    }

    pub async fn recent(&self) -> Result<Arc<Layout>, Error> {
        let latest = self.latest.read().clone();
        match latest.filter(|layout| layout.begun.elapsed() < REDIS_SURVEY_STALE_AFTER) {
            Some(layout) => Ok(layout),
            None => self.current().await,
        }
    }

    /// Waits only after a quiet spell. Otherwise a survey that is due runs on the side.
    pub async fn keep_fresh(self: &Arc<Self>) {
        let age = self.latest.read().as_ref().map(|layout| layout.begun.elapsed());
        if age.is_none_or(|age| age >= REDIS_SURVEY_STALE_AFTER) {
            let _ = self.current().await;
        } else if age >= Some(REDIS_SURVEY_EVERY)
            && let Ok(turn) = self.surveying.clone().try_lock_owned()
        {
            let surveyor = self.clone();
            tokio::spawn(async move {
                let _ = surveyor.survey().await;
                drop(turn);
            });
        }
    }

    async fn survey(&self) -> Result<Arc<Layout>, Error> {
        let begun = Instant::now();
        let status = self.ring.timeout(REDIS_SURVEY_PATIENCE).status().await.ok();
        let directory = self.ring.endpoint().directory().ok_or(Error::Stopped)?;
        let layout = Arc::new(Layout::new(begun, &self.ring, &directory, status));
        *self.latest.write() = Some(layout.clone());
        Ok(layout)
    }

    /// Where to send a client, if it should not be served here.
    ///
    /// Serving is always right, so a client is sent on only if the ring was settled and this node
    /// still takes that one for the leader. A leader never sends a client on, so there is no loop.
    pub fn redirect(&self, process: ProcessId) -> Option<String> {
        let endpoint = self.ring.endpoint();
        let leader = endpoint.leader_of(process).filter(|&leader| leader != endpoint.id())?;
        let latest = self.latest.read();
        let owner = latest.as_ref().filter(|layout| layout.settled)?.owner(process)?;
        (owner.node == leader).then(|| format!("{}:{}", owner.host, owner.port))
    }
}
