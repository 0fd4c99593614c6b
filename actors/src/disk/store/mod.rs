//! The rows of all of a node's replicas, as a log-structured merge tree.
//!
//! The replicas' buffers are its memory table and the Raft log its journal, so a checkpoint goes
//! straight to a sorted file. The files are those of lsm-tree. Their list is ours, because that
//! crate's own holds readers up during its fsyncs, and lets a snapshot pin every later version.

mod block_finder;
mod cell;
mod contents;
mod directory;
mod manifest;
mod merger;
mod run;
mod sorted_file;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, RwLock};
use ringkv_protocol::base::limits::{MAX_RUNS, TIDY_DISK_EVERY};
use ringkv_protocol::format::codec::decode;
use ringkv_protocol::format::{Generation, Manifest, NODE_GENERATION};
use ringkv_protocol::storage::changes::Value;
use ringkv_protocol::storage::layer::Layer;
use serde::de::DeserializeOwned;

pub(super) use self::contents::{Contents, Tables};
use self::directory::Directory;
pub(super) use self::merger::Merger;
pub(super) use self::run::Runs;
pub(super) use self::writer::RunWriter;
use super::Cause;
use super::mark::Mark;

pub(super) struct Tree {
    directory: Arc<Directory>,
    /// Locked only to be cloned or replaced, so no reader waits for the disk.
    current: RwLock<Arc<Contents>>,
    /// Held throughout a commit.
    mark: Mutex<Mark>,
    merging: Mutex<merger::State>,
    /// For a commit, and for the end of merging.
    changed: Condvar,
}

impl Tree {
    pub fn create(path: &Path, mark: &Path) -> Result<(), Cause> {
        directory::create(path)?;
        Mark::create(mark)?;
        manifest::write(path, &Manifest { next_number: 1, ..Manifest::default() })
    }

    /// It reads only the list of files, and changes nothing.
    pub fn open(path: &Path, mark: Mark, cache_bytes: usize) -> Result<Self, Cause> {
        let manifest = manifest::read(path)?;
        let directory = Arc::new(Directory::new(path, cache_bytes, manifest.next_number));
        let contents = Contents::open(&directory, manifest)?;
        Ok(Self {
            directory,
            current: RwLock::new(Arc::new(contents)),
            mark: Mutex::new(mark),
            merging: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    /// Refuses a store that has gone back to an earlier state.
    pub fn check(&self) -> Result<(), Cause> {
        self.mark.lock().check(self.current().commits)
    }

    /// Removes what a kill left unfinished. Call it only after the checks.
    pub fn remove_unlisted(&self) -> Result<(), Cause> {
        let contents = self.current();
        self.directory.remove_all_but(contents.files().map(|file| file.number).collect())
    }

    pub fn path(&self) -> &Path {
        &self.directory.path
    }

    pub fn current(&self) -> Arc<Contents> {
        self.current.read().clone()
    }

    /// One of the node's own rows: its map, or a replica's checkpoint.
    pub fn own_row<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, Cause> {
        let row = self.current().runs.get(NODE_GENERATION, key)?;
        Ok(row.map(|bytes| decode(&bytes)).transpose()?)
    }

    pub fn new_generation(&self) -> Generation {
        self.directory.new_number()
    }

    pub fn writer(&self) -> RunWriter {
        RunWriter::new(self.directory.clone())
    }

    /// Of the files that have been replaced, and that readers still hold.
    pub fn pinned_bytes(&self) -> u64 {
        self.directory.pinned_bytes()
    }

    /// Makes the changes, and the list of tables, durable as one.
    pub fn write(
        &self,
        changes: &BTreeMap<Generation, Arc<Layer>>,
        tables: Tables,
    ) -> Result<(), Cause> {
        self.wait_for_merges()?;
        let mut writer = self.writer();
        for (&generation, layer) in changes {
            for (key, value) in layer.changes() {
                writer.add_row(generation, key, value.map(Value::as_slice))?;
            }
        }
        self.add_run(writer, tables)
    }

    pub fn add_run(&self, mut writer: RunWriter, tables: Tables) -> Result<(), Cause> {
        let written = writer.take_files()?;
        self.commit(|contents| contents.add_newest(&self.directory, written, tables))
    }

    pub fn sync_mark(&self) -> Result<(), Cause> {
        Ok(self.mark.lock().sync()?)
    }

    /// Gives the error that ended merging, if one has.
    pub fn check_merging(&self) -> Result<(), Cause> {
        self.merging.lock().failure.clone().map_or(Ok(()), |failure| Err(failure.into()))
    }

    /// Each run slows reads down, so writers wait for merges. A disk that hangs holds both up alike.
    fn wait_for_merges(&self) -> Result<(), Cause> {
        let mut merging = self.merging.lock();
        while merging.is_running && self.current().runs.len() >= MAX_RUNS {
            self.changed.wait_for(&mut merging, TIDY_DISK_EVERY);
        }
        drop(merging);
        self.check_merging()
    }

    fn commit(&self, change: impl FnOnce(&mut Contents) -> Result<(), Cause>) -> Result<(), Cause> {
        let (mark, old) = (self.mark.lock(), self.current());
        let mut new = Contents::clone(&old);
        change(&mut new)?;
        new.commits += 1;
        new.drop_unused_values();
        manifest::write(self.path(), &new.manifest(self.directory.new_number() + 1))?;
        mark.raise(new.commits)?;
        old.retire_files_not_in(&new);
        *self.current.write() = Arc::new(new);
        let _merging = self.merging.lock();
        self.changed.notify_all();
        Ok(())
    }
}
