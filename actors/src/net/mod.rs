//! Sockets, until they are links: listening, TLS and the greeting.

mod files;
mod greeting;
mod lobby;
mod tls;

use std::os::fd::AsFd;

use ringkv_protocol::Error;
use tokio::net::TcpListener;

pub(crate) use self::files::Files;
pub use self::greeting::Credentials;
pub(crate) use self::greeting::{Greeted, Reader, Writer, failure, greet};
pub use self::lobby::{Lobby, Stay, accept};
pub use self::tls::{Certificates, TLS_FILES, TLS_NAME, authority_ends, is_trusted_in};

pub struct Network {
    pub credentials: Credentials,
    /// Controllers have none.
    pub listener: Option<TcpListener>,
    /// Addresses at which to look for the ring.
    pub seeds: Vec<String>,
}

impl Network {
    /// The same port, for another gateway that is closed before this one starts.
    pub(crate) fn share(&self) -> Result<Self, Error> {
        let share = |listener: &TcpListener| {
            TcpListener::from_std(listener.as_fd().try_clone_to_owned()?.into())
        };
        let listener = self.listener.as_ref().map(share).transpose();
        let listener = listener.map_err(|error| Error::Io(format!("cannot listen: {error}")))?;
        Ok(Self { credentials: self.credentials.clone(), listener, seeds: self.seeds.clone() })
    }
}
