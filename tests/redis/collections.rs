//! Collections beside the rest of ringkv: the library, handovers, restarts and snapshots.

use futures_util::TryStreamExt;
use itertools::Itertools;
use ringkv::{Entry, Error, Kind, Node, Partition, Range, RestoreMode};

use crate::client::{Client, frame};
use crate::{ANY_PORT, eventually, with_ports};

const READS: [&str; 5] =
    ["HGETALL", "LRANGE 0 -1", "SMEMBERS", "ZRANGE 0 -1 WITHSCORES", "XRANGE - +"];

/// One key of each type, with so many elements of so many bytes.
async fn fill(client: &mut Client, prefix: &str, count: usize, bytes: usize) {
    let commands = (1..=count).flat_map(|number| {
        let element = format!("{number:0bytes$}").replacen('0', "\u{1}\"é", 1);
        [
            format!("HSET {prefix}0 f{number} {element}"),
            format!("LPUSH {prefix}1 {element}"),
            format!("SADD {prefix}2 {element}"),
            format!("ZADD {prefix}3 {}.1 {element}", number % 7),
            format!("XADD {prefix}4 {number}-1 f {element}"),
        ]
    });
    client.write(commands.flat_map(|it| frame(it.split(' '))).collect_vec()).await;
    for _ in 0..5 * count {
        assert!(!client.read().await.to_string().starts_with('-'));
    }
}

async fn contents(client: &mut Client, prefixes: &[&str]) -> Vec<Vec<String>> {
    let mut all = Vec::new();
    for (prefix, (kind, read)) in prefixes.iter().cartesian_product(READS.iter().enumerate()) {
        let (name, options) = read.split_once(' ').unwrap_or((read, ""));
        let reply = client.call(format!("{name} {prefix}{kind} {options}").trim_end()).await;
        let mut items = reply.items().iter().map(ToString::to_string).collect_vec();
        if options.is_empty() {
            items = items.chunks(2 - kind / 2).map(|it| it.join(" ")).sorted().collect();
        }
        all.push(items);
    }
    all
}

#[tokio::test]
async fn the_library_counts_lists_and_deletes_a_collection_but_does_not_read_or_replace_it() {
    let node = with_ports("typed").m(2).start().await.unwrap();
    let (ring, mut client) = (node.ring(), Client::plain(&node).await);
    fill(&mut client, "k", 300, 20).await;
    ring.store("text", "v").await.unwrap();
    assert_eq!(ring.num_keys().await, Ok(6));
    let entries: Vec<Entry> = ring.range(Range::all()).try_collect().await.unwrap();
    let kinds = [Kind::Hash, Kind::List, Kind::Set, Kind::SortedSet, Kind::Stream];
    let listed = entries.iter().map(|it| (it.kind(), it.length(), it.value.len())).collect_vec();
    assert_eq!(listed[..5], kinds.map(|kind| (kind, 300, 0)));
    assert_eq!(listed[5], (Kind::String, 1, 1));

    assert_eq!(ring.retrieve("k0").await, Err(Error::WrongType));
    assert_eq!(ring.store("k1", "v").await, Err(Error::WrongType));
    ring.delete("k2").await.unwrap();
    client.expect("LLEN k1 => :300\nSADD k2 new => :1\nSMEMBERS k2 => [new]").await;
    client.expect("PEXPIRE k3 1 => :1").await;
    eventually(async || ring.num_keys().await == Ok(5)).await;
    client.expect("ZADD k3 1 new => :1\nZRANGE k3 0 -1 => [new]").await;
    node.stop().await.unwrap();
}

#[tokio::test]
async fn large_and_small_ones_pass_whole_through_handovers_a_restart_and_a_snapshot() {
    let folder = tempfile::tempdir().unwrap();
    let builder = || Node::builder("carried").data(folder.path().join("data")).redis(ANY_PORT);
    let ordered = builder().m(3).partition(Partition::Ordered).storage_factor(1);
    let node = ordered.start().await.unwrap();
    let (mut client, prefixes) = (Client::plain(&node).await, ["large", "small"]);
    fill(&mut client, "large", 600, 4000).await;
    fill(&mut client, "small", 3, 2).await;
    client.expect("EXPIREAT large1 9000000000 => :1\nXDEL large4 600-1 => :1").await;
    let expected = contents(&mut client, &prefixes).await;
    assert!(expected.iter().all(|items| !items.is_empty()));
    // These push the collections from one process to the next.
    client.fill(200).await;
    node.ring().wait(Some(1)).await.unwrap();
    assert!(contents(&mut client, &prefixes).await == expected);
    node.stop().await.unwrap();

    let (node, file) = (builder().start().await.unwrap(), folder.path().join("snapshot"));
    assert_eq!(node.ring().snapshot(&file, |_| {}).await, Ok(210));
    let other = with_ports("received").m(2).start().await.unwrap();
    Client::plain(&other).await.expect("HSET large0 old 1 => :1\nSET small1 old => +OK").await;
    assert_eq!(other.ring().restore(&file, RestoreMode::Merge, |_| {}).await, Ok(210));
    for node in [node, other] {
        let mut client = Client::plain(&node).await;
        assert!(contents(&mut client, &prefixes).await == expected);
        let script = "DBSIZE => :210
            EXPIRETIME large1 => :9000000000
            XADD large4 600-1 f v => -ERR The ID specified in XADD is equal or smaller...";
        client.expect(script).await;
        node.stop().await.unwrap();
    }
}

#[tokio::test]
async fn copies_across_processes_are_whole_and_apart_and_any_element_ends_a_watch() {
    let node = with_ports("copied").m(3).start().await.unwrap();
    let (mut client, mut watcher) = (Client::plain(&node).await, Client::plain(&node).await);
    fill(&mut client, "a", 500, 100).await;
    let expected = contents(&mut client, &["a"]).await;
    for kind in 0..5 {
        client.expect(&format!("COPY a{kind} b{kind} => :1\nRENAME a{kind} c{kind} => +OK")).await;
    }
    assert!(contents(&mut client, &["b"]).await == expected);
    let changes = ["HSET b0 f1 x", "LSET b1 250 x", "SPOP b2", "ZPOPMIN b3", "XDEL b4 9-1"];
    for change in changes {
        watcher.expect(&format!("WATCH {} => +OK", change.split(' ').nth(1).unwrap())).await;
        client.call(change).await;
        watcher.expect("MULTI => +OK\nSET seen 1 => +QUEUED\nEXEC => *-1").await;
    }
    assert!(contents(&mut client, &["c"]).await == expected);
    client.expect("DBSIZE => :10").await;
    node.stop().await.unwrap();
}

#[tokio::test]
async fn long_scans_in_one_pipeline_are_all_answered_in_order() {
    let node = with_ports("scanned").m(0).start().await.unwrap();
    let mut client = Client::plain(&node).await;
    client.expect(&format!("RPUSH l {} => :60000", (0..60_000).join(" "))).await;
    client.expect(&"LPOS l 59999 => :59999\nLREM l 0 absent => :0\n".repeat(4)).await;
    client.expect("EVAL return(redis.call('lrem','l',0,'absent')) 0 => :0").await;
    node.stop().await.unwrap();
}
