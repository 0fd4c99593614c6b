//! Takes a workshop's first jobs through their passes to a commit.
//!
//! A pass guesses that what it lacks is missing. One round then fetches all of that, and if anything
//! was there, the pass is run again. The first attempt trusts the copy that earlier batches have left.
//! Where guesses keep being right, it trusts those too, and so needs no round but the commit.
//! After a conflict the copy is forgotten, and keys are locked as they are fetched.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use itertools::Itertools;
use ringkv_protocol::base::limits::{
    MAX_RETRY_PAUSE, REDIS_BATCH_BYTES, REDIS_FETCH_OPERATIONS, REDIS_GUESSING_PASSES,
    REDIS_LUCKY_BATCHES, REDIS_MOST_LUCKY_BATCHES, REDIS_REHEARSAL_BYTES, REDIS_WARY_BATCHES,
    SCRIPT_BYTES, SCRIPT_TIME,
};
use ringkv_protocol::base::memory::{Charge, Use};
use ringkv_protocol::controller::{Locks, Transacted};
use ringkv_protocol::format::{COLLECTION_RULES, Fetch, Op, Refusal};
use ringkv_protocol::keyspace::Rehearsal;

use super::fetcher::{Fetcher, wall};
use super::job::Order;
use super::pass::{Pass, Passed};
use super::stage::Mishap;
use crate::Error;
use crate::redis::pubsub::sum;
use crate::redis::reply::Reply;
use crate::redis::room::Holding;
use crate::redis::server::Server;
use crate::redis::shape::refused;

/// About what one takes with an empty copy.
const BENCH_BYTES: usize = 4096;
/// So many attempts follow each other without a pause, since they queue for their locks.
const PROMPT_ATTEMPTS: u32 = 3;

/// What a workshop keeps from one batch to the next.
pub(super) struct Bench {
    /// `None` while a pass has it, or if that was lost.
    rehearsal: Option<Rehearsal>,
    fetcher: Fetcher,
    /// How many more batches begin with locks, and how many did after the last conflict.
    wary: u32,
    wariness: u32,
    /// How many batches in a row have fetched nothing that was there, and how many must have.
    luck: u32,
    luck_needed: u32,
    /// How many more jobs go alone, since their batch was refused.
    solitary: usize,
}

/// The state of one batch.
struct Batch<'a> {
    server: &'a Arc<Server>,
    orders: &'a mut VecDeque<Order>,
    /// It has so many of the first orders.
    count: usize,
    is_long: bool,
    /// Whether all of the copy was fetched for this attempt.
    is_fresh: bool,
    /// The keys that the last attempt used.
    used: Vec<Bytes>,
    charge: Charge,
}

/// Why an attempt does not count. Only `Error::Unknown` may have had an effect.
enum Setback {
    Error(Error),
    /// The same, as the reply of a job that goes alone.
    Refused(Reply),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        match error {
            Error::TooLarge { .. } | Error::Refused(_) | Error::Invalid(_) => {
                Self::Refused(error.into())
            }
            error => Self::Error(error),
        }
    }
}

impl Bench {
    pub fn new(server: &Server) -> Box<Self> {
        let fetcher = Fetcher::new(server.ring.clone());
        Box::new(Self {
            rehearsal: None,
            fetcher,
            wary: 0,
            wariness: 0,
            luck: 0,
            luck_needed: REDIS_LUCKY_BATCHES,
            solitary: 0,
        })
    }

    pub fn bytes(&self) -> usize {
        BENCH_BYTES + self.rehearsal.as_ref().map_or(0, Rehearsal::bytes)
    }

    pub fn shrink_to(&mut self, bytes: usize) {
        self.rehearsal().shrink_to(bytes);
    }

    fn forget(&mut self) {
        self.luck = 0;
        self.rehearsal.iter_mut().for_each(Rehearsal::forget);
    }

    fn rehearsal(&mut self) -> &mut Rehearsal {
        self.rehearsal.get_or_insert_with(|| Rehearsal::new(self.fetcher.clone()))
    }

