//! Large values, deep pipelines, and input that is over a limit.

use crate::client::{Client, Value, frame};
use crate::with_ports;

const LARGEST: usize = 8 << 20;

#[tokio::test]
async fn input_over_a_limit_gets_an_error_that_can_be_read() {
    let node = with_ports("oversize").m(0).start().await.unwrap();
    let largest = vec![0; LARGEST];
    for (stream, cause) in [
        (b"*1\r\n$9999999999999\r\n".to_vec(), "invalid bulk length"),
        (b"*2000000\r\n".to_vec(), "invalid multibulk length"),
        (frame([&b"SET"[..], b"k", &vec![0; LARGEST + 1]]), "invalid bulk length"),
        (frame([&largest; 5]), "too big request"),
        (vec![b'a'; 100_000], "too big inline request"),
        (b"*1\r\n$3\r\nPING\r\n".to_vec(), "an argument is not as long"),
    ] {
        let mut client = Client::plain(&node).await;
        client.write(stream).await;
        let reply = client.read().await.to_string();
        assert!(reply.starts_with(&format!("-ERR Protocol error: {cause}")), "{reply}");
        assert_eq!(client.read().await, Value::Closed);
    }

    let (key, pattern) = ("k".repeat((64 << 10) + 1), "*a".repeat(200));
    let script = format!(
        "INCR n => :1
        SET {key} v => -ERR the key has 65537 bytes...
        KEYS {pattern} => -ERR the pattern...
        INCR n => :2
        KEYS * => [n]"
    );
    Client::plain(&node).await.expect(&script).await;
    node.stop().await.unwrap();
}

#[tokio::test]
async fn replies_larger_than_any_message_arrive_whole_and_in_order() {
    let node = with_ports("large").m(1).start().await.unwrap();
    let mut client = Client::plain(&node).await;
    let script = format!(
        "SETRANGE a {last} x => :{LARGEST}
        SETRANGE b {last} x => :{LARGEST}
        APPEND a y => -ERR string exceeds maximum allowed size (proto-max-bulk-len)
        SETRANGE a {LARGEST} y => -ERR string exceeds...
        MULTI => +OK
        SET {{a}}done 1 => +QUEUED
        MGET a a a a a => +QUEUED
        EXEC => -EXECABORT Transaction discarded because it reads more...
        EXISTS {{a}}done => :0
        MGET {too_many} => -ERR the reply would be over...",
        last = LARGEST - 1,
        too_many = ["a"; 40].join(" "),
    );
    client.expect(&script).await;

    client.write("MGET a a a a a a a a a b\r\nGET b\r\nGET a\r\nGETSET a small\r\nGETDEL b\r\nMGET a b\r\n").await;
    let mut values = client.read().await.items();
    for _ in 0..4 {
        values.push(client.read().await);
    }
    assert_eq!(values.len(), 14);
    assert!(values.iter().all(|it| matches!(it, Value::Blob(_, bytes) if bytes.len() == LARGEST)));
    assert_eq!(client.read().await.to_string(), "[small $-1]");
    node.stop().await.unwrap();
}

#[tokio::test]
async fn a_pipeline_may_be_written_whole_before_any_reply_is_read() {
    let node = with_ports("deep").m(3).start().await.unwrap();
    let (mut client, filler) = (Client::plain(&node).await, "x".repeat(4000));
    let steps = (0..20_000).map(|step| {
        format!("INCR n{} => :{}\nECHO {filler} => {filler}\n", step % 10, step / 10 + 1)
    });
    client.expect(&steps.collect::<String>()).await;
    node.stop().await.unwrap();
}
