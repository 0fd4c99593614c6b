//! The Raft logs of all of a node's replicas, in one raft-engine.

use std::mem::replace;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Instant;

use parking_lot::RwLock;
use raft::eraftpb::Entry;
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize};
use ringkv_protocol::base::limits::{
    DISK_AT_REST_AFTER, DISK_BATCH_BYTES, DISK_PATIENCE, LOG_AT_REST_BYTES, LOG_FILE_BYTES,
    LOG_PURGE_BYTES,
};
use ringkv_protocol::format::codec::{decode, encode};
use ringkv_protocol::format::{HardState, LogHead, LogSeal};
use ringkv_protocol::storage::disk::{LogReader, LogWrite};
use ringkv_protocol::{Fault, ReplicaId};
use tokio::sync::oneshot;

use super::clocks::{DiskClocks, Stopwatch};
use super::files::bytes_under;
use super::held::{HeldFiles, cause_of};
use super::kept_bytes::KeptBytes;
use super::mark::Mark;
use super::read_times::ReadTimes;
use super::worker::{Notices, Notifier, Worker, guarded};
use super::zeroed::ZeroedFiles;
use super::{Cause, unusable};
use crate::mail::Mailbox;
use crate::pool::Pool;

const ENTRIES_PER_READ: u64 = 256;
const HEAD: &[u8] = b"head";
/// Every batch ends with a seal, under an id that no replica has.
const SEAL: (ReplicaId, &[u8]) = (0, b"seal");

pub(super) enum LogJob {
    Write(ReplicaId, LogWrite, Mailbox),
    Delete(ReplicaId),
    Probe,
    /// With the index of the replica's checkpoint.
    Load(ReplicaId, u64, oneshot::Sender<(HardState, Vec<Entry>)>),
}

pub(super) struct RaftEntries;

impl MessageExt for RaftEntries {
    type Entry = Entry;

    fn index(entry: &Entry) -> u64 {
        entry.index
    }
}

/// The engine, as both disk threads see it.
pub(super) struct Log {
    pub engine: Engine<HeldFiles<ZeroedFiles>>,
    pub mark: Mark,
    path: PathBuf,
    /// Since the last tidying.
    writes: AtomicU64,
    /// A purge deletes files that a reader may be about to read.
    files: RwLock<()>,
    /// The engine caches a block for each thread, and takes it for that of any engine in the program.
    reader: Pool,
}

impl Log {
    pub fn length(&self) -> u64 {
        bytes_under(&self.path)
    }

    /// A purge rewrites what is still needed of old files, so it waits until little of that is.
    /// Gives the number of writes since the last call.
    pub fn tidy(&self) -> Result<u64, Cause> {
        let writes = self.writes.swap(0, Ordering::Relaxed);
        if writes > 0 {
            self.mark.sync()?;
            if self.length() > LOG_PURGE_BYTES {
                let _files = self.files.write();
                self.engine.purge_expired_files()?;
            }
        }
        Ok(writes)
    }

    /// Only for the log thread, since nothing may be written meanwhile.
    fn shrink(&self) {
        if self.length() > LOG_AT_REST_BYTES {
            let (_files, purger) = (self.files.write(), self.engine.purge_manager());
            purger.must_rewrite_append_queue(None, None);
            purger.must_rewrite_rewrite_queue();
        }
    }

    fn fetch(
        &self,
        replica: ReplicaId,
        indexes: Range<u64>,
        bytes: Option<usize>,
    ) -> Result<Vec<Entry>, Cause> {
        let mut entries = Vec::new();
        self.engine
            .fetch_entries_to::<RaftEntries>(
                replica,
                indexes.start,
                indexes.end,
                bytes,
                &mut entries,
            )
            .map_err(cause_of)?;
        Ok(entries)
    }
}

pub(super) struct ReplicaLog {
    pub log: Arc<Log>,
    pub times: Arc<ReadTimes>,
    pub replica: ReplicaId,
}

impl LogReader for ReplicaLog {
    fn read(&self, indexes: Range<u64>, bytes: usize) -> Result<Option<Vec<Entry>>, Fault> {
        // The engine makes room for the whole range, however few of its entries fit.
        let indexes = indexes.start..indexes.end.min(indexes.start + ENTRIES_PER_READ);
        let (log, replica, (done, fetched)) = (self.log.clone(), self.replica, mpsc::channel());
        self.log.reader.run(move || {
            if let Some(_files) = log.files.try_read() {
                let _ = done.send(guarded(|| log.fetch(replica, indexes, Some(bytes))));
            }
        });
        let wait = || fetched.recv_timeout(DISK_PATIENCE);
        let Ok(read) = self.times.time(ENTRIES_PER_READ as u32 / 8, wait).0 else {
            return Ok(None);
        };
        let read = read.and_then(|entries| {
            if entries.is_empty() { Err("it has lost records".into()) } else { Ok(Some(entries)) }
        });
        read.map_err(|cause| Fault(unusable(&self.log.path, cause).to_string()))
    }
}

