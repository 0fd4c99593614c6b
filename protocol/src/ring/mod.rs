//! What is known of a ring: its map, its addresses, the health of its nodes, and its status.

pub mod directory;
mod intervals;
mod map;
pub mod retry;
pub mod status;
pub mod view;
