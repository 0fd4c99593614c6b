//! Connecting to a ring whose nodes run elsewhere.

use std::sync::Arc;
use std::time::Duration;

use ringkv_actors::{Endpoint, Network};
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;

use super::{Backing, Ring};
use crate::{Cookie, Error, Tls};

/// Describes a connection before it is made.
#[derive(Clone, Debug)]
#[must_use = "nothing happens before `connect`"]
pub struct Connector {
    addresses: Vec<String>,
    cookie: Option<Cookie>,
    tls: Option<Tls>,
    timeout: Option<Duration>,
}

impl Ring {
    /// Connects to the ring that has a node at this address, with the default cookie.
    ///
    /// ```no_run
    /// # #[tokio::main] async fn main() -> Result<(), ringkv::Error> {
    /// let ring = ringkv::Ring::connect("127.0.0.1:7400").await?;
    /// ring.store("apple", "red").await?;
    /// # Ok(()) }
    /// ```
    pub async fn connect(address: impl Into<String>) -> Result<Self, Error> {
        Self::connector([address]).connect().await
    }

    /// Prepares a connection through whichever of these addresses answers.
    pub fn connector(addresses: impl IntoIterator<Item = impl Into<String>>) -> Connector {
        let addresses = addresses.into_iter().map(Into::into).collect();
        Connector { addresses, cookie: None, tls: None, timeout: None }
    }
}

impl Connector {
    /// The ring's secret. The default is [`Cookie::from_environment`].
    pub fn cookie(self, cookie: Cookie) -> Self {
        Self { cookie: Some(cookie), ..self }
    }

    /// For a ring whose nodes have [`NodeBuilder::tls`](crate::NodeBuilder::tls).
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// The timeout for connecting, and afterwards that of [`Ring::timeout`].
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Once connected, the handle learns of the other nodes and outlives any of them.
    ///
    /// # Errors
    /// [`Error::Unreachable`] if no address answers, and [`Error::Refused`] for another cookie
    /// or certificate.
    pub async fn connect(self) -> Result<Ring, Error> {
        let Self { addresses: seeds, cookie, tls, timeout } = self;
        if seeds.is_empty() {
            return Err(Error::Invalid("there is no address to connect to; give a node's".into()));
        }
        seeds.iter().try_for_each(|address| check_address(address))?;
        let network =
            Network { credentials: Cookie::credentials(cookie, tls)?, listener: None, seeds };
        let endpoint = Endpoint::connect(network, timeout.unwrap_or(DEFAULT_TIMEOUT)).await?;
        Ok(Ring { timeout, ..Ring::new(Backing::Connection(Arc::new(endpoint))) })
    }
}

/// Only the shape is checked: a host name may well resolve later.
pub(crate) fn check_address(address: &str) -> Result<(), Error> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.:[]%".contains(c);
    match address.rsplit_once(':') {
        Some((host, port))
            if !host.is_empty() && host.chars().all(plain) && port.parse::<u16>().is_ok() =>
        {
            Ok(())
        }
        _ => Err(Error::Invalid(format!(
            "{address:?} is not an address; write HOST:PORT, as in 127.0.0.1:7400"
        ))),
    }
}
