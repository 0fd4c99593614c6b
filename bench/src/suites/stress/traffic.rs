//! Clients that read or overwrite uniformly random keys, and go on after errors.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use futures_util::future::try_join_all;
use ringkv::Ring;
use tokio::time::{interval, sleep};

use super::client::{Client, RETRY_PAUSE};
use super::dataset::{Dataset, SAMPLE_KEYS};
use super::tally::{Answer, Failure, Tally};
use super::trial::Trial;
use crate::load::CLIENTS;
use crate::results::Sample;

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Get,
    Set,
}

enum Sender {
    Library(Ring, Rc<Tally>),
    /// With the depth of its pipelines.
    Redis(Client, usize),
}

pub struct Traffic<'a> {
    data: Dataset<'a>,
    verb: Verb,
    senders: Vec<Sender>,
    /// Each client sends this often at most.
    period: Option<Duration>,
}

#[derive(Default)]
pub struct Outcome {
    successes: u64,
    seconds: f64,
    /// Of whole pipelines.
    millis: Vec<f64>,
    /// Each written key's last stamp. After an UNKNOWN write there is no telling.
    stamps: HashMap<u64, Option<u64>>,
}

impl<'a> Traffic<'a> {
    /// The usual clients, each with one request at a time.
    pub fn by_library(trial: &Trial, data: Dataset<'a>, verb: Verb) -> Self {
        let senders = (0..CLIENTS).map(|_| Sender::Library(trial.ring(), trial.tally.clone()));
        Self { data, verb, senders: senders.collect(), period: None }
    }

    /// The clients are spread over the nodes.
    pub async fn by_redis(
        trial: &Trial<'_, '_>,
        data: Dataset<'a>,
        verb: Verb,
        clients: usize,
        depth: usize,
    ) -> Result<Self> {
        let mut senders = Vec::new();
        for node in (0..trial.nodes.each().len()).cycle().take(clients) {
            senders.push(Sender::Redis(trial.client(node).await?, depth));
        }
        Ok(Self { data, verb, senders, period: None })
    }

    pub fn every(self, period: Duration) -> Self {
        Self { period: Some(period), ..self }
    }

    pub async fn run_for(self, time: Duration) -> Result<Outcome> {
        let wait = async {
            sleep(time).await;
            Ok(())
        };
        Ok(self.run_during(wait).await?.0)
    }

    pub async fn run_during<T>(
        self,
        event: impl Future<Output = Result<T>>,
    ) -> Result<(Outcome, T)> {
        let Self { data, verb, senders, period } = self;
        let (outcome, is_over) = (RefCell::new(Outcome::default()), Cell::new(false));
        let (clients, started) = (senders.len() as u64, Instant::now());
        let work = async |(place, mut sender): (u64, Sender)| {
            // A key has one client, so its last write is known.
            let pick = || fastrand::u64(..data.keys / clients) * clients + place;
            let mut ticks = period.map(interval);
            while !is_over.get() {
                if let Some(ticks) = &mut ticks {
                    ticks.tick().await;
                }
                let (stamp, sent, mut any_worked) = (fastrand::u64(..), Instant::now(), false);
                let note = |index, answer: Answer<Option<Bytes>>| {
                    any_worked |= answer.is_ok();
                    outcome.borrow_mut().note(data, verb, index, stamp, answer)
                };
                sender.send(data, verb, stamp, pick, note).await?;
                outcome.borrow_mut().millis.push(sent.elapsed().as_secs_f64() * 1e3);
                if !any_worked {
                    sleep(RETRY_PAUSE).await;
                }
            }
            anyhow::Ok(())
        };
        let event = async {
            let value = event.await;
            is_over.set(true);
            value
        };
        let (_, value) = tokio::try_join!(try_join_all((0..).zip(senders).map(work)), event)?;
        Ok((Outcome { seconds: started.elapsed().as_secs_f64(), ..outcome.take() }, value))
    }
}

impl Sender {
    async fn send(
        &mut self,
        data: Dataset<'_>,
        verb: Verb,
        stamp: u64,
        pick: impl Fn() -> u64,
        mut note: impl FnMut(u64, Answer<Option<Bytes>>) -> Result<()>,
    ) -> Result<()> {
        match self {
            Self::Library(ring, tally) => {
                let index = pick();
                let key = data.key(index);
                let answer = match verb {
                    Verb::Get => tally.of_read(ring.retrieve(key).await),
                    Verb::Set => tally.of_write(ring.store(key, data.value(index, stamp)).await),
                };
                note(index, answer)
            }
            Self::Redis(client, depth) => {
                let command = |index, request: &mut Vec<u8>| match verb {
                    Verb::Get => data.get(index, request),
                    Verb::Set => data.set(index, stamp, request),
                };
                let note = |index, answer: Answer| note(index, answer.map(|mut it| it.pop()));
                client.attempt((0..*depth).map(|_| pick()), command, note).await
            }
        }
    }
}

impl Outcome {
    /// It counts the requests that succeeded.
    pub fn rate(&self) -> Sample {
        let value = self.successes as f64 / self.seconds;
        Sample { value, ..Sample::of_latencies(self.millis.clone()) }
    }

    pub fn slowest_seconds(&self) -> f64 {
        self.millis.iter().copied().fold(0.0, f64::max) / 1e3
    }

    /// Each of a sample of the written keys must hold its last write.
    pub async fn read_back(&self, trial: &Trial<'_, '_>, data: Dataset<'_>) -> Result<()> {
        let known = self.stamps.iter().filter_map(|(&index, &stamp)| Some((index, stamp?)));
        let sample: HashMap<_, _> = known.take(SAMPLE_KEYS as usize).collect();
        trial.client(0).await?.read_back(data, sample.keys().copied(), |it| sample[&it]).await
    }

    fn note(
        &mut self,
        data: Dataset,
        verb: Verb,
        index: u64,
        stamp: u64,
        answer: Answer<Option<Bytes>>,
    ) -> Result<()> {
        self.successes += u64::from(answer.is_ok());
        match (verb, answer) {
            (Verb::Get, Ok(value)) => data.check(index, value.as_deref())?,
            (Verb::Set, Ok(_)) => {
                let last = self.stamps.entry(index).or_insert(Some(stamp));
                *last = last.and(Some(stamp));
            }
            (Verb::Set, Err(Failure::Unknown)) => drop(self.stamps.insert(index, None)),
            (Verb::Get, Err(_)) | (Verb::Set, Err(Failure::Refused)) => {}
        }
        Ok(())
    }
}
