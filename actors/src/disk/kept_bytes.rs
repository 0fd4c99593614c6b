//! About how many bytes of entries the logs still need. The engine does not say.

use std::collections::VecDeque;

use ringkv_protocol::ReplicaId;

/// Appends are counted together up to this size, so that a long log takes little memory.
const STRETCH_BYTES: u64 = 32 << 10;

/// It knows only of what was written since the start.
#[derive(Default)]
pub(super) struct KeptBytes(foldhash::HashMap<ReplicaId, Stretches>);

/// Each has its last index and its bytes.
#[derive(Default)]
struct Stretches {
    full: VecDeque<(u64, u64)>,
    open: (u64, u64),
}

impl KeptBytes {
    pub fn append(&mut self, replica: ReplicaId, last_index: u64, bytes: u64) {
        let Stretches { full, open } = self.0.entry(replica).or_default();
        if open.1 > 0 && open.1 + bytes > STRETCH_BYTES {
            full.push_back(std::mem::take(open));
        }
        *open = (last_index, open.1 + bytes);
    }

    pub fn trim(&mut self, replica: ReplicaId, through: u64) {
        if let Some(Stretches { full, open }) = self.0.get_mut(&replica) {
            while full.pop_front_if(|(last_index, _)| *last_index <= through).is_some() {}
            open.1 *= u64::from(open.0 > through);
        }
    }

    pub fn remove(&mut self, replica: ReplicaId) {
        self.0.remove(&replica);
    }

    pub fn total(&self) -> u64 {
        self.0
            .values()
            .flat_map(|it| it.full.iter().chain([&it.open]))
            .map(|(_, bytes)| bytes)
            .sum()
    }
}
