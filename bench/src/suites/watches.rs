//! Watches, against etcd's: how soon an event comes, and what watchers cost the writers.
//!
//! The watchers have a thread and connections of their own, on the same cores, and each must get all
//! of its events.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::try_join_all;
use ringkv::{Connector, Event, Interest};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Turn;
use crate::clients::{Client, etcd};
use crate::load::CLIENTS;
use crate::process::cpu_seconds;
use crate::records;
use crate::results::{Must, RATE, Sample};
use crate::systems::{Servers, System};

pub const LOADS: [&str; 9] = [
    "event-1",
    "event-paced",
    "event-50",
    "watch-keys",
    "watch-prefix",
    "watch-keys-tenth",
    "watch-prefix-tenth",
    "watch-programs",
    "watch-idle",
];
/// Those that are watched.
const KEYS: u64 = 10_000;
const PATIENCE: Duration = Duration::from_secs(120);
/// The share of their rate that writers must keep.
const KEPT_RATE: Must = Must::AtLeast(0.8);
/// The machine's speed drifts, so the loads with and without watches take turns.
const TURNS: u32 = 4;

/// The watches of a load, and over how many connections they are spread.
#[derive(Clone, Copy)]
enum Watches {
    Keys,
    Prefix { watches: usize, connections: usize },
}

const CROWD: Watches = Watches::Prefix { watches: 100, connections: 1 };

enum Target {
    Ring(Vec<Connector>),
    Etcd(u16),
}

/// They end when this is dropped.
struct Watchers {
    events: Arc<AtomicU64>,
    /// Each event's value and time, if that was asked for.
    arrivals: mpsc::UnboundedReceiver<(Vec<u8>, Instant)>,
    failure: oneshot::Receiver<anyhow::Error>,
    per_write: u64,
}

fn prefix() -> String {
    records::key(KEYS - 1).trim_end_matches('9').into()
}

impl Watchers {
    async fn start(servers: &Servers, watches: Watches, keeps_times: bool) -> Result<Self> {
        let (keys, connections, per_write) = match watches {
            Watches::Keys => ((0..KEYS).map(|it| (records::key(it), false)).collect(), 1, 1),
            Watches::Prefix { watches, connections } => {
                (vec![(prefix(), true); watches], connections, watches)
            }
        };
        let target = match servers {
            Servers::Ring(nodes) => {
                Target::Ring((0..connections).map(|_| nodes.connector(0)).collect::<Result<_>>()?)
            }
            Servers::Etcd(etcd) => Target::Etcd(etcd.leader_port),
            Servers::RedisCluster(_) => bail!("Redis Cluster has no watches"),
        };
        let (events, (timed, arrivals)) = (Arc::<AtomicU64>::default(), mpsc::unbounded_channel());
        let ((opened, is_open), (mut failed, failure)) = (oneshot::channel(), oneshot::channel());
        let (count, runtime) =
            (events.clone(), tokio::runtime::Builder::new_current_thread().enable_all().build()?);
        let on_event = move |value: &[u8]| {
            // Only this thread writes it.
            count.store(count.load(Relaxed) + 1, Relaxed);
            let _ = keeps_times.then(|| timed.send((value.into(), Instant::now())));
        };
        std::thread::spawn(move || {
            let error = runtime.block_on(async {
                tokio::select! {
                    ended = watch(target, connections, keys, on_event, opened) => ended.err(),
                    () = failed.closed() => None,
                }
            });
            error.map(|error| failed.send(error))
        });
        let mut watchers = Self { events, arrivals, failure, per_write: per_write as u64 };
        if timeout(PATIENCE, is_open).await.context("the watches do not open")?.is_err() {
            return Err((&mut watchers.failure).await?);
        }
        Ok(watchers)
    }

    async fn expect_events_of(&mut self, writes: usize) -> Result<()> {
        let (expected, began) = (writes as u64 * self.per_write, Instant::now());
        while self.events.load(Relaxed) < expected && began.elapsed() < PATIENCE {
            self.failure.try_recv().map_or(Ok(()), Err)?;
            sleep(Duration::from_millis(1)).await;
        }
        let events = self.events.swap(0, Relaxed);
        ensure!(events == expected, "the watchers got {events} events of {expected}");
        Ok(())
    }
}

