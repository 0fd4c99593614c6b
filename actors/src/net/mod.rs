//! Links between peers. Each is a ractor_cluster session over a socket that we own.

mod dialler;
mod gateway;
mod greeting;
mod session;

use tokio::net::TcpListener;

pub(crate) use self::gateway::{Gateway, GatewayMessage};

pub struct Network {
    pub cookie: String,
    /// Controllers have none.
    pub listener: Option<TcpListener>,
    /// Addresses at which to look for the ring.
    pub seeds: Vec<String>,
}
