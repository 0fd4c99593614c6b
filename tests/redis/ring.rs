//! Both ports on rings of several nodes.

use std::sync::atomic::{AtomicBool, Ordering};

use itertools::Itertools;
use redis::Commands;
use ringkv::Node;

use crate::client::{Client, Value};
use crate::{eventually, networked};

pub async fn three_nodes(name: &str) -> [Node; 3] {
    let a = networked(&format!("{name}-a")).m(3).start().await.unwrap();
    let b = networked(&format!("{name}-b")).join(a.address()).start().await.unwrap();
    let c = networked(&format!("{name}-c")).join(a.address()).start().await.unwrap();
    a.ring().wait(Some(3)).await.unwrap();
    [a, b, c]
}

#[tokio::test]
async fn cluster_ports_share_the_keys_out_and_point_to_each_other() {
    let nodes = three_nodes("shards").await;
    let keys = Client::plain(&nodes[0]).await.fill(300).await;
    let (mut found, mut layouts) = (Vec::new(), Vec::new());
    for node in &nodes {
        let mut client = Client::cluster(node).await;
        let own = client.scan("COUNT 7").await;
        assert_eq!(client.say("DBSIZE").await, format!(":{}", own.len()));
        layouts.push(client.call("CLUSTER SLOTS").await);
        let key = &own[0];
        let slot = client.say(&format!("CLUSTER KEYSLOT {key}")).await.split_off(1);
        let moved = format!("-MOVED {slot} {}", node.redis_cluster_address().unwrap());
        client.expect(&format!("GET {key} => {key}")).await;
        for other in nodes.iter().filter(|other| other.name() != node.name()) {
            let mut client = Client::cluster(other).await;
            eventually(async || client.say(&format!("GET {key}")).await == moved).await;
            client.expect(&format!("ASKING => +OK\nGET {key} => {key}")).await;
        }
        found.extend(own);
    }
    assert!(layouts.iter().all_equal());
    assert_eq!(found.into_iter().sorted().collect_vec(), keys);

    // With a node down, the others take its slots, and send nobody to it.
    let [a, b, c] = nodes;
    let port = format!(":{} ", c.redis_cluster_address().unwrap().port());
    c.stop().await.unwrap();
    let mut client = Client::cluster(&a).await;
    eventually(async || !client.say("CLUSTER SLOTS").await.contains(&port)).await;
    client.expect(&keys.iter().map(|key| format!("GET {key} => {key}\n")).join("")).await;
    tokio::try_join!(a.stop(), b.stop()).unwrap();
}

#[tokio::test]
async fn the_redis_crate_works_on_both_ports() {
    fn exercise(connection: &mut impl redis::ConnectionLike) -> redis::RedisResult<()> {
        for number in 0..20 {
            let key = format!("key:{number}");
            let () = connection.set_ex(&key, number, 600)?;
            assert_eq!(connection.incr::<_, _, i64>(&key, 2)?, number + 2);
            assert!(connection.ttl::<_, i64>(&key)? > 500);
        }
        let () = connection.mset(&[("{t}a", 1), ("{t}b", 2)])?;
        assert_eq!(connection.mget::<_, Vec<i64>>(&["key:1", "key:2", "{t}b"])?, [3, 4, 2]);
        assert_eq!(redis::cmd("DBSIZE").query::<i64>(connection)?, 22);
        assert_eq!(connection.keys::<_, Vec<String>>("key:*")?.len(), 20);
        redis::cmd("FLUSHALL").exec(connection)?;
        assert_eq!(connection.get::<_, Option<i64>>("key:1")?, None);
        Ok(())
    }
    let nodes = three_nodes("crate").await;
    let (plain, cluster) =
        (nodes[1].redis_address().unwrap(), nodes[1].redis_cluster_address().unwrap());
    let clients = move || -> redis::RedisResult<()> {
        for protocol in ["resp2", "resp3"] {
            let url = |address| format!("redis://{address}/?protocol={protocol}");
            let mut connection = redis::Client::open(url(plain))?.get_connection()?;
            exercise(&mut connection)?;
            let counts: (i64, i64) =
                redis::transaction(&mut connection, &["n"], |connection, pipe| {
                    pipe.incr("n", 1).del("n").query(connection)
                })?;
            assert_eq!(counts, (1, 1));
            exercise(&mut redis::cluster::ClusterClient::new([url(cluster)])?.get_connection()?)?;
        }
        Ok(())
    };
    tokio::task::spawn_blocking(clients).await.unwrap().unwrap();
    futures_util::future::try_join_all(nodes.iter().map(Node::stop)).await.unwrap();
}

