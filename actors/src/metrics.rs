//! What a node counts and times, in Prometheus's text format.

use std::time::{SystemTime, UNIX_EPOCH};

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder, exponential_buckets,
};
use ringkv_protocol::base::memory::{Memory, Use};
use ringkv_protocol::format::{Message, Response, Summary};
use ringkv_protocol::group::replica::{Effect, Event};
use ringkv_protocol::ring::view::View;
use ringkv_protocol::storage::disk::DataWrite;
use ringkv_protocol::{Error, GroupId};

pub(crate) struct Metrics {
    registry: Registry,
    /// Of reads, and of writes.
    operations: [IntCounter; 2],
    /// Of reads, and of writes.
    request_seconds: [Histogram; 2],
    hops: Histogram,
    refusals: IntCounter,
    pub elections: IntCounter,
    copies: IntCounter,
    commits: IntCounter,
    conflicts: IntCounter,
    decided_by_ring: IntCounter,
    lock_wait_seconds: Histogram,
    pub log_fsync_seconds: Histogram,
    pub checkpoint_seconds: Histogram,
}

/// In bytes, but for the runs.
pub(crate) struct DiskUse {
    pub log: u64,
    pub store: u64,
    /// Replaced files that only readers keep.
    pub pinned: u64,
    pub live: u64,
    pub runs: usize,
}

fn registered<T: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<T>,
) -> prometheus::Result<T> {
    let metric = metric?;
    registry.register(Box::new(metric.clone())).map(|()| metric)
}

fn new_registry() -> prometheus::Result<Registry> {
    Registry::new_custom(Some("ringkv".into()), None)
}

fn failed(error: prometheus::Error) -> Error {
    Error::Io(format!("cannot keep metrics: {error}"))
}

impl Metrics {
    pub fn new() -> Result<Self, Error> {
        Self::register().map_err(failed)
    }

    fn register() -> prometheus::Result<Self> {
        let (registry, kinds) = (new_registry()?, [["read"], ["write"]]);
        let buckets = exponential_buckets(0.000_125, 2.0, 17)?;
        let timing = |name, help| HistogramOpts::new(name, help).buckets(buckets.clone());
        let counter = |name, help| registered(&registry, IntCounter::new(name, help));
        let histogram = |options| registered(&registry, Histogram::with_opts(options));

        let operations =
            Opts::new("operations_total", "Operations on keys that this node's leaders served.");
        let operations = registered(&registry, IntCounterVec::new(operations, &["kind"]))?;
        let seconds =
            timing("request_seconds", "From a request's arrival at its leader to the answer.");
        let seconds = registered(&registry, HistogramVec::new(seconds, &["kind"]))?;
        let hops =
            HistogramOpts::new("request_hops", "Fingers that a request passed to its owner.");
        Ok(Self {
            operations: kinds.map(|kind| operations.with_label_values(&kind)),
            request_seconds: kinds.map(|kind| seconds.with_label_values(&kind)),
            hops: histogram(hops.buckets(vec![0.0, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0]))?,
            refusals: counter(
                "refusals_total",
                "Requests turned away or redirected. Most are sent again.",
            )?,
            elections: counter("elections_total", "Times that a replica here began to lead.")?,
            copies: counter("moves_total", "Whole copies of a process that this node received.")?,
            commits: counter(
                "transaction_commits_total",
                "Transactions that were committed, each at one of its leaders.",
            )?,
            conflicts: counter(
                "transaction_conflicts_total",
                "Parts of transactions that were turned away, and so tried again.",
            )?,
            decided_by_ring: counter(
                "transactions_recovered_total",
                "Transactions that were ended without word from their controller.",
            )?,
            lock_wait_seconds: histogram(timing(
                "lock_wait_seconds",
                "A request's wait for keys that a transaction had.",
            ))?,
            log_fsync_seconds: histogram(timing(
                "fsync_seconds",
                "One write of the log, with its fsync.",
            ))?,
            checkpoint_seconds: histogram(timing(
                "checkpoint_seconds",
                "One commit of the store.",
            ))?,
            registry,
        })
    }

