//! How much of the ring each node's capacity entitles it to.

use itertools::Itertools;

use super::{Host, copies};
use crate::Settings;

/// One node's part of the ring, in processes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Share {
    pub leaders: f64,
    /// The replicas that capacity alone would give it.
    pub uncapped_replicas: f64,
    /// At most one copy of each process, with its part of what capped nodes cannot hold.
    pub replicas: f64,
}

/// Far above the rounding error of a share, and far below one process.
pub(super) const TOLERANCE: f64 = 1e-9;

impl Share {
    /// Whether the node's capacity asks for more than one copy of each process.
    pub fn is_capped(&self) -> bool {
        self.uncapped_replicas > self.replicas + TOLERANCE
    }
}

/// The share of each host, in the order given. `balanced` meets them within one process.
pub fn shares(settings: &Settings, hosts: &[Host]) -> Vec<Share> {
    let processes = f64::from(settings.processes());
    let copies = copies(settings, hosts);
    let larger_first = |&a: &usize, &b: &usize| hosts[b].capacity.total_cmp(&hosts[a].capacity);
    let by_size = (0..hosts.len()).sorted_by(larger_first).collect_vec();

    let mut shares =
        vec![Share { leaders: 0.0, uncapped_replicas: 0.0, replicas: 0.0 }; hosts.len()];
    for (host, fraction) in fractions(hosts, &by_size) {
        shares[host].leaders = fraction * processes;
        shares[host].uncapped_replicas = fraction * processes * copies as f64;
    }
    for capped in 0..copies {
        let replicas_left = (copies - capped) as f64 * processes;
        for (host, fraction) in fractions(hosts, &by_size[capped..]) {
            shares[host].replicas = (fraction * replicas_left).min(processes);
        }
        if shares[by_size[capped]].replicas < processes {
            break;
        }
    }
    shares
}

/// Each listed host's fraction of their joint capacity. The largest is listed first.
fn fractions(hosts: &[Host], by_size: &[usize]) -> impl Iterator<Item = (usize, f64)> {
    // Relative to the largest, the sum can neither overflow nor vanish.
    let weight = move |host: usize| hosts[host].capacity / hosts[by_size[0]].capacity;
    let total: f64 = by_size.iter().map(|&host| weight(host)).sum();
    by_size.iter().map(move |&host| (host, weight(host) / total))
}
