//! Runs **jobs**: scripts, commands on several collections, and transactions that hold those.
//!
//! Jobs that name a key in common go to one workshop. That rehearses all that wait, in order, on its
//! copy of their keys, and commits them as one transaction. So they never conflict with each other,
//! and the more there are, the less each costs. Workshops know nothing of each other.

mod batch;
mod fetcher;
mod job;
mod pass;
mod stage;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use ringkv_protocol::base::limits::{
    REDIS_BATCH_JOBS, REDIS_COPIES_BYTES, REDIS_COPY_BYTES, REDIS_IDLE_WORKSHOPS,
};
use ringkv_protocol::base::memory::{Charge, Memory, Use};
use ringkv_protocol::format::{Fingerprint, fingerprint};

use self::batch::Bench;
use self::job::Order;
pub(super) use self::job::{Job, Part};
pub(super) use self::stage::Stage;
use super::pipeline::Return;
use super::server::Server;

/// The keys by which a workshop is found: those of each job, and those in all.
const SIGNS_PER_JOB: usize = 16;
const SIGNS: usize = 256;

pub(super) type WorkshopId = u64;

pub(super) struct Workshops(Mutex<Street>);

struct Street {
    all: HashMap<WorkshopId, Workshop>,
    by_sign: HashMap<Fingerprint, WorkshopId>,
    /// By when they last ran out of work.
    idle: BTreeMap<u64, WorkshopId>,
    /// For the copies of those.
    charge: Charge,
    last_number: u64,
}

#[derive(Default)]
struct Workshop {
    /// The room of their connections bounds them.
    orders: VecDeque<Order>,
    signs: VecDeque<Fingerprint>,
    /// With its place among the idle, and what it is charged. Otherwise its task has it.
    resting: Option<(Box<Bench>, u64, usize)>,
}

impl Workshops {
    pub fn new(memory: &Memory) -> Self {
        let (all, by_sign, idle) = Default::default();
        Self(Mutex::new(Street {
            all,
            by_sign,
            idle,
            charge: memory.charge(Use::Clients, 0),
            last_number: 0,
        }))
    }
}

impl Street {
    fn new_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// The oldest signs come down first. One that is in use goes up again with the next job.
    fn put_up(&mut self, id: WorkshopId, signs: &[Fingerprint]) {
        let own = &mut self.all.entry(id).or_default().signs;
        for &sign in signs {
            if self.by_sign.insert(sign, id) != Some(id) {
                own.push_back(sign);
            }
        }
        for old in own.drain(..own.len().saturating_sub(SIGNS)) {
            if self.by_sign.get(&old) == Some(&id) {
                self.by_sign.remove(&old);
            }
        }
    }

    fn wake(&mut self, id: WorkshopId) -> Option<Box<Bench>> {
        let (bench, place, bytes) = self.all.get_mut(&id)?.resting.take()?;
        self.idle.remove(&place);
        self.charge.set(self.charge.bytes() - bytes);
        Some(bench)
    }

    fn rest(&mut self, id: WorkshopId, bench: Box<Bench>) {
        let (place, bytes) = (self.new_number(), bench.bytes());
        self.all.entry(id).or_default().resting = Some((bench, place, bytes));
        self.idle.insert(place, id);
        self.charge.set(self.charge.bytes() + bytes);
        while (self.idle.len() > REDIS_IDLE_WORKSHOPS || self.charge.bytes() > REDIS_COPIES_BYTES)
            && let Some(&oldest) = self.idle.values().next()
        {
            self.wake(oldest);
            for sign in self.all.remove(&oldest).unwrap_or_default().signs {
                if self.by_sign.get(&sign) == Some(&oldest) {
                    self.by_sign.remove(&sign);
                }
            }
        }
    }
}

impl Server {
    /// `earlier` has the connection's jobs that are still under way, which this one must follow.
    pub fn rehearse(
        self: &Arc<Self>,
        job: Job,
        earlier: Option<WorkshopId>,
        back: Return,
    ) -> WorkshopId {
        let signs: Vec<_> =
            job.signs().take(SIGNS_PER_JOB).map(|it: &Bytes| fingerprint(it)).collect();
        let street = &mut *self.workshops.0.lock();
        let known = earlier.filter(|id| street.all.contains_key(id));
        let known =
            known.or_else(|| signs.iter().find_map(|sign| street.by_sign.get(sign).copied()));
        let id = known.unwrap_or_else(|| street.new_number());
        street.put_up(id, &signs);
        street.all.entry(id).or_default().orders.push_back(Order::new(job, back));
        let bench = if known.is_some() { street.wake(id) } else { Some(Bench::new(self)) };
        if let Some(bench) = bench {
            tokio::spawn(self.clone().work(id, bench));
        }
        id
    }

    async fn work(self: Arc<Self>, id: WorkshopId, mut bench: Box<Bench>) {
        let mut orders = VecDeque::new();
        loop {
            {
                let street = &mut *self.workshops.0.lock();
                let waiting = &mut street.all.entry(id).or_default().orders;
                orders.extend(waiting.drain(..waiting.len().min(REDIS_BATCH_JOBS - orders.len())));
                if orders.is_empty() {
                    return street.rest(id, bench);
                }
            }
            bench.run(&self, &mut orders).await;
            if bench.bytes() > REDIS_COPY_BYTES {
                bench.shrink_to(REDIS_COPY_BYTES / 2);
            }
        }
    }
}