    /// Answers at least the first of the orders, or leaves them to go alone.
    pub async fn run(&mut self, server: &Arc<Server>, orders: &mut VecDeque<Order>) {
        let is_watching = |order: &Order| !order.job.watched.is_empty();
        let count = if self.solitary > 0 {
            1
        } else {
            orders.iter().take_while(|it| !is_watching(it)).count().max(1)
        };
        self.solitary = self.solitary.saturating_sub(1);
        let (is_fresh, charge) =
            (self.bytes() == BENCH_BYTES, server.room.memory.charge(Use::Clients, 0));
        let mut batch =
            Batch { server, orders, count, is_long: false, is_fresh, used: Vec::new(), charge };
        let ended = self.insist(&mut batch).await;
        self.fetcher.free();
        *self.fetcher.locks.lock() = Locks::default();
        let reply = match ended {
            Ok(passed) => return batch.answer(passed).await,
            Err(Setback::Refused(_)) if batch.count > 1 => {
                self.solitary = batch.count;
                return self.forget();
            }
            Err(Setback::Refused(reply)) => reply,
            Err(Setback::Error(error)) => error.into(),
        };
        self.forget();
        batch.orders.drain(..batch.count).for_each(|order| order.back.send(reply.clone()));
    }

    /// Makes attempts until one counts, or the batch has waited too long.
    async fn insist(&mut self, batch: &mut Batch<'_>) -> Result<Passed, Setback> {
        let server = batch.server;
        server.require_collections().await?;
        if !server.room.memory.has_room(Use::Clients) {
            Holding::new(server.room.clone()).grow(REDIS_BATCH_BYTES, usize::MAX).await?;
        }
        for order in batch.orders.iter_mut().take(batch.count) {
            order.find_scripts(server).await;
        }
        let was_wary = self.wary > 0;
        self.wary = self.wary.saturating_sub(1);
        for attempt in u32::from(was_wary).. {
            if attempt > 0 {
                self.fetcher.free();
                self.fetcher.locks.lock().insist(wall(), fastrand::u64(..));
                self.forget();
                batch.is_fresh = true;
            }
            let may_retry = || batch.orders.front().is_some_and(|it| server.may_retry(it.since));
            let may_retry = attempt < PROMPT_ATTEMPTS || may_retry();
            match self.attempt(batch).await {
                Err(Setback::Error(Error::Conflict | Error::Busy)) if may_retry => {}
                ended => {
                    self.wariness /= if attempt == 0 { 2 } else { 1 };
                    return ended;
                }
            }
            if self.luck > self.luck_needed {
                self.luck_needed = (2 * self.luck_needed).min(REDIS_MOST_LUCKY_BATCHES);
            }
            if attempt == 0 {
                (self.wary, self.wariness) =
                    (self.wariness, (2 * self.wariness + 1).min(REDIS_WARY_BATCHES));
            } else if let Some(late) = attempt.checked_sub(PROMPT_ATTEMPTS) {
                self.fetcher.free();
                tokio::time::sleep(Duration::from_millis(1 << late.min(10)).min(MAX_RETRY_PAUSE))
                    .await;
            }
        }
        Err(Error::Conflict.into())
    }

    async fn attempt(&mut self, batch: &mut Batch<'_>) -> Result<Passed, Setback> {
        let passed = self.rehearse(batch).await?;
        batch.count = passed.replies.len();
        let mut ops = self.rehearsal().take_ops();
        batch.used = ops.iter().flat_map(Op::keys).cloned().collect();
        let watched =
            batch.orders.front().map(|order| &order.job.watched).filter(|it| !it.is_empty());
        ops.splice(..0, watched.map(|watched| Op::Begin { watched: watched.clone(), span: 0 }));
        if ops.is_empty() {
            return Ok(passed);
        }
        let time = self.rehearsal().wall();
        let call = self.fetcher.locks.lock().commit(ops, time);
        match batch.server.ring.call(call).await?.into_transacted()? {
            Transacted::Outcomes(_) => {
                self.rehearsal().settle();
                Ok(passed)
            }
            Transacted::Refused(_, Refusal::NotAsExpected) => Err(Error::Conflict.into()),
            Transacted::Refused(_, refusal) => Err(Setback::Refused(refused(refusal))),
            Transacted::Lost(_, failure) => Err(failure.unwrap_or(Error::Conflict).into()),
            other => Err(other.into_outcomes(true).err().unwrap_or(Error::Conflict).into()),
        }
    }

