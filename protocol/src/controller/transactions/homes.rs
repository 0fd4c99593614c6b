//! Which process to ask for a key. An ordered ring's map learns of a handover only when that ends.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::ProcessId;
use crate::base::limits::DETOUR_BYTES;
use crate::format::RingMap;
use crate::keyspace::OP_OVERHEAD;

#[derive(Default)]
pub(super) struct Homes {
    epoch: u64,
    /// Where processes have pointed to, since the map of that epoch.
    detours: BTreeMap<Bytes, ProcessId>,
    bytes: usize,
}

impl Homes {
    pub fn follow(&mut self, map: &RingMap) {
        if self.epoch != map.epoch {
            *self = Self { epoch: map.epoch, ..Self::default() };
        }
    }

    pub fn of(&self, map: &RingMap, key: &[u8]) -> ProcessId {
        self.detours.get(key).copied().unwrap_or_else(|| map.process_of(key))
    }

    pub fn learn(&mut self, map: &RingMap, key: &[u8], process: ProcessId) {
        if self.bytes >= DETOUR_BYTES {
            *self = Self { epoch: self.epoch, ..Self::default() };
        }
        // The key is copied, since it may be a slice of a large buffer.
        if map.settings.check_process(process).is_ok()
            && self.detours.insert(Bytes::copy_from_slice(key), process).is_none()
        {
            self.bytes += OP_OVERHEAD + key.len();
        }
    }
}
