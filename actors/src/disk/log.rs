//! The Raft logs of all of a node's replicas, in one raft-engine.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use raft::eraftpb::Entry;
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize};
use ringkv_protocol::ReplicaId;
use ringkv_protocol::base::limits::{LOG_FILE_BYTES, LOG_PURGE_BYTES};
use ringkv_protocol::format::codec::{decode, encode};
use ringkv_protocol::format::{HardState, LogHead, LogSeal};
use ringkv_protocol::storage::disk::LogWrite;
use tokio::sync::oneshot;

use super::Cause;
use super::mark::Mark;
use super::worker::{Notices, Worker};
use super::zeroed::ZeroedFiles;
use crate::mail::Mailbox;

const HEAD: &[u8] = b"head";
/// Every batch ends with a seal, under an id that no replica has.
const SEAL: (ReplicaId, &[u8]) = (0, b"seal");

fn checksum(replica: ReplicaId, head: &LogHead) -> u32 {
    crc32fast::hash(&encode(&(replica, head)))
}

pub(super) enum LogJob {
    Write(ReplicaId, LogWrite, Mailbox),
    Delete(ReplicaId),
    Load(ReplicaId, oneshot::Sender<(HardState, Vec<Entry>)>),
}

struct RaftEntries;

impl MessageExt for RaftEntries {
    type Entry = Entry;

    fn index(entry: &Entry) -> u64 {
        entry.index
    }
}

/// The engine, as both disk threads see it.
pub(super) struct Log {
    pub engine: Engine<ZeroedFiles>,
    pub mark: Mark,
    /// A purge deletes files that a load may be about to read.
    files: Mutex<()>,
}

impl Log {
    pub fn purge(&self) -> Result<(), Cause> {
        let _files = self.files.lock();
        self.engine.purge_expired_files()?;
        Ok(())
    }
}

pub(super) struct LogFiles {
    pub log: Arc<Log>,
    batch: LogBatch,
    seal: LogSeal,
    heads: foldhash::HashMap<ReplicaId, LogHead>,
}

impl LogFiles {
    pub fn open(path: &Path, mark: Mark) -> Result<Self, Cause> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let config = Config {
            dir: path.to_str().ok_or("the path is not UTF-8")?.to_owned(),
            target_file_size: ReadableSize(LOG_FILE_BYTES),
            purge_threshold: ReadableSize(LOG_PURGE_BYTES),
            // Entries live for seconds, so compressing them would only delay their fsync.
            batch_compression_threshold: ReadableSize(0),
            recovery_threads: 1,
            // Files that wait to be recycled when the node is killed would never be deleted.
            enable_log_recycle: false,
            ..Config::default()
        };
        let engine = Engine::open_with_file_system(config, Arc::new(ZeroedFiles))?;
        let seal =
            engine.get(SEAL.0, SEAL.1).map(|bytes| decode(&bytes)).transpose()?.unwrap_or_default();
        let mut heads = foldhash::HashMap::default();
        for replica in engine.raft_groups() {
            if let Some(bytes) = engine.get(replica, HEAD) {
                heads.insert(replica, decode(&bytes)?);
            }
        }
        let log = Arc::new(Log { engine, mark, files: Mutex::default() });
        Ok(Self { log, batch: LogBatch::default(), seal, heads })
    }

    pub fn check(&self) -> Result<(), Cause> {
        self.log.mark.check(self.seal.batches)?;
        let sum = self.heads.iter().fold(0, |sum, (&replica, head)| sum ^ checksum(replica, head));
        let is_whole = |(&replica, head): (_, &LogHead)| {
            self.log.engine.last_index(replica) >= head.last_index
        };
        if sum == self.seal.heads && self.heads.iter().all(is_whole) {
            Ok(())
        } else {
            Err("it has lost records".into())
        }
    }

    pub fn commit(&mut self, sync: bool) -> Result<(), Cause> {
        self.seal.batches += 1;
        self.batch.put(SEAL.0, SEAL.1.into(), encode(&self.seal).into())?;
        let written =
            catch_unwind(AssertUnwindSafe(|| self.log.engine.write(&mut self.batch, sync)));
        written.map_err(|_| "a write or an fsync failed")??;
        if sync {
            self.log.mark.raise(self.seal.batches)?;
        }
        Ok(())
    }

    fn take_head(&mut self, replica: ReplicaId) -> Option<LogHead> {
        self.heads.remove(&replica).inspect(|head| self.seal.heads ^= checksum(replica, head))
    }

    fn add(&mut self, replica: ReplicaId, write: &LogWrite) -> Result<(), Cause> {
        match write {
            LogWrite::Append { reset, entries, hard_state, .. } => {
                if *reset {
                    self.batch.add_command(replica, Command::Clean);
                }
                self.batch.add_entries::<RaftEntries>(replica, entries)?;
                let kept =
                    self.take_head(replica).filter(|_| !reset).and_then(|old| old.last_index);
                let head = LogHead {
                    hard_state: *hard_state,
                    last_index: entries.last().map(|last| last.index).or(kept),
                };
                self.batch.put(replica, HEAD.into(), encode(&head).into())?;
                self.seal.heads ^= checksum(replica, &head);
                self.heads.insert(replica, head);
            }
            LogWrite::Trim { through } => {
                self.batch.add_command(replica, Command::Compact { index: through + 1 });
            }
        }
        Ok(())
    }

    fn load(&self, replica: ReplicaId) -> Result<(HardState, Vec<Entry>), Cause> {
        let (_files, mut entries) = (self.log.files.lock(), Vec::new());
        if let Some((first, last)) =
            self.log.engine.first_index(replica).zip(self.log.engine.last_index(replica))
        {
            self.log.engine.fetch_entries_to::<RaftEntries>(
                replica,
                first,
                last + 1,
                None,
                &mut entries,
            )?;
        }
        Ok((self.heads.get(&replica).copied().unwrap_or_default().hard_state, entries))
    }
}

impl Worker for LogFiles {
    type Job = LogJob;
    const NICENESS: i32 = 0;

    fn bytes(job: &LogJob) -> usize {
        match job {
            LogJob::Write(_, LogWrite::Append { entries, .. }, _) => {
                entries.iter().map(|entry| entry.data.len()).sum()
            }
            _ => 0,
        }
    }

    fn run(&mut self, jobs: Vec<LogJob>) -> Result<Notices, Cause> {
        let mut awaited = false;
        for job in &jobs {
            match job {
                LogJob::Write(replica, write, _) => {
                    awaited |= write.done().is_some();
                    self.add(*replica, write)?;
                }
                LogJob::Delete(replica) => {
                    // Old files go once it is deleted, and a crash must not bring its head back alone.
                    awaited = true;
                    self.take_head(*replica);
                    self.batch.add_command(*replica, Command::Clean);
                }
                LogJob::Load(..) => {}
            }
        }
        if !self.batch.is_empty() {
            self.commit(awaited)?;
        }
        let mut notices = Notices::with_capacity(jobs.len());
        for job in jobs {
            match job {
                LogJob::Write(_, write, mailbox) => {
                    notices.extend(write.done().map(|it| (mailbox, it)))
                }
                LogJob::Load(replica, sender) => drop(sender.send(self.load(replica)?)),
                LogJob::Delete(_) => {}
            }
        }
        Ok(notices)
    }
}
