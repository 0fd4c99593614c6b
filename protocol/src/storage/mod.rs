//! A replica's state, and what it asks of the disk to keep it.

mod arena;
pub mod changes;
pub mod disk;
pub mod layer;
mod layered;
pub mod merge_pace;
pub mod merging;
pub mod service;
mod sorting;
pub mod table;
