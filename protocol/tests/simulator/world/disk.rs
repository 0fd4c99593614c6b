//! A node's disk: a queue for the logs and one for the data, each synced in batches.

use std::collections::BTreeMap;
use std::mem::take;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use raft::eraftpb::Entry;
use ringkv_protocol::base::range::Order;
use ringkv_protocol::format::{Checkpoint, HardState, KeyRange, RingMap, TableSize};
use ringkv_protocol::group::replica::Input;
use ringkv_protocol::node::Stalls;
use ringkv_protocol::storage::disk::{DataWrite, LogReader, LogWrite, Stored};
use ringkv_protocol::storage::table::{Rows, Store};
use ringkv_protocol::{Fault, GroupId, ReplicaId};

use super::{Event, HostId, Sabotage, World};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    Log,
    Data,
}

/// One actor of one replica. A later actor of the same replica gets none of its answers.
#[derive(Clone, Copy)]
pub(super) struct Writer {
    pub group: GroupId,
    pub replica: ReplicaId,
    pub actor: u64,
}

pub(super) enum Job {
    Log(Writer, LogWrite),
    Data(Writer, DataWrite),
    Load(Writer),
    SaveMap(Arc<RingMap>),
    DeleteData(ReplicaId),
    DeleteLog(ReplicaId),
    Probe,
}

#[derive(Default)]
pub struct Disk {
    pub map: Option<Arc<RingMap>>,
    pub logs: BTreeMap<ReplicaId, Log>,
    pub data: BTreeMap<ReplicaId, Data>,
    /// What a sync takes at most beyond the usual, by lane.
    pub slowness: [Duration; 2],
    /// What every sync takes beyond that, by lane.
    pub latency: [Duration; 2],
    /// Only its node is told; reads here take no time.
    pub reads_hang: bool,
    /// How fast it writes data, if that is a limit.
    pub bytes_per_second: Option<usize>,
    pub(super) entries_read_back: Arc<AtomicUsize>,
    queues: [Queue; 2],
}

#[derive(Default)]
struct Queue {
    syncing: Vec<Job>,
    waiting: Vec<Job>,
    stalled: bool,
    has_timer: bool,
    busy_since: Option<Duration>,
}

#[derive(Default)]
pub struct Log {
    pub hard_state: HardState,
    entries: Arc<Mutex<Vec<Entry>>>,
    /// A trim is durable only with the next append.
    unsynced_trim: u64,
}

#[derive(Default)]
pub struct Data {
    pub checkpoint: Option<Checkpoint>,
    pub rows: LiveRows,
    staged: BTreeMap<Bytes, Bytes>,
}

#[derive(Clone, Default)]
pub struct LiveRows(pub Arc<Mutex<BTreeMap<Bytes, Bytes>>>);

impl Store for LiveRows {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        Store::get(&*self.0.lock().unwrap(), key)
    }

    fn get_cached(&self, key: &[u8]) -> Option<Bytes> {
        self.get(key).unwrap()
    }

    fn scan(&self, range: KeyRange<'_>, order: Order) -> Result<Rows<'_>, Fault> {
        let rows: Vec<_> = self.0.lock().unwrap().scan(range, order)?.collect();
        Ok(Box::new(rows.into_iter()))
    }

    fn freeze(&self) -> Result<Box<dyn Store>, Fault> {
        self.0.lock().unwrap().freeze()
    }

    fn size(&self) -> TableSize {
        self.0.lock().unwrap().size()
    }
}

struct ReadBack(Arc<Mutex<Vec<Entry>>>, Arc<AtomicUsize>);

impl LogReader for ReadBack {
    fn read(&self, indexes: Range<u64>, bytes: usize) -> Result<Option<Vec<Entry>>, Fault> {
        let (entries, mut size) = (self.0.lock().unwrap(), 0);
        let wanted = entries.iter().filter(|entry| indexes.contains(&entry.index));
        let fits = |entry: &&Entry| {
            size += entry.data.len();
            entry.index == indexes.start || size <= bytes
        };
        let read: Vec<_> = wanted.take_while(fits).cloned().collect();
        assert_eq!(
            read.first().map(|it| it.index),
            Some(indexes.start),
            "the disk lacks a kept entry"
        );
        self.1.fetch_add(read.len(), Ordering::Relaxed);
        Ok(Some(read))
    }
}

