//! A proxy in front of each node, through which all its callers pass, so that links can be cut.
//!
//! The benchmarks include this file too, so it uses nothing else of the program.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;

use ringkv_protocol::PeerId;
use ringkv_protocol::base::limits::{HANDSHAKE_PATIENCE, MAX_RETRY_PAUSE};
use ringkv_protocol::format::greeting::{INTRODUCTION_BYTES, Introduction, OPENING_BYTES};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const ANY_PORT: ([u8; 4], u16) = ([127, 0, 0, 1], 0);
const CHUNK_BYTES: usize = 16 << 10;

/// Whoever is on neither side reaches both.
#[derive(Debug, PartialEq)]
pub struct Partition {
    pub these: Vec<String>,
    pub those: Vec<String>,
    /// Only what these send to those is held up.
    pub one_way: bool,
}

#[derive(Clone, Default)]
pub struct Network(watch::Sender<Links>);

#[derive(Default)]
struct Links {
    peers: HashMap<String, PeerId>,
    last_stranger: Option<PeerId>,
    /// From whom to whom.
    cut: HashSet<(String, String)>,
}

/// It stops when dropped.
pub struct Proxy {
    pub front: SocketAddr,
    /// Where the node is to listen.
    pub back: SocketAddr,
    _reservation: Option<TcpSocket>,
    _task: JoinSet<()>,
}

impl Network {
    pub async fn proxy(&self, node: &str) -> io::Result<Proxy> {
        let reservation = TcpSocket::new_v4()?;
        reservation.set_reuseaddr(true)?;
        reservation.bind(ANY_PORT.into())?;
        let listener = TcpListener::bind(SocketAddr::from(ANY_PORT)).await?;
        let (front, back) = (listener.local_addr()?, reservation.local_addr()?);
        let mut task = JoinSet::new();
        task.spawn(self.clone().accept(listener, node.to_owned(), back));
        // Linux lets the node listen on a port that we hold, so nobody takes it between its runs.
        let _reservation = cfg!(target_os = "linux").then_some(reservation);
        Ok(Proxy { front, back, _reservation, _task: task })
    }

    /// A node's identity changes whenever it becomes a new member.
    pub fn identify(&self, node: &str, peer: PeerId) {
        self.0.send_modify(|links| _ = links.peers.insert(node.to_owned(), peer));
    }

    /// Gives a name to the latest caller that had none.
    pub fn name_stranger(&self, name: &str) {
        self.0.send_modify(|links| {
            links.peers.extend(links.last_stranger.take().map(|it| (name.to_owned(), it)));
        });
    }

    pub fn cut(&self, Partition { these, those, one_way }: &Partition) {
        self.0.send_modify(|links| {
            for (this, that) in these.iter().flat_map(|a| those.iter().map(move |b| (a, b))) {
                links.cut.insert((this.clone(), that.clone()));
                if !one_way {
                    links.cut.insert((that.clone(), this.clone()));
                }
            }
        });
    }

    pub fn heal(&self) {
        self.0.send_modify(|links| links.cut.clear());
    }

    async fn accept(self, listener: TcpListener, node: String, back: SocketAddr) {
        let mut connections = JoinSet::new();
        loop {
            match listener.accept().await {
                Ok((caller, _)) => {
                    connections.spawn(self.clone().relay(caller, node.clone(), back));
                }
                Err(_) => sleep(MAX_RETRY_PAUSE).await,
            }
            while connections.try_join_next().is_some() {}
        }
    }

    async fn relay(self, mut caller: TcpStream, node: String, back: SocketAddr) -> io::Result<()> {
        let mut callee = TcpStream::connect(back).await?;
        caller.set_nodelay(true)?;
        callee.set_nodelay(true)?;
        let introduction =
            timeout(HANDSHAKE_PATIENCE, overhear(&mut caller, &mut callee)).await??;
        let peer = Introduction::from_bytes(&introduction).peer;
        self.0.send_if_modified(|links| {
            if links.peers.values().all(|&known| known != peer) {
                links.last_stranger = Some(peer);
            }
            false
        });
        let is_cut = |links: &Links, inwards: bool| {
            links.cut.iter().any(|(from, to)| {
                let (caller, callee) = if inwards { (from, to) } else { (to, from) };
                *callee == node && links.peers.get(caller) == Some(&peer)
            })
        };
        let _ = self.0.subscribe().wait_for(|links| !is_cut(links, true)).await;
        callee.write_all(&introduction).await?;
        let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
        tokio::join!(
            self.pump(from_caller, to_callee, |links| is_cut(links, true)),
            self.pump(from_callee, to_caller, |links| is_cut(links, false)),
        );
        Ok(())
    }

    /// A cut holds bytes, and the stream's end, until it heals, as TCP over a dead link does.
    async fn pump(
        &self,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        is_cut: impl Fn(&Links) -> bool,
    ) {
        let (mut links, mut chunk) = (self.0.subscribe(), vec![0; CHUNK_BYTES]);
        loop {
            let length = from.read(&mut chunk).await.unwrap_or(0);
            let _ = links.wait_for(|links| !is_cut(links)).await;
            if length == 0 || to.write_all(&chunk[..length]).await.is_err() {
                let _ = to.shutdown().await;
                return;
            }
        }
    }
}

/// Passes both openings on, and keeps back the introduction with which the caller goes on.
async fn overhear(
    caller: &mut TcpStream,
    callee: &mut TcpStream,
) -> io::Result<[u8; INTRODUCTION_BYTES]> {
    let (mut opening, mut introduction) = ([0; OPENING_BYTES], [0; INTRODUCTION_BYTES]);
    caller.read_exact(&mut opening).await?;
    callee.write_all(&opening).await?;
    callee.read_exact(&mut opening).await?;
    caller.write_all(&opening).await?;
    caller.read_exact(&mut introduction).await?;
    Ok(introduction)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use ringkv::{Cookie, Ring};

    use super::*;

    #[tokio::test]
    async fn a_cut_keeps_out_just_the_caller_that_it_names_until_it_heals() {
        let (network, cookie) = (Network::default(), Cookie::new("a cookie for tests").unwrap());
        let proxy = network.proxy("a").await.unwrap();
        let node = ringkv::Node::builder("a").temporary().m(0).cookie(cookie.clone());
        let node = node.listen(proxy.back.to_string()).advertise(proxy.front.to_string());
        let node = node.start().await.unwrap();
        let connector = Ring::connector([proxy.front.to_string()])
            .cookie(cookie)
            .timeout(Duration::from_secs(60));
        let outside = connector.clone().connect().await.unwrap();
        network.name_stranger("outside");
        let inside = connector.connect().await.unwrap();
        network.name_stranger("inside");

        let (these, those) = (vec!["outside".into()], vec!["a".into()]);
        network.cut(&Partition { these, those, one_way: false });
        inside.store("k", "v").await.unwrap();
        assert!(timeout(Duration::from_millis(500), outside.retrieve("k")).await.is_err());
        network.heal();
        assert_eq!(outside.retrieve("k").await.unwrap().unwrap(), "v");
        node.stop().await.unwrap();
    }
}
