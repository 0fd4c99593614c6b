//! A ring inside this program: one node with a network, and a second that joins it and takes over.

use ringkv::{Cookie, Error, Node};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let cookie = Cookie::new("a secret that the nodes share")?;
    let first = Node::builder("a").temporary().cookie(cookie.clone()).listen("127.0.0.1:0");
    let first = first.start().await?;
    first.ring().store("apple", "red").await?;

    let second = Node::builder("b").temporary().cookie(cookie).join(first.address());
    let second = second.start().await?;
    first.leave().await?;

    let ring = second.ring();
    let swap = ring.compare_and_swap("apple", Some(b"red"), Some(b"green")).await?;
    println!("swapped: {}", swap.swapped);
    println!("apple: {:?}", ring.retrieve("apple").await?);
    println!("keys: {}", ring.num_keys().await?);
    second.stop().await
}