/// Each key comes with whether it is a prefix.
async fn watch(
    target: Target,
    connections: usize,
    keys: Vec<(String, bool)>,
    on_event: impl Fn(&[u8]) + Clone + Send + 'static,
    opened: oneshot::Sender<()>,
) -> Result<()> {
    let (mut readers, shares) =
        (JoinSet::<Result<()>>::new(), keys.chunks(keys.len() / connections));
    match target {
        Target::Ring(connectors) => {
            for (connector, share) in connectors.into_iter().zip(shares) {
                let ring = connector.timeout(PATIENCE).connect().await?;
                let open = |(key, is_prefix): &(String, bool)| {
                    ring.watch(if *is_prefix { Interest::prefix(key) } else { Interest::key(key) })
                };
                for mut watch in try_join_all(share.iter().map(open)).await? {
                    let on_event = on_event.clone();
                    readers.spawn(async move {
                        loop {
                            match watch.next_event().await? {
                                Event::Store { value, .. } => on_event(&value),
                                other => bail!("a watch gave {other:?}"),
                            }
                        }
                    });
                }
            }
        }
        Target::Etcd(port) => {
            for share in shares {
                let (mut stream, on_event) =
                    (etcd::Connection::open(port).await?.watch(share).await?, on_event.clone());
                readers.spawn(async move {
                    loop {
                        stream.next_values().await?.iter().for_each(|value| on_event(value));
                    }
                });
            }
        }
    }
    let _ = opened.send(());
    readers.join_next().await.context("there is no watch")??
}

#[derive(Clone, Copy)]
struct Writers {
    clients: usize,
    keys: u64,
    /// The longest of the random pauses after each write.
    pause: Duration,
}

const BUSY: Writers = Writers { clients: CLIENTS, keys: KEYS, pause: Duration::ZERO };

/// Gives the number of writes. Of each to a watched key it gives the value, and when it was sent and answered.
async fn write(
    servers: &Servers,
    Writers { clients, keys, pause }: Writers,
    time: Duration,
) -> Result<(usize, Vec<(Vec<u8>, [Instant; 2])>)> {
    let started = Instant::now();
    let work = |mut client: Client| async move {
        let (mut rng, mut count, mut watched) = (fastrand::Rng::new(), 0, Vec::new());
        while started.elapsed() < time {
            let (index, sent) = (rng.u64(..keys), Instant::now());
            let value = records::value(index, rng.u64(..));
            client.write(&records::key(index), &value).await?;
            watched.extend((index < KEYS).then(|| (value, [sent, Instant::now()])));
            count += 1;
            if !pause.is_zero() {
                sleep(pause.mul_f64(rng.f64())).await;
            }
        }
        anyhow::Ok((count, watched))
    };
    let writers: JoinSet<_> = servers.clients(clients).await?.into_iter().map(work).collect();
    let all = writers.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
    Ok((all.iter().map(|it| it.0).sum(), all.into_iter().flat_map(|it| it.1).collect()))
}

