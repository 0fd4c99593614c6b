//! What the ring tells users about itself. These types serialize to the shapes of `--json`.

use serde::Serialize;

use crate::base::interval::Interval;
use crate::format::Ailment;
use crate::{Partition, Placement, ProcessId, State};

/// A node's name and its place on the ring.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NodeInfo {
    /// The name that it was started with.
    pub name: String,
    /// Its place on the ring.
    pub id: ProcessId,
}

/// The ring as its nodes report it. They are asked one by one, so it is not one instant.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The ring has 2^m storage processes.
    pub m: u32,
    /// How many copies of each process the ring keeps, when it has that many nodes.
    pub replicas: u32,
    /// Whether every process has its target leader and all its replicas, no node is sick, and no
    /// move, split, merge or rise of the version is due.
    pub settled: bool,
    /// The one in force: a live process holds from this many keys to twice as many. Only ordered
    /// rings have one.
    pub storage_factor: Option<u64>,
    /// How keys pick their process.
    pub partition: Partition,
    /// How processes are spread over nodes.
    pub placement: Placement,
    /// How many more nodes may fail, whichever they are, with every process still working.
    /// `None` when a process has lost its majority already.
    pub failures_tolerated: Option<u32>,
    /// How many steps are left until the ring is settled. It falls as the ring makes progress.
    pub steps_left: u64,
    /// The bytes that the running replicas have received as copies. It shows a long move advancing.
    pub copied_bytes: u64,
    /// The ring's version. It rises by itself once every node knows a later one.
    pub version: u32,
    /// In id order.
    pub nodes: Vec<NodeStatus>,
    /// In id order.
    pub processes: Vec<ProcessStatus>,
}

/// One node in a [`Status`].
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// The name that it was started with.
    pub name: String,
    /// Its place on the ring.
    pub id: ProcessId,
    /// Where it stands in its life.
    pub state: State,
    /// Whether it answered.
    pub up: bool,
    /// Its size, relative to the others'.
    #[serde(serialize_with = "whole_if_whole")]
    pub capacity: f64,
    /// Where nodes and controllers reach it. `None` for a node without a network.
    pub address: Option<String>,
    /// The processes that it leads.
    pub leads: Vec<ProcessId>,
    /// The processes of which it has a replica.
    pub hosts: Vec<ProcessId>,
    /// Its neighbours in the overlay, as far as it hears from them.
    pub links: Vec<String>,
    /// How many replicas its capacity entitles it to. `None` for a node that is leaving.
    pub share: Option<f64>,
    /// Whether that share cannot be met, because a node holds at most one copy of each process.
    pub capped: bool,
    /// The release of ringkv that it runs, such as `0.2.0`. `None` if it did not answer.
    pub program: Option<String>,
    /// The newest version of a ring that its program knows. `None` if it did not answer.
    pub version: Option<u32>,
    /// The length of its data folder. `None` if it did not answer, or runs 0.1.0.
    pub bytes_on_disk: Option<u64>,
    /// How its disk is doing. `None` if it did not answer, or runs 0.1.0.
    pub health: Option<NodeHealth>,
    /// What is wrong with a sick node, in words.
    pub ailment: Option<String>,
}

/// How a node's disk is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum NodeHealth {
    /// It keeps up.
    Well,
    /// It hangs or is very slow, or was until lately. The node leads nothing that others can
    /// lead, and its replicas count as missing.
    Sick,
}

impl Ailment {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Log => "its disk has stalled in a write of the log",
            Self::Store => "its disk has stalled in a write of the store",
            Self::Reads => "its disk has stalled in a read",
        }
    }
}

/// One storage process in a [`Status`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ProcessStatus {
    /// Its place on the ring.
    pub id: ProcessId,
    /// How many keys it holds. `None` if none of its replicas answered.
    pub keys: Option<u64>,
    /// Whether it owns a part of the key space, as every process of a hashed ring does.
    pub live: bool,
    /// The keys of a live process of an ordered ring. They are bytes, and are not serialized.
    #[serde(skip)]
    pub interval: Option<Interval>,
    /// The node that leads it.
    pub leader: Option<String>,
    /// Its copies.
    pub replicas: Vec<ReplicaStatus>,
}

/// One replica in a [`ProcessStatus`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// The node that hosts it.
    pub node: String,
    /// Where it stands in its life.
    pub state: State,
    /// Whether it runs, and takes seconds to apply what was committed. It then counts as missing.
    pub behind: bool,
}

/// What would happen to one storage process if a node left, or changed its capacity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Move {
    /// The storage process.
    pub process: ProcessId,
    /// The nodes that would receive a copy.
    pub copy_to: Vec<String>,
    /// The nodes that would drop theirs.
    pub drop_from: Vec<String>,
    /// The new leader, if it would change.
    pub new_leader: Option<String>,
}

/// A capacity of 1 is written `1`, not `1.0`.
pub fn whole_if_whole<S: serde::Serializer>(
    number: &f64,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let whole = *number as u64;
    if whole as f64 == *number { whole.serialize(serializer) } else { number.serialize(serializer) }
}
