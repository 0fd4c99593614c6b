//! Tellers move money between accounts at once, and an auditor always finds the same total.

use ringkv::{Bytes, Error, Node, Ring};

const ACCOUNTS: [&str; 4] = ["fox", "owl", "hare", "mole"];

fn balance(value: Option<Bytes>) -> u64 {
    value.and_then(|bytes| str::from_utf8(&bytes).ok()?.parse().ok()).unwrap_or(0)
}

/// Says whether there was enough money.
async fn transfer(ring: &Ring, from: &str, to: &str, sum: u64) -> Result<bool, Error> {
    ring.transact(async |tx| {
        let Some(left) = balance(tx.retrieve(from).await?).checked_sub(sum) else {
            return Ok(false);
        };
        let reached = balance(tx.retrieve(to).await?) + sum;
        tx.store(from, left.to_string());
        tx.store(to, reached.to_string());
        Ok(true)
    })
    .await
}

async fn total(ring: &Ring) -> Result<u64, Error> {
    Ok(ring.retrieve_many(ACCOUNTS).await?.into_iter().map(balance).sum())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let node = Node::builder("a").temporary().start().await?;
    let ring = node.ring();
    ring.store_many(ACCOUNTS.map(|account| (account, "100"))).await?;

    let mut tellers = tokio::task::JoinSet::new();
    for turn in 0..40 {
        let (ring, from, to) = (ring.clone(), ACCOUNTS[turn % 4], ACCOUNTS[(turn + 1) % 4]);
        tellers.spawn(async move { transfer(&ring, from, to, turn as u64).await });
    }
    while let Some(transferred) = tellers.join_next().await {
        transferred??;
        assert_eq!(total(&ring).await?, 400);
    }
    println!("total: {}", total(&ring).await?);
    Ok(node.stop().await?)
}
