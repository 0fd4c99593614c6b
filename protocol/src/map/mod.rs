//! The ring map's group: it admits nodes, steers moves, and orders handovers.

mod admin;
mod balance;
mod edit;
mod replica;
mod steer;

pub(crate) use self::replica::MapReplica;