pub(super) struct LogFiles {
    pub log: Arc<Log>,
    /// To be released before the first write.
    pub held: HeldFiles<ZeroedFiles>,
    /// What the checks read, kept for each replica's first load.
    pub checked: foldhash::HashMap<ReplicaId, (HardState, Vec<Entry>)>,
    batch: LogBatch,
    seal: LogSeal,
    is_whole: bool,
    /// Each with its share of the seal.
    heads: foldhash::HashMap<ReplicaId, (LogHead, u32)>,
    /// When it counts as at rest, unless it has been shrunk since the last write.
    rests_at: Option<Instant>,
    kept: KeptBytes,
}

/// Gives the heads that were read their logs' true ends, and says whether the seal vouches for those.
fn bring_up_to_date(
    heads: &mut foldhash::HashMap<ReplicaId, LogHead>,
    seal: &mut LogSeal,
    last_index: impl Fn(ReplicaId) -> Option<u64>,
) -> bool {
    let (mut first_version, mut sum, mut has_all) = (0, 0_u32, true);
    for (&replica, head) in heads {
        first_version ^= head.checksum(replica);
        has_all &= replace(&mut head.last_index, last_index(replica)) <= head.last_index;
        sum = sum.wrapping_add(head.share_of_seal(replica));
    }
    has_all && [first_version, sum].contains(&replace(&mut seal.heads, sum))
}

