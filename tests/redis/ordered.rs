//! The plain port of an ordered ring, whose keys change process under the client's feet.

use ringkv::{Error, Node, Partition};

use crate::client::Client;
use crate::{ANY_PORT, with_ports};

async fn ordered(name: &str, storage_factor: u64) -> Node {
    let node = Node::builder(name).temporary().redis(ANY_PORT).m(4).partition(Partition::Ordered);
    node.storage_factor(storage_factor).start().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pipeline_keeps_each_keys_order_through_splits() {
    let node = ordered("ordered-pipeline", 2).await;
    let counter = async |name: u32| {
        let mut client = Client::plain(&node).await;
        let step = |turn: usize| {
            let (key, count) = (turn * 7 % 40, turn / 40 + 1);
            format!("INCR {key:02}:{name} => :{count}\nSET {key:02}:{name}:{turn} v => +OK\n")
        };
        for first in (0..4000).step_by(500) {
            client.expect(&(first..first + 500).map(step).collect::<String>()).await;
        }
    };
    futures_util::future::join_all((0..4).map(counter)).await;
    Client::plain(&node).await.expect("DBSIZE => :16160").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn ring_wide_commands_follow_the_keys() {
    let node = ordered("ordered-ring-wide", 5).await;
    let mut client = Client::plain(&node).await;
    let keys = client.fill(3000).await;
    assert_eq!(client.scan("COUNT 70").await, keys);
    node.ring().wait(None).await.unwrap();
    assert!(node.ring().status().await.unwrap().processes.iter().filter(|it| it.live).count() > 3);
    assert_eq!(client.scan("MATCH key:01* COUNT 300").await, keys[1000..2000]);
    assert_eq!(client.call("KEYS key:*7").await.items().len(), 300);
    assert!(keys.contains(&client.say("RANDOMKEY").await));
    client
        .expect(
            "MGET key:00001 key:02999 nothing key:00001 => [key:00001 key:02999 $-1 key:00001]
            DEL key:00000 key:02999 nothing => :2
            FIRSTKEY => key:00001
            LASTKEY => key:02998
            MSET {tag}a 1 {tag}b 2 => +OK
            RENAME key:00001 key:02000 => +OK
            MGET key:00001 key:02000 {tag}b => [$-1 key:00001 2]
            WATCH key:00005 => +OK
            MULTI => +OK
            APPEND key:00005 ! => +QUEUED
            GET key:00005 => +QUEUED
            EXEC => [:10 key:00005!]
            FLUSHALL => +OK
            DBSIZE => :0
            RANDOMKEY => $-1",
        )
        .await;
}

#[tokio::test]
async fn the_cluster_port_is_refused() {
    let refused = with_ports("ordered-cluster").partition(Partition::Ordered).start().await;
    assert!(matches!(refused, Err(Error::Invalid(why)) if why.contains("hash")));
}
