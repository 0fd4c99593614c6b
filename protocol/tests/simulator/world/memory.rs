//! A node's account of memory, checked against what the simulator can see of it.

use ringkv_protocol::base::limits::{MAX_VALUE_BYTES, WRITE_BACK_BYTES};
use ringkv_protocol::base::memory::Use;

use super::{HostId, World};

impl World {
    pub fn memory_used(&self, host: HostId, purpose: Use) -> usize {
        self.hosts[host].run.as_ref().map_or(0, |run| run.memory.used(purpose))
    }

    /// As if other work held all that these uses may have, until it is called with none.
    pub fn fill_memory(&mut self, host: HostId, uses: &[Use]) {
        if let Some(run) = &mut self.hosts[host].run {
            run.other_work =
                uses.iter().map(|&it| (it, run.memory.charge(it, it.most()))).collect();
        }
    }

    /// The account holds at least what the replicas say they hold, and no use is far over its bound.
    pub(super) fn check_memory(&mut self, host: HostId) {
        let Some(run) = &self.hosts[host].run else { return };
        let own = |purpose| {
            let other = run.other_work.iter().filter(|it| it.0 == purpose).map(|it| it.1.bytes());
            run.memory.used(purpose) - other.sum::<usize>()
        };
        let summaries = run.post.replicas.values().filter(|it| it.machine.is_some());
        let held: usize = summaries.filter_map(|it| it.summary).map(|it| it.buffered_bytes).sum();
        assert!(own(Use::Buffers) + own(Use::Logs) >= held, "memory is held and not charged");
        // Each replica's share, what its leader admitted, and one piece of work.
        let beyond =
            WRITE_BACK_BYTES + Use::Requests.most() + self.largest_work.max(MAX_VALUE_BYTES);
        for purpose in [Use::Buffers, Use::Logs, Use::Requests] {
            assert!(
                own(purpose) <= purpose.most() + beyond,
                "{purpose:?} hold {} bytes",
                own(purpose)
            );
        }
    }

    pub(super) fn check_memory_at_rest(&self, host: HostId) {
        for purpose in [Use::Buffers, Use::Requests, Use::Links, Use::Views] {
            assert_eq!(self.memory_used(host, purpose), 0, "{purpose:?} are charged at rest");
        }
    }
}
