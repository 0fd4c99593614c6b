//! The same bytes go to ringkv and to a real Redis, and the replies must agree.

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::process::Stdio;

use itertools::Itertools;
use ringkv::{Node, NodeBuilder, Partition};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use crate::client::{Client, Value, frame};
use crate::sequences::{Command, Sequences};
use crate::{ANY_PORT, with_ports};

const SEQUENCES: u64 = 2000;

struct Redis {
    address: SocketAddr,
    _process: Child,
    _folder: tempfile::TempDir,
}

impl Redis {
    async fn start() -> Option<Self> {
        // Redis cannot pick a port itself, and another test may take the one that was free.
        for _ in 0..10 {
            let address = TcpListener::bind(ANY_PORT).unwrap().local_addr().unwrap();
            let folder = tempfile::tempdir().unwrap();
            let spawned = tokio::process::Command::new("redis-server")
                .args(["--bind", "127.0.0.1", "--port", &address.port().to_string()])
                .args(["--save", "", "--databases", "1", "--proto-max-bulk-len", "8mb"])
                .current_dir(&folder)
                .stdout(Stdio::piped())
                .kill_on_drop(true)
                .spawn();
            let Ok(mut process) = spawned else {
                assert!(std::env::var_os("RINGKV_TEST_NEEDS_REDIS").is_none(), "no redis-server");
                // Written past the test harness, which hides what passing tests print.
                let note = "SKIPPED: install redis-server to compare ringkv's replies with its own";
                let _ = writeln!(std::io::stderr(), "{note}");
                return None;
            };
            let mut log = BufReader::new(process.stdout.as_mut().unwrap()).lines();
            while let Some(line) = log.next_line().await.unwrap() {
                if line.contains("Ready to accept connections") {
                    return Some(Self { address, _process: process, _folder: folder });
                }
            }
        }
        panic!("redis-server does not start");
    }
}

fn agree(name: &[u8], ours: &Value, theirs: &Value) -> bool {
    match (&name.to_ascii_uppercase()[..], ours, theirs) {
        (b"KEYS", Value::Many('*', ours), Value::Many('*', theirs)) => {
            ours.iter().sorted().eq(theirs.iter().sorted())
        }
        // All but the version and the connection's id.
        (b"HELLO", Value::Many(a, ours), Value::Many(b, theirs)) => {
            let mut pairs = ours.iter().zip_eq(theirs).enumerate();
            a == b
                && pairs.all(|(place, (ours, theirs))| ours == theirs || place == 3 || place == 7)
        }
        (
            name @ (b"TTL" | b"PTTL" | b"EXPIRETIME" | b"PEXPIRETIME"),
            Value::Line(':', a),
            Value::Line(':', b),
        ) => {
            let (a, b) = (a.parse::<i64>().unwrap(), b.parse::<i64>().unwrap());
            let second = if name[0] == b'P' { 1000 } else { 1 };
            let was_set_as_a_date = name.ends_with(b"TIME") && b >= 9_000_000_000 * second;
            a.abs_diff(b) <= if b < 0 || was_set_as_a_date { 0 } else { 20 * second as u64 }
        }
        _ => ours == theirs,
    }
}

#[tokio::test]
async fn random_sequences_get_the_replies_of_redis() {
    compare(with_ports("differential").m(3), (0..SEQUENCES).map(Sequences::make)).await;
}

#[tokio::test]
async fn so_they_do_on_an_ordered_ring_whose_keys_move() {
    let node = Node::builder("differential-ordered").temporary().redis(ANY_PORT).m(3);
    let sequences = (0..SEQUENCES / 4).map(Sequences::make).map(watching_present_keys);
    compare(node.partition(Partition::Ordered).storage_factor(1), sequences).await;
}

/// A handover may end the watch on a missing key, and never that on a present one.
fn watching_present_keys(commands: Vec<Command>) -> Vec<Command> {
    let mut all = Vec::new();
    for command in commands {
        let watched = command[1..].iter().filter(|_| command[0].eq_ignore_ascii_case(b"WATCH"));
        all.extend(watched.map(|key| vec![b"SETNX".to_vec(), key.clone(), b"1".to_vec()]));
        all.push(command);
    }
    all
}

async fn compare(node: NodeBuilder, sequences: impl Iterator<Item = Vec<Command>>) {
    let Some(redis) = Redis::start().await else { return };
    let node = node.start().await.unwrap();
    let (mut ours, mut theirs) = (Client::plain(&node).await, Client::connect(redis.address).await);
    for (seed, commands) in sequences.enumerate() {
        let bytes = commands.iter().flat_map(frame).collect_vec();
        ours.write(&bytes).await;
        theirs.write(&bytes).await;
        for (place, command) in commands.iter().enumerate() {
            let (ours, theirs) = (ours.read().await, theirs.read().await);
            let history =
                commands[..=place].iter().map(|it| it.iter().map(|it| it.escape_ascii()).join(" "));
            assert!(
                agree(&command[0], &ours, &theirs),
                "seed {seed}:\n{}\nringkv: {ours:?}\nredis:  {theirs:?}",
                history.format("\n")
            );
        }
    }
    node.stop().await.unwrap();
}

#[tokio::test]
async fn inline_commands_and_malformed_frames_get_the_replies_of_redis() {
    let Some(redis) = Redis::start().await else { return };
    let node = with_ports("frames").m(0).start().await.unwrap();
    let streams = [
        "\r\n  \n*0\r\n*-3\r\nping\n",
        "ECHO \"a\\x41\\n\\q\\xZ\\\"\"\r\necho 'it\\'s \\n'\r\necho a\"b c\"\r\necho ''\r\n",
        "echo \"open\r\n",
        "echo 'a'b\r\n",
        "PING\r\n*x\r\n",
        "*99999999999\r\n",
        "*+1\r\n",
        "*1\r\n:1\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n$x\r\n",
        "*1\r\n$04\r\nPING\r\n",
    ];
    for stream in streams {
        let (mut ours, mut theirs) =
            (Client::plain(&node).await, Client::connect(redis.address).await);
        ours.write(format!("{stream}QUIT\r\n")).await;
        theirs.write(format!("{stream}QUIT\r\n")).await;
        loop {
            let reply = theirs.read().await;
            assert_eq!(ours.read().await, reply, "{stream:?}");
            if reply == Value::Closed {
                break;
            }
        }
    }
    node.stop().await.unwrap();
}
