//! Binds a port.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use ringkv_protocol::base::limits::LISTEN_BACKLOG;
use tokio::net::{TcpListener, TcpSocket, lookup_host};

use crate::Error;
use crate::ring::check_address;

pub(crate) async fn listen_on(
    address: &str,
    flag: &str,
) -> Result<(TcpListener, SocketAddr), Error> {
    check_address(address)?;
    let bound = bind_first(address).await.and_then(|it| it.local_addr().map(|at| (it, at)));
    bound.map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => "the port is in use".to_owned(),
            _ => error.to_string(),
        };
        Error::Io(format!(
            "cannot listen on {}: {cause}; choose another {flag}",
            address.escape_debug()
        ))
    })
}

/// A name may stand for several addresses, of which the first that works is taken.
async fn bind_first(address: &str) -> io::Result<TcpListener> {
    let mut bound = Err(io::Error::other("the name stands for no address"));
    for address in lookup_host(address).await? {
        bound = bound.or_else(|_| bind(address));
    }
    bound
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A restarted node must not wait for its old connections to time out.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_burst_of_connections_is_kept_until_it_is_accepted() {
        let system = std::fs::read_to_string("/proc/sys/net/core/somaxconn").unwrap_or_default();
        let (_listener, address) = listen_on("localhost:0", "--listen").await.unwrap();
        for _ in 0..system.trim().parse().unwrap_or(128).min(500) {
            let patience = std::time::Duration::from_secs(30);
            std::net::TcpStream::connect_timeout(&address, patience).unwrap();
        }
    }
}
