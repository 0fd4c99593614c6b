//! The library, with its nodes inside the test program. Tests find actors by their nodes' names,
//! so each node has a name of its own.

#[path = "../common/contents.rs"]
mod contents;
mod damage;
mod snapshots;
mod supervision;
mod transactions;
mod watches;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ringkv::{Bytes, Cookie, Ending, Error, Node, NodeBuilder, Range, Ring, ractor};

fn cookie() -> Cookie {
    Cookie::new("library tests").unwrap()
}

fn networked(name: &str) -> NodeBuilder {
    Node::builder(name).temporary().cookie(cookie()).listen("127.0.0.1:0")
}

async fn connect(node: &Node) -> Ring {
    Ring::connector(node.address()).cookie(cookie()).connect().await.unwrap()
}

async fn eventually(condition: impl AsyncFn() -> bool) {
    let poll = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), poll).await.expect("the condition came true");
}

#[tokio::test]
async fn keys_and_values_are_any_bytes_up_to_the_limits() {
    let node = networked("bytes").m(2).start().await.unwrap();
    let ring = connect(&node).await.timeout(Duration::from_secs(30));
    let (longest_key, longest_value) = (vec![0xff; 64 << 10], vec![7; 8 << 20]);
    for (key, value) in [(&[][..], &[][..]), (b"\0\n", b"\xff"), (&longest_key, &longest_value)] {
        assert_eq!(ring.store(key, value).await.unwrap(), None);
        assert_eq!(ring.retrieve(key).await.unwrap().as_deref(), Some(value));
    }
    let refused = ring.store(vec![0; (64 << 10) + 1], "").await.unwrap_err();
    assert!(matches!(&refused, Error::TooLarge { what, .. } if what == "key"), "{refused}");
    let refused = ring.store("", vec![0; (8 << 20) + 1]).await.unwrap_err();
    assert!(matches!(&refused, Error::TooLarge { what, .. } if what == "value"), "{refused}");

    assert_eq!(ring.num_keys().await.unwrap(), 3);
    assert_eq!(ring.first_key().await.unwrap(), Some(Bytes::new()));
    assert_eq!(ring.last_key().await.unwrap().unwrap(), longest_key);
    assert_eq!(ring.delete("").await.unwrap(), Some(Bytes::new()));
    assert_eq!(ring.delete("").await.unwrap(), None);
    node.stop().await.unwrap();
}

#[tokio::test]
async fn racing_swaps_lose_no_increment() {
    let node = Node::builder("swaps").temporary().start().await.unwrap();
    let counters = (0..8).map(|_| {
        let ring = node.ring();
        tokio::spawn(async move {
            let (mut seen, mut won) = (None::<Bytes>, 0);
            while won < 20 {
                let next = [seen.as_ref().map_or(0, |count| count[0]) + 1];
                let swap = ring.compare_and_swap("n", seen.as_deref(), Some(&next)).await.unwrap();
                won += u32::from(swap.swapped);
                seen = if swap.swapped { Some(next.to_vec().into()) } else { swap.old };
            }
        })
    });
    for counter in counters.collect::<Vec<_>>() {
        counter.await.unwrap();
    }
    assert_eq!(node.ring().retrieve("n").await.unwrap().unwrap()[..], [160]);
    assert!(node.ring().compare_and_swap("n", Some(&[160]), None).await.unwrap().swapped);
    assert_eq!(node.ring().num_keys().await.unwrap(), 0);
    node.stop().await.unwrap();
}

#[tokio::test]
async fn a_stopped_node_frees_its_folder_and_resumes_from_it() {
    let folder = tempfile::tempdir().unwrap();
    let builder = Node::builder("resumes").data(folder.path()).m(3);
    let node = builder.clone().start().await.unwrap();
    let ring = node.ring();
    ring.store("apple", "red").await.unwrap();
    node.stop().await.unwrap();
    assert_eq!(node.finished().await, Ok(Ending::Stopped));
    assert_eq!(ring.retrieve("apple").await, Err(Error::Stopped));

    assert!(matches!(builder.clone().m(4).start().await, Err(Error::Refused(_))));
    let node = builder.start().await.unwrap();
    assert_eq!(node.ring().retrieve("apple").await.unwrap().unwrap(), "red");
    node.stop().await.unwrap();
}

