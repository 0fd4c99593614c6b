//! The ractor actors of ringkv, with their network and their disk.
//!
//! Each actor owns one machine of `ringkv-protocol` and carries out its effects. This crate is
//! internal to ringkv and promises no stable API.

mod clock;
mod controller;
mod disk;
mod endpoint;
mod launch;
mod metrics;
mod net;
mod node;
mod post;
mod recover;
mod replica;
mod turn;

pub use controller::{ControllerMessage, ReplyPort};
pub use disk::{DISK_THREAD, temporary_folder};
pub use endpoint::Endpoint;
pub use launch::{NodeConfig, RunningNode, Storage};
pub use net::{Certificates, Credentials, Lobby, Network, Stay, TLS_FILES, TLS_NAME, accept};
pub use recover::{Recovered, recover};

use ringkv_protocol::Error;

pub fn random() -> Result<u64, Error> {
    getrandom::u64()
        .map_err(|error| Error::Io(format!("the system gives no random numbers: {error}")))
}

fn spawn_failed(error: ractor::SpawnErr) -> Error {
    match error {
        ractor::SpawnErr::ActorAlreadyRegistered(name) => Error::Refused(format!(
            "an actor named {name} runs in this program already; choose another node name"
        )),
        other => Error::Io(format!("an actor could not start: {other}")),
    }
}
