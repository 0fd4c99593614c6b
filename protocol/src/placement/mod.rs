//! Which nodes should hold, and lead, each storage process.

mod balanced;
mod cone;
mod process_set;
mod relay;
mod seating;
mod shares;

use itertools::Itertools;
pub use shares::{Share, shares};

use crate::format::Target;
use crate::{PeerId, Placement, ProcessId, Settings};

/// A node that may be given processes.
#[derive(Clone, Copy, Debug)]
pub struct Host {
    pub node: PeerId,
    pub id: ProcessId,
    /// Finite and positive.
    pub capacity: f64,
}

/// The target of every process, each with `min(replicas, hosts)` nodes.
///
/// `hosts` is not empty and is in id order. `current` has the previous target of every process,
/// which may name nodes that are no longer hosts.
pub fn place(settings: &Settings, hosts: &[Host], current: &[Target]) -> Vec<Target> {
    match settings.placement {
        Placement::Balanced => balanced::place(settings, hosts, current),
        Placement::Cone => cone::place(settings.m, copies(settings, hosts), hosts),
    }
}

fn copies(settings: &Settings, hosts: &[Host]) -> usize {
    hosts.len().min(settings.replicas as usize)
}

/// The id for a new node: the middle of the widest gap, or `None` if the ring is full.
pub fn choose_id(m: u32, taken: &[ProcessId]) -> Option<ProcessId> {
    let size = 1 << m;
    let Some(&lowest) = taken.iter().min() else { return Some(0) };
    let ids = taken.iter().copied().sorted().chain([lowest + size]);
    let (from, to) = ids.tuple_windows().min_by_key(|&(from, to)| size - (to - from))?;
    (to - from > 1).then_some((from + to) / 2 % size)
}
