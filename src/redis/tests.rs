//! Many clients on a node that has little room, over pipes that hold little, and a busy ring.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::future::join_all;
use ringkv_protocol::base::memory::{Charge, Memory, Use};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::room::{Patience, Room};
use super::server::{Mode, Server};
use super::session::Session;
use super::work::Work;
use super::{Guard, connection};
use crate::{Error, Node};

const MIB: usize = 1 << 20;
const LONG: Duration = Duration::from_secs(60);
const SHORT: Duration = Duration::from_millis(50);
const PATIENT: Patience =
    Patience { busy: Duration::from_secs(600), hog: Duration::from_secs(600) };
/// What is left of the clients' share.
const ROOM: usize = 2 * MIB;

struct Port {
    node: Node,
    server: Arc<Server>,
    closing: watch::Sender<bool>,
    ballast: Charge,
}

impl Port {
    async fn new(name: &str, patience: Patience) -> Self {
        let node = Node::builder(name).temporary().m(1).start().await.unwrap();
        node.ring().store("big", vec![b'x'; MIB]).await.unwrap();
        let (memory, guard) = (Memory::default(), Guard { password: None, tls: None });
        let ballast = memory.charge(Use::Clients, Use::Clients.most() - ROOM);
        let (address, room) = (([127, 0, 0, 1], 0).into(), Room::new(memory, patience));
        let server =
            Server::new(super::server::Shared::new(node.ring(), room), Mode::Plain, address, guard)
                .unwrap();
        Self { node, server, closing: watch::Sender::new(false), ballast }
    }

    fn session(&self) -> Session {
        Session::new(self.server.clone(), fastrand::u64(..), self.server.address)
    }

    fn connect(&self) -> DuplexStream {
        let (client, ours) = duplex(64 << 10);
        let ((reader, writer), closing) = (tokio::io::split(ours), self.closing.subscribe());
        tokio::spawn(connection::serve(self.session(), reader, writer, None, closing));
        client
    }

    /// A client that sends this, and then neither reads nor leaves.
    fn hog(&self, request: Bytes) {
        let mut client = self.connect();
        tokio::spawn(async move {
            let _ = client.write_all(&request).await;
            std::future::pending::<()>().await;
        });
    }

    async fn expect(&self, request: &[u8], reply: &[u8]) {
        expect(&mut self.connect(), request, reply).await;
    }

    fn used(&self) -> usize {
        self.server.room.memory.total() - self.ballast.bytes()
    }

    /// The most that was in use while the future ran.
    async fn peak_during(&self, future: impl Future) -> usize {
        let mut peak = 0;
        let watch = eventually(|| {
            peak = peak.max(self.used());
            false
        });
        tokio::select! { _ = future => {}, () = watch => {} }
        peak
    }
}

async fn expect(client: &mut DuplexStream, request: &[u8], reply: &[u8]) {
    let mut read = vec![0; reply.len()];
    timeout(LONG, client.write_all(request)).await.unwrap().unwrap();
    timeout(LONG, client.read_exact(&mut read)).await.unwrap().unwrap();
    assert!(read == reply, "{}", read[..read.len().min(200)].escape_ascii());
}

async fn eventually(mut condition: impl FnMut() -> bool) {
    let poll = async {
        while !condition() {
            sleep(Duration::from_millis(1)).await;
        }
    };
    timeout(LONG, poll).await.expect("the condition came true");
}

fn bulk(size: usize) -> Vec<u8> {
    [format!("${size}\r\n").as_bytes(), &vec![b'x'; size], b"\r\n"].concat()
}

fn echo(size: usize) -> Vec<u8> {
    [&b"*2\r\n$4\r\nECHO\r\n"[..], &bulk(size)].concat()
}

/// An MSET of one key, with so many values of 1 MiB.
fn mset(values: usize) -> Vec<u8> {
    let pairs = [&b"$1\r\nk\r\n"[..], &bulk(MIB)].concat().repeat(values);
    [format!("*{}\r\n$4\r\nMSET\r\n", 1 + 2 * values).as_bytes(), &pairs].concat()
}

fn unfinished() -> Bytes {
    Bytes::from(mset(4)).slice(..4 * MIB)
}

#[tokio::test]
async fn both_ports_charge_the_nodes_account_and_give_it_back() {
    let node = Node::builder("charged").temporary().m(0);
    let node = node.redis("127.0.0.1:0").redis_cluster("127.0.0.1:0").start().await.unwrap();
    let (memory, mut clients) = (node.ring().endpoint().memory().clone(), Vec::new());
    for address in [node.redis_address(), node.redis_cluster_address()] {
        let mut client = TcpStream::connect(address.unwrap()).await.unwrap();
        client.write_all(b"*2\r\n$4\r\nECHO\r\n$1048576\r\n").await.unwrap();
        clients.push(client);
    }
    eventually(|| memory.used(Use::Clients) > 2 * MIB).await;
    clients.clear();
    eventually(|| memory.used(Use::Clients) == 0).await;
}