pub async fn run(turn: &mut Turn<'_>) -> Result<()> {
    let (options, is_ring) = (turn.options, turn.system != System::Etcd);
    let delays = [
        ("event-1", Writers { clients: 1, ..BUSY }),
        ("event-paced", Writers { pause: Duration::from_millis(20), ..BUSY }),
        ("event-50", BUSY),
    ];
    for (name, writers) in delays.into_iter().filter(|it| options.wants_load(it.0)) {
        let servers = filled(turn, KEYS).await?;
        let mut watchers =
            Watchers::start(&servers, Watches::Prefix { watches: 1, connections: 1 }, true).await?;
        let writes: HashMap<_, _> =
            write(&servers, writers, options.seconds).await?.1.into_iter().collect();
        watchers.expect_events_of(writes.len()).await?;
        let arrivals: Vec<_> = std::iter::from_fn(|| watchers.arrivals.try_recv().ok()).collect();
        for (since, side) in [("sent", 0), ("answer", 1)] {
            // An event that comes before the answer counts as 0.
            let millis = |(value, at): &(Vec<u8>, Instant)| {
                Some(at.saturating_duration_since(writes.get(value)?[side]).as_secs_f64() * 1e3)
            };
            let millis = arrivals
                .iter()
                .map(millis)
                .collect::<Option<_>>()
                .context("an event of no write")?;
            let row =
                turn.record(&format!("{name}, from {since}"), "ms", Sample::of_latencies(millis));
            if is_ring {
                (row.versus, row.must, row.p99_must) =
                    (Some(System::Etcd), Some(Must::AtMost(1.0)), Some(Must::AtMost(1.0)));
            }
        }
    }
    for (name, watches, keys, must) in [
        ("watch-keys", Watches::Keys, KEYS, Some(KEPT_RATE)),
        ("watch-prefix", CROWD, KEYS, Some(KEPT_RATE)),
        ("watch-keys-tenth", Watches::Keys, 10 * KEYS, Some(KEPT_RATE)),
        ("watch-prefix-tenth", CROWD, 10 * KEYS, Some(KEPT_RATE)),
        ("watch-programs", Watches::Prefix { watches: 100, connections: 100 }, KEYS, None),
    ] {
        if options.wants_load(name) {
            let [without, with] = rates(turn, watches, keys).await.context(name)?;
            turn.record(&format!("{name}: writes without watches"), RATE, without);
            turn.record(&format!("{name}: writes with them"), RATE, with);
            turn.record(&format!("{name}: rate kept"), "times", with.value / without.value).must =
                must.filter(|_| is_ring);
        }
    }
    if options.wants_load("watch-idle") {
        idle(turn).await?;
    }
    Ok(())
}

async fn filled(turn: &Turn<'_>, keys: u64) -> Result<Servers> {
    let servers = Servers::start(turn.system, turn.options).await?;
    servers.fill(keys).await?;
    Ok(servers)
}

/// On two sets of servers, since keys are still recorded for a while after their watches have ended.
async fn rates(turn: &Turn<'_>, watches: Watches, keys: u64) -> Result<[Sample; 2]> {
    let sides = [filled(turn, keys).await?, filled(turn, keys).await?];
    let mut watchers = Watchers::start(&sides[1], watches, false).await?;
    let mut totals = [(0.0, Duration::ZERO, 0.0); 2];
    for round in 0..=TURNS {
        for (side, (servers, (count, time, cpu))) in sides.iter().zip(&mut totals).enumerate() {
            let (began, cpu_before) = (Instant::now(), cpu_seconds(&servers.ids())?);
            let (writes, watched) =
                write(servers, Writers { keys, ..BUSY }, turn.options.seconds / 2).await?;
            // The time that the watchers take to catch up counts too.
            if side == 1 {
                watchers.expect_events_of(watched.len()).await?;
            }
            if round > 0 {
                *count += writes as f64;
                *time += began.elapsed();
                *cpu += cpu_seconds(&servers.ids())? - cpu_before;
            }
        }
    }
    Ok(totals.map(|(count, time, cpu)| Sample {
        cpu_micros: Some(cpu * 1e6 / count),
        ..Sample::from(count / time.as_secs_f64())
    }))
}

async fn idle(turn: &mut Turn<'_>) -> Result<()> {
    let (servers, span) = (filled(turn, KEYS).await?, turn.options.seconds * 5);
    let mut watchers = Vec::new();
    for name in ["without watches", "with both kinds"] {
        // Checkpoints are over by then.
        sleep(span).await;
        let before = cpu_seconds(&servers.ids())?;
        sleep(span).await;
        let percent = (cpu_seconds(&servers.ids())? - before) / span.as_secs_f64() * 100.0 / 3.0;
        turn.record(&format!("watch-idle: a node's CPU {name}"), "% of a core", percent).must =
            (turn.system != System::Etcd).then_some(Must::Under(2.0));
        for watches in [Watches::Keys, CROWD].into_iter().skip(watchers.len()) {
            watchers.push(Watchers::start(&servers, watches, false).await?);
        }
    }
    Ok(())
}
