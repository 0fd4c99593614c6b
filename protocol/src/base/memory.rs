//! A node's one account of memory, apart from its cache. Whatever grows with load is charged here,
//! and asks for room before it takes on more.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::limits::{MEMORY_BYTES, MIB};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// Applied writes that the store does not have yet.
    Buffers,
    /// Log entries.
    Logs,
    /// Buffers that the store has, and that only readers still hold.
    Views,
    /// Requests that wait at a replica, and what those in its log are expected to grow to.
    Requests,
    /// Messages on their way to or from a peer, replies among them.
    Links,
    /// The commands and replies of Redis clients.
    Clients,
}

impl Use {
    pub const ALL: [Self; 6] =
        [Self::Buffers, Self::Logs, Self::Views, Self::Requests, Self::Links, Self::Clients];

    pub fn name(self) -> &'static str {
        match self {
            Self::Buffers => "buffers",
            Self::Logs => "logs",
            Self::Views => "views",
            Self::Requests => "requests",
            Self::Links => "links",
            Self::Clients => "clients",
        }
    }

    /// What it may always have, and the most. Each use is freed by work that needs the others, so
    /// without the first they could all wait for each other.
    const fn bounds(self) -> (usize, usize) {
        match self {
            Self::Buffers => (32 * MIB, 64 * MIB),
            Self::Logs => (16 * MIB, 48 * MIB),
            Self::Views => (128 * MIB, 128 * MIB),
            Self::Requests => (12 * MIB, 24 * MIB),
            Self::Links => (16 * MIB, 64 * MIB),
            Self::Clients => (32 * MIB, 96 * MIB),
        }
    }

    pub const fn most(self) -> usize {
        self.bounds().1
    }
}

/// Its clones are the same account.
#[derive(Clone, Debug, Default)]
pub struct Memory(Arc<[AtomicUsize; Use::ALL.len()]>);

impl Memory {
    pub fn used(&self, purpose: Use) -> usize {
        self.0[purpose as usize].load(Relaxed)
    }

    pub fn total(&self) -> usize {
        self.0.iter().map(|used| used.load(Relaxed)).sum()
    }

    /// Whether one more piece of work may begin, of whatever size. So none is too large to ever
    /// run, and a use overshoots by at most one.
    pub fn has_room(&self, purpose: Use) -> bool {
        self.fits(purpose, self.used(purpose))
    }

    fn fits(&self, purpose: Use, used: usize) -> bool {
        let (assured, most) = purpose.bounds();
        used < assured || (used < most && self.total() < MEMORY_BYTES)
    }

    /// For bytes that are held already, and so cannot be refused.
    pub fn charge(&self, purpose: Use, bytes: usize) -> Charge {
        self.0[purpose as usize].fetch_add(bytes, Relaxed);
        Charge { memory: self.clone(), purpose, bytes }
    }

    /// Like [`Self::has_room`] and then [`Self::charge`], with no other thread in between.
    pub fn reserve(&self, purpose: Use, bytes: usize) -> Option<Charge> {
        let add = |used| self.fits(purpose, used).then_some(used + bytes);
        self.0[purpose as usize].fetch_update(Relaxed, Relaxed, add).ok()?;
        Some(Charge { memory: self.clone(), purpose, bytes })
    }
}

/// Dropping it gives the bytes back.
#[derive(Debug)]
pub struct Charge {
    memory: Memory,
    purpose: Use,
    bytes: usize,
}

impl Charge {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, bytes: usize) {
        if bytes != self.bytes {
            let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
            self.memory.0[self.purpose as usize].fetch_add(change, Relaxed);
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_use_borrows_only_while_the_node_has_room_and_always_has_its_own() {
        let memory = Memory::default();
        let (assured, most) = Use::Buffers.bounds();
        let mut buffers = memory.charge(Use::Buffers, assured);
        assert!(memory.has_room(Use::Buffers));
        let clients = memory.reserve(Use::Clients, MEMORY_BYTES).unwrap();
        assert!(!memory.has_room(Use::Buffers) && memory.reserve(Use::Clients, 1).is_none());
        buffers.set(assured - 1);
        assert!(memory.has_room(Use::Buffers));
        drop(clients);
        buffers.set(most);
        assert!(!memory.has_room(Use::Buffers));
        drop(buffers);
        assert_eq!(memory.total(), 0);
    }
}
