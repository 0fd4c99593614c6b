//! Ranges whose readers stop reading, as in `ringkv range | sleep 41`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ringkv::{Entries, Range, Ring};
use tokio::time::sleep;

use super::dataset::{Dataset, FIRST};
use super::space::judge_folder;
use super::tally::Tally;
use super::traffic::{Traffic, Verb};
use super::trial::Trial;
use crate::results::RATE;

const MANY: u64 = 40;

pub async fn one_beside_overwrites(trial: &mut Trial<'_, '_>) -> Result<()> {
    let data = Dataset::small_values(trial.keys(1_000_000));
    trial.fill(data).await?;
    let before = trial.folder_megabytes();
    let mut reader = Reader::new(&trial.nodes.ring, data);
    ensure!(reader.read_up_to(1, &trial.tally).await?, "a range cannot be opened");
    let watch = async {
        let (end, mut peak) = (Instant::now() + trial.options.seconds * 14, before);
        while Instant::now() < end {
            sleep(Duration::from_millis(250)).await;
            peak = peak.max(trial.folder_megabytes());
        }
        Ok(peak)
    };
    let writers = Traffic::by_redis(trial, data, Verb::Set, 6, 1000).await?;
    let (written, peak) = writers.run_during(watch).await?;
    let last_write = Instant::now();
    let is_whole = reader.read_to_end(&trial.tally).await?;
    trial.record("overwrites", RATE, written.rate());
    trial.record("the folder before", "MB", before);
    trial.record("the folder at its peak", "MB", peak);
    trial.record("ended by the ring", "ranges", f64::from(!is_whole));
    judge_folder(trial, data.megabytes(), last_write).await;
    written.read_back(trial, data).await?;
    trial.expect(data).await
}

/// The keys are still in the buffers of writes, and each SET gives the next range another state.
pub async fn many_of_fresh_keys(trial: &mut Trial<'_, '_>) -> Result<()> {
    let data = Dataset::small_values(trial.keys(150_000));
    let others = Dataset { prefix: "other:", ..Dataset::small_values(MANY * 64) };
    trial.fill(data).await?;
    let (mut client, mut readers) = (trial.client(0).await?, Vec::new());
    for round in 0..MANY {
        let mut reader = Reader::new(&trial.nodes.ring, data);
        if reader.read_up_to(1, &trial.tally).await? {
            readers.push(reader);
        }
        // One SET would change only one process.
        client.store(others, (round..others.keys).step_by(MANY as usize)).await?;
    }
    trial.record("open at once", "ranges", readers.len() as f64);
    let mut ended = 0;
    for reader in readers {
        ended += u32::from(!reader.read_to_end(&trial.tally).await?);
    }
    trial.record("ended by the ring", "ranges", f64::from(ended));
    trial.nodes.expect_keys(data.keys + others.keys).await
}

/// A range over keys that held their first values when it was opened. The ring may end it with an
/// error, but never with a wrong entry or too few.
pub struct Reader<'a> {
    data: Dataset<'a>,
    entries: Entries,
    next: u64,
}

impl<'a> Reader<'a> {
    pub fn new(ring: &Ring, data: Dataset<'a>) -> Self {
        Self { data, entries: ring.range(Range::all().prefix(data.prefix)), next: 0 }
    }

    /// False if the ring gave an error.
    pub async fn read_up_to(&mut self, end: u64, tally: &Tally) -> Result<bool> {
        while self.next < end {
            let Ok(entry) = tally.of_read(self.entries.next_entry().await) else {
                return Ok(false);
            };
            let (key, value) = (self.data.key(self.next), self.data.value(self.next, FIRST));
            let is_right = entry.is_some_and(|it| it.key == key && it.value == value);
            ensure!(is_right, "a range does not show {key} as it was");
            self.next += 1;
        }
        Ok(true)
    }

    pub async fn read_to_end(mut self, tally: &Tally) -> Result<bool> {
        self.read_up_to(self.data.keys, tally).await
    }
}
