//! Connects to the addresses of one name, so that a silent one does not hold up the others.

use std::net::SocketAddr;

use ringkv_protocol::base::limits::{HANDSHAKE_PATIENCE, NEXT_ADDRESS_AFTER};
use ringkv_protocol::link::DialFailure;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::net::failure;

pub(super) struct Connections {
    untried: std::vec::IntoIter<SocketAddr>,
    under_way: JoinSet<Result<TcpStream, DialFailure>>,
}

impl Connections {
    pub fn to(addresses: Vec<SocketAddr>) -> Self {
        Self { untried: addresses.into_iter(), under_way: JoinSet::new() }
    }

    /// Gives one outcome for each address, the quickest first.
    pub async fn next(&mut self) -> Option<Result<TcpStream, DialFailure>> {
        loop {
            if let Some(address) = self.untried.next() {
                self.under_way.spawn(async move {
                    let stream = timeout(HANDSHAKE_PATIENCE, TcpStream::connect(address)).await;
                    stream.map_err(|_| DialFailure::too_slow())?.map_err(failure)
                });
            }
            if let Ok(ended) = timeout(NEXT_ADDRESS_AFTER, self.under_way.join_next()).await {
                return Some(ended?.unwrap_or_else(|_| Err(DialFailure::too_slow())));
            }
        }
    }
}

/// Linux leaves a connection unanswered while the listener's queue is full.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_silent_address_does_not_hold_up_the_next() {
    let listen = |queue| {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        socket.listen(queue).unwrap()
    };
    let listeners = [listen(0), listen(8)];
    let [silent, live] = listeners.each_ref().map(|it| it.local_addr().unwrap());
    let _queued = TcpStream::connect(silent).await.unwrap();
    let mut connections = Connections::to(vec![silent, live]);
    assert_eq!(connections.next().await.unwrap().unwrap().peer_addr().unwrap(), live);
    assert_eq!(connections.next().await.unwrap().unwrap_err(), DialFailure::too_slow());
    assert!(connections.next().await.is_none());
}
