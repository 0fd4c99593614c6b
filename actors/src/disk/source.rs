//! A folder that `recover` reads. Nothing is written to it, and it need not be writable.

use std::path::Path;
use std::sync::Arc;

use ringkv_protocol::base::limits::MIN_CACHE_BYTES;
use ringkv_protocol::format::{DATA_VERSION, RingMap};
use ringkv_protocol::storage::disk::Stored;
use ringkv_protocol::{Error, Fault, ReplicaId};
use tempfile::TempDir;
use tokio::sync::watch;

use super::files::io_error;
use super::first_format::OldStore;
use super::folder::Folder;
use super::log::{LogFiles, ReplicaLog};
use super::mark::Mark;
use super::read_times::ReadTimes;
use super::row_cache::RowCache;
use super::rows::{LiveRows, Reading};
use super::stores::{on_own_thread, open_log, open_tree, read_start, saved_map};

/// How the standard library ends the text of an error that the system reported.
const SYSTEM_ERROR: &str = "(os error ";

pub(crate) struct Source {
    files: LogFiles,
    reading: Arc<Reading>,
    /// What shows that it has lost writes, if anything does.
    pub loss: Option<String>,
    _converted: Option<TempDir>,
    /// It stays locked until the files are closed.
    pub folder: Folder,
}

impl Source {
    /// An older format is converted, for the time being, within `scratch`.
    pub fn open(folder: Folder, scratch: &Path) -> Result<Self, Error> {
        folder.check_stores()?;
        let files = open_log(&folder, Some(scratch))?;
        let (mut loss, mut converted) =
            (files.check().err().map(|it| format!("its log: {it}")), None);
        if folder.identity().format < DATA_VERSION {
            let made = TempDir::with_prefix_in("converted-", scratch);
            let made = made.map_err(|error| io_error("make a folder in", scratch, error))?;
            let old = OldStore::open(folder.path())?;
            old.copy(folder.path(), made.path())?;
            loss = loss.or(old.check(folder.path()).err().map(|_| "its data file".into()));
            converted = Some(made);
        }
        let home = converted.as_ref().map_or(folder.path(), TempDir::path);
        let tree = open_tree(home, Mark::open_to_read, MIN_CACHE_BYTES)?;
        loss = loss.or(tree.check().err().map(|it| format!("its store: {it}")));
        let (times, unwatched) = (Arc::new(ReadTimes::new(false)), watch::Sender::new(None));
        let reading = Arc::new(Reading::new(tree, RowCache::new(0), times, unwatched));
        Ok(Self { files, reading, loss, _converted: converted, folder })
    }

    pub fn map(&self) -> Result<Option<Arc<RingMap>>, Error> {
        saved_map(&self.reading.tree)
    }

    pub fn load(&self, replica: ReplicaId) -> Result<Stored, Fault> {
        let Self { files, reading, .. } = self;
        let start = on_own_thread(|| read_start(files, &reading.tree, replica));
        let (checkpoint, hard_state, entries) = start.map_err(|it| Fault(it.to_string()))?;
        let store = Box::new(LiveRows { reading: reading.clone(), replica });
        let log = ReplicaLog { log: files.log.clone(), times: reading.times.clone(), replica };
        Ok(Stored { checkpoint, hard_state, entries, store, log: Box::new(log) })
    }

    /// Whether the bytes were read and found wrong. A read that failed may work the next time.
    pub fn is_damage(&self, Fault(text): &Fault) -> bool {
        !text.contains(SYSTEM_ERROR) && self.files.held.check_reads().is_ok()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use ringkv_protocol::format::NODE_GENERATION;

    use super::*;
    use crate::disk::Storage;
    use crate::disk::store::Tables;
    use crate::disk::stores::Stores;

    #[test]
    fn a_file_that_cannot_be_read_is_not_taken_for_damaged() {
        let scratch = TempDir::new().unwrap();
        let folder = Folder::open(&Storage::Temporary, "a").unwrap();
        let Stores { files, tree } = Stores::create(&folder, MIN_CACHE_BYTES).unwrap();
        let mut writer = tree.writer();
        writer.add_row(NODE_GENERATION, &9_u64.to_be_bytes(), Some(b"checkpoint")).unwrap();
        tree.add_run(writer, Tables::default()).unwrap();
        let mut paths = fs::read_dir(tree.path()).unwrap().map(|it| it.unwrap().path());
        let rows = paths.find(|it| it.extension().is_some_and(|it| it == "rows")).unwrap();
        drop((files, tree));

        let source = Source::open(folder, scratch.path()).unwrap();
        let length = fs::read(&rows).unwrap().len();
        fs::remove_file(&rows).unwrap();
        fs::create_dir(&rows).unwrap();
        assert!(!source.is_damage(&source.load(9).err().unwrap()));
        fs::remove_dir(&rows).unwrap();
        fs::write(&rows, vec![0; length]).unwrap();
        assert!(source.is_damage(&source.load(9).err().unwrap()));
    }
}