impl LogFiles {
    /// It changes nothing. For `scratch`, see [`HeldFiles::new`].
    pub fn open(path: &Path, mark: Mark, scratch: Option<&Path>) -> Result<Self, Cause> {
        let config = Config {
            target_file_size: ReadableSize(LOG_FILE_BYTES),
            // The engine counts files, and a large batch makes one far longer than it assumes.
            purge_threshold: ReadableSize(LOG_FILE_BYTES),
            // Entries live for seconds, so compressing them would only delay their fsync.
            batch_compression_threshold: ReadableSize(0),
            recovery_threads: 1,
            // Files that wait to be recycled when the node is killed would never be deleted.
            enable_log_recycle: false,
            ..Config::default()
        };
        let held = HeldFiles::new(ZeroedFiles, path, scratch);
        let engine = held.open_engine(config)?;
        let mut seal =
            engine.get(SEAL.0, SEAL.1).map(|bytes| decode(&bytes)).transpose()?.unwrap_or_default();
        let mut heads = foldhash::HashMap::default();
        for replica in engine.raft_groups() {
            if let Some(bytes) = engine.get(replica, HEAD) {
                heads.insert(replica, decode(&bytes)?);
            }
        }
        let is_whole = bring_up_to_date(&mut heads, &mut seal, |it| engine.last_index(it));
        let log = Arc::new(Log {
            engine,
            mark,
            path: path.to_owned(),
            writes: 0.into(),
            files: RwLock::default(),
            reader: Pool::new(1),
        });
        Ok(Self {
            log,
            held,
            checked: foldhash::HashMap::default(),
            batch: LogBatch::default(),
            seal,
            is_whole,
            heads: heads.into_iter().map(|(id, it)| (id, (it, it.share_of_seal(id)))).collect(),
            rests_at: None,
            kept: KeptBytes::default(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.log.path
    }

    pub fn check(&self) -> Result<(), Cause> {
        self.log.mark.check(self.seal.batches)?;
        if self.is_whole { Ok(()) } else { Err("it has lost records".into()) }
    }

    pub fn commit(&mut self, sync: bool) -> Result<(), Cause> {
        self.seal.batches += 1;
        self.batch.put(SEAL.0, SEAL.1.into(), encode(&self.seal).into())?;
        let written =
            catch_unwind(AssertUnwindSafe(|| self.log.engine.write(&mut self.batch, sync)));
        if written.map_err(|_| "a write or an fsync failed")?? > DISK_BATCH_BYTES / 2 {
            // It would keep its room.
            self.batch = LogBatch::default();
        }
        self.rests_at = Some(Instant::now() + DISK_AT_REST_AFTER);
        self.log.writes.fetch_add(1, Ordering::Relaxed);
        if sync {
            self.log.mark.raise(self.seal.batches)?;
        }
        Ok(())
    }

    fn add(&mut self, replica: ReplicaId, write: &LogWrite) -> Result<(), Cause> {
        match write {
            LogWrite::Append { reset, entries, hard_state, .. } => {
                if *reset {
                    self.batch.add_command(replica, Command::Clean);
                    self.kept.remove(replica);
                }
                if let Some(last) = entries.last() {
                    self.kept.append(
                        replica,
                        last.index,
                        entries.iter().map(|it| it.data.len() as u64).sum(),
                    );
                }
                self.batch.add_entries::<RaftEntries>(replica, entries)?;
                let (old, share) = self.heads.entry(replica).or_default();
                let head = LogHead {
                    hard_state: hard_state.unwrap_or(old.hard_state),
                    last_index: entries
                        .last()
                        .map(|it| it.index)
                        .or(old.last_index.filter(|_| !reset)),
                };
                if hard_state.is_some() || *reset || old.last_index.is_none() {
                    self.batch.put(replica, HEAD.into(), encode(&head).into())?;
                }
                self.seal.heads = self.seal.heads.wrapping_sub(*share);
                (*old, *share) = (head, head.share_of_seal(replica));
                self.seal.heads = self.seal.heads.wrapping_add(*share);
            }
            LogWrite::Trim { through } => {
                self.kept.trim(replica, *through);
                self.batch.add_command(replica, Command::Compact { index: through + 1 });
            }
        }
        Ok(())
    }

    /// What lies before the checkpoint was kept only for other replicas, and may be long.
    pub fn load(
        &self,
        replica: ReplicaId,
        checkpoint: u64,
    ) -> Result<(HardState, Vec<Entry>), Cause> {
        let (_files, engine) = (self.log.files.read(), &self.log.engine);
        let entries = match engine.first_index(replica).zip(engine.last_index(replica)) {
            Some((first, last)) => {
                self.log.fetch(replica, checkpoint.clamp(first, last)..last + 1, None)?
            }
            None => Vec::new(),
        };
        Ok((self.heads.get(&replica).copied().unwrap_or_default().0.hard_state, entries))
    }
}

impl Worker for LogFiles {
    type Job = LogJob;
    const NICENESS: i32 = 0;

    fn stopwatch(clocks: &DiskClocks) -> &Stopwatch {
        &clocks.log
    }

    fn bytes(job: &LogJob) -> usize {
        match job {
            LogJob::Write(_, LogWrite::Append { entries, .. }, _) => {
                entries.iter().map(|entry| entry.data.len()).sum()
            }
            _ => 0,
        }
    }

    fn wake_at(&self) -> Option<Instant> {
        self.rests_at
    }

    fn run(&mut self, jobs: Vec<LogJob>, notifier: &Notifier) -> Result<(), Cause> {
        let (began, mut awaited) = (Instant::now(), false);
        // Shrinking rewrites all that is kept, and writes would wait for that.
        let is_at_rest = jobs.is_empty() && self.rests_at.take_if(|at| *at <= began).is_some();
        if is_at_rest && self.kept.total() <= LOG_AT_REST_BYTES {
            self.log.shrink();
        }
        for job in &jobs {
            match job {
                LogJob::Write(replica, write, _) => {
                    awaited |= write.done().is_some();
                    self.add(*replica, write)?;
                }
                LogJob::Delete(replica) => {
                    // Old files go once it is deleted, and a crash must not bring its head back alone.
                    awaited = true;
                    let (_, share) = self.heads.remove(replica).unwrap_or_default();
                    self.seal.heads = self.seal.heads.wrapping_sub(share);
                    self.checked.remove(replica);
                    self.kept.remove(*replica);
                    self.batch.add_command(*replica, Command::Clean);
                }
                LogJob::Probe => awaited = true,
                LogJob::Load(..) => {}
            }
        }
        if awaited || !self.batch.is_empty() {
            self.commit(awaited)?;
        }
        let mut notices = Notices::with_capacity(jobs.len());
        for job in jobs {
            match job {
                LogJob::Write(_, write, mailbox) => {
                    notices.extend(write.done().map(|it| (mailbox, it)))
                }
                LogJob::Load(replica, from, sender) => {
                    let checked = self.checked.remove(&replica);
                    drop(sender.send(checked.map_or_else(|| self.load(replica, from), Ok)?))
                }
                LogJob::Delete(_) | LogJob::Probe => {}
            }
        }
        notifier.tell_of_write(notices, began);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_that_are_lost_behind_an_old_head_are_noticed_whichever_logs_lose_them() {
        let head = |index| LogHead { last_index: Some(index), ..LogHead::default() };
        for (a, b) in (2..60).flat_map(|a| (2..60).map(move |b| (a, b))) {
            let sum = head(a).share_of_seal(1).wrapping_add(head(b).share_of_seal(2));
            for lost in [[0, 0], [0, 1], [1, 1]] {
                let mut heads = [(1, head(1)), (2, head(1))].into_iter().collect();
                let found = |replica| Some(if replica == 1 { a - lost[0] } else { b - lost[1] });
                let is_whole =
                    bring_up_to_date(&mut heads, &mut LogSeal { batches: 1, heads: sum }, found);
                assert_eq!(is_whole, lost == [0, 0]);
            }
        }
    }
}
