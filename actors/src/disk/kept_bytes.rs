//! About how many bytes of entries the logs still need. The engine does not say.

use std::collections::VecDeque;

use ringkv_protocol::ReplicaId;

/// Appends are counted together up to this size, so that a long log takes little memory.
const STRETCH_BYTES: u64 = 32 << 10;

/// It knows only of what was written since the start.
#[derive(Default)]
pub(super) struct KeptBytes(foldhash::HashMap<ReplicaId, VecDeque<(u64, u64)>>);

impl KeptBytes {
    pub fn append(&mut self, replica: ReplicaId, last_index: u64, bytes: u64) {
        let stretches = self.0.entry(replica).or_default();
        let open = stretches.pop_back_if(|(_, so_far)| *so_far + bytes <= STRETCH_BYTES);
        stretches.push_back((last_index, bytes + open.map_or(0, |(_, so_far)| so_far)));
    }

    pub fn trim(&mut self, replica: ReplicaId, through: u64) {
        if let Some(stretches) = self.0.get_mut(&replica) {
            while stretches.pop_front_if(|(last_index, _)| *last_index <= through).is_some() {}
        }
    }

    pub fn remove(&mut self, replica: ReplicaId) {
        self.0.remove(&replica);
    }

    pub fn total(&self) -> u64 {
        self.0.values().flatten().map(|(_, bytes)| bytes).sum()
    }
}
