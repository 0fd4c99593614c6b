//! The ractor actors of ringkv, with their network and their disk.
//!
//! Each actor owns one machine of `ringkv-protocol` and carries out its effects. This crate is
//! internal to ringkv and promises no stable API.

mod bulletins;
mod clock;
mod controller;
mod desks;
mod disk;
mod driver;
mod endpoint;
mod gateway;
mod herald;
mod host;
mod launch;
mod mail;
mod metrics;
mod names;
mod net;
mod node;
mod peeks;
mod pool;
mod recover;
mod replica;
mod router;
mod slots;
mod system;
mod turn;
mod watch;
mod wire;

pub use self::bulletins::Listener;
pub use clock::now;
pub use disk::{DISK_THREAD, Storage, temporary_folder};
pub use endpoint::Endpoint;
pub use launch::{NodeConfig, RunningNode};
pub use mail::{ControllerMessage, Delivery, Inbox, ReplyPort, Subscriber, Subscription};
pub use net::{
    Certificates, Credentials, Lobby, Network, Stay, TLS_FILES, TLS_NAME, accept, authority_ends,
    is_trusted_in,
};
pub use recover::recover;
pub use system::{random, threads};
pub use watch::OpenWatch;
