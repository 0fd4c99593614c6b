//! The CONE formula: a process goes to the nodes whose cones are lowest above it.

use itertools::Itertools;

use super::Host;
use crate::ProcessId;
use crate::format::Target;

pub(super) fn place(m: u32, copies: usize, hosts: &[Host]) -> Vec<Target> {
    let target = |process| {
        let lowest = |a: &&Host, b: &&Host| height(m, a, process).total_cmp(&height(m, b, process));
        hosts.iter().k_smallest_by(copies, lowest).map(|host| host.node).collect()
    };
    (0..1 << m).map(target).collect()
}

/// The logarithm of the formula: it ranks the same, and no capacity makes it overflow.
fn height(m: u32, host: &Host, process: ProcessId) -> f64 {
    let distance = f64::from(process.wrapping_sub(host.id) % (1 << m)) / f64::from(1u32 << m);
    (-(-distance).ln_1p()).ln() - host.capacity.ln()
}
