//! A client that hides nothing: it never retries, and keeps each reply's type.

use std::fmt;
use std::net::SocketAddr;

use bytes::Bytes;
use ringkv::Node;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::PATIENCE;

/// Each has the character that it started with.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Line(char, String),
    Blob(char, Bytes),
    Many(char, Vec<Value>),
    Closed,
}

impl Value {
    pub fn items(self) -> Vec<Value> {
        let Self::Many(_, items) = self else { panic!("{self} is not a list") };
        items
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(kind, text) => write!(f, "{kind}{text}"),
            Self::Blob(_, bytes) => f.write_str(&String::from_utf8_lossy(bytes)),
            Self::Many(_, items) => write!(f, "[{}]", itertools::join(items, " ")),
            Self::Closed => f.write_str("(closed)"),
        }
    }
}

pub fn frame(arguments: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let (mut count, mut body) = (0, Vec::new());
    for argument in arguments {
        let bytes = argument.as_ref();
        body.extend([format!("${}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat());
        count += 1;
    }
    [format!("*{count}\r\n").into_bytes(), body].concat()
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub async fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub async fn plain(node: &Node) -> Self {
        Self::connect(node.redis_address().unwrap()).await
    }

    pub async fn cluster(node: &Node) -> Self {
        Self::connect(node.redis_cluster_address().unwrap()).await
    }

    /// A closed connection shows at the next read.
    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        let written = tokio::time::timeout(PATIENCE, self.0.write_all(bytes.as_ref())).await;
        let _ = written.expect("the server took the bytes");
    }

    pub async fn read(&mut self) -> Value {
        let mut line = Vec::new();
        let read = tokio::time::timeout(PATIENCE, self.0.read_until(b'\n', &mut line)).await;
        let Ok(1..) = read.expect("a reply came") else { return Value::Closed };
        let mut line = String::from_utf8_lossy(&line).into_owned();
        let (kind, text) = (line.remove(0), line.strip_suffix("\r\n").unwrap());
        match (kind, text.parse::<usize>()) {
            ('$' | '=', Ok(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes).await.unwrap();
                Value::Blob(kind, Bytes::from(bytes).slice(..length))
            }
            ('*' | '~' | '%' | '>', Ok(length)) => {
                let mut items = Vec::new();
                for _ in 0..length * if kind == '%' { 2 } else { 1 } {
                    items.push(Box::pin(self.read()).await);
                }
                Value::Many(kind, items)
            }
            _ => Value::Line(kind, text.into()),
        }
    }

    pub async fn call(&mut self, command: &str) -> Value {
        self.write(frame(command.split(' '))).await;
        self.read().await
    }

    pub async fn say(&mut self, command: &str) -> String {
        self.call(command).await.to_string()
    }

    /// Sends lines of `COMMAND => REPLY` as one pipeline. A reply may end in `...`.
    pub async fn expect(&mut self, script: &str) {
        let steps: Vec<_> =
            script.lines().filter_map(|line| line.trim().split_once(" => ")).collect();
        self.write(steps.iter().flat_map(|(it, _)| frame(it.split(' '))).collect::<Vec<_>>()).await;
        for (command, expected) in steps {
            let reply = self.read().await.to_string();
            match expected.strip_suffix("...") {
                Some(start) => assert!(reply.starts_with(start), "{command} gave {reply}"),
                None => assert_eq!(reply, expected, "{command}"),
            }
        }
    }

    /// The next cursor, and the keys.
    pub async fn scan_step(&mut self, cursor: &str, options: &str) -> (String, Vec<String>) {
        let [cursor, keys] =
            self.call(&format!("SCAN {cursor} {options}")).await.items().try_into().unwrap();
        (cursor.to_string(), keys.items().iter().map(Value::to_string).collect())
    }

    pub async fn scan(&mut self, options: &str) -> Vec<String> {
        let (mut cursor, mut keys) = self.scan_step("0", options).await;
        while cursor != "0" {
            let (next, more) = self.scan_step(&cursor, options).await;
            cursor = next;
            keys.extend(more);
        }
        keys.sort();
        keys
    }

    /// Stores each key as its own value, and returns them sorted.
    pub async fn fill(&mut self, count: usize) -> Vec<String> {
        let keys: Vec<_> = (0..count).map(|number| format!("key:{number:05}")).collect();
        self.expect(
            &keys.iter().map(|key| format!("SET {key} {key} => +OK\n")).collect::<String>(),
        )
        .await;
        keys
    }
}
