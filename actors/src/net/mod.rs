//! Sockets, until they are links: listening, TLS and the greeting.

mod files;
mod greeting;
mod lobby;
mod tls;

use tokio::net::TcpListener;

pub(crate) use self::files::Files;
pub use self::greeting::Credentials;
pub(crate) use self::greeting::{Greeted, Reader, Writer, failure, greet};
pub use self::lobby::{Lobby, Stay, accept};
pub use self::tls::{Certificates, TLS_FILES, TLS_NAME};

pub struct Network {
    pub credentials: Credentials,
    /// Controllers have none.
    pub listener: Option<TcpListener>,
    /// Addresses at which to look for the ring.
    pub seeds: Vec<String>,
}
