//! The Raft logs of all of a node's replicas, in one raft-engine.

use std::path::Path;
use std::sync::Arc;

use ractor::ActorRef;
use raft::eraftpb::Entry;
use raft_engine::{Command, Config, Engine, LogBatch, MessageExt, ReadableSize};
use ringkv_protocol::ReplicaId;
use ringkv_protocol::codec::{decode, encode};
use ringkv_protocol::disk::{HardState, LogWrite};
use ringkv_protocol::limits::{LOG_FILE_BYTES, LOG_PURGE_BYTES};
use tokio::sync::oneshot;

use super::{Cause, Worker, notify};
use crate::replica::ReplicaMessage;

const HARD_STATE: &[u8] = b"hard";

pub(super) enum LogJob {
    Write(ReplicaId, LogWrite, ActorRef<ReplicaMessage>),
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

pub(super) struct LogFiles {
    engine: Arc<Engine>,
    batch: LogBatch,
}

impl LogFiles {
    pub fn open(path: &Path) -> Result<Self, Cause> {
        let config = Config {
            dir: path.to_str().ok_or("the path is not UTF-8")?.to_owned(),
            target_file_size: ReadableSize(LOG_FILE_BYTES),
            purge_threshold: ReadableSize(LOG_PURGE_BYTES),
            // Entries live for seconds, so compressing them would only delay their fsync.
            batch_compression_threshold: ReadableSize(0),
            recovery_threads: 1,
            ..Config::default()
        };
        Ok(Self { engine: Arc::new(Engine::open(config)?), batch: LogBatch::default() })
    }

    pub fn engine(&self) -> Arc<Engine> {
        self.engine.clone()
    }

    fn add(&mut self, replica: ReplicaId, write: &LogWrite) -> Result<(), Cause> {
        match write {
            LogWrite::Append { reset, entries, hard_state, .. } => {
                if *reset {
                    self.batch.add_command(replica, Command::Clean);
                }
                self.batch.add_entries::<RaftEntries>(replica, entries)?;
                self.batch.put(replica, HARD_STATE.into(), encode(hard_state).into())?;
            }
            LogWrite::Trim { through } => {
                self.batch.add_command(replica, Command::Compact { index: through + 1 });
            }
        }
        Ok(())
    }

    fn load(&self, replica: ReplicaId) -> Result<(HardState, Vec<Entry>), Cause> {
        let hard_state = self.engine.get(replica, HARD_STATE).map(|bytes| decode(&bytes));
        let mut entries = Vec::new();
        if let Some((first, last)) =
            self.engine.first_index(replica).zip(self.engine.last_index(replica))
        {
            self.engine.fetch_entries_to::<RaftEntries>(
                replica,
                first,
                last + 1,
                None,
                &mut entries,
            )?;
        }
        Ok((hard_state.transpose()?.unwrap_or_default(), entries))
    }
}

impl Worker for LogFiles {
    type Job = LogJob;

    fn bytes(job: &LogJob) -> usize {
        match job {
            LogJob::Write(_, LogWrite::Append { entries, .. }, _) => {
                entries.iter().map(|entry| entry.data.len()).sum()
            }
            _ => 0,
        }
    }

    fn run(&mut self, jobs: Vec<LogJob>) -> Result<(), Cause> {
        let mut awaited = false;
        for job in &jobs {
            match job {
                LogJob::Write(replica, write, _) => {
                    awaited |= write.done().is_some();
                    self.add(*replica, write)?;
                }
                LogJob::Delete(replica) => self.batch.add_command(*replica, Command::Clean),
                LogJob::Load(..) => {}
            }
        }
        self.engine.write(&mut self.batch, awaited)?;
        for job in jobs {
            match job {
                LogJob::Write(_, write, actor) => notify(&actor, write.done()),
                LogJob::Load(replica, sender) => drop(sender.send(self.load(replica)?)),
                LogJob::Delete(_) => {}
            }
        }
        Ok(())
    }
}
