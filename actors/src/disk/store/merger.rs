//! The thread that merges runs, and deletes the files that nobody reads any more.
//!
//! A merge commits a file at a time. So it needs little room, a kill loses little of it, and newer
//! runs are merged in between.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ringkv_protocol::base::limits::{DISK_AT_REST_AFTER, TIDY_DISK_EVERY};
use ringkv_protocol::base::range::Order;
use ringkv_protocol::format::{Generation, StoredValue};
use ringkv_protocol::storage::merge_pace::{Activity, LONG_MERGE_BYTES, MergePace, STEP_BYTES};
use ringkv_protocol::storage::merging::{Inventory, runs_of_like_size};

use super::run::{Run, newest_of};
use super::{Cause, Contents, Tree};
use crate::clock;
use crate::disk::DISK_THREAD;
use crate::disk::worker::{guarded, stand_back};

/// It yields the cores to requests, but not so far that checkpoints end up waiting for it.
const NICENESS: i32 = 5;
const REST: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct State {
    pub is_running: bool,
    pub failure: Option<String>,
    pace: MergePace,
    /// Whether the node has been busy with writes since the merger last looked.
    was_busy: bool,
}

/// Dropping it stops the thread, and waits for that.
pub(in crate::disk) struct Merger {
    tree: Arc<Tree>,
    thread: Option<JoinHandle<()>>,
}

impl Merger {
    pub fn start(tree: &Arc<Tree>) -> Result<Self, Cause> {
        tree.merging.lock().is_running = true;
        let shared = tree.clone();
        let thread = std::thread::Builder::new().name(DISK_THREAD.into()).spawn(move || {
            stand_back(NICENESS);
            let failure = guarded(|| shared.keep_merging()).err().map(|cause| cause.to_string());
            *shared.merging.lock() = State { is_running: false, failure, ..State::default() };
        })?;
        Ok(Self { tree: tree.clone(), thread: Some(thread) })
    }
}

impl Drop for Merger {
    fn drop(&mut self) {
        self.tree.merging.lock().is_running = false;
        self.tree.changed.notify_all();
        self.thread.take().map(JoinHandle::join);
    }
}

impl Contents {
    /// `merged` is the generations that were in use when everything was last merged.
    fn inventory(&self, merged: Option<&BTreeSet<Generation>>, is_at_rest: bool) -> Inventory {
        let runs: Vec<_> = self.runs.list.iter().map(Run::length).collect();
        Inventory {
            value_bytes: self.length() - runs.iter().sum::<u64>(),
            runs,
            live: self.tables.size(),
            has_dead_rows: merged.is_none_or(|it| !it.is_subset(&self.tables.generations())),
            has_sparse_values: !self.sparse_value_files().is_empty(),
            is_at_rest,
        }
    }
}

impl Tree {
    /// Otherwise a steady load would have everything merged after each checkpoint.
    pub fn put_off_rest(&self) {
        self.merging.lock().was_busy = true;
    }

    fn keep_merging(&self) -> Result<(), Cause> {
        let (mut merged, mut additions, mut added_at) = (None, 0, Instant::now());
        let mut judged = None;
        loop {
            self.directory.remove_unwanted()?;
            let contents = self.current();
            let was_busy = std::mem::take(&mut self.merging.lock().was_busy);
            if std::mem::replace(&mut additions, contents.additions) != additions || was_busy {
                added_at = Instant::now();
            }
            let state = (contents.commits, added_at.elapsed() >= DISK_AT_REST_AFTER);
            let is_new = judged.replace(state) != Some(state);
            match is_new
                .then(|| contents.inventory(merged.as_ref(), state.1).next_merge())
                .flatten()
            {
                Some(chosen) => {
                    if chosen.len() == contents.runs.len() {
                        merged = Some(contents.tables.generations());
                    }
                    self.merge(contents, chosen)?;
                }
                None => drop(contents),
            }
            let mut merging = self.merging.lock();
            if !merging.is_running {
                return Ok(());
            }
            if self.current().commits == state.0 {
                self.changed.wait_for(&mut merging, TIDY_DISK_EVERY);
            }
        }
    }

    pub(super) fn merge(
        &self,
        contents: Arc<Contents>,
        chosen: std::ops::Range<usize>,
    ) -> Result<(), Cause> {
        // Only then is there no older row for a removal to hide.
        let has_oldest = chosen.end == contents.runs.len();
        let sparse = if has_oldest { contents.sparse_value_files() } else { BTreeSet::new() };
        let (runs, in_use) = (&contents.runs.list[chosen], contents.tables.generations());
        let is_long = runs.iter().map(Run::length).sum::<u64>() > LONG_MERGE_BYTES;
        let inputs: Vec<_> = runs.iter().map(|run| run.id).collect();
        let cells = newest_of(runs.iter().map(Run::read_through).collect(), Order::Ascending);
        drop(contents);

        let mut writer = if is_long { self.writer().for_long_run() } else { self.writer() };
        let output = self.directory.new_number();
        let (taking_part, mut read) = ([&inputs[..], &[output]].concat(), 0);
        for cell in cells {
            let cell = cell?;
            let is_full = writer.is_full();
            if is_full {
                let (written, rest) = (writer.take_files()?, Bytes::copy_from_slice(&cell.key));
                self.commit(|it| it.add_merged(&inputs, output, written, Some(rest)))?;
            }
            read += cell.bytes() as u64;
            if is_full || read >= STEP_BYTES {
                read = 0;
                if is_long {
                    self.wait_for_step();
                }
                self.directory.remove_unwanted()?;
                self.merge_newer_than(&taking_part)?;
                if self.is_stopping() {
                    return Ok(());
                }
            }
            match cell.stored()?.0 {
                _ if !in_use.contains(&cell.generation()) => {}
                StoredValue::Removed if has_oldest => {}
                StoredValue::Large(place) if sparse.contains(&place.file) => {
                    writer.add_value(cell.key, Some(&self.directory.read_value(place)?))?
                }
                _ => writer.add(cell)?,
            }
        }
        let written = writer.take_files()?;
        self.commit(|it| it.add_merged(&inputs, output, written, None))
    }

    fn merge_newer_than(&self, runs: &[u64]) -> Result<(), Cause> {
        while !self.is_stopping() {
            let contents = self.current();
            let newer = contents.runs.list.iter().take_while(|it| !runs.contains(&it.id));
            let Some(chosen) = runs_of_like_size(&newer.map(Run::length).collect::<Vec<_>>())
            else {
                break;
            };
            self.merge(contents, chosen)?;
        }
        Ok(())
    }

    fn wait_for_step(&self) {
        let mut merging = self.merging.lock();
        while merging.is_running {
            let contents = self.current();
            let activity = Activity {
                at: clock::moment(),
                added_bytes: contents.added_bytes,
                lookups: self.directory.lookups.load(Relaxed),
            };
            if merging.pace.allows_step(activity) || contents.inventory(None, false).is_pressing() {
                return;
            }
            drop(contents);
            self.changed.wait_for(&mut merging, REST);
        }
    }

    fn is_stopping(&self) -> bool {
        !self.merging.lock().is_running
    }
}
