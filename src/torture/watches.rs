//! Watchers that each keep a copy of the whole ring, and counters whose every value they must see.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use fastrand::Rng;
use ringkv::{Bytes, Error, Event, Interest, Range, Ring, Watch};
use ringkv_history::watched::{COUNTER_SUFFIX, Copy};
use tokio::time::{sleep, timeout};

use crate::cli::failure::Failure;

const COUNTERS: usize = 6;
const LEASES: usize = 3;
const LEASE_MILLIS: RangeInclusive<u64> = 1..=300;
/// A watcher moves to another client, by its cursor, after about so many events.
const EVENTS_PER_CLIENT: u32 = 500;
const LOOK_UP_EVERY: Duration = Duration::from_millis(100);
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(30);

/// The keys that are there only to be watched.
pub struct Bait {
    counters: Vec<String>,
    leases: Vec<String>,
}

#[derive(Default)]
pub struct Watcher {
    pub copy: Copy,
    pub resumed: usize,
    watch: Option<Watch>,
}

impl Bait {
    pub const KEYS: usize = COUNTERS + LEASES;

    pub fn new(prefix: &str) -> Self {
        Self {
            counters: (0..COUNTERS).map(|it| format!("{prefix}{it}{COUNTER_SUFFIX}")).collect(),
            leases: (0..LEASES).map(|it| format!("{prefix}{it}")).collect(),
        }
    }

    /// Adds one to each of two counters in a transaction, or stores a key that soon expires.
    /// Whether that succeeds does not matter to the checks.
    pub async fn write(&self, ring: &Ring, rng: &mut Rng) -> Result<(), Error> {
        if rng.u8(..4) == 0 {
            let ttl = Duration::from_millis(rng.u64(LEASE_MILLIS));
            return ring.store_with_ttl(&self.leases[rng.usize(..LEASES)], "", ttl).await.map(drop);
        }
        let count = rng.usize(1..=2);
        let keys = rng.choose_multiple(&self.counters, count);
        ring.transact(async |tx| {
            for (key, found) in keys.iter().zip(tx.retrieve_many(&keys).await?) {
                tx.store(key, (number_in(found.as_ref()) + 1).to_string());
            }
            Ok(())
        })
        .await
    }

    /// Gives the keys that stay.
    pub async fn close(&self, ring: &Ring) -> Result<Vec<(Bytes, Bytes)>, Error> {
        for lease in &self.leases {
            ring.delete(lease).await?;
        }
        let found = self.counters.iter().zip(ring.retrieve_many(&self.counters).await?);
        Ok(found.filter_map(|(key, value)| Some((key.clone().into(), value?))).collect())
    }
}

fn number_in(value: Option<&Bytes>) -> i64 {
    value.and_then(|it| ringkv_protocol::keyspace::parse_integer(it)).unwrap_or(0)
}

impl Watcher {
    /// Takes the next event, if one comes soon.
    pub async fn step(&mut self, clients: &[Ring], rng: &mut Rng) -> Result<(), Failure> {
        let (ring, all) =
            (&clients[rng.usize(..clients.len())], Interest::from(Range::all()).initial());
        let Some(watch) = &mut self.watch else {
            // In a fault it may rightly fail to open.
            self.watch = ring.watch(all).await.ok();
            sleep(LOOK_UP_EVERY).await;
            return Ok(());
        };
        let Ok(event) = timeout(LOOK_UP_EVERY, watch.next_event()).await else { return Ok(()) };
        let event = event?;
        self.copy.apply(&event).map_err(Failure::failed)?;
        if let Event::Store { key, value, .. } = &event
            && key.ends_with(COUNTER_SUFFIX.as_bytes())
            && rng.u8(..16) == 0
            && let Ok(found) = ring.timeout(LOOK_UP_EVERY).retrieve(key).await
            && number_in(found.as_ref()) < number_in(Some(value))
        {
            return Err(Failure::failed(format!("a read after {event:?} found only {found:?}")));
        }
        if let Some(cursor) = watch.cursor().filter(|_| rng.u32(..EVENTS_PER_CLIENT) == 0) {
            self.watch = Some(ring.watch(all.after(cursor.to_string().parse()?)).await?);
            self.resumed += 1;
        }
        Ok(())
    }

    /// The ring is settled, and holds these keys.
    pub async fn catch_up(
        &mut self,
        clients: &[Ring],
        keys: &BTreeMap<Bytes, Bytes>,
    ) -> Result<(), Failure> {
        let (began, rng) = (Instant::now(), &mut Rng::new());
        while let Err(difference) = self.copy.compare(keys) {
            if began.elapsed() > CATCH_UP_PATIENCE {
                return Err(Failure::failed(difference));
            }
            self.step(clients, rng).await?;
        }
        match self.copy.resyncs {
            0 => Ok(()),
            _ => Err(Failure::failed("a watch had to resync, although its history was short")),
        }
    }
}
