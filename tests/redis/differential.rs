//! The same bytes go to ringkv and to a real Redis, and the replies must agree.

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::process::Stdio;

use itertools::Itertools;
use ringkv::{Node, NodeBuilder, Partition};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use crate::client::{Client, Value, frame};
use crate::collection_sequences::{CollectionSequences, is_unordered};
use crate::sequences::{Command, Sequences};
use crate::{ANY_PORT, with_ports};

const SEQUENCES: u64 = 2000;
const SHOWN_DIFFERENCES: usize = 50;

pub struct Redis {
    pub address: SocketAddr,
    _process: Child,
    _folder: tempfile::TempDir,
}

impl Redis {
    pub async fn start() -> Option<Self> {
        // Redis cannot pick a port itself, and another test may take the one that was free.
        for _ in 0..10 {
            let address = TcpListener::bind(ANY_PORT).unwrap().local_addr().unwrap();
            let folder = tempfile::tempdir().unwrap();
            let spawned = tokio::process::Command::new("redis-server")
                .args(["--bind", "127.0.0.1", "--port", &address.port().to_string()])
                .args(["--save", "", "--databases", "1", "--proto-max-bulk-len", "8mb"])
                .current_dir(&folder)
                .env("LC_ALL", "C")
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

/// Its elements in order. Those of a map, or of a flat list of pairs, stay in their pairs.
fn in_order(command: &Command, value: &Value) -> Value {
    let Value::Many(kind, items) = value else { return value.clone() };
    if let (true, [cursor, page]) = (command[0].ends_with(b"SCAN"), &items[..])
        && matches!(page, Value::Many(..))
    {
        let name = if matches!(&command[0][..], b"HSCAN" | b"ZSCAN") { "HGETALL" } else { "KEYS" };
        return Value::Many(*kind, vec![cursor.clone(), in_order(&vec![name.into()], page)]);
    }
    let has_pairs =
        command[0] == b"HGETALL" || command.last().is_some_and(|it| it.starts_with(b"WITH"));
    let is_flat = has_pairs && !matches!(items.first(), Some(Value::Many(..)));
    Value::Many(*kind, items.chunks(1 + usize::from(is_flat)).sorted().flatten().cloned().collect())
}

/// Redis has two ways to write two scores. ringkv keeps no sign of zero, and its ZSCAN writes
/// every score as Redis's does for a large set.
fn with_our_scores(name: &[u8], value: &Value) -> Value {
    match value {
        Value::Many(kind, items) => {
            Value::Many(*kind, items.iter().map(|it| with_our_scores(name, it)).collect())
        }
        Value::Line(',', text) if text == "-0" => Value::Line(',', "0".into()),
        Value::Blob(kind, text) if text == "-0" => Value::Blob(*kind, "0".into()),
        Value::Blob(kind, text) if name == b"ZSCAN" && text.len() > 17 => {
            let whole = std::str::from_utf8(text).ok().and_then(|it| it.parse::<i64>().ok());
            let short = whole.map(|it| format!("{:.16e}", it as f64)).map(|text| {
                let (digits, exponent) = text.split_once('e').unwrap();
                format!("{}e+{exponent}", digits.trim_end_matches('0').trim_end_matches('.'))
            });
            Value::Blob(*kind, short.map_or(text.clone(), Into::into))
        }
        other => other.clone(),
    }
}

fn agree(command: &Command, ours: &Value, theirs: &Value) -> bool {
    let name = &command[0];
    let has_scores = command.iter().any(|word| word.starts_with(b"Z") || word.starts_with(b"BZ"))
        || name == b"EXEC";
    let theirs =
        &if has_scores && ours != theirs { with_our_scores(name, theirs) } else { theirs.clone() };
    if is_unordered(name) || name == b"SCAN" {
        return in_order(command, ours) == in_order(command, theirs);
    }
    agree_by_name(name, ours, theirs)
}

fn agree_by_name(name: &[u8], ours: &Value, theirs: &Value) -> bool {
    match (&name.to_ascii_uppercase()[..], ours, theirs) {
        (b"KEYS", Value::Many('*', ours), Value::Many('*', theirs)) => {
            ours.iter().sorted().eq(theirs.iter().sorted())
        }
        // All but the sizes of a tree that ringkv does not have.
        (b"XINFO", Value::Many(a, ours), Value::Many(b, theirs)) => {
            a == b
                && ours.len() == theirs.len()
                && ours[..3] == theirs[..3]
                && ours[6..] == theirs[6..]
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

#[tokio::test]
async fn so_do_collections_scripts_and_blocking_commands() {
    compare(
        with_ports("differential-collections").m(3),
        chosen_seeds(600).map(CollectionSequences::make),
    )
    .await;
}

#[tokio::test]
async fn so_do_collections_on_an_ordered_ring_whose_keys_move() {
    let node = Node::builder("differential-moving").temporary().redis(ANY_PORT).m(3);
    let sequences = chosen_seeds(150).map(|seed| CollectionSequences::make(seed + 1_000_000));
    compare(node.partition(Partition::Ordered).storage_factor(1), sequences).await;
}

/// `RINGKV_SEQUENCES` asks for more than usual.
fn chosen_seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("RINGKV_SEQUENCES").map_or(usual, |count| count.parse().unwrap())
}

fn lines(text: &str) -> Vec<Command> {
    let words =
        |line: &str| line.trim().split(' ').map(|word| word.replace('~', " ").into()).collect();
    text.lines().map(words).collect()
}

#[tokio::test]
async fn so_do_scripts_and_their_libraries() {
    let eval = |script: &str| ["EVAL", script, "0"].map(Vec::from).into();
    let scripts = || include_str!("../../lua/tests/scripts.txt").lines().map(eval);
    let commands = lines(
        "EVAL return~{KEYS,ARGV} 2 a b c
        EVAL return~1 -1
        EVAL return~1 2 a
        EVAL return~1 x
        EVALSHA short x
        EVALSHA 0000000000000000000000000000000000000000 0
        SCRIPT LOAD return~+
        SCRIPT LOAD return~ARGV[1]
        SCRIPT EXISTS 098e0f0d1448c0a81dafe820f66d460eb09263da nothing
        EVALSHA_RO 098E0F0D1448C0A81DAFE820F66D460EB09263DA 0 x
        MULTI
        SCRIPT LOAD return~2
        EVALSHA 7f923f79fe76194c868d7e1d0820de36700eb649 0
        EXEC
        SCRIPT FLUSH x
        SCRIPT FLUSH ASYNC
        EVALSHA 098e0f0d1448c0a81dafe820f66d460eb09263da 0
        SCRIPT KILL
        EVAL redis.call('set','a','1')~error('late') 0
        GET a
        EVAL return~redis.call('nosuch') 0
        EVAL return~redis.call('multi') 0
        EVAL return~redis.call('eval','return','0') 0
        EVAL return~redis.call('subscribe','c') 0
        EVAL return~{redis.call('ping'),#redis.call('time'),redis.call('select',0)} 0
        EVAL redis.call('set','t','1','px',50000)~return~redis.call('pttl','t') 0
        EVAL #!lua~flags=no-writes\\nreturn~redis.call('del','a') 0
        EVAL_RO #!lua\\nreturn~1 0
        SET n 12
        OBJECT ENCODING n
        SADD small 1 2
        OBJECT ENCODING small
        HSET fields b 1 a 2 c 3
        OBJECT ENCODING fields
        EVAL return~redis.call('hgetall','fields') 0
        RPUSH ids 3 1 10 2
        MSET w1 3 w2 -1 w10 3 name1 one
        HSET user2 name two
        SORT ids
        SORT ids ALPHA DESC LIMIT 1 2
        SORT ids BY w* GET # GET name* GET user*->name
        SORT ids BY nosort DESC GET name* STORE sorted
        LRANGE sorted 0 -1
        SORT small BY user*->name ALPHA
        COMMAND GETKEYS EVAL x 2 a b c
        COMMAND GETKEYS ZUNIONSTORE d 2 a b
        COMMAND GETKEYS XREAD COUNT 1 STREAMS a b 0 0
        COMMAND GETKEYS BLPOP a b 0",
    );
    let unescape = |word: &Vec<u8>| String::from_utf8_lossy(word).replace("\\n", "\n").into();
    let commands = commands.iter().map(|command| command.iter().map(unescape).collect()).collect();
    let in_resp3 = lines("HELLO 3").into_iter().chain(scripts()).collect();
    compare(
        with_ports("differential-scripts").m(3),
        [commands, scripts().collect(), in_resp3].into_iter(),
    )
    .await;
}

#[tokio::test]
async fn so_do_subscriptions() {
    let Some(redis) = Redis::start().await else { return };
    let node = with_ports("differential-messages").m(0).start().await.unwrap();
    // The first word says who sends it, and the next two how many replies each then gets.
    let steps = "0 1 0 UNSUBSCRIBE,0 2 0 SUBSCRIBE a b,0 1 0 SUBSCRIBE a,0 1 0 PSUBSCRIBE [ab]*,0 2 0 SSUBSCRIBE s s,\
        1 2 1 PUBLISH a 1,1 1 1 PUBLISH ax 2,1 0 1 PUBLISH s 3,1 1 1 SPUBLISH s 4,1 0 1 SPUBLISH a 5,\
        1 0 1 PUBSUB CHANNELS b*,1 0 1 PUBSUB CHANNELS a b,1 0 1 PUBSUB NUMSUB a c,1 0 1 PUBSUB NUMSUB,1 0 1 PUBSUB NUMPAT,\
        1 0 1 PUBSUB SHARDCHANNELS,1 0 1 PUBSUB SHARDNUMSUB s a,1 0 1 PUBSUB NOSUCH,0 1 0 PING,0 1 0 PING x,0 1 0 GET k,\
        0 1 0 NOSUCH,1 0 1 MULTI,1 0 1 PUBLISH b 6,1 0 1 SET k 1,1 2 1 EXEC,1 2 1 EVAL return(redis.call('publish';'a';'x')) 0,\
        0 2 0 UNSUBSCRIBE b c,0 1 0 UNSUBSCRIBE,0 1 0 PUNSUBSCRIBE,0 1 0 PUNSUBSCRIBE x,0 1 0 GET k,0 1 0 SUNSUBSCRIBE,\
        0 1 0 GET k,0 1 0 SUBSCRIBE a,0 1 0 RESET,1 0 1 PUBLISH a 7,1 0 1 DEL k";
    for protocol in ["HELLO 2", "HELLO 3"] {
        let mut heard = Vec::new();
        for address in [node.redis_address().unwrap(), redis.address] {
            let (mut clients, mut replies) =
                ([Client::connect(address).await, Client::connect(address).await], Vec::new());
            clients[0].call(protocol).await;
            for step in steps.split(',') {
                let (sender, listener, publisher, command) =
                    step.splitn(4, ' ').collect_tuple().unwrap();
                let command = command.split(' ').map(|word| word.replace(';', ","));
                clients[sender.parse::<usize>().unwrap()].write(frame(command)).await;
                for (client, count) in clients.iter_mut().zip([listener, publisher]) {
                    for _ in 0..count.parse().unwrap() {
                        replies.push((step, client.read().await));
                    }
                }
            }
            heard.push(replies);
        }
        heard[0].iter().zip_eq(&heard[1]).for_each(|(ours, theirs)| assert_eq!(ours, theirs));
    }
    node.stop().await.unwrap();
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
    let mut differences = Vec::new();
    for (seed, commands) in sequences.enumerate() {
        let bytes = commands.iter().flat_map(frame).collect_vec();
        ours.write(&bytes).await;
        theirs.write(&bytes).await;
        let text = |command: &Command| command.iter().map(|it| it.escape_ascii()).join(" ");
        for (place, command) in commands.iter().enumerate() {
            let (ours, theirs) = (ours.read().await, theirs.read().await);
            if !agree(command, &ours, &theirs) {
                let first = if differences.is_empty() { 0 } else { place };
                let history = commands[first..=place].iter().map(text).join("\n");
                differences
                    .push(format!("seed {seed}:\n{history}\nringkv: {ours:?}\nredis:  {theirs:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.iter().take(SHOWN_DIFFERENCES).join("\n\n"));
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
