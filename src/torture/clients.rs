//! What the clients do during a round, and the record of what they were told.

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::future::{join_all, try_join_all};
use futures_util::{FutureExt, TryStreamExt};
use ringkv::{Bytes, Error, Range, Ring};
use ringkv_history::whole_ring::{Answer, PREFIX, Shown, Writer};
use ringkv_history::{Action, Fate, History, Record};
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use tokio::time::sleep;

use super::report::Outcomes;
use super::schedule::CLIENTS;
use super::service::{Call, Service};
use super::transactions::Transactions;
use super::watches::{Bait, Watcher};
use crate::cli::failure::Failure;

const SHARED_KEYS: usize = 24;
const SHARERS_PER_CLIENT: usize = 3;
const TELLERS_PER_CLIENT: usize = 2;
/// In milliseconds. They keep a run at about half a core.
const SHARER_PAUSE: RangeInclusive<u64> = 0..=60;
const WALKER_PAUSE: RangeInclusive<u64> = 0..=200;
const ASKER_PAUSE: RangeInclusive<u64> = 0..=200;
const STEPS_PER_BURST: usize = 8;
/// In milliseconds, for calls without the default. Some give up during an election.
const TIMEOUT: RangeInclusive<u64> = 300..=3000;

pub struct Round {
    /// The keys that all clients contend for.
    pub shared_keys: Vec<Bytes>,
    pub transactions: Option<Transactions>,
    pub bait: Option<Bait>,
    pub watchers: RefCell<Vec<Watcher>>,
    pub seen: RefCell<Seen>,
    other_keys: RangeInclusive<u64>,
    m: u32,
    clock: Instant,
    is_over: Cell<bool>,
    numbers_used: Cell<usize>,
}

#[derive(Default)]
pub struct Seen {
    pub history: History,
    pub writers: Vec<Writer>,
    pub exact: Vec<Answer>,
    pub relaxed: Vec<Answer>,
    pub operations: Outcomes,
    pub unanswered: usize,
}

#[derive(Clone, Copy)]
struct Client<'a> {
    name: &'a str,
    ring: &'a Ring,
    service: &'a Service,
}

impl Round {
    pub fn new(number: usize, seed: u64, m: u32, clock: Instant, keys_kept: u64) -> Self {
        // Shared keys blur the count, so some rounds have none. They also hide one edge key, so
        // the seed puts them before or after the walkers' keys.
        let count = if number % 4 == 1 { 0 } else { SHARED_KEYS };
        let side = if seed.is_multiple_of(2) { 'a' } else { 'z' };
        let transactions =
            (count > 0).then(|| Transactions::new(format!("{side}:{number:08}:t"), clock));
        let most_keys =
            count + transactions.as_ref().map_or(0, |_| Transactions::KEYS + Bait::KEYS);
        Self {
            shared_keys: (0..count).map(|key| format!("{side}:{number:08}:{key}").into()).collect(),
            transactions,
            bait: (count > 0).then(|| Bait::new(&format!("{side}:{number:08}:w"))),
            watchers: RefCell::default(),
            seen: RefCell::default(),
            other_keys: keys_kept..=keys_kept + most_keys as u64,
            m,
            clock,
            is_over: Cell::new(false),
            numbers_used: Cell::new(0),
        }
    }

    /// Keeps the clients busy for as long as the faults last.
    pub async fn play(
        &self,
        clients: &[Ring],
        service: &Service,
        rng: &mut Rng,
        faults: impl Future<Output = Result<(), Failure>>,
    ) -> Result<(), Failure> {
        let mut work = Vec::new();
        for (name, ring) in CLIENTS.into_iter().zip(clients) {
            let client = Client { name, ring, service };
            work.extend(
                (0..SHARERS_PER_CLIENT).map(|_| self.share(client, rng.fork()).boxed_local()),
            );
            work.extend(
                (0..TELLERS_PER_CLIENT).map(|_| self.transact(ring, rng.fork()).boxed_local()),
            );
            work.push(self.walk(client, rng.fork()).boxed_local());
            work.push(self.ask(ring, rng.fork()).boxed_local());
            work.push(self.write_bait(ring, rng.fork()).boxed_local());
        }
        let watchers = try_join_all(clients.iter().map(|_| self.watch(clients, rng.fork())));
        let (suffered, _, watchers) =
            tokio::join!(faults.inspect(|_| self.is_over.set(true)), join_all(work), watchers);
        self.watchers.replace(watchers?);
        suffered
    }

    pub fn now(&self) -> Duration {
        self.clock.elapsed()
    }

    /// Gives the error too, of which the record keeps only the kind.
    pub async fn perform(
        &self,
        ring: &Ring,
        key: &Bytes,
        action: Action,
    ) -> (Record, Option<Error>) {
        let start = self.now();
        let result = match &action {
            Action::Retrieve => ring.retrieve(key).await,
            Action::Store(value) => ring.store(key, value).await,
            Action::Delete => ring.delete(key).await,
            Action::CompareAndSwap { expected, new } => {
                let swap = ring.compare_and_swap(key, expected.as_deref(), new.as_deref()).await;
                swap.map(|swap| swap.old)
            }
        };
        let (error, fate) = (result.as_ref().err().cloned(), Fate::from(result));
        self.seen.borrow_mut().operations.count(&fate);
        (Record { action, fate, start, end: self.now() }, error)
    }

