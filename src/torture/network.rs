//! A proxy in front of each node, through which all its callers pass, so that links can be cut.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use ringkv_protocol::base::limits::{HANDSHAKE_PATIENCE, MAX_RETRY_PAUSE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::schedule::Partition;

const ANY_PORT: ([u8; 4], u16) = ([127, 0, 0, 1], 0);
const CHUNK_BYTES: usize = 16 << 10;
const IDENTIFY_PATIENCE: Duration = Duration::from_secs(30);

/// How every connection begins: a magic word, a version, and the sender's identity.
type Greeting = [u8; 8 + 2 + 8];

#[derive(Clone, Default)]
pub struct Network(watch::Sender<Links>);

#[derive(Default)]
struct Links {
    greetings: HashMap<String, Greeting>,
    last_stranger: Option<Greeting>,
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

impl Links {
    fn name_of(&self, greeting: &Greeting) -> Option<&String> {
        self.greetings.iter().find(|&(_, known)| known == greeting).map(|(name, _)| name)
    }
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

    /// Learns how a running node greets, which changes whenever it becomes a new member.
    pub async fn identify(&self, node: &str, proxy: &Proxy) -> io::Result<()> {
        let mut greeting = Greeting::default();
        let listen =
            async { TcpStream::connect(proxy.back).await?.read_exact(&mut greeting).await };
        timeout(IDENTIFY_PATIENCE, listen).await??;
        self.0.send_modify(|links| _ = links.greetings.insert(node.to_owned(), greeting));
        Ok(())
    }

    /// Gives a name to the latest caller that had none.
    pub fn name_stranger(&self, name: &str) {
        self.0.send_modify(|links| {
            links.greetings.extend(links.last_stranger.take().map(|it| (name.to_owned(), it)));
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
        let mut greeting = Greeting::default();
        timeout(HANDSHAKE_PATIENCE, caller.read_exact(&mut greeting)).await??;
        self.0.send_if_modified(|links| {
            if links.name_of(&greeting).is_none() {
                links.last_stranger = Some(greeting);
            }
            false
        });
        let is_cut = |links: &Links, inwards: bool| {
            links.cut.iter().any(|(from, to)| {
                let (caller, callee) = if inwards { (from, to) } else { (to, from) };
                *callee == node && links.greetings.get(caller) == Some(&greeting)
            })
        };
        let _ = self.0.subscribe().wait_for(|links| !is_cut(links, true)).await;
        let mut callee = TcpStream::connect(back).await?;
        caller.set_nodelay(true)?;
        callee.set_nodelay(true)?;
        callee.write_all(&greeting).await?;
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
