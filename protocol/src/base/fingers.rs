//! The arithmetic of the ring: fingers, routes and the tree of a question.

use crate::ProcessId;

/// The process 2^k places after `process`.
pub fn finger(m: u32, process: ProcessId, k: u32) -> ProcessId {
    process.wrapping_add(1 << k) % (1 << m)
}

/// The fingers of `from` that bring a request nearer to `to`, the longest jump first.
pub fn hops_towards(m: u32, from: ProcessId, to: ProcessId) -> impl Iterator<Item = ProcessId> {
    let distance = to.wrapping_sub(from) % (1 << m);
    (0..m).rev().filter(move |k| distance >> k & 1 == 1).map(move |k| finger(m, from, k))
}

/// The fingers of `process`, and the processes that have it as a finger.
pub fn neighbours(m: u32, process: ProcessId) -> impl Iterator<Item = ProcessId> {
    (0..m).flat_map(move |k| [finger(m, process, k), process.wrapping_sub(1 << k) % (1 << m)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_jump_comes_first_and_the_others_are_detours() {
        assert_eq!(hops_towards(4, 2, 13).collect::<Vec<_>>(), [10, 4, 3]);
        assert_eq!(hops_towards(4, 13, 2).collect::<Vec<_>>(), [1, 14]);
        assert_eq!(hops_towards(4, 5, 5).count(), 0);
        assert_eq!(hops_towards(0, 0, 0).count(), 0);
    }

    #[test]
    fn being_neighbours_is_mutual() {
        for process in 0..16 {
            for other in neighbours(4, process) {
                assert!(neighbours(4, other).any(|back| back == process));
            }
        }
    }
}
