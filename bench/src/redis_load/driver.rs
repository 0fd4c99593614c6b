//! Clients on one epoll, each of which sends its next pipeline when the last is answered.

use std::io::{ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use super::ledger::{FILL, Ledger, Stamp};
use super::{Operation, Shape, Shard, replies};
use crate::clients::redis::REPLY_WAIT;
use crate::machine::address;
use crate::records::{self, VALUE_BYTES};

/// Room for the replies to one operation, or for an error's text.
const REPLY_BYTES: usize = VALUE_BYTES + 400;

pub struct Driver<'a> {
    shape: Shape,
    poll: Poll,
    clients: Vec<Client<'a>>,
    ledger: &'a mut Ledger,
    rng: Rng,
    request: Vec<u8>,
}

struct Client<'a> {
    stream: TcpStream,
    shard: &'a Shard,
    /// The keys of the pipeline that is under way.
    asked: Vec<u32>,
    stamp: Stamp,
    sent: Instant,
    replies_heard: usize,
    /// It holds all replies to one pipeline with room to spare, so nothing is ever moved.
    input: Vec<u8>,
    received: usize,
    parsed: usize,
}

impl<'a> Driver<'a> {
    /// Spreads the clients evenly over the shards.
    pub fn connect(shards: &'a [Shard], shape: Shape, ledger: &'a mut Ledger) -> Result<Self> {
        let (poll, mut clients) = (Poll::new()?, Vec::new());
        for (place, shard) in shards.iter().cycle().take(shape.clients).enumerate() {
            let mut client = Client::connect(shard, shape.pipeline)
                .with_context(|| format!("cannot connect client {place} to port {}", shard.port))?;
            poll.registry().register(&mut client.stream, Token(place), Interest::READABLE)?;
            clients.push(client);
        }
        Ok(Self { shape, poll, clients, ledger, rng: Rng::new(), request: Vec::new() })
    }

    /// Gives the time until the last reply, and each pipeline's latency in milliseconds.
    pub fn run_for(&mut self, time: Duration) -> Result<(Duration, Vec<f64>)> {
        let mut busy = self.clients.len();
        let (mut events, mut millis) = (Events::with_capacity(busy), Vec::new());
        let started = Instant::now();
        (0..busy).try_for_each(|place| self.send(place, Instant::now()))?;
        let end = started + time;
        while busy > 0 {
            match self.poll.poll(&mut events, Some(REPLY_WAIT)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                outcome => outcome?,
            }
            ensure!(!events.is_empty(), "a Redis port does not answer");
            for Token(place) in events.iter().map(|event| event.token()) {
                let client = &mut self.clients[place];
                if !client.receive(self.shape.operation)? {
                    continue;
                }
                let now = Instant::now();
                millis.push((now - client.sent).as_secs_f64() * 1e3);
                self.ledger.end(client.stamp);
                if now < end {
                    self.send(place, now)?;
                } else {
                    busy -= 1;
                }
            }
        }
        Ok((started.elapsed(), millis))
    }

    fn send(&mut self, place: usize, now: Instant) -> Result<()> {
        let (client, operation) = (&mut self.clients[place], self.shape.operation);
        (client.stamp, client.sent) = (self.ledger.begin(), now);
        self.request.clear();
        for _ in 0..self.shape.pipeline {
            let key = client.shard.keys[self.rng.usize(..client.shard.keys.len())];
            operation.encode(key, client.stamp, &mut self.request);
            client.asked.push(key);
            if operation.stores_a_string() {
                self.ledger.write(key, client.stamp);
            }
        }
        // All that went before is answered, so the socket has room for a pipeline.
        client.stream.write_all(&self.request).context("cannot write to a Redis port")
    }
}

impl<'a> Client<'a> {
    fn connect(shard: &'a Shard, pipeline: usize) -> Result<Self> {
        let stream = std::net::TcpStream::connect(address(shard.port))?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Self {
            stream: TcpStream::from_std(stream),
            shard,
            asked: Vec::with_capacity(pipeline),
            stamp: FILL,
            sent: Instant::now(),
            replies_heard: 0,
            input: vec![0; pipeline * REPLY_BYTES],
            received: 0,
            parsed: 0,
        })
    }

    /// Checks the replies that have arrived, and tells whether they end the pipeline.
    fn receive(&mut self, operation: Operation) -> Result<bool> {
        // A read that leaves room has drained the socket, so epoll will report what comes next.
        let count = match self.stream.read(&mut self.input[self.received..]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            outcome => outcome.context("cannot read from a Redis port")?,
        };
        ensure!(count > 0, "a Redis port hung up");
        self.received += count;
        let each = operation.replies();
        let due = self.asked.len() * each;
        while self.replies_heard < due {
            let rest = &self.input[self.parsed..self.received];
            let Some((reply, length)) = replies::parse(rest) else {
                ensure!(self.received < self.input.len(), "a Redis port's reply is too long");
                return Ok(false);
            };
            let key = self.asked[self.replies_heard / each];
            ensure!(
                operation.accepts(key, self.replies_heard % each, reply),
                "a Redis port answered \"{}\" for {}",
                rest[..length].escape_ascii(),
                records::key(key.into())
            );
            self.replies_heard += 1;
            self.parsed += length;
        }
        ensure!(self.parsed == self.received, "a Redis port answered more than it was asked");
        self.asked.clear();
        (self.replies_heard, self.received, self.parsed) = (0, 0, 0);
        Ok(true)
    }
}
