//! Controllers that a program stops or kills.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::poll;
use ringkv::ractor::ActorStatus;
use ringkv::{ControllerMessage, Error, Node, Ring};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::oneshot;

use super::{connect, eventually, networked};

async fn health(port: SocketAddr) -> String {
    let (mut socket, mut answer) = (TcpStream::connect(port).await.unwrap(), String::new());
    socket.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").await.unwrap();
    socket.read_to_string(&mut answer).await.unwrap();
    answer.split(' ').nth(1).unwrap().to_owned()
}

/// A node whose only peer has stopped, so that whatever it is asked stays under way.
async fn without_a_majority(name: &str) -> (Node, Ring) {
    let node = networked(name).m(1).redis("127.0.0.1:0").start().await.unwrap();
    let peer = networked(&format!("{name}-peer")).join(node.address()).start().await.unwrap();
    node.ring().wait(Some(2)).await.unwrap();
    peer.stop().await.unwrap();
    let ring = node.ring().timeout(Duration::from_secs(60));
    (node, ring)
}

/// The controller takes its messages in order, and refuses this one at once.
async fn until_earlier_calls_are_begun(ring: &Ring) {
    assert!(matches!(ring.via(u32::MAX).retrieve("").await, Err(Error::NoSuchProcess { .. })));
}

#[tokio::test]
async fn a_node_whose_controller_has_ended_is_unhealthy_and_stops_with_an_error() {
    for is_killed in [true, false] {
        let node = networked("headless").m(1).http("127.0.0.1:0").start().await.unwrap();
        let (controller, port) = (node.ring().controller(), node.http_address().unwrap());
        assert_eq!(health(port).await, "200");
        if is_killed {
            controller.kill()
        } else {
            controller.stop(None)
        }
        eventually(async || controller.get_status() == ActorStatus::Stopped).await;
        assert_eq!(health(port).await, "503");
        let error = node.finished().await.unwrap_err().to_string();
        assert!(error.contains("controller"), "{error}");
    }
}

#[tokio::test]
async fn a_killed_controller_leaves_the_writes_that_it_had_begun_in_doubt() {
    let (_node, ring) = without_a_majority("doubt").await;
    let (sender, by_port) = oneshot::channel();
    let port = (sender, Duration::from_secs(60)).into();
    ring.controller().cast(ControllerMessage::Delete("k".into(), port)).unwrap();
    let (mut write, mut read) = (Box::pin(ring.store("k", "v")), Box::pin(ring.num_keys()));
    assert!(poll!(&mut write).is_pending() && poll!(&mut read).is_pending());
    until_earlier_calls_are_begun(&ring).await;

    // On this runtime's one thread, the kill overtakes it.
    let mut never_begun = Box::pin(ring.store("late", "v"));
    assert!(poll!(&mut never_begun).is_pending());
    ring.controller().kill();
    assert!(matches!(write.await, Err(Error::Unknown(_))));
    assert!(matches!(by_port.await, Ok(Err(Error::Unknown(_)))));
    assert_eq!(read.await, Err(Error::Stopped));
    assert_eq!(never_begun.await, Err(Error::Stopped));
    assert_eq!(ring.store("later", "v").await, Err(Error::Stopped));
}

#[tokio::test]
async fn a_redis_write_that_a_killed_controller_had_begun_is_unknown() {
    let (node, ring) = without_a_majority("doubt-redis").await;
    let mut socket = TcpStream::connect(node.redis_address().unwrap()).await.unwrap();
    socket.write_all(b"PING\r\nSET k v\r\n").await.unwrap();
    socket.read_exact(&mut [0; b"+PONG\r\n".len()]).await.unwrap();
    // The first gives the port a turn in which to hand its batch over.
    until_earlier_calls_are_begun(&ring).await;
    until_earlier_calls_are_begun(&ring).await;
    ring.controller().kill();
    let mut reply = String::new();
    BufReader::new(socket).read_line(&mut reply).await.unwrap();
    assert!(reply.starts_with("-UNKNOWN"), "{reply}");
}

#[tokio::test]
async fn a_leave_that_the_ring_has_agreed_to_is_not_reported_as_failed() {
    let node = networked("agreed").m(1).start().await.unwrap();
    let _leaver = networked("agreed-peer").join(node.address()).start().await.unwrap();
    let ring = connect(&node).await;
    ring.wait(Some(2)).await.unwrap();
    let left = ring.leave_with_progress("agreed-peer", |_| ring.controller().kill()).await;
    assert!(matches!(left, Ok(()) | Err(Error::Unknown(_))), "{left:?}");
}
