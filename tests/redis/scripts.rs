//! Scripts on rings of several nodes, and at their limits.

use futures_util::future::{join_all, try_join_all};
use itertools::Itertools;
use ringkv::{Node, Partition};

use crate::client::{Client, Value, frame};
use crate::ring::three_nodes;
use crate::{ANY_PORT, eventually, networked, with_ports};

async fn eval(client: &mut Client, script: &str, arguments: &str) -> Value {
    client.write(frame(["EVAL", script].into_iter().chain(arguments.split(' ')))).await;
    client.read().await
}

#[tokio::test]
async fn a_script_that_was_loaded_at_one_node_runs_at_any_until_a_flush() {
    let [a, b, c] = three_nodes("loaded").await;
    let loaded = Client::plain(&a).await.say("SCRIPT LOAD return(ARGV[1])").await;
    Client::plain(&a).await.expect("EVAL return(2) 0 => :2").await;
    let evaluated = Client::plain(&a).await.say("EVAL return(redis.sha1hex('return(2)')) 0").await;
    a.leave().await.unwrap();
    let d = networked("loaded-d").join(b.address()).start().await.unwrap();
    for node in [&b, &c, &d] {
        let script = format!("EVALSHA {loaded} 0 x => x\nEVALSHA_RO {evaluated} 0 => :2");
        Client::plain(node).await.expect(&script).await;
    }
    let script = format!("FLUSHALL => +OK\nSCRIPT EXISTS {loaded} => [:1]\nSCRIPT FLUSH => +OK");
    Client::plain(&b).await.expect(&script).await;
    for node in [&b, &c, &d] {
        Client::plain(node).await.expect(&format!("EVALSHA {loaded} 0 x => -NOSCRIPT...")).await;
    }
    tokio::try_join!(b.stop(), c.stop(), d.stop()).unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn scripts_with_undeclared_keys_are_atomic_among_other_writers() {
    const TRANSFER: &str = "local from, to = 'account' .. ARGV[1], 'account' .. ARGV[2] \
        redis.call('hset', from, 'sum', (redis.call('hget', from, 'sum') or 0) - 1) \
        redis.call('hincrby', to, 'sum', 1) \
        local id = (redis.call('get', 'next') or 0) + 1 \
        redis.call('set', 'next', id) redis.call('zadd', 'done', id, id) return id";
    const AUDIT: &str = "local sum = 0 \
        for n = 0, 9 do sum = sum + (redis.call('hget', 'account' .. n, 'sum') or 0) end return sum";
    let nodes = three_nodes("transfers").await;
    let work = async |(seed, node): (u64, &Node)| {
        let (mut client, mut rng) = (Client::plain(node).await, fastrand::Rng::with_seed(seed));
        let mut ids = Vec::new();
        for _ in 0..40 {
            let accounts = format!("0 {} {}", rng.u8(..10), rng.u8(..10));
            ids.push(eval(&mut client, TRANSFER, &accounts).await);
            ids.push(client.call("INCR next").await);
            assert_eq!(eval(&mut client, AUDIT, "0").await.to_string(), ":0");
        }
        ids
    };
    let ids = join_all((0..6).zip(nodes.iter().cycle()).map(work)).await;
    let ids = ids.iter().flatten().map(|id| id.to_string()[1..].parse::<u32>().unwrap());
    assert!(ids.sorted().eq(1..=480));
    Client::plain(&nodes[0]).await.expect("ZCARD done => :240").await;
    try_join_all(nodes.iter().map(Node::stop)).await.unwrap();
}

#[tokio::test]
async fn a_script_sees_what_changed_or_expired_since_its_last_run() {
    let nodes = three_nodes("stale").await;
    let (mut client, mut other) = (Client::plain(&nodes[0]).await, Client::plain(&nodes[1]).await);
    let look = "return {redis.call('get', 'text'), redis.call('lrange', 'list', 0, -1)}";
    for (change, seen) in [
        ("PING", "[$-1 []]"),
        ("SET text 1", "[1 []]"),
        ("RPUSH list a b", "[1 [a b]]"),
        ("LSET list 0 c", "[1 [c b]]"),
        ("PEXPIRE text 1", "[$-1 [c b]]"),
        ("FLUSHALL", "[$-1 []]"),
    ] {
        other.call(change).await;
        eventually(async || other.say("TTL text").await.starts_with(":-")).await;
        assert_eq!(eval(&mut client, look, "0").await.to_string(), seen, "{change}");
    }
    try_join_all(nodes.iter().map(Node::stop)).await.unwrap();
}

#[tokio::test]
async fn one_over_a_limit_has_no_effect_and_holds_nobody_up() {
    let node = with_ports("runaway").m(1).start().await.unwrap();
    let (mut runaway, mut other) = (Client::plain(&node).await, Client::plain(&node).await);
    let endless = eval(&mut runaway, "redis.call('set', 'k', 'lost') while true do end", "0");
    let meanwhile = "INCR k => :1\nEVAL return(redis.call('incr','n')) 0 => :1";
    let mut endless = std::pin::pin!(endless);
    tokio::select! {
        biased;
        reply = &mut endless => panic!("{reply} came first"),
        () = other.expect(meanwhile) => {}
    }
    assert!(endless.await.to_string().starts_with("-ERR the script ran for over 5s"));
    let script = "MULTI => +OK
        INCR k => +QUEUED
        EVAL redis.call('del','n');string.rep('x',2^27) 0 => +QUEUED
        EXEC => -ERR the command needs over...
        MGET k n => [1 1]
        EVAL redis.call('rpush','l',string.rep('x',2^23+1)) 0 => -ERR an argument is over...
        EVAL redis.call('sadd','s','');redis.call('srandmember','s',-4e6) 0 => -ERR the command needs...
        EXISTS l s => :0
        EVAL return(#string.rep('x',2^24)) 0 => :16777216";
    other.expect(script).await;
    node.stop().await.unwrap();
}

#[tokio::test]
async fn time_stands_still_for_a_script_however_long_it_runs() {
    const SLOW: &str = "redis.call('set', 'k', 'v', 'px', 100) \
        local function now() local time = redis.call('time') return time[1] + time[2] / 1e6 end \
        local began = now() while now() < began + 1.2 do end \
        return {redis.call('get', 'k'), redis.call('pttl', 'k')}";
    let node = with_ports("unhurried").m(1).start().await.unwrap();
    let mut client = Client::plain(&node).await;
    assert_eq!(eval(&mut client, SLOW, "0").await.to_string(), "[v :100]");
    client.expect("EXISTS k => :0\nDBSIZE => :0").await;
    node.stop().await.unwrap();
}

#[tokio::test]
async fn a_script_lists_the_keys_of_the_whole_ring_with_its_own_changes() {
    const LIST: &str = "redis.call('del', 'key:00007') redis.call('set', 'key:new', 1) \
        local scanned, cursor = 0, 0 \
        repeat local page = redis.call('scan', cursor, 'match', 'key:*') \
        cursor, scanned = page[1], scanned + #page[2] until cursor == '0' \
        return {scanned, redis.call('keys', 'key:0000[6-8]'), redis.call('keys', '*w')}";
    let ordered = Node::builder("listed-b").temporary().redis(ANY_PORT).m(3);
    for node in [with_ports("listed-a"), ordered.partition(Partition::Ordered).storage_factor(4)] {
        let node = node.start().await.unwrap();
        let mut client = Client::plain(&node).await;
        client.fill(1500).await;
        let listed = eval(&mut client, LIST, "0").await.to_string();
        assert_eq!(listed, "[:1500 [key:00006 key:00008] [key:new]]");
        client.expect("EVAL redis.call('flushall') 0 => -ERR 'flushall' covers all keys...").await;
        node.stop().await.unwrap();
    }
}
