//! The words that every floor uses: ids, time, errors, states, settings, limits and ranges.
//!
//! Those that derive `Serialize` are sent and stored, and as frozen as the types in `format`.

pub mod error;
pub mod fingers;
pub mod ids;
pub mod interval;
pub mod limits;
pub mod memory;
pub mod pace;
pub mod partition;
pub mod range;
pub mod settings;
pub(crate) mod spans;
pub mod state;
pub mod time;
