//! One load's ring, and the figures by which every load is judged.

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ringkv::{ProcessStatus, Ring};
use tokio::time::{sleep, timeout};

use super::client::Client;
use super::dataset::Dataset;
use super::tally::Tally;
use crate::clients::redis::{SLOTS, slot};
use crate::options::Options;
use crate::results::{Must, Row, Sample};
use crate::suites::Turn;
use crate::systems::{Node, Nodes, Setup};

pub const NONE: Option<Must> = Some(Must::AtMost(0.0));
const MEMORY: Must = Must::Under(600.0);
/// Longer than a node leaves applied writes in its buffer.
const CHECKPOINT_WAIT: Duration = Duration::from_secs(12);
/// What a user of the library gets.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// A failing node closes its ports before it exits.
const DYING_WAIT: Duration = Duration::from_secs(5);
const RECOVERY_WAIT: Duration = Duration::from_secs(300);

pub struct Trial<'a, 'b> {
    pub nodes: Nodes,
    pub options: &'b Options,
    pub tally: Rc<Tally>,
    turn: &'a mut Turn<'b>,
    name: &'a str,
    /// The nodes' count of elections when the ring was last left alone. `None` while it is not.
    elections_when_calm: Option<f64>,
    unexplained_elections: f64,
}

/// The common figures are recorded even if the load fails, as they often tell why.
pub async fn on_new_ring<T>(
    turn: &mut Turn<'_>,
    name: &str,
    setup: Setup<'_>,
    load: impl AsyncFnOnce(&mut Trial<'_, '_>) -> Result<T>,
) -> Result<T> {
    let options = turn.options;
    let mut trial = Trial {
        nodes: Nodes::start_as(setup, options).await?,
        options,
        tally: Rc::default(),
        turn,
        name,
        elections_when_calm: None,
        unexplained_elections: 0.0,
    };
    trial.settle().await?;
    let outcome = load(&mut trial).await;
    if outcome.is_err() {
        sleep(DYING_WAIT).await;
    }
    let judged = trial.judge().await;
    outcome.and_then(|value| judged.map(|()| value))
}

impl Trial<'_, '_> {
    pub fn record(&mut self, what: &str, unit: &str, sample: impl Into<Sample>) -> &mut Row {
        self.turn.record(&format!("{}: {what}", self.name), unit, sample)
    }

    /// The load's usual number of keys, or fewer if `--keys` says so.
    pub fn keys(&self, usual: u64) -> u64 {
        self.options.keys_or(usual).min(usual)
    }

    pub fn ring(&self) -> Ring {
        self.nodes.ring.timeout(DEFAULT_TIMEOUT)
    }

    pub async fn client(&self, node: usize) -> Result<Client> {
        Client::open(self.nodes.each()[node].plain_port, self.tally.clone()).await
    }

    /// Stores the keys in random order through one deep pipeline, and gives the rate.
    pub async fn fill(&self, data: Dataset<'_>) -> Result<f64> {
        let (order, started) = (data.shuffled(), Instant::now());
        self.client(0).await?.store(data, order).await?;
        Ok(data.keys as f64 / started.elapsed().as_secs_f64())
    }

    /// The ring must hold these keys and no others, each with some value of its own.
    pub async fn expect(&self, data: Dataset<'_>) -> Result<()> {
        self.nodes.expect_keys(data.keys).await?;
        self.client(0).await?.read(data, data.sample()).await
    }

    pub async fn until_checkpointed(&self) {
        sleep(CHECKPOINT_WAIT).await;
    }

    /// The largest of the nodes' folders, log included.
    pub fn folder_megabytes(&self) -> f64 {
        self.nodes.each().iter().map(|node| node.disk_usage().total()).fold(0.0, f64::max)
    }

    /// The process that owns the keys with this tag.
    pub async fn owner(&self, tag: &str) -> Result<ProcessStatus> {
        let mut processes = self.nodes.ring.status().await?.processes;
        Ok(processes.swap_remove(slot(tag) * processes.len() / SLOTS))
    }

    /// From now until [`Self::settle`], elections have a cause and do not count.
    pub async fn disturb(&mut self) -> Result<()> {
        if let Some(before) = self.elections_when_calm.take() {
            self.unexplained_elections += self.elections().await? - before;
        }
        Ok(())
    }

    pub async fn settle(&mut self) -> Result<()> {
        let settled = timeout(RECOVERY_WAIT, self.nodes.ring.wait(Some(self.nodes.each().len())));
        settled.await.context("the ring does not settle")??;
        self.elections_when_calm = Some(self.elections().await?);
        Ok(())
    }

    /// Kills all nodes at once, starts them again, and gives the time of the kill.
    pub async fn crash_all(&mut self) -> Result<Instant> {
        self.disturb().await?;
        let (nodes, killed) = (self.nodes.each_mut(), Instant::now());
        nodes.iter_mut().for_each(|node| node.process.kill());
        nodes.iter_mut().try_for_each(|node| node.process.respawn())?;
        Ok(killed)
    }

    /// Returns once the node's Redis port gives keys from all over the ring.
    pub async fn until_serving(&mut self, node: usize, data: Dataset<'_>) -> Result<()> {
        let node = &mut self.nodes.each_mut()[node];
        let port = node.plain_port;
        let attempt = async || {
            // Refusals are to be expected here, so they go in a tally of their own.
            let mut client = Client::open(port, Rc::default()).await?;
            match client.read(data, data.sample()).await {
                // A lost connection earns another attempt, and a wrong value does not.
                Err(error) if error.is::<io::Error>() => Err(error),
                checked => Ok(checked),
            }
        };
        node.process.until(attempt).await?
    }

    pub async fn elections(&self) -> Result<f64> {
        let mut sum = 0.0;
        for node in self.nodes.each() {
            sum += node.metric("ringkv_elections_total").await?;
        }
        Ok(sum)
    }

    async fn judge(&mut self) -> Result<()> {
        let nodes = self.nodes.each_mut();
        let peak = nodes.iter_mut().map(|it| it.process.peak_megabytes()).fold(0.0, f64::max);
        let deaths = nodes.iter_mut().filter_map(last_words).inspect(|it| crate::note(it)).count();
        self.record("peak memory of a node", "MB", peak).must = Some(MEMORY);
        self.record("died", "nodes", deaths as f64).must = NONE;
        let tally = self.tally.clone();
        self.record("UNKNOWN", "writes", tally.unknown() as f64).must = NONE;
        self.record("busy or failed", "requests", tally.refused() as f64);
        tally.examples().iter().for_each(|error| crate::note(format_args!("    such as: {error}")));
        self.disturb().await?;
        let elections = self.unexplained_elections;
        self.record("without a cause", "elections", elections).must = NONE;
        Ok(())
    }
}

fn last_words(node: &mut Node) -> Option<String> {
    let has_died = node.process.has_died();
    has_died.then(|| format!("{} died:\n{}", node.name, node.process.last_lines()))
}
