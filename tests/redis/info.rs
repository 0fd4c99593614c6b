//! What INFO and CLUSTER INFO report is what has happened.

use std::collections::BTreeMap;

use crate::client::Client;
use crate::ring::three_nodes;
use crate::{eventually, with_ports};

async fn fields(client: &mut Client, command: &str) -> BTreeMap<String, String> {
    let text = client.say(command).await;
    let pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.map(|(name, value)| (name.into(), value.into())).collect()
}

/// The keys, those with a deadline, and their mean time left.
async fn keyspace(client: &mut Client) -> [i64; 3] {
    let Some(line) = fields(client, "INFO keyspace").await.remove("db0") else { return [0; 3] };
    let mut parts = line.split(',');
    ["keys=", "expires=", "avg_ttl="]
        .map(|name| parts.next().unwrap().strip_prefix(name).unwrap().parse().unwrap())
}

#[tokio::test]
async fn commands_connections_and_hits_are_counted() {
    let nodes = three_nodes("stats").await;
    Client::plain(&nodes[1]).await.fill(20).await;
    let mut client = Client::plain(&nodes[0]).await;
    let gets: String = (10..30).map(|it| format!("GET key:000{it} => ...\n")).collect();
    client.expect(&gets).await;
    client
        .expect(
            "HSET h f v => :1
            MGET key:00000 key:00001 none => ...
            EXISTS h none => :1
            TTL h => :-1
            TTL none => :-2
            HGETALL h => [f v]
            HGETALL none => []
            NOSUCH => -ERR unknown...
            MULTI => +OK
            GET none => +QUEUED
            INCR n => +QUEUED
            EXEC => ...",
        )
        .await;
    let _second = Client::plain(&nodes[0]).await.say("PING").await;
    let stats = fields(&mut client, "INFO stats").await;
    let counted =
        ["commands_processed", "connections_received"].map(|it| &stats[&format!("total_{it}")]);
    assert_eq!(counted, ["33", "2"]);
    assert_eq!([&stats["keyspace_hits"], &stats["keyspace_misses"]], ["15", "15"]);
}

#[tokio::test]
async fn memory_is_what_the_system_says() {
    let node = with_ports("memory").m(0).start().await.unwrap();
    let held = std::hint::black_box(vec![1u8; 64 << 20]);
    let memory = fields(&mut Client::plain(&node).await, "INFO memory").await;
    let [used, rss, peak] = ["", "_rss", "_peak"]
        .map(|it| memory[&format!("used_memory{it}")].parse::<usize>().unwrap());
    assert!(held.len() < used && used == rss && rss <= peak, "{memory:?}");
}

#[tokio::test]
async fn keys_with_deadlines_are_counted_on_both_ports() {
    let nodes = three_nodes("expires").await;
    let mut client = Client::plain(&nodes[0]).await;
    let keys = client.fill(100).await;
    assert_eq!(keyspace(&mut client).await, [100, 0, 0]);
    let expire = |(number, key)| format!("EXPIRE {key} {} => :1\n", 10_000 + 20_000 * (number % 2));
    client.expect(&keys[..44].iter().enumerate().map(expire).collect::<String>()).await;
    client
        .expect(
            "PERSIST key:00000 => :1
            DEL key:00001 => :1
            SET key:00002 v => +OK
            PEXPIRE key:00003 1 => :1
            RENAME key:00004 other => +OK",
        )
        .await;
    eventually(async || keyspace(&mut client).await[..2] == [98, 40]).await;
    assert!((19_900_000..=20_000_000).contains(&keyspace(&mut client).await[2]));
    let mut sum = [0, 0];
    for node in &nodes {
        let [keys, expires, _] = keyspace(&mut Client::cluster(node).await).await;
        sum = [sum[0] + keys, sum[1] + expires];
    }
    assert_eq!(sum, [98, 40]);
    client.expect("FLUSHALL => +OK\nSET k v => +OK").await;
    assert_eq!(keyspace(&mut client).await, [1, 0, 0]);
}

#[tokio::test]
async fn a_lost_majority_shows_and_does_not_look_like_an_empty_ring() {
    let [a, b, c] = three_nodes("health").await;
    let (mut plain, mut cluster) = (Client::plain(&a).await, Client::cluster(&a).await);
    plain.fill(50).await;
    let mut is = async |expected: [&str; 4]| {
        let info = fields(&mut cluster, "CLUSTER INFO").await;
        ["state", "slots_ok", "slots_fail", "known_nodes"]
            .map(|it| &*info[&format!("cluster_{it}")])
            == expected
    };
    eventually(async || is(["ok", "16384", "0", "3"]).await).await;
    c.stop().await.unwrap();
    eventually(async || is(["ok", "16384", "0", "3"]).await).await;
    assert_eq!(keyspace(&mut plain).await, [50, 0, 0]);
    b.stop().await.unwrap();
    eventually(async || is(["fail", "0", "16384", "3"]).await).await;
    eventually(async || keyspace(&mut plain).await == [50, -1, -1]).await;
}