#[tokio::test]
async fn a_plain_client_sees_no_error_while_other_nodes_join_and_leave() {
    let a = networked("churn-a").m(3).replicas(2).start().await.unwrap();
    let keys = Client::plain(&a).await.fill(200).await;
    let done = AtomicBool::new(false);
    let churn = async {
        let b = networked("churn-b").join(a.address()).start().await.unwrap();
        let c = networked("churn-c").join(a.address()).start().await.unwrap();
        a.ring().wait(Some(3)).await.unwrap();
        b.leave().await.unwrap();
        let d = networked("churn-d").join(a.address()).start().await.unwrap();
        c.leave().await.unwrap();
        d.leave().await.unwrap();
        done.store(true, Ordering::Relaxed);
    };
    let count = async {
        let (mut client, mut count) = (Client::plain(&a).await, 0);
        while !done.load(Ordering::Relaxed) {
            let steps = (count + 1..=count + 4).cartesian_product(0..16);
            let script = steps.map(|(n, key)| format!("INCR n{key} => :{n}\nGET n{key} => {n}\n"));
            client.expect(&script.collect::<String>()).await;
            count += 4;
        }
    };
    let scan = async {
        let mut client = Client::plain(&a).await;
        while !done.load(Ordering::Relaxed) {
            assert_eq!(client.scan("MATCH key:* COUNT 3").await, keys);
        }
    };
    tokio::join!(churn, count, scan);
    a.stop().await.unwrap();
}

/// Reads take three ways: at once, by a peek, and through a lane.
#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn a_key_keeps_its_order_in_any_pipeline_whichever_node_leads_it() {
    let nodes = three_nodes("order").await;
    let check = async |(seed, node): (usize, &Node)| {
        let (mut client, mut rng) =
            (Client::plain(node).await, fastrand::Rng::with_seed(seed as u64));
        let mut values = vec![None::<String>; 24];
        for round in 0..150 {
            let (mut script, writes_in_100) = (String::new(), [0, 3, 40][round % 3]);
            for step in 0..rng.usize(1..80) {
                let at = rng.usize(..values.len());
                let (key, value) = (format!("{seed}:{at}"), &mut values[at]);
                script += &match (rng.u8(..100) < writes_in_100, rng.u8(..10)) {
                    (true, 0) => format!("DEL {key} => :{}\n", u8::from(value.take().is_some())),
                    (true, kind) => {
                        // Now and then more than a peek was allowed, or may ever bring.
                        let padding =
                            "x".repeat([0, 3000, 20_000].get(kind as usize).map_or(0, |it| *it));
                        format!(
                            "SET {key} {} => +OK\n",
                            value.insert(format!("{round}.{step}{padding}"))
                        )
                    }
                    (false, 0) => {
                        format!("EXISTS {key} {key} => :{}\n", 2 * u8::from(value.is_some()))
                    }
                    (false, _) => match value {
                        Some(value) => format!("GET {key} => {value}\n"),
                        None => format!("STRLEN {key} => :0\n"),
                    },
                };
            }
            client.expect(&script).await;
        }
    };
    futures_util::future::join_all(nodes.iter().enumerate().map(check)).await;
    futures_util::future::try_join_all(nodes.iter().map(Node::stop)).await.unwrap();
}

#[tokio::test]
async fn a_node_that_leaves_or_stops_answers_every_write_that_it_began() {
    let [a, b, c] = three_nodes("parting").await;
    let count_until_closed = async |mut client: Client, key: &str| {
        let mut count = 0;
        loop {
            if count % 50 == 0 {
                client.write(format!("INCR {key}\r\n").repeat(50)).await;
            }
            match client.read().await {
                Value::Closed => return count.to_string(),
                reply => assert_eq!(reply.to_string(), format!(":{}", count + 1)),
            }
            count += 1;
        }
    };
    let d = networked("parting-d").join(a.address()).start().await.unwrap();
    let mut witness = Client::plain(&a).await;
    for (node, key) in [(&b, "left"), (&c, "stopped")] {
        let end = async {
            eventually(async || witness.say(&format!("EXISTS {key}")).await == ":1").await;
            if key == "left" { node.leave().await } else { node.stop().await }.unwrap();
        };
        let (answered, ()) = tokio::join!(count_until_closed(Client::plain(node).await, key), end);
        assert_eq!(witness.say(&format!("GET {key}")).await, answered);
    }
    tokio::try_join!(a.stop(), d.stop()).unwrap();
}
