//! `ringkv torture`: real nodes under faults, with every answer checked.
//!
//! A run is a series of rounds. In each, clients work while faults come and go; then the ring must
//! settle, everything is read back, and the round's history is checked and forgotten.

mod audit;
mod clients;
mod faults;
mod network;
mod nodes;
mod report;
mod schedule;
mod service;
mod timeline;
mod transactions;
mod watches;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::builder::RangedU64ValueParser;
use clap::{Args, value_parser};
use fastrand::Rng;
use ringkv::Partition;
use ringkv_protocol::base::limits::{MAX_M, MAX_STORAGE_FACTOR};
use tempfile::TempDir;

use self::audit::Audit;
use self::clients::Round;
use self::faults::Arena;
use self::report::Report;
use self::schedule::Schedule;
use self::service::Service;
use crate::cli::failure::Failure;
use crate::cli::output::{counted, print_line};
use crate::cli::parsing;
use crate::cli::signals::Signals;

const EPISODES_PER_ROUND: usize = 4;

#[derive(Args)]
pub struct TortureCommand {
    /// How long to go on starting faults
    #[arg(long, value_name = "DURATION", default_value = "1m")]
    #[arg(value_parser = parsing::positive_duration)]
    duration: Duration,
    /// Chooses the faults; their timing differs from run to run [default: a random one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many nodes to start with
    #[arg(long, value_name = "N", default_value = "4")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(3..=16))]
    nodes: usize,
    /// The ring has 2^m storage processes
    #[arg(long, value_name = "N", default_value = "4")]
    #[arg(value_parser = value_parser!(u32).range(2..=i64::from(MAX_M)))]
    m: u32,
    /// How keys pick their process: hash, sum or ordered
    #[arg(long, value_name = "HOW", default_value = "hash")]
    partition: Partition,
    /// For an ordered ring; a small one makes it split and merge all the time
    #[arg(long, value_name = "N", default_value = "2")]
    #[arg(value_parser = value_parser!(u64).range(1..=MAX_STORAGE_FACTOR))]
    storage_factor: u64,
    /// The threads of every node [default: 1, 2 or 3, by turns]
    #[arg(long, value_name = "N", value_parser = parsing::thread_count)]
    threads: Option<usize>,
    /// Keep logs and data in this new or empty folder [default: kept only after a failure]
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
}

impl TortureCommand {
    pub async fn run(self) -> Result<(), Failure> {
        let Self { nodes, m, .. } = self;
        if nodes > 1 << m {
            let most = 1 << m;
            return Err(Failure::usage(format!("--m {m} allows {most} nodes; raise it")));
        }
        let mut signals = Signals::stop()?;
        let seed = self.seed.unwrap_or_else(|| fastrand::u32(..).into());
        let (folder, temporary) = self.make_folder()?;
        print_line(format!("seed {seed}, {}, m = {m}", counted(nodes, "node")))?;

        let (mut report, service) = (Report::default(), Service::new(&folder)?);
        let outcome = signals.interrupt(self.torture(seed, &folder, &mut report, &service)).await;
        print_line(format!("{report}\n{service}"))?;
        match outcome {
            Some(Ok(())) => print_line("passed: no answer was wrong, and no write was lost"),
            Some(Err(failure)) => {
                let _ = temporary.map(TempDir::keep);
                print_line(format!("FAILED: {}", failure.message))?;
                Err(Failure::failed(format!(
                    "the run with seed {seed} failed; its logs and data are in {}",
                    folder.display()
                )))
            }
            None => Err(Failure::failed("interrupted; the last round was not checked")),
        }
    }

    fn make_folder(&self) -> Result<(PathBuf, Option<TempDir>), Failure> {
        let Some(folder) = &self.keep else {
            let temporary = ringkv_actors::temporary_folder("ringkv-torture-");
            let temporary = temporary.map_err(cannot("make a temporary folder"))?;
            return Ok((temporary.path().to_owned(), Some(temporary)));
        };
        let entries = fs::create_dir_all(folder).and_then(|()| fs::read_dir(folder));
        match entries.map_err(cannot("use the folder for --keep"))?.next() {
            None => Ok((folder.clone(), None)),
            Some(_) => Err(Failure::usage(format!(
                "{} is not empty; give --keep a new folder",
                folder.display()
            ))),
        }
    }

    async fn torture(
        &self,
        seed: u64,
        folder: &Path,
        report: &mut Report,
        service: &Service,
    ) -> Result<(), Failure> {
        let mut rng = Rng::with_seed(seed);
        let mut schedule = Schedule::new(rng.fork(), self.nodes, self.m);
        let Self { m, partition, storage_factor, .. } = self;
        let mut settings = vec![format!("--m={m}"), format!("--partition={partition}")];
        if *partition == Partition::Ordered {
            settings.push(format!("--storage-factor={storage_factor}"));
        }
        let timeline = service.timeline.clone();
        let mut arena =
            Arena::start(folder, schedule.members(), settings, self.threads, timeline).await?;
        let clients = arena.connect_clients().await?;
        let mut audit = Audit::default();
        let began = Instant::now();
        let has_time = || began.elapsed() < self.duration;
        loop {
            let round = Round::new(report.rounds, seed, self.m, began, audit.keys_kept());
            let faults = async {
                for _ in 0..EPISODES_PER_ROUND {
                    let episode = schedule.next_episode();
                    report.count_faults(&episode);
                    arena.suffer(&episode, began.elapsed()).await?;
                    if !has_time() {
                        break;
                    }
                }
                arena.settle().await
            };
            let played = round.play(&clients, service, &mut rng, faults).await;
            // A node's death or panic explains whatever else went wrong.
            arena.check_health().and(played)?;
            let audited = audit.close(round, &clients, report).await;
            arena.check_health().and(audited)?;
            report.rounds += 1;
            print_line(report.progress(began.elapsed()))?;
            if !has_time() {
                return Ok(());
            }
        }
    }
}

fn cannot(action: &str) -> impl Fn(std::io::Error) -> Failure {
    move |error| Failure::failed(format!("cannot {action}: {error}"))
}
