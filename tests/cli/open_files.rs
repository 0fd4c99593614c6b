//! A node that may open few files.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use crate::common::{Cluster, PATIENCE, Process, eventually};

/// The last of so many lines of the reply.
fn say(mut client: &TcpStream, command: &str, lines: usize) -> String {
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    let _ = client.write_all(format!("{command}\r\n").as_bytes());
    BufReader::new(client).lines().nth(lines - 1).and_then(Result::ok).unwrap_or_default()
}

#[test]
fn clients_cannot_take_the_files_that_a_node_needs() {
    let ring = Cluster::new();
    let script = "ulimit -n 512 && exec \"$0\" node --tethered --name a --m 1 \
        --listen 127.0.0.1:0 --redis 127.0.0.1:0 --redis-cluster 127.0.0.1:0";
    let mut node = Process::spawn(ring.program("sh").args(["-c", script]).arg(&ring.ringkv));
    let ports = [node.word_after("Redis at "), node.word_after("Cluster at ")];
    let connect = |port: usize| TcpStream::connect(&ports[port % 2]).unwrap();

    let first = connect(0);
    let most: usize = say(&first, "CONFIG GET maxclients", 5).parse().unwrap();
    assert!(node.stderr().contains(&format!("room for {most} Redis clients")));
    let mut idle: Vec<_> = (1..most).map(connect).collect();
    idle.iter().for_each(|client| assert_eq!(say(client, "PING", 1), "+PONG"));
    let refused: Vec<_> = (most..520).map(connect).collect();
    for client in &refused {
        let told = BufReader::new(client).lines().next().unwrap().unwrap();
        assert_eq!(told, "-ERR max number of clients reached");
    }

    assert_eq!(say(&first, "SET k v", 1), "+OK");
    let address = node.word_after(" is available at ");
    assert_eq!(ring.run(&format!("retrieve k --node {address}")).text(), "v");
    idle.clear();
    eventually("a client gets in", || (say(&connect(0), "PING", 1) == "+PONG").then_some(()));
}