    pub fn note(&self, effect: &Effect) {
        match effect {
            Effect::Count(served) => {
                let kind = usize::from(served.writes);
                self.operations[kind].inc_by(served.operations);
                self.request_seconds[kind].observe(served.took.as_secs_f64());
                self.hops.observe(served.hops as f64);
            }
            Effect::Send(_, Message::Response(Response { result: Err(_), .. })) => {
                self.refusals.inc()
            }
            Effect::Note(Event::Commit) => self.commits.inc(),
            Effect::Note(Event::Conflict) => self.conflicts.inc(),
            Effect::Note(Event::DecidedByRing) => self.decided_by_ring.inc(),
            Effect::Note(Event::LockWait(wait)) => {
                self.lock_wait_seconds.observe(wait.as_secs_f64())
            }
            Effect::Data(DataWrite::Install(_)) => self.copies.inc(),
            _ => {}
        }
    }

    /// For reads that were answered as they came. They were no requests, and are not timed.
    pub fn note_instant_reads(&self, reads: u64) {
        self.operations[0].inc_by(reads);
    }

    pub fn render(
        &self,
        view: &View,
        replicas: &[Summary],
        memory: &Memory,
        disk: DiskUse,
        certificate_ends: &[(&str, SystemTime)],
    ) -> Result<String, Error> {
        let map = view.map();
        let processes = || replicas.iter().filter(|it| it.group != GroupId::Map);
        let led = || processes().filter(|it| it.leads);
        let gauges = [
            ("nodes", "Members of the ring.", map.members.len() as u64),
            (
                "nodes_up",
                "Members that this node takes to be up.",
                map.members.keys().filter(|&&it| view.is_up(it)).count() as u64,
            ),
            (
                "disk_sick",
                "1 while this node leads nothing because its disk has stalled.",
                view.own.ailment.is_some().into(),
            ),
            ("map_epoch", "Rises with every change of the ring map.", map.epoch),
            (
                "moves_in_progress",
                "Groups with a replica that is joining or leaving.",
                map.plans().filter(|(_, plan)| plan.is_moving()).count() as u64,
            ),
            (
                "processes_short_of_replicas",
                "Processes with fewer copies up, and not behind, than --replicas.",
                view.short_of_replicas(replicas) as u64,
            ),
            ("replicas", "Replicas of processes on this node.", processes().count() as u64),
            ("processes_led", "Processes that this node leads.", led().count() as u64),
            (
                "keys_led",
                "Keys of the processes that this node leads.",
                led().map(|it| it.keys).sum(),
            ),
            (
                "live_bytes",
                "Keys and values on this node, as of their last checkpoints.",
                disk.live,
            ),
            ("store_runs", "Sorted runs that a read may have to search.", disk.runs as u64),
            (
                "open_views",
                "Read views that ranges and snapshots keep here.",
                replicas.iter().map(|it| it.open_views as u64).sum(),
            ),
            (
                "replica_lag_entries",
                "The most committed entries that a replica here has yet to apply.",
                replicas.iter().map(|it| it.lag.entries).max().unwrap_or(0),
            ),
            (
                "replicas_behind",
                "Replicas here that take seconds to apply what was committed.",
                replicas.iter().filter(|it| it.lag.is_behind).count() as u64,
            ),
        ];
        let now = new_registry().map_err(failed)?;
        for (name, help, value) in gauges {
            let gauge = registered(&now, IntGauge::new(name, help)).map_err(failed)?;
            gauge.set(i64::try_from(value).unwrap_or(i64::MAX));
        }
        let memory = Use::ALL.map(|it| (it.name(), memory.used(it) as u64));
        let files = [("log", disk.log), ("store", disk.store), ("pinned", disk.pinned)];
        let seconds = |at: SystemTime| at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let ends: Vec<_> = certificate_ends.iter().map(|&(file, at)| (file, seconds(at))).collect();
        for (name, label, help, parts) in [
            (
                "memory_bytes",
                "use",
                "What is charged to the node's account of memory.",
                &memory[..],
            ),
            ("disk_bytes", "use", "The length of the data folder's files.", &files),
            ("certificate_expiry_timestamp_seconds", "file", "When a certificate ends.", &ends),
        ] {
            let gauges = registered(&now, IntGaugeVec::new(Opts::new(name, help), &[label]))
                .map_err(failed)?;
            for &(part, bytes) in parts {
                gauges.with_label_values(&[part]).set(i64::try_from(bytes).unwrap_or(i64::MAX));
            }
        }
        TextEncoder::new()
            .encode_to_string(&[self.registry.gather(), now.gather()].concat())
            .map_err(failed)
    }
}
