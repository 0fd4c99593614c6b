//! Blocked clients on rings of several nodes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::future::{join_all, try_join_all};
use itertools::Itertools;
use ringkv::{Cookie, Node, Partition};

use crate::client::{Client, Value, frame};
use crate::ring::three_nodes;
use crate::{ANY_PORT, eventually, with_ports};

/// Returns once the command waits at the leader of `key`, which is one of its keys.
async fn blocked(node: &Node, command: &str, key: &str) -> Client {
    let (mut client, mut witness) = (Client::plain(node).await, Client::plain(node).await);
    let mut count = async || {
        let info = witness.say("INFO clients").await;
        info.lines().find_map(|line| line.strip_prefix("blocked_clients:")?.parse::<u32>().ok())
    };
    let before = count().await.unwrap();
    client.write(frame(command.split(' '))).await;
    eventually(async || count().await > Some(before)).await;
    // A write follows the wait over the same link.
    witness.expect(&format!("PERSIST {key} => :0")).await;
    client
}

#[tokio::test]
async fn clients_of_any_node_are_served_in_the_order_they_came() {
    let nodes = three_nodes("turns").await;
    let mut clients = Vec::new();
    for (number, node) in nodes.iter().cycle().take(6).enumerate() {
        clients.push(blocked(node, &format!("BLPOP own{number} queue 0"), "queue").await);
    }
    let mut pusher = Client::plain(&nodes[1]).await;
    pusher.expect("RPUSH queue 0 => :1").await;
    assert_eq!(clients[0].read().await.to_string(), "[queue 0]");
    pusher.expect("RPUSH queue 1 2 3 4 5 6 => :6").await;
    for (number, client) in clients.iter_mut().enumerate().skip(1) {
        assert_eq!(client.read().await.to_string(), format!("[queue {number}]"));
    }
    pusher.expect("LRANGE queue 0 -1 => [6]").await;
    try_join_all(nodes.iter().map(Node::stop)).await.unwrap();
}

#[tokio::test]
async fn every_form_is_woken_by_whatever_fills_its_key() {
    let node = with_ports("woken").m(3).start().await.unwrap();
    let mut writer = Client::plain(&node).await;
    for (command, writes, reply) in [
        ("BRPOP a k 0", "RPUSH k 1 2 => :2", "[k 2]"),
        ("BLMOVE k to LEFT RIGHT 0", "RPUSH a 1 => :1\nLMOVE a k LEFT LEFT => 1", "1"),
        ("BRPOPLPUSH k to 0", "RPUSH a 1 => :1\nRENAME a k => +OK", "1"),
        ("BLMPOP 0 2 a k LEFT COUNT 2", "RPUSH k 1 2 3 => :3", "[k [1 2]]"),
        ("BZPOPMIN a k 0", "EVAL return(redis.call('zadd','k',1,'m')) 0 => :1", "[k m 1]"),
        ("BZPOPMAX k 0", "ZADD a 1 m 2 n => :2\nZUNIONSTORE k 1 a => :2", "[k n 2]"),
        ("BZMPOP 0 1 k MIN", "SET k s => +OK\nDEL k => :1\nZADD k 1 m => :1", "[k [[m 1]]]"),
        ("XREAD BLOCK 0 STREAMS a k 0 0", "XADD k 1-1 f v => 1-1", "[[k [[1-1 [f v]]]]]"),
        (
            "BLPOP k 0",
            "MULTI => +OK\nRPUSH k 1 => +QUEUED\nDEL k => +QUEUED\nEXEC => [:1 :1]\nRPUSH k 2 => :1",
            "[k 2]",
        ),
    ] {
        let mut client = blocked(&node, command, "k").await;
        client.write("PING\r\n").await;
        writer.expect(writes).await;
        assert_eq!(client.read().await.to_string(), reply, "{command}");
        assert_eq!(client.read().await.to_string(), "+PONG");
        writer.expect("FLUSHALL => +OK").await;
    }
    writer.expect("BLPOP k 0.01 => *-1\nSET k s => +OK\nBLPOP k 0 => -WRONGTYPE...").await;
    node.stop().await.unwrap();
}

#[tokio::test]
async fn a_client_that_has_gone_takes_nothing() {
    let node = with_ports("gone").m(1).start().await.unwrap();
    drop(blocked(&node, "BLPOP queue 0", "queue").await);
    let mut client = Client::plain(&node).await;
    eventually(async || client.say("INFO clients").await.contains("blocked_clients:0")).await;
    let mut next = blocked(&node, "BLPOP queue 0", "queue").await;
    client.expect("RPUSH queue 1 2 => :2").await;
    assert_eq!(next.read().await.to_string(), "[queue 1]");
    client.expect("LRANGE queue 0 -1 => [2]").await;

    let mut last = blocked(&node, "BLPOP other 0", "other").await;
    node.stop().await.unwrap();
    assert_eq!(last.read().await, Value::Closed);
}

#[tokio::test]
async fn waits_outlast_leaders_and_handovers_and_each_element_goes_to_one_client() {
    let networked = |name| {
        Node::builder(name)
            .temporary()
            .redis(ANY_PORT)
            .cookie(Cookie::new("waits").unwrap())
            .listen(ANY_PORT)
    };
    let ordered = networked("outlast-a").m(3).partition(Partition::Ordered).storage_factor(1);
    let a = ordered.start().await.unwrap();
    let b = networked("outlast-b").join(a.address()).start().await.unwrap();
    let c = networked("outlast-c").join(a.address()).start().await.unwrap();
    a.ring().wait(Some(3)).await.unwrap();
    let queues = (0..8).map(|number| format!("{number}:queue")).collect_vec();
    let mut sleepers = Vec::new();
    for queue in &queues {
        sleepers
            .push(blocked(&a, &format!("BLPOP {queue}:late 0"), &format!("{queue}:late")).await);
    }
    let taken = AtomicUsize::new(0);
    let take = async |_| {
        let (mut client, mut own) = (Client::plain(&a).await, Vec::new());
        loop {
            let reply = client.call(&format!("BRPOP {} 0", queues.join(" "))).await.items();
            let Ok(number) = reply[1].to_string().parse::<usize>() else { return own };
            own.push(number);
            taken.fetch_add(1, Relaxed);
        }
    };
    let give = async {
        let mut client = Client::plain(&a).await;
        let mut push = async |numbers: std::ops::Range<usize>| {
            let steps = numbers
                .map(|n| format!("LPUSH {}:queue {n} => :...\nSET {}:{n} x => +OK", n % 8, n % 9));
            client.expect(&steps.into_iter().join("\n")).await;
        };
        tokio::join!(push(0..150), async { b.leave().await.unwrap() });
        let (d, ()) =
            tokio::join!(networked("outlast-d").join(a.address()).start(), push(150..300));
        a.ring().wait(Some(3)).await.unwrap();
        eventually(async || taken.load(Relaxed) == 300).await;
        c.stop().await.unwrap();
        push(300..400).await;
        eventually(async || taken.load(Relaxed) == 400).await;
        let late = queues.iter().map(|queue| format!("LPUSH {queue}:late x => :1\n")).join("");
        client.expect(&format!("{late}LPUSH 0:queue end end end end => :4")).await;
        d.unwrap()
    };
    let (shares, d) = tokio::join!(join_all((0..4).map(take)), give);
    assert!(shares.into_iter().flatten().sorted().eq(0..400));
    for (queue, sleeper) in queues.iter().zip(&mut sleepers) {
        assert_eq!(sleeper.read().await.to_string(), format!("[{queue}:late x]"));
    }
    tokio::try_join!(a.stop(), d.stop()).unwrap();
}
