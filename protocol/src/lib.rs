//! Every decision that ringkv makes, with no I/O, clock, thread or unseeded randomness.
//!
//! This crate is internal to ringkv and promises no stable API.

pub mod codec;
pub mod controller;
pub mod dialler;
pub mod directory;
pub mod disk;
mod error;
pub mod fingers;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod group;
#[cfg(feature = "history")]
pub mod history;
mod ids;
pub mod interval;
pub mod keyspace;
pub mod limits;
pub mod link;
pub mod map;
pub mod message;
pub mod node;
pub mod partition;
pub mod placement;
pub mod process;
pub mod range;
pub mod recovery;
pub mod replica;
pub mod service;
pub mod settings;
mod state;
pub mod status;
pub mod table;
pub mod time;
pub mod view;

pub use error::{Error, Fault};
pub use ids::{GroupId, PeerId, ProcessId, ReplicaId, RingId};
pub use settings::{Partition, Placement, Settings};
pub use state::State;
