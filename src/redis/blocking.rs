//! A command that waits for keys. It sleeps at their leaders, and when one wakes it, it runs as it
//! would without blocking. So an element is taken by an ordinary write, once.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ringkv_protocol::base::limits::{MAX_TIMEOUT, REDIS_BUSY_PAUSE, WAIT_BYTES};
use ringkv_protocol::controller::{Call, Transact};
use ringkv_protocol::format::{Awaited, Op, Outcome, Refusal, StreamId, StreamOp, Wait};
use tokio::sync::oneshot::{self, error::TryRecvError};
use tokio::time::{Instant, sleep};

use super::commands::{Command, Run, streams};
use super::pipeline::Return;
use super::reply::{Answer, Reply};
use super::server::Server;
use super::shape::{Keyed, refused};
use super::workshop::Job;
use crate::Error;

pub(super) struct Block {
    pub command: &'static Command,
    pub arguments: Vec<Bytes>,
    pub keys: Vec<(Bytes, Awaited)>,
    /// For each stream that is read from its end: its place among the keys, and that of its id among
    /// the arguments.
    pub from_end: Vec<(usize, usize)>,
    /// Zero stands for none.
    pub timeout: Duration,
}

/// Its places at the leaders, which it gives up however it ends.
struct Sleeper<'a> {
    server: &'a Server,
    id: u64,
    keys: &'a [(Bytes, Awaited)],
    since: Instant,
}

impl Block {
    pub fn bytes(&self) -> usize {
        let arguments = self.arguments.iter().map(|it| size_of::<Bytes>() + it.len());
        arguments.sum::<usize>() + 4 * WAIT_BYTES * self.keys.len()
    }

    async fn find_ends(&mut self, server: &Server) -> Answer<()> {
        let describe =
            |&(key, _): &(usize, usize)| Op::OnStream(self.keys[key].0.clone(), StreamOp::Describe);
        let outcomes = server
            .patiently(|| server.ring.run_each(self.from_end.iter().map(describe).collect()))
            .await?;
        for (&(key, place), outcome) in self.from_end.iter().zip(outcomes) {
            let last = match outcome {
                Outcome::Refused(Refusal::NoSuchKey) => StreamId::default(),
                Outcome::Refused(refusal) => return Err(refused(refusal)),
                described => streams::description(described)?.0.last,
            };
            (self.keys[key].1, self.arguments[place]) =
                (Awaited::EntryAfter(last), last.to_string().into());
        }
        Ok(())
    }

    /// `None` if there was nothing.
    async fn attempt(&self, server: &Arc<Server>) -> Option<Reply> {
        let keyed = match self.command.run {
            Run::Keyed(parse) => parse(&self.arguments).ok(),
            _ => self.command.shortcut(&self.arguments),
        };
        let reply = match keyed {
            Some(keyed) => run(server, keyed).await.unwrap_or_else(Reply::from),
            None => {
                let (sender, reply) = oneshot::channel();
                let back = Return::new(move |reply| drop(sender.send(reply)));
                server.rehearse(Job::one(self.command, self.arguments.clone()), None, back);
                reply.await.unwrap_or_else(|_| Error::Stopped.into())
            }
        };
        Some(reply).filter(|reply| !matches!(reply, Reply::Nil | Reply::NilArray))
    }

    /// A wait promises nothing, so only a read can say that there is nothing. It spares the log a pop.
    async fn may_have_some(&self, server: &Server) -> Answer<bool> {
        let count = |(key, wanted): &(Bytes, Awaited)| match *wanted {
            Awaited::Element(kind) => Some(Op::Elements(key.clone(), kind)),
            Awaited::EntryAfter(_) => None,
        };
        let Some(ops) = self.keys.iter().map(count).collect::<Option<Vec<_>>>() else {
            return Ok(true);
        };
        let counts = server.patiently(|| server.ring.run_each(ops.clone())).await?;
        Ok(counts.iter().any(|count| *count != Outcome::Integer(0)))
    }
}

async fn run(server: &Server, Keyed { ops, shape, .. }: Keyed) -> Result<Reply, Error> {
    let outcomes = if ops.len() == 1 {
        server.patiently(|| server.ring.run_each(ops.to_vec())).await?
    } else {
        let call = || server.ring.call(Call::Transact(Box::new(Transact::new(ops.to_vec()))));
        server.patiently(call).await?.into_transacted()?.into_outcomes(false)?
    };
    Ok(shape.reply(&mut outcomes.into_iter()))
}

impl<'a> Sleeper<'a> {
    fn new(server: &'a Server, keys: &'a [(Bytes, Awaited)]) -> Self {
        server.blocked.fetch_add(1, Relaxed);
        Self { server, id: fastrand::u64(..), keys, since: Instant::now() }
    }

    /// Gives the key's place when that may have something.
    async fn sleep_on(&self, place: usize, is_first: bool) -> Result<usize, Error> {
        let (key, wanted) = &self.keys[place];
        loop {
            let (key, waited) = (key.clone(), self.since.elapsed());
            let wait = Wait { id: self.id, key, wanted: *wanted, waited, minds_type: is_first };
            match self.server.ring.endpoint().call(Call::Wait(Box::new(wait)), MAX_TIMEOUT).await {
                Err(Error::Unavailable { .. } | Error::Unreachable(_)) => {}
                // Only a newcomer is turned away for lack of room.
                Err(Error::Busy) if !is_first => {}
                ended => return ended.map(|_| place),
            }
            sleep(REDIS_BUSY_PAUSE).await;
        }
    }
}

impl Drop for Sleeper<'_> {
    fn drop(&mut self) {
        self.server.blocked.fetch_sub(1, Relaxed);
        let keys = self.keys.iter().map(|(key, _)| key.clone()).collect();
        self.server.ring.call_then(Call::EndWait { id: self.id, keys }, drop);
    }
}

/// `is_gone` ends when the client has left, or the port closes. There is then no reply.
pub(super) async fn serve(
    server: Arc<Server>,
    mut block: Block,
    is_gone: oneshot::Receiver<()>,
    back: Return,
) {
    let served = async {
        server.require_collections().await?;
        block.find_ends(&server).await?;
        wait(&server, &block, is_gone).await
    };
    back.send(served.await.unwrap_or_else(|error| error));
}

async fn wait(server: &Arc<Server>, block: &Block, mut is_gone: oneshot::Receiver<()>) -> Answer {
    const NO_REPLY: Answer = Ok(Reply::Several(Vec::new()));
    let sleeper = Sleeper::new(server, &block.keys);
    let mut waits: FuturesUnordered<_> =
        (0..block.keys.len()).map(|it| sleeper.sleep_on(it, true)).collect();
    let mut timeout = pin!(sleep(block.timeout.min(MAX_TIMEOUT)));
    loop {
        let woken = tokio::select! {
            biased;
            _ = &mut is_gone => return NO_REPLY,
            () = &mut timeout, if !block.timeout.is_zero() => None,
            Some(woken) = waits.next() => Some(woken?),
        };
        if woken.is_none() && !block.may_have_some(server).await? {
            return Ok(Reply::NilArray);
        } else if is_gone.try_recv() != Err(TryRecvError::Empty) {
            return NO_REPLY;
        }
        match (block.attempt(server).await, woken) {
            (reply, None) => return Ok(reply.unwrap_or(Reply::NilArray)),
            (Some(reply), _) if !reply.asks_to_retry() => return Ok(reply),
            (refusal, Some(place)) => {
                if refusal.is_some() {
                    sleep(REDIS_BUSY_PAUSE).await;
                }
                waits.push(sleeper.sleep_on(place, false));
            }
        }
    }
}