#[tokio::test]
async fn commands_and_replies_that_are_larger_than_the_room_all_end() {
    let port = Port::new("crowded", PATIENT).await;
    let (value, ok) = (bulk(MIB), b"+OK\r\n".to_vec());
    let queued = [&b"MULTI\r\n"[..], &echo(MIB).repeat(3), b"EXEC\r\n"].concat();
    let listed = [&b"*3\r\n"[..], &value.repeat(3)].concat();
    let talks = [
        (mset(3), ok.clone()),
        (b"GETEX big PERSIST\r\n".to_vec(), value.clone()),
        (b"MGET big big big\r\n".to_vec(), listed.clone()),
        (b"RANGE PREFIX big\r\n".to_vec(), [&b"*2\r\n$3\r\nbig\r\n"[..], &value].concat()),
        (queued, [ok, b"+QUEUED\r\n".repeat(3), listed].concat()),
        // Written whole before anything is read.
        (echo(10_000).repeat(400), bulk(10_000).repeat(400)),
    ];
    for (request, reply) in &talks {
        let clients = join_all((0..5).map(|_| port.expect(request, reply)));
        let peak = port.peak_during(clients).await;
        // An MGET first gets room for three of the largest values, and may have overdrawn for it.
        let pieces = if request.starts_with(b"MGET") { 2 * 24 * MIB } else { 2 * 8 * MIB };
        assert!(peak < ROOM + pieces + MIB, "{peak}");
    }
    eventually(|| port.used() == 0).await;
}

#[tokio::test]
async fn hogs_hold_only_the_room_and_small_commands_go_on() {
    for (name, request) in [("unread", "GET big\r\n".repeat(3).into()), ("unsent", unfinished())] {
        let port = Port::new(name, PATIENT).await;
        port.node.ring().store("middling", vec![b'x'; 20_000]).await.unwrap();
        (0..40).for_each(|_| port.hog(Bytes::clone(&request)));
        let small = async {
            eventually(|| port.server.room.is_wanted() && port.used() >= ROOM).await;
            let (request, reply) =
                (b"SET a b\r\nGET a\r\nPING\r\n", b"+OK\r\n$1\r\nb\r\n+PONG\r\n");
            port.expect(&request.repeat(300), &reply.repeat(300)).await;
            port.expect(b"GET middling\r\n", &bulk(20_000)).await;
            port.expect(b"SCAN 0 MATCH a\r\n", b"*2\r\n$1\r\n0\r\n*1\r\n$1\r\na\r\n").await;
        };
        let peak = port.peak_during(small).await;
        assert!(peak < ROOM + 19 * MIB, "{name}: {peak}");
        assert_eq!(port.server.room.connections().min(40), 40);
    }
}

#[tokio::test]
async fn hogs_are_closed_when_others_wait_but_idle_clients_are_not() {
    let port = Port::new("hogged", Patience { hog: 4 * SHORT, ..PATIENT }).await;
    let mut idle = port.connect();
    expect(&mut idle, &echo(MIB), &bulk(MIB)).await;
    eventually(|| port.used() < 4096).await;
    for request in [unfinished(), unfinished(), "GET big\r\n".into(), "GET big\r\n".into()] {
        port.hog(request);
    }
    eventually(|| port.server.room.is_wanted()).await;
    port.expect(&mset(3), b"+OK\r\n").await;
    eventually(|| port.server.room.connections() < 5).await;
    expect(&mut idle, b"PING\r\n", b"+PONG\r\n").await;
}

#[tokio::test]
async fn what_finds_no_room_is_busy_in_the_end_or_when_the_port_closes() {
    for (name, busy) in [("full", SHORT), ("closing", PATIENT.busy)] {
        let port = Port::new(name, Patience { busy, ..PATIENT }).await;
        port.hog(unfinished());
        eventually(|| port.used() > 4 * MIB).await;
        if name == "closing" {
            port.server.room.close();
        }
        let refusal = format!("-TRYAGAIN {}\r\n", Error::Busy);
        let mut client = port.connect();
        expect(&mut client, b"GETDEL big\r\n", refusal.as_bytes()).await;
        expect(&mut client, b"EXISTS big\r\n", b":1\r\n").await;
        expect(&mut client, &echo(MIB), refusal.as_bytes()).await;
        assert_eq!(client.read(&mut [0]).await.unwrap(), 0);
    }
}

/// Sends the commands one by one, while the ring refuses so many batches, and gives the replies.
async fn replies_when_busy(port: &Port, commands: &[&str], mut refusals: usize) -> String {
    let (mut work, mut commands) = (Work::new(port.session()), commands.iter());
    work.advance();
    loop {
        work.input.end().extend_from_slice(commands.next().map_or(b"", |it| it.as_bytes()));
        work.advance();
        if work.is_idle() {
            let replies = work.output.copy_to_bytes(work.output.len());
            return String::from_utf8_lossy(&replies).into();
        }
        if let Some(left) = refusals.checked_sub(1) {
            port.server.refuse_bundles();
            refusals = left;
        }
        work.pipeline.settle().await;
    }
}

#[tokio::test]
async fn a_busy_process_gets_its_commands_again_in_order_until_the_port_closes() {
    let port = Port::new("retried", PATIENT).await;
    let commands = ["APPEND k a\r\n", "APPEND k b\r\n", "APPEND k c\r\nGET k\r\n"];
    assert_eq!(replies_when_busy(&port, &commands, 3).await, ":1\r\n:2\r\n:3\r\n$3\r\nabc\r\n");
    port.server.room.close();
    assert!(replies_when_busy(&port, &commands[..1], 1).await.starts_with("-TRYAGAIN"));
}

#[tokio::test]
async fn a_process_that_stays_busy_is_given_up() {
    let port = Port::new("given-up", Patience { busy: SHORT, ..PATIENT }).await;
    assert!(replies_when_busy(&port, &["INCR n\r\n"], usize::MAX).await.starts_with("-TRYAGAIN"));
}
