//! As much of the Redis protocol as the loads need.

use std::io::{self, Write};
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::machine::address;
use crate::records;

pub const SLOTS: usize = 16_384;
const PIPELINE: u64 = 1000;
const PIPE_WRITE_BYTES: usize = 64 << 10;
pub const REPLY_WAIT: Duration = Duration::from_secs(60);

/// A reply's strings and numbers, with arrays flattened and nulls left out; or its first error.
pub type Reply = Result<Vec<Bytes>, String>;

pub struct Connection {
    reader: BufReader<OwnedReadHalf>,
    writer: OwnedWriteHalf,
}

impl Connection {
    pub async fn open(port: u16) -> Result<Self> {
        let stream = TcpStream::connect(address(port)).await?;
        stream.set_nodelay(true)?;
        let (reader, writer) = stream.into_split();
        Ok(Self { reader: BufReader::new(reader), writer })
    }

    /// Fails if the reply is an error.
    pub async fn call(&mut self, words: &[&[u8]]) -> Result<Vec<Bytes>> {
        let mut request = Vec::new();
        encode(&mut request, words);
        self.exchange(&request, 1).await
    }

    /// Takes words separated by spaces, and gives a line for each part of the reply.
    pub async fn ask(&mut self, command: &str) -> Result<String> {
        let words: Vec<_> = command.split(' ').map(str::as_bytes).collect();
        Ok(String::from_utf8(self.call(&words).await?.join(&b'\n'))?)
    }

    /// Stores the records in deep pipelines.
    pub async fn fill(&mut self, indexes: Range<u64>) -> Result<()> {
        for first in indexes.clone().step_by(PIPELINE as usize) {
            let end = indexes.end.min(first + PIPELINE);
            let mut request = Vec::new();
            for index in first..end {
                let (key, value) = (records::key(index), records::value(index, 0));
                encode(&mut request, &[b"SET", key.as_bytes(), &value]);
            }
            self.exchange(&request, end - first).await?;
        }
        Ok(())
    }

    /// Sends a command for each item without waiting for replies, as `redis-cli --pipe` does.
    pub async fn pipe(
        &mut self,
        items: impl IntoIterator<Item = u64>,
        command: impl Fn(u64, &mut Vec<u8>),
        mut on_reply: impl FnMut(u64, Reply) -> Result<()>,
    ) -> Result<()> {
        let Self { reader, writer } = self;
        let (sent, mut unanswered) = mpsc::unbounded_channel();
        let send = async move {
            let mut items = items.into_iter().peekable();
            while items.peek().is_some() {
                let (mut request, mut batch) = (Vec::new(), Vec::new());
                while let Some(item) = items.next_if(|_| request.len() < PIPE_WRITE_BYTES) {
                    command(item, &mut request);
                    batch.push(item);
                }
                sent.send(batch)?;
                writer.write_all(&request).await.context("a Redis port hung up")?;
            }
            anyhow::Ok(())
        };
        let receive = async {
            while let Some(batch) = unanswered.recv().await {
                let replies = async {
                    for item in batch {
                        on_reply(item, read_reply(reader).await?)?;
                    }
                    anyhow::Ok(())
                };
                timeout(REPLY_WAIT, replies).await.context("a Redis port does not answer")??;
            }
            Ok(())
        };
        tokio::try_join!(send, receive).map(drop)
    }

    /// Waits for what the port says without being asked.
    pub async fn listen(&mut self) -> Result<Reply> {
        read_reply(&mut self.reader).await
    }

    pub async fn exchange(&mut self, request: &[u8], replies: u64) -> Result<Vec<Bytes>> {
        let exchange = async {
            self.writer.write_all(request).await?;
            let mut parts = Vec::new();
            for _ in 0..replies {
                let reply = read_reply(&mut self.reader).await?;
                parts.extend(reply.map_err(|error| anyhow!("a Redis port answered {error:?}"))?);
            }
            Ok(parts)
        };
        timeout(REPLY_WAIT, exchange).await.context("a Redis port does not answer")?
    }
}

async fn read_reply(reader: &mut BufReader<OwnedReadHalf>) -> Result<Reply> {
    let (mut parts, mut error, mut line, mut due) = (Vec::new(), None, String::new(), 1);
    while due > 0 {
        due -= 1;
        line.clear();
        if reader.read_line(&mut line).await? == 0 {
            bail!(io::Error::new(io::ErrorKind::UnexpectedEof, "a Redis port hung up"));
        }
        match line.trim_end().split_at_checked(1) {
            Some(("+" | ":", text)) => parts.push(Bytes::copy_from_slice(text.as_bytes())),
            Some(("-", text)) => error = error.or_else(|| Some(text.to_owned())),
            Some(("$" | "*", "-1")) => {}
            Some(("*", count)) => due += count.parse::<u64>()?,
            Some(("$", length)) => {
                let mut bulk = vec![0; length.parse::<u32>()? as usize + 2];
                reader.read_exact(&mut bulk).await?;
                bulk.truncate(bulk.len() - 2);
                parts.push(bulk.into());
            }
            _ => bail!("a Redis port answered {:?}", line.trim_end()),
        }
    }
    Ok(error.map_or(Ok(parts), Err))
}

pub fn encode(request: &mut Vec<u8>, words: &[&[u8]]) {
    let _ = write!(request, "*{}\r\n", words.len());
    for word in words {
        let _ = write!(request, "${}\r\n", word.len());
        request.extend_from_slice(word);
        request.extend_from_slice(b"\r\n");
    }
}

/// A connection to each master. They hold equal runs of slots, in order.
pub struct Cluster(Vec<Connection>);

impl Cluster {
    pub async fn open(masters: &[u16]) -> Result<Self> {
        let mut connections = Vec::new();
        for &port in masters {
            connections.push(Connection::open(port).await?);
        }
        Ok(Self(connections))
    }

    pub fn owner(&mut self, key: &str) -> &mut Connection {
        let master = slot(key) / SLOTS.div_ceil(self.0.len());
        &mut self.0[master]
    }
}

/// For keys without a hash tag.
pub fn slot(key: &str) -> usize {
    let shift = |crc: u16, _| (crc << 1) ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 };
    let crc = key.bytes().fold(0, |crc, byte| (0..8).fold(crc ^ (u16::from(byte) << 8), shift));
    usize::from(crc) % SLOTS
}
