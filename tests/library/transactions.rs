//! Transactions from a program: closures, batches, and the controller's message.

use std::time::Duration;

use ringkv::{Batch, Bytes, ControllerMessage, Error, Node, Ring, ractor};
use tokio::task::JoinSet;

async fn node(name: &str) -> Node {
    Node::builder(name).temporary().m(3).start().await.unwrap()
}

async fn count_in_both(ring: &Ring, other: &str) -> Result<usize, Error> {
    ring.transact(async |tx| {
        let count = tx.retrieve("hot").await?.map_or(0, |it| it.len()) + 1;
        tx.store("hot", vec![b'x'; count]);
        tx.store(other, count.to_string());
        Ok(count)
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn closures_in_many_tasks_lose_no_update() {
    let (node, mut tasks) = (node("closures").await, JoinSet::new());
    for number in 0..30 {
        let ring = node.ring().timeout(Duration::from_secs(60));
        tasks.spawn(async move { count_in_both(&ring, &format!("k{number}")).await.unwrap() });
    }
    let mut counts = tasks.join_all().await;
    counts.sort();
    assert_eq!(counts, (1..=30).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_closure_that_fails_and_a_batch_over_a_limit_write_nothing() {
    let node = node("no-effect").await;
    let (ring, mistake) = (node.ring(), Error::Invalid("no funds".into()));
    let failed = ring.transact(async |tx| {
        tx.store("a", "1");
        assert_eq!(tx.retrieve("a").await?.unwrap(), "1");
        Err::<(), _>(mistake.clone())
    });
    assert_eq!(failed.await, Err(mistake));
    let too_large = ring.store_many([("a", vec![0]), ("b", vec![0; 9 << 20])]).await;
    assert!(matches!(too_large, Err(Error::TooLarge { .. })), "{too_large:?}");
    assert_eq!(ring.num_keys().await, Ok(0));
    assert_eq!(ring.retrieve_many([""; 0]).await, Ok(Vec::new()));
}

#[tokio::test]
async fn a_closure_reads_more_from_one_process_than_one_reply_holds() {
    let node = Node::builder("large-reads").temporary().m(0).start().await.unwrap();
    let (ring, keys) =
        (node.ring().timeout(Duration::from_secs(60)), ["a", "b", "c", "d", "e", "f"]);
    for key in keys {
        ring.store(key, key.repeat(7 << 20)).await.unwrap();
    }
    let collected = ring.transact(async |tx| {
        let values = tx.retrieve_many(keys).await?;
        tx.store("ends", Vec::from_iter(values.iter().flatten().map(|it| it[(7 << 20) - 1])));
        Ok(())
    });
    collected.await.unwrap();
    assert_eq!(ring.retrieve("ends").await.unwrap().unwrap(), "abcdef");
}

#[tokio::test]
async fn the_controller_actor_applies_a_batch() {
    let node = node("batches").await;
    let controller = node.ring().controller();
    let batch = Batch::new().store("a", "1").expect_missing("b").store("b", "2").retrieve("a");
    let apply = async || {
        ractor::call!(controller, ControllerMessage::Apply, batch.clone()).unwrap().unwrap()
    };
    let (first, second) = (apply().await, apply().await);
    assert_eq!((first.missed, first.values), (None, vec![Some(Bytes::from("1"))]));
    assert_eq!((second.missed, second.values), (Some(1), Vec::new()));
}
