//! Links between peers. Each is a ractor_cluster session over a socket that we own.

mod door;
mod gateway;
mod greeting;
mod lobby;
mod session;
mod tls;

use tokio::net::TcpListener;

pub(crate) use self::gateway::{Gateway, GatewayMessage};
pub use self::lobby::{Lobby, Stay, accept};
pub use self::tls::{Certificates, TLS_FILES, TLS_NAME};

/// What a peer proves itself with, and asks of the other end.
pub struct Credentials {
    pub cookie: String,
    pub tls: Option<Certificates>,
}

pub struct Network {
    pub credentials: Credentials,
    /// Controllers have none.
    pub listener: Option<TcpListener>,
    /// Addresses at which to look for the ring.
    pub seeds: Vec<String>,
}
