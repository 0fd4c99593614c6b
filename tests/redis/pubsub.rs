//! Messages across a ring.

use futures_util::future::{join_all, try_join_all};
use itertools::Itertools;
use ringkv::Node;

use crate::client::{Client, Value, frame};
use crate::ring::three_nodes;
use crate::{networked, with_ports};

#[tokio::test]
async fn every_subscriber_gets_each_publishers_messages_in_order() {
    let nodes = three_nodes("news").await;
    let mut subscribers = Vec::new();
    for (node, command) in nodes.iter().zip(["SUBSCRIBE news", "PSUBSCRIBE n*", "SUBSCRIBE news"]) {
        subscribers.push(Client::plain(node).await);
        subscribers.last_mut().unwrap().call(command).await;
    }
    let publish = async |(publisher, node): (usize, &Node)| {
        let steps = (0..500).map(|number| format!("PUBLISH news {publisher}:{number:03} => :3\n"));
        Client::plain(node).await.expect(&steps.collect::<String>()).await;
    };
    join_all(nodes.iter().enumerate().map(publish)).await;
    for subscriber in &mut subscribers {
        let mut heard = Vec::new();
        for _ in 0..1500 {
            heard.push(subscriber.read().await.items().pop().unwrap().to_string());
        }
        heard.sort_by_key(|message| message.as_bytes()[0]);
        assert!(heard.iter().tuple_windows().all(|(earlier, later)| earlier < later));
    }

    let late = networked("news-d").join(nodes[0].address()).start().await.unwrap();
    let mut newcomer = Client::cluster(&late).await;
    newcomer.expect("SSUBSCRIBE shard => [ssubscribe shard :1]").await;
    let script = "SPUBLISH shard hello => :1
        PUBSUB NUMSUB news none => [news :2 none :0]
        PUBSUB CHANNELS => [news]
        PUBSUB NUMPAT => :1
        PUBSUB SHARDCHANNELS => [shard]";
    Client::plain(&nodes[2]).await.expect(script).await;
    assert_eq!(newcomer.read().await.to_string(), "[smessage shard hello]");
    try_join_all(nodes.iter().chain([&late]).map(Node::stop)).await.unwrap();
}

#[tokio::test]
async fn a_message_in_a_transaction_or_a_script_goes_out_only_after_the_commit() {
    let node = with_ports("committed").m(2).start().await.unwrap();
    let (mut subscriber, mut client) = (Client::plain(&node).await, Client::plain(&node).await);
    subscriber.call("SUBSCRIBE c").await;
    let script = "WATCH k => +OK
        SET k 1 => +OK
        MULTI => +OK
        PUBLISH c aborted => +QUEUED
        EXEC => *-1
        EVAL redis.call('publish','c','stopped');string.rep('x',2^30) 0 => -ERR the command needs...
        EVAL redis.call('publish','c','sent');redis.call('set','k','2') 0 => $-1";
    let hear = async {
        assert_eq!(subscriber.read().await.to_string(), "[message c sent]");
        assert_eq!(node.ring().retrieve("k").await.unwrap().unwrap(), "2");
    };
    tokio::join!(client.expect(script), hear);
    node.stop().await.unwrap();
}

#[tokio::test]
async fn a_subscriber_that_does_not_read_is_dropped_and_the_others_are_not() {
    let node = with_ports("lagging").m(0).start().await.unwrap();
    let (mut idle, mut reader) = (Client::plain(&node).await, Client::plain(&node).await);
    tokio::join!(idle.call("SUBSCRIBE c"), reader.call("SUBSCRIBE c"));
    let (mut publisher, message) = (Client::plain(&node).await, vec![b'x'; 1 << 20]);
    let mut counts = Vec::new();
    while counts.last().is_none_or(|count| count == ":2") {
        publisher.write(frame([&b"PUBLISH"[..], b"c", &message])).await;
        counts.push(publisher.read().await.to_string());
        assert_eq!(reader.read().await.items()[2], Value::Blob('$', message.clone().into()));
        assert!(counts.len() < 100);
    }
    assert!(counts.len() >= 32 && counts.last().unwrap() == ":1", "{counts:?}");
    node.stop().await.unwrap();
}