    /// Gives a pass that made no wrong guess, and met no mishap.
    async fn rehearse(&mut self, batch: &mut Batch<'_>) -> Result<Passed, Setback> {
        self.luck = self.luck.saturating_add(1);
        let trusts_guesses = self.luck > self.luck_needed;
        let (rehearsal, settings) = (self.rehearsal(), batch.server.settings);
        let named = batch.orders.iter().take(batch.count).flat_map(|order| order.job.keys());
        let unknown = named.chain(&batch.used).filter(|key| {
            !trusts_guesses && !rehearsal.knows(key) && settings.check_key(key).is_ok()
        });
        let fetches = unknown.unique().map(|key| Op::Fetch(key.clone(), Fetch::Record)).collect();
        self.fetch(fetches).await?;
        for passes in 0.. {
            let passed = self.pass(batch, passes < REDIS_GUESSING_PASSES).await?;
            batch.charge.set(self.bytes() + passed.bytes);
            self.fetcher.take_failure().map_or(Ok(()), Err)?;
            if trusts_guesses && passed.mishap.is_none() {
                return Ok(passed);
            }
            let guesses = self.rehearsal().guesses();
            if self.fetch(guesses).await? {
                continue;
            }
            match passed.mishap {
                None => return Ok(passed),
                Some(Mishap::Copy) => break,
                // Those before it go first, and it is then the first of the next batch.
                Some(_) if !passed.replies.is_empty() => batch.count = passed.replies.len(),
                Some(_) if !batch.is_long => {
                    (batch.count, batch.is_long) = (1, true);
                    if !std::mem::replace(&mut batch.is_fresh, true) {
                        self.forget();
                    }
                }
                Some(mishap) => return Err(Setback::Refused(over_limit(mishap))),
            }
        }
        Err(Error::Conflict.into())
    }

    async fn pass(&mut self, batch: &Batch<'_>, may_guess: bool) -> Result<Passed, Error> {
        let Batch { server, is_long, count, .. } = *batch;
        let jobs = batch.orders.iter().take(count).map(|it| it.job.clone()).collect();
        let pass = Pass {
            server: server.clone(),
            fetcher: self.fetcher.clone(),
            jobs,
            may_guess,
            is_long,
        };
        let mut rehearsal =
            self.rehearsal.take().unwrap_or_else(|| Rehearsal::new(self.fetcher.clone()));
        let run = move |seat: &mut _| (pass.run(&mut rehearsal, seat), rehearsal);
        let (passed, rehearsal) =
            server.scripts.on_thread(is_long, server.room.patience.busy, run).await?;
        self.rehearsal = Some(rehearsal);
        Ok(passed)
    }

    /// Says whether it found anything.
    async fn fetch(&mut self, ops: Vec<Op>) -> Result<bool, Setback> {
        let mut has_found = false;
        for ops in ops.chunks(REDIS_FETCH_OPERATIONS) {
            let (before, outcomes) = (wall(), self.fetcher.read(ops.into()).await?);
            has_found |= self
                .rehearsal()
                .learn(ops, outcomes, before..wall())
                .map_err(|_| Error::Conflict)?;
            if self.bytes() > REDIS_REHEARSAL_BYTES {
                return Err(Setback::Refused(over_limit(Mishap::Memory)));
            }
        }
        self.luck *= u32::from(!has_found);
        Ok(has_found)
    }
}

fn over_limit(mishap: Mishap) -> Reply {
    Reply::error(match mishap {
        Mishap::Time => format!(
            "ERR the script ran for over {}s, and was stopped with no effect",
            SCRIPT_TIME.as_secs()
        ),
        Mishap::Rows => format!(
            "ERR the command scans over {} elements, and was stopped with no effect",
            COLLECTION_RULES.transaction_rows
        ),
        Mishap::Memory | Mishap::Copy => format!(
            "ERR the command needs over {SCRIPT_BYTES} bytes of memory for Lua, or over \
             {REDIS_REHEARSAL_BYTES} for its keys, and was stopped with no effect"
        ),
    })
}

impl Batch<'_> {
    async fn answer(self, Passed { mut replies, messages, counts, logged, .. }: Passed) {
        for (level, line) in logged {
            match level {
                0 | 1 => tracing::debug!("a script says: {line}"),
                2 => tracing::info!("a script says: {line}"),
                _ => tracing::warn!("a script says: {line}"),
            }
        }
        let heard = join_all(messages.into_iter().map(|topic| self.server.hub.ask(topic))).await;
        for (job, part, message) in counts {
            replies[job][part] =
                heard[message].clone().map_or_else(Reply::from, |it| Reply::Integer(sum(&it)));
        }
        for (mut replies, order) in replies.into_iter().zip(self.orders.drain(..self.count)) {
            let only = if order.job.is_transaction { None } else { replies.pop() };
            order.back.send(only.unwrap_or(Reply::Array(replies)));
        }
    }
}
