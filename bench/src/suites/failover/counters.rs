//! The counters of one kind of client, and what those clients were told.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ringkv::Ring;
use tokio::time::sleep;

use crate::clients::redis::{SLOTS, slot};

/// One for each process of a ring with the default m.
pub const COUNTERS: usize = 64;
/// After each call. It keeps the clients from starving the nodes, with which they share cores.
const PAUSE: Duration = Duration::from_millis(1);

pub struct Counters {
    pub each: Vec<Counter>,
    calls: RefCell<Calls>,
}

pub struct Counter {
    pub key: String,
    pub acknowledged: Cell<u64>,
}

#[derive(Clone, Default)]
pub struct Calls {
    pub count: u64,
    pub errors: u64,
    pub first_error: Option<String>,
    pub longest_wait: Duration,
}

impl Counters {
    /// Stores them, at 0.
    pub async fn create(kind: &str, ring: &Ring) -> Result<Self> {
        let mut each = Vec::new();
        for place in 0..COUNTERS {
            let mut keys = (0..).map(|salt| format!("{}{kind}:{salt}", prefix(place)));
            let key = keys.find(|key| slot(key) * COUNTERS / SLOTS == place).context("no key")?;
            ring.store(&key, "0").await?;
            each.push(Counter { key, acknowledged: Cell::new(0) });
        }
        Ok(Self { each, calls: RefCell::default() })
    }

    /// Times a call, and tells whether it succeeded. An error is a figure, and ends nothing.
    pub async fn time(&self, call: impl Future<Output = Result<()>>) -> bool {
        let started = Instant::now();
        let outcome = call.await;
        self.calls.borrow_mut().add(started.elapsed(), outcome.as_ref().err());
        sleep(PAUSE).await;
        outcome.is_ok()
    }

    pub async fn increment(
        &self,
        counter: &Counter,
        call: impl Future<Output = Result<()>>,
    ) -> bool {
        let is_done = self.time(call).await;
        counter.acknowledged.update(|count| count + u64::from(is_done));
        is_done
    }

    pub fn calls(&self) -> Calls {
        self.calls.borrow().clone()
    }

    /// How many do not hold the number of their acknowledged increments.
    pub async fn differing(&self, ring: &Ring) -> Result<usize> {
        let mut differing = 0;
        for Counter { key, acknowledged } in &self.each {
            let expected = acknowledged.get().to_string().into();
            differing += usize::from(ring.retrieve(key).await? != Some(expected));
        }
        Ok(differing)
    }
}

impl Calls {
    fn add(&mut self, wait: Duration, error: Option<&anyhow::Error>) {
        self.count += 1;
        self.longest_wait = self.longest_wait.max(wait);
        if let Some(error) = error {
            self.errors += 1;
            self.first_error.get_or_insert_with(|| format!("{error:#}"));
        }
    }
}

/// On an ordered ring, the keys that start with this lie beside the counters of that place.
pub fn prefix(place: usize) -> String {
    format!("{place:02}:")
}
