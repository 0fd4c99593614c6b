//! Commands on keys of several processes, beside other clients and in pipelines.

use futures_util::future::join_all;
use itertools::Itertools;
use ringkv::{Node, Partition};

use crate::client::{Client, Value, frame};
use crate::ring::three_nodes;
use crate::{ANY_PORT, with_ports};

#[tokio::test]
async fn both_ports_take_any_keys_and_only_commands_on_all_keys_are_refused() {
    let nodes = three_nodes("any-keys").await;
    let script = "
        MSET a 1 b 2 c 3 d 4 => +OK
        MSETNX d 5 e 5 => :0
        RENAME a g => +OK
        COPY g b REPLACE => :1
        MULTI => +OK
        INCR b => +QUEUED
        RENAMENX c a => +QUEUED
        MGET a b c => +QUEUED
        EXEC => [:2 :1 [3 2 $-1]]
        WATCH a b => +OK
        MSET a 0 b 0 => +OK
        MULTI => +OK
        DEL d e => +QUEUED
        EXEC => *-1
        MULTI => +OK
        DEL a b => +QUEUED
        FLUSHALL => -CROSSSLOT...
        EXEC => -EXECABORT...
        EXISTS a b c d a => :4
        UNLINK a b c d g => :4";
    for node in &nodes {
        Client::plain(node).await.expect(script).await;
        Client::cluster(node).await.expect(script).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_command_of_a_pipeline_overtakes_one_that_waits_for_another_process() {
    for partition in [Partition::Hash, Partition::Ordered] {
        let node = Node::builder(format!("barrier-{partition}")).temporary().redis(ANY_PORT).m(3);
        let node = node.partition(partition).storage_factor(1).start().await.unwrap();
        // All of them want the key "a", and so their commands on two keys often wait.
        let pipeline = async |key: &str| {
            let step = |turn| {
                format!(
                    "MSET a {turn} {key} first => +OK
                    APPEND {key} + => :6
                    GET {key} => first+
                    EXISTS a {key} => :2
                    DEL {key} => :1
                    MGET {key} {key}{key} => [$-1 $-1]
                    SET {key} last => +OK\n"
                )
            };
            Client::plain(&node).await.expect(&(0..100).map(step).join("")).await;
        };
        join_all(["b", "c", "d", "e"].map(pipeline)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_at_every_node_find_the_same_total_while_money_moves() {
    let nodes = three_nodes("bank").await;
    let teller = async |number: usize| {
        let mut client = Client::plain(&nodes[number % 3]).await;
        for turn in 0..100 {
            let (from, to) = ((number + turn) % 6, (number + 2 * turn) % 6);
            let transfer = format!(
                "MULTI => +OK\nDECRBY k{from} {turn} => +QUEUED\nINCRBY k{to} {turn} => +QUEUED\nEXEC => [:..."
            );
            client.expect(&transfer).await;
            let balances = client.call("MGET k0 k1 k2 k3 k4 k5").await.items();
            assert_eq!(
                balances.iter().map(|it| it.to_string().parse().unwrap_or(0)).sum::<i64>(),
                0
            );
        }
    };
    join_all((0..12).map(teller)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn large_values_are_read_at_one_instant_or_refused_without_an_effect() {
    let node = with_ports("large-crossings").m(2).start().await.unwrap();
    let (mut client, value) = (Client::plain(&node).await, vec![b'v'; 7 << 20]);
    client.write(frame([&b"MSET"[..], b"a", &value, b"b", &value, b"c", &value])).await;
    assert_eq!(client.read().await.to_string(), "+OK");
    // More than one reply of a process can hold, from one process and from several.
    for command in ["MGET a a a a a a", "MGET a b c a a a a"] {
        let values = client.call(command).await.items();
        assert_eq!(values.len(), command.len() / 2 - 2);
        assert!(values.iter().all(|it| matches!(it, Value::Blob(_, it) if *it == value)));
    }
    let script = format!(
        "MGET{} => -ERR the reply would be over...
        MULTI => +OK
        DEL c => +QUEUED
        MGET a b a b a => +QUEUED
        EXEC => -EXECABORT Transaction discarded because it reads more than...
        RENAME c d => +OK
        STRLEN d => :7340032",
        " a b".repeat(20)
    );
    client.expect(&script).await;
}