impl Job {
    fn data_bytes(&self) -> usize {
        match self {
            Self::Data(_, DataWrite::Checkpoint { changes, .. }) => changes.bytes(),
            Self::Data(_, DataWrite::Stage { rows, .. }) => rows.iter().map(|it| it.1.len()).sum(),
            _ => 0,
        }
    }
}

impl Log {
    pub fn entries(&self) -> MutexGuard<'_, Vec<Entry>> {
        self.entries.lock().unwrap()
    }

    fn write(&mut self, write: LogWrite) {
        match write {
            LogWrite::Trim { through } => self.unsynced_trim = through,
            LogWrite::Append { reset, entries, hard_state, .. } => {
                let hard_state = hard_state.unwrap_or(self.hard_state);
                self.trim();
                let replaced_from = entries.first().map_or(u64::MAX, |entry| entry.index);
                self.entries().retain(|entry| !reset && entry.index < replaced_from);
                if let Some((last, next)) = self.entries().last().zip(entries.first()) {
                    assert_eq!(last.index + 1, next.index, "the log on disk has a hole");
                }
                assert!(hard_state.term >= self.hard_state.term, "a term on disk went back");
                self.entries().extend(entries);
                self.hard_state = hard_state;
            }
        }
    }

    fn trim(&mut self) {
        let through = take(&mut self.unsynced_trim);
        self.entries().retain(|entry| entry.index > through);
    }
}

impl Data {
    pub(super) fn write(&mut self, write: DataWrite) {
        let mut rows = self.rows.0.lock().unwrap();
        match write {
            DataWrite::Checkpoint { checkpoint, changes, size, .. } => {
                for (key, value) in changes.changes() {
                    match value {
                        Some(value) => rows.insert(key.to_vec().into(), value.to_bytes()),
                        None => rows.remove(key),
                    };
                }
                assert_eq!(size, rows.size(), "a table has miscounted its bytes");
                self.checkpoint = Some(checkpoint);
            }
            DataWrite::Stage { first, rows, .. } => {
                self.staged.retain(|_, _| !first);
                self.staged.extend(rows);
            }
            DataWrite::Install(checkpoint) => {
                *rows = take(&mut self.staged);
                self.checkpoint = Some(checkpoint);
            }
            DataWrite::Unstage => self.staged.clear(),
        }
    }
}

impl Disk {
    pub(super) fn is_busy(&self) -> bool {
        self.queues.iter().any(|queue| !queue.syncing.is_empty())
    }

    pub(super) fn stalls(&self, now: Duration) -> Stalls {
        let [log, store] = self.queues.each_ref().map(|it| now - it.busy_since.unwrap_or(now));
        Stalls { log, store, reads_hang: self.reads_hang, ..Stalls::default() }
    }

    pub(super) fn load(&mut self, replica: ReplicaId) -> Stored {
        let (log, data) =
            (self.logs.entry(replica).or_default(), self.data.entry(replica).or_default());
        Stored {
            checkpoint: data.checkpoint.clone(),
            hard_state: log.hard_state,
            entries: log.entries().clone(),
            log: Box::new(ReadBack(log.entries.clone(), self.entries_read_back.clone())),
            store: Box::new(data.rows.clone()),
        }
    }

    /// For a start or a recovery, which waits for them.
    pub(super) fn write_at_once(&mut self, writes: Vec<(ReplicaId, DataWrite)>) {
        for (replica, write) in writes {
            self.data.entry(replica).or_default().write(write);
        }
    }
}

impl World {
    pub fn rows_on_disk(&self, host: HostId, group: GroupId) -> u64 {
        let replica = self.hosts[host].summary(group).expect("it has a replica").replica;
        self.hosts[host].disk.data[&replica].rows.size().rows
    }

    /// While a lane is stalled, nothing in it becomes durable.
    pub fn stall_disk(&mut self, host: HostId, lane: Lane, stalled: bool) {
        self.hosts[host].disk.queues[lane as usize].stalled = stalled;
        self.start_batch(host, lane);
    }

