//! What a comparison with Redis cannot show: our own commands, processes, time and chance.

use std::collections::BTreeSet;

use itertools::Itertools;
use ringkv::{Error, Partition};

use crate::client::{Client, Value};
use crate::{eventually, with_ports};

#[tokio::test]
async fn locks_work_without_scripts_and_the_library_sees_the_same_keys() {
    let node = with_ports("locks").m(3).start().await.unwrap();
    let script = "
        FIRSTKEY => $-1
        SET lock mine IFEQ mine => $-1
        SET lock mine NX PX 600000 => +OK
        SET lock yours IFEQ yours GET => mine
        SET lock still IFEQ mine KEEPTTL => +OK
        SET lock x IFEQ still NX => -ERR syntax error
        SET lock x IFEQ => -ERR syntax error
        PERSIST lock => :1
        DELIFEQ lock mine => :0
        DELIFEQ lock still => :1
        INCRBYFLOAT sum 0.1 => 0.1
        INCRBYFLOAT sum 0.2 => 0.3
        SET apple red => +OK
        FIRSTKEY => apple
        LASTKEY => sum
        RANGE => [apple red sum 0.3]
        range after apple through sum relaxed => [sum 0.3]
        RANGE REV LIMIT 1 TO sum => [apple red]
        RANGE LIMIT -1 => -ERR LIMIT can't be negative
        RANGE FROM => -ERR syntax error
        INFO keyspace => # Keyspace...
        PFADD log x => -ERR unknown command 'PFADD', with args beginning with: 'log' 'x' ...";
    Client::plain(&node).await.expect(script).await;
    assert_eq!(node.ring().retrieve("sum").await.unwrap().unwrap(), "0.3");
    node.stop().await.unwrap();
}

#[tokio::test]
async fn a_watch_notices_every_kind_of_change() {
    let node = with_ports("watching").m(0).start().await.unwrap();
    let (mut watcher, mut other) = (Client::plain(&node).await, Client::plain(&node).await);
    for (before, meanwhile, result) in [
        ("DEL k", "SET k 1 => +OK\nDEL k => :1", "*-1"),
        ("DEL k", "SET k 1 => +OK\nFLUSHALL => +OK", "*-1"),
        ("SET k 1", "FLUSHALL => +OK", "*-1"),
        ("SET k 1", "SET k 1 => +OK", "*-1"),
        ("SET k 1", "SETNX k 2 => :0", "[+PONG]"),
        ("DEL k", "SET j 1 => +OK\nDEL j => :1", "[+PONG]"),
    ] {
        watcher.say(before).await;
        watcher.expect("WATCH k => +OK").await;
        other.expect(meanwhile).await;
        watcher.expect(&format!("MULTI => +OK\nPING => +QUEUED\nEXEC => {result}")).await;
    }
    // On a busy machine the key may be gone before it is watched.
    eventually(async || {
        watcher.expect("SET k 1 PX 200 => +OK\nWATCH k => +OK").await;
        watcher.say("EXISTS k").await == ":1" || watcher.say("UNWATCH").await.is_empty()
    })
    .await;
    eventually(async || node.ring().status().await.unwrap().processes[0].keys == Some(0)).await;
    watcher.expect("MULTI => +OK\nGET k => +QUEUED\nEXEC => *-1").await;
    node.stop().await.unwrap();
}

#[tokio::test]
async fn scans_run_side_by_side_and_a_flush_leaves_nothing() {
    let node = with_ports("scanning").m(1).start().await.unwrap();
    let mut client = Client::plain(&node).await;
    let keys = client.fill(5000).await;
    let scans = (0..8).map(async |_| Client::plain(&node).await.scan("COUNT 90").await);
    assert!(futures_util::future::join_all(scans).await.iter().all(|found| *found == keys));
    assert_eq!(client.scan("MATCH key:0001? TYPE string").await, keys[10..20]);
    assert_eq!(client.scan("TYPE hash").await, [""; 0]);
    let mut picked = BTreeSet::new();
    for _ in 0..100 {
        picked.insert(client.say("RANDOMKEY").await);
    }
    assert!(picked.len() > 50 && picked.iter().all(|key| keys.contains(key)), "{picked:?}");
    let script = "
        SCAN 12345 => -ERR invalid cursor...
        FLUSHALL ASYNC => +OK
        GET key:04999 => $-1
        SET key:04998 new => +OK
        KEYS * => [key:04998]
        RANDOMKEY => key:04998
        LASTKEY => key:04998
        DBSIZE => :1
        GET key:04998 => new";
    client.expect(script).await;
    node.stop().await.unwrap();
}

#[tokio::test]
async fn the_manual_lists_exactly_the_commands_that_there_are() {
    let node = with_ports("manual").m(0).start().await.unwrap();
    let names = Client::plain(&node).await.call("COMMAND LIST").await.items();
    let names = names.iter().map(Value::to_string).collect_vec();
    let families = ["client", "config", "cluster", "memory", "object", "pubsub", "script", "xinfo"];
    let runs = |name: &&String| !families.contains(&name.as_str());
    let served = names.iter().filter(runs).map(|it| it.replace('|', " ").to_uppercase());
    let manual = include_str!("../../docs/redis.md");
    let section = manual.split("\n## ").find(|section| section.starts_with("Commands")).unwrap();
    let rows = section.lines().filter(|line| line.starts_with('|'));
    let listed = rows.flat_map(|row| row.split('`').skip(1).step_by(2));
    assert_eq!(listed.sorted().collect_vec(), served.sorted().collect_vec());
    node.stop().await.unwrap();
}

#[tokio::test]
async fn a_port_that_cannot_work_is_refused_before_the_folder_is_made() {
    let (parent, taken) =
        (tempfile::tempdir().unwrap(), std::net::TcpListener::bind(crate::ANY_PORT).unwrap());
    let builder = with_ports("refused").data(parent.path().join("data"));
    let busy = builder.clone().redis(taken.local_addr().unwrap().to_string()).start().await;
    assert!(matches!(&busy, Err(Error::Io(text)) if text.contains("--redis")), "{busy:?}");
    let by_sum = builder.partition(Partition::Sum).start().await;
    assert!(matches!(&by_sum, Err(Error::Invalid(text)) if text.contains("hash")), "{by_sum:?}");
    assert!(!parent.path().join("data").exists());
}
