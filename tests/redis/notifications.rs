//! Keyspace notifications.

use futures_util::future::try_join_all;
use itertools::Itertools;
use ringkv::Node;

use crate::client::Client;
use crate::differential::Redis;
use crate::ring::three_nodes;
use crate::{networked, with_ports};

const WRITES: &str = "SET s 1; SET s 2 EX 100; SET s 3 KEEPTTL; SETNX s 4; PERSIST s; PERSIST s; INCR s; DECRBY s 2;
    INCRBYFLOAT s 1.5; APPEND s x; SETRANGE s 1 y; GETSET s z; GETEX s; GETEX s EX 100; GETEX s PERSIST; EXPIRE s 100;
    COPY s t; GETDEL t; EXPIRE s -1; DEL s; SETEX s 100 v; UNLINK s; MSET s 1 t 2; DEL s t;
    HSET h a 1 b 2; HSETNX h a 1; HINCRBY h a 1; HINCRBYFLOAT h a 0.5; HDEL h no; EXPIRE h 100; HDEL h a b;
    RPUSH l a b c d e; LPUSH l f; LPOP l; RPOP l; LSET l 0 x; LINSERT l BEFORE x y; LREM l 1 y; LTRIM l 0 1; LPOP l 5;
    SADD e a b; SADD e a; SREM e a; SPOP e;
    ZADD z 1 a 2 b 3 c 4 d 5 e 6 f 7 g; ZADD z 1 a; ZINCRBY z 0.5 a; ZREM z a; ZPOPMIN z; ZPOPMAX z;
    ZREMRANGEBYRANK z 0 0; ZREMRANGEBYSCORE z 4 4; ZREMRANGEBYLEX z - +;
    XADD x 1-1 a b; XADD x 2-1 a b; XDEL x 1-1; XTRIM x MAXLEN 0; XSETID x 5-0; DEL x;
    MULTI; INCR n; INCR n; DEL n; EXEC; MULTI; SET n 1; DISCARD; FLUSHALL; SET end 1 PX 20";

/// All that a subscriber hears of those writes, until the last key has expired.
async fn heard(mut subscriber: Client, mut writer: Client, flags: &str) -> Vec<String> {
    subscriber.call("PSUBSCRIBE __key*__:*").await;
    writer.expect(&format!("CONFIG SET notify-keyspace-events {flags} => +OK")).await;
    let mut heard = vec![writer.call("CONFIG GET notify-keyspace-events").await.to_string()];
    for command in WRITES.split(';') {
        writer.call(command.trim()).await;
    }
    while !heard.last().is_some_and(|it| it.contains("expired")) {
        heard.push(subscriber.read().await.items()[2..].iter().join(" "));
    }
    heard
}

#[tokio::test]
async fn each_write_is_announced_as_redis_does() {
    let Some(redis) = Redis::start().await else { return };
    let node = with_ports("notified").m(0).start().await.unwrap();
    for flags in ["AKE", "Exg", "K$lhx", "Eszxtn"] {
        let ours = heard(Client::plain(&node).await, Client::plain(&node).await, flags).await;
        let theirs = heard(
            Client::connect(redis.address).await,
            Client::connect(redis.address).await,
            flags,
        )
        .await;
        assert_eq!(ours.join("\n"), theirs.join("\n"), "with {flags}");
    }
    node.stop().await.unwrap();
}

#[tokio::test]
async fn the_setting_and_the_events_are_those_of_the_whole_ring() {
    let nodes = three_nodes("notices").await;
    let (mut early, mut writer) = (Client::plain(&nodes[0]).await, Client::plain(&nodes[1]).await);
    early.call("SUBSCRIBE __keyevent@0__:set").await;
    let script = "SET unheard 1 => +OK
        CONFIG SET notify-keyspace-events Q => -ERR...
        CONFIG SET maxmemory 1 => -ERR...
        CONFIG SET notify-keyspace-events E$ => +OK
        SET first 1 => +OK";
    writer.expect(script).await;
    assert_eq!(early.read().await.to_string(), "[message __keyevent@0__:set first]");

    let joined = networked("notices-d").join(nodes[0].address()).start().await.unwrap();
    let mut late = Client::plain(&joined).await;
    late.expect("CONFIG GET notify-keyspace-events => [notify-keyspace-events $E]").await;
    late.call("SUBSCRIBE __keyevent@0__:set").await;
    let keys = (0..200).map(|number| format!("k{number:03}")).collect_vec();
    for (place, key) in keys.iter().enumerate() {
        if place == 100 {
            nodes[2].stop().await.unwrap();
        }
        nodes[1].ring().store(key, "v").await.unwrap();
    }
    for subscriber in [&mut early, &mut late] {
        let mut heard = Vec::new();
        for _ in &keys {
            heard.push(subscriber.read().await.items().pop().unwrap().to_string());
        }
        assert_eq!(heard.into_iter().sorted().collect_vec(), keys);
    }

    writer.expect("CONFIG SET notify-keyspace-events Eg => +OK\nSET unheard 2 => +OK").await;
    writer.expect("PUBLISH __keyevent@0__:set published => :2").await;
    assert_eq!(late.read().await.to_string(), "[message __keyevent@0__:set published]");
    late.call("PSUBSCRIBE __keyevent@0__:rename*").await;
    writer.expect("SET {r}a 1 => +OK\nRENAME {r}a {r}b => +OK").await;
    for expected in ["rename_to {r}b]", "rename_from {r}a]"] {
        assert!(late.read().await.to_string().ends_with(expected));
    }
    try_join_all(nodes[..2].iter().chain([&joined]).map(Node::stop)).await.unwrap();
}