    pub(super) fn queue_job(&mut self, host: HostId, lane: Lane, job: Job) {
        if let (Some(Sabotage::AcknowledgeBeforeSync), Job::Log(writer, write)) =
            (self.sabotage, &job)
            && let Some(done) = write.done()
        {
            self.tell_actor(host, *writer, Input::Disk(done));
        }
        self.hosts[host].disk.queues[lane as usize].waiting.push(job);
        self.start_batch(host, lane);
    }

    fn start_batch(&mut self, host: HostId, lane: Lane) {
        let disk = &mut self.hosts[host].disk;
        let speed = disk.bytes_per_second.map_or(f64::INFINITY, |it| it as f64);
        let latency = disk.latency[lane as usize];
        let (slowness, queue) = (disk.slowness[lane as usize], &mut disk.queues[lane as usize]);
        if !queue.waiting.is_empty() {
            queue.busy_since.get_or_insert(self.now);
        }
        if queue.syncing.is_empty() && !queue.stalled {
            queue.syncing = take(&mut queue.waiting);
        }
        if !queue.syncing.is_empty() && !queue.has_timer {
            queue.has_timer = true;
            let bytes: usize = queue.syncing.iter().map(Job::data_bytes).sum();
            let usual = Duration::from_secs_f64(bytes as f64 / speed)
                + self.micros(if lane == Lane::Log { 200..1500 } else { 1000..6000 });
            let delay = usual + latency + slowness.mul_f64(self.rng.f64());
            self.schedule(host, delay, Event::Synced(lane));
        }
    }

    pub(super) fn finish_batch(&mut self, host: HostId, lane: Lane) {
        let queue = &mut self.hosts[host].disk.queues[lane as usize];
        (queue.has_timer, queue.busy_since) = (false, None);
        take(&mut queue.syncing).into_iter().for_each(|job| self.do_job(host, job));
        self.start_batch(host, lane);
    }

    /// For when the program has ended. After a crash, only a batch under way may have made it.
    pub(super) fn close_disk(&mut self, host: HostId, crashed: bool) {
        for lane in [Lane::Data, Lane::Log] {
            let Queue { syncing, waiting, .. } =
                take(&mut self.hosts[host].disk.queues[lane as usize]);
            let made_it = [!crashed || self.rng.bool(), !crashed];
            for (jobs, made_it) in [syncing, waiting].into_iter().zip(made_it) {
                if made_it {
                    jobs.into_iter().for_each(|job| self.do_job(host, job));
                } else if !jobs.is_empty() {
                    self.trace.count("unsynced writes lost");
                }
            }
        }
        for log in self.hosts[host].disk.logs.values_mut() {
            log.unsynced_trim *= u64::from(self.rng.bool());
            log.trim();
        }
    }

    fn do_job(&mut self, host: HostId, job: Job) {
        let disk = &mut self.hosts[host].disk;
        match job {
            Job::Log(writer, write) => {
                let done = write.done();
                let log = disk.logs.entry(writer.replica).or_default();
                let before = log.hard_state.commit;
                log.write(write);
                self.invariants.on_logged(writer.group, before, log);
                if let Some(done) = done {
                    self.tell_actor(host, writer, Input::Disk(done));
                }
            }
            Job::Data(writer, write) => {
                let done = write.done();
                let saves = matches!(write, DataWrite::Checkpoint { .. } | DataWrite::Install(_));
                let data = disk.data.entry(writer.replica).or_default();
                data.write(write);
                if saves {
                    self.invariants.on_saved(writer.group, writer.replica, data);
                }
                if let Some(done) = done {
                    self.tell_actor(host, writer, Input::Disk(done));
                }
            }
            Job::Load(writer) => self.on_loaded(host, writer),
            Job::Probe => {}
            Job::SaveMap(map) => disk.map = Some(map),
            Job::DeleteData(replica) => {
                disk.data.remove(&replica);
                disk.queues[Lane::Log as usize].waiting.push(Job::DeleteLog(replica));
                if self.hosts[host].is_running() {
                    self.start_batch(host, Lane::Log);
                }
            }
            Job::DeleteLog(replica) => drop(disk.logs.remove(&replica)),
        }
    }
}
