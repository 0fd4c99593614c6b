//! Every decision that ringkv makes, with no I/O, clock, thread or unseeded randomness.
//!
//! The modules lie on floors, and each imports only from those listed before it. A type that is
//! sent or stored is declared in [`format`], and gets its behaviour on the floor that needs it.
//!
//! This crate is internal to ringkv and promises no stable API.

pub mod base;

pub mod format;

// Data.
pub mod keyspace;
pub mod placement;
pub mod ring;
pub mod storage;

pub mod group;

// Machines.
pub mod controller;
pub mod launch;
pub mod link;
pub mod map;
pub mod node;
pub mod process;
pub mod recovery;

#[cfg(any(test, fuzzing))]
pub mod fuzz;

pub use self::base::error::{Error, Fault};
pub use self::base::ids::{GroupId, PeerId, ProcessId, ReplicaId, RingId};
pub use self::base::settings::{Partition, Placement, Settings};
pub use self::base::state::State;