    async fn call(&self, client: Client<'_>, rng: &mut Rng, key: &Bytes, action: Action) -> Record {
        let (ring, timeout) = self.vary(client.ring, rng);
        let call = Call { client: client.name, key, timeout, start: Instant::now() };
        let (record, error) = self.perform(&ring, key, action).await;
        client.service.judge(call, error.as_ref());
        record
    }

    /// Works on the shared keys. No value is written twice.
    async fn share(&self, client: Client<'_>, mut rng: Rng) {
        while let Some(key) = rng.choice(&self.shared_keys).filter(|_| !self.is_over.get()) {
            let mut expected = None;
            for _ in 0..rng.u8(1..4) {
                let value = Bytes::from(self.new_number().to_string());
                let action = match rng.u8(..10) {
                    0..=3 => Action::Retrieve,
                    4..=6 => Action::Store(value),
                    7 => Action::Delete,
                    _ => Action::CompareAndSwap { expected, new: Some(value) },
                };
                let record = self.call(client, &mut rng, key, action).await;
                expected = match (&record.action, &record.fate) {
                    (Action::Store(value), _) => Some(value.clone()),
                    (_, Fate::Done(found)) => found.clone(),
                    _ => None,
                };
                self.seen.borrow_mut().history.add(key.clone(), record);
                pause(&mut rng, SHARER_PAUSE).await;
            }
        }
    }

    async fn transact(&self, ring: &Ring, mut rng: Rng) {
        while let Some(transactions) = self.transactions.as_ref().filter(|_| !self.is_over.get()) {
            transactions.run(&self.vary(ring, &mut rng).0, &mut rng).await;
            pause(&mut rng, SHARER_PAUSE).await;
        }
    }

    async fn write_bait(&self, ring: &Ring, mut rng: Rng) {
        while let Some(bait) = self.bait.as_ref().filter(|_| !self.is_over.get()) {
            let _ = bait.write(ring, &mut rng).await;
            pause(&mut rng, SHARER_PAUSE).await;
        }
    }

    async fn watch(&self, clients: &[Ring], mut rng: Rng) -> Result<Watcher, Failure> {
        let mut watcher = Watcher::default();
        while !self.is_over.get() {
            watcher.step(clients, &mut rng).await?;
        }
        Ok(watcher)
    }

    /// Stores its next key and deletes its last, in bursts, so that steps fall within one question.
    async fn walk(&self, client: Client<'_>, mut rng: Rng) {
        while !self.is_over.get() {
            let mut writer = Writer::new(self.new_number());
            while let Some((key, action)) = writer.next_write().filter(|_| !self.is_over.get()) {
                let record = self.call(client, &mut rng, &key, action).await;
                writer.record(record.start, record.end, &record.fate);
                let has_failed = record.fate == Fate::Failed;
                // A writer ignores what its writes found, which shows one that was applied twice.
                self.seen.borrow_mut().history.add(key, record);
                if has_failed || writer.steps().is_multiple_of(STEPS_PER_BURST) {
                    pause(&mut rng, WALKER_PAUSE).await;
                }
            }
            self.seen.borrow_mut().writers.push(writer);
        }
    }

    async fn ask(&self, ring: &Ring, mut rng: Rng) {
        while !self.is_over.get() {
            let (ring, is_exact, start) = (self.vary(ring, &mut rng).0, rng.bool(), self.now());
            let shown =
                self.question(&if is_exact { ring } else { ring.relaxed() }, &mut rng).await;
            match shown.map(|shown| Answer { start, end: self.now(), shown }) {
                Ok(answer) if is_exact => self.seen.borrow_mut().exact.push(answer),
                Ok(answer) => self.seen.borrow_mut().relaxed.push(answer),
                Err(_) => self.seen.borrow_mut().unanswered += 1,
            }
            pause(&mut rng, ASKER_PAUSE).await;
        }
    }

    async fn question(&self, ring: &Ring, rng: &mut Rng) -> Result<Shown, Error> {
        let walkers = Range::all().prefix(PREFIX);
        let range = match rng.u8(..8) {
            0 | 1 => {
                let count = ring.num_keys().await?;
                return Ok(Shown::NumKeys { count, others: self.other_keys.clone() });
            }
            2 => return ring.first_key().await.map(Shown::FirstKey),
            3 => return ring.last_key().await.map(Shown::LastKey),
            4 => walkers.reverse().limit(rng.u64(1..4)),
            5 => walkers.from(format!("{PREFIX}{:02x}", rng.u8(..))).limit(rng.u64(1..4)),
            _ => walkers,
        };
        let keys = ring.range(range.clone()).map_ok(|entry| entry.key).try_collect().await?;
        Ok(Shown::Listed { range, keys })
    }

    /// A handle with a random route and timeout, and that timeout.
    fn vary(&self, ring: &Ring, rng: &mut Rng) -> (Ring, Duration) {
        let timeout = if rng.u8(..3) == 0 {
            DEFAULT_TIMEOUT
        } else {
            Duration::from_millis(rng.u64(TIMEOUT))
        };
        let ring = ring.timeout(timeout);
        (if rng.u8(..3) == 0 { ring.via(rng.u32(..1 << self.m)) } else { ring }, timeout)
    }

    fn new_number(&self) -> usize {
        self.numbers_used.replace(self.numbers_used.get() + 1)
    }
}

async fn pause(rng: &mut Rng, millis: RangeInclusive<u64>) {
    sleep(Duration::from_millis(rng.u64(millis))).await;
}