#[tokio::test]
async fn storage_actors_are_named_and_restart_from_disk() {
    let node = Node::builder("named").temporary().m(2).start().await.unwrap();
    let ring = node.ring();
    for key in 0..40u8 {
        ring.store([key], [key]).await.unwrap();
    }
    assert!(ractor::registry::where_is("node@named").is_some());
    assert!(ractor::registry::where_is("storage-4@named").is_none());
    for id in 0..4 {
        let name = format!("storage-{id}@named");
        let first = ractor::registry::where_is(&name).unwrap();
        first.kill();
        eventually(async || ractor::registry::where_is(&name).is_some_and(|it| it != first)).await;
    }
    for key in 0..40u8 {
        assert_eq!(ring.retrieve([key]).await.unwrap().unwrap()[..], [key]);
    }
    node.stop().await.unwrap();
    assert!(ractor::registry::where_is("storage-0@named").is_none());
}

#[tokio::test]
async fn an_expired_key_is_reaped_while_nobody_asks() {
    let node = Node::builder("reaps").temporary().m(1).start().await.unwrap();
    let ring = node.ring();
    ring.store_with_ttl("brief", "", Duration::from_millis(50)).await.unwrap();
    ring.store_with_ttl("lasting", "", Duration::from_secs(3600)).await.unwrap();
    let stored =
        async || ring.status().await.unwrap().processes.iter().flat_map(|it| it.keys).sum::<u64>();
    eventually(async || stored().await == 1).await;
    assert_eq!(ring.first_key().await.unwrap().unwrap(), "lasting");
    assert!(matches!(ring.store_with_ttl("k", "", Duration::ZERO).await, Err(Error::Invalid(_))));
    node.stop().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_outlives_the_node_that_it_was_made_to() {
    let first = networked("relay-0").m(4).start().await.unwrap();
    let ring = connect(&first).await;
    let stop = Arc::new(AtomicBool::new(false));
    let writer = tokio::spawn({
        let (ring, stop) = (ring.clone(), stop.clone());
        async move {
            let mut written = 0u64;
            while !stop.load(Ordering::Relaxed) {
                let via = ring.via(written as u32 % 16);
                assert_eq!(via.store(written.to_be_bytes(), [1; 500]).await, Ok(None));
                written += 1;
            }
            written
        }
    });
    let mut node = first;
    for name in ["relay-1", "relay-2", "relay-3"] {
        let next = networked(name).join(node.address()).start().await.unwrap();
        node.leave().await.unwrap();
        assert_eq!(node.finished().await, Ok(Ending::Left));
        node = next;
    }
    stop.store(true, Ordering::Relaxed);
    let written = writer.await.unwrap();
    assert_eq!(ring.num_keys().await, Ok(written));
    assert!(matches!(node.leave().await, Err(Error::Refused(_))));
    node.stop().await.unwrap();
}

async fn list(ring: &Ring, range: Range) -> Vec<(Bytes, Bytes)> {
    let (mut entries, mut listed) = (ring.range(range), Vec::new());
    while let Some(entry) = entries.next_entry().await.unwrap() {
        listed.push((entry.key, entry.value));
    }
    listed
}

#[tokio::test]
async fn a_long_range_stays_at_its_instant_while_its_node_leaves() {
    let first = networked("listed-0").m(3).start().await.unwrap();
    let ring = connect(&first).await.timeout(Duration::from_secs(30));
    // Values on both sides of a page's size, and keys too long for a first page.
    let size = |key: u8| if key.is_multiple_of(16) { 600_000 } else { 20_000 };
    let long = |key: u8| Bytes::from(vec![key; if key.is_multiple_of(7) { 64 << 10 } else { 1 }]);
    let stored: Vec<_> =
        (0..=255).map(|key| (long(key), Bytes::from(vec![key; size(key)]))).collect();
    for (key, value) in &stored {
        ring.store(key, value).await.unwrap();
    }
    let tail: Vec<_> = stored[11..200].iter().rev().take(50).cloned().collect();
    assert!(list(&ring, Range::all().after([10]).to([200]).reverse().limit(50)).await == tail);
    assert!(list(&ring.relaxed().via(5), Range::all()).await == stored);
    assert!(list(&ring, Range::all().limit(0)).await.is_empty());
    assert!(list(&ring, Range::all().from([9]).to([3])).await.is_empty());

    let mut entries = ring.range(Range::all());
    assert_eq!(entries.next_entry().await.unwrap().unwrap().key, stored[0].0);
    for (key, _) in &stored {
        ring.delete(key).await.unwrap();
    }
    let second = networked("listed-1").join(first.address()).start().await.unwrap();
    ring.leave("listed-0").await.unwrap();
    for (key, value) in &stored[1..] {
        let entry = entries.next_entry().await.unwrap().unwrap();
        assert!((&entry.key, &entry.value) == (key, value));
    }
    assert_eq!(entries.next_entry().await, Ok(None));
    assert_eq!(first.finished().await, Ok(Ending::Left));
    assert!(list(&ring, Range::all()).await.is_empty());
    second.stop().await.unwrap();
}
