//! The Redis ports, with their nodes inside the test program.

mod blocking;
mod client;
mod collection_sequences;
mod collections;
mod commands;
mod differential;
mod guards;
mod info;
mod limits;
mod notifications;
mod ordered;
mod pubsub;
mod ring;
mod scripts;
mod sequences;
mod transactions;

use std::time::Duration;

use ringkv::{Cookie, Node, NodeBuilder};

const ANY_PORT: &str = "127.0.0.1:0";
const PATIENCE: Duration = Duration::from_secs(60);

fn with_ports(name: &str) -> NodeBuilder {
    Node::builder(name).temporary().redis(ANY_PORT).redis_cluster(ANY_PORT)
}

fn networked(name: &str) -> NodeBuilder {
    with_ports(name).cookie(Cookie::new("redis tests").unwrap()).listen(ANY_PORT)
}

async fn eventually(mut condition: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, poll).await.expect("the condition came true");
}
