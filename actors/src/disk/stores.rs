//! Opens a folder's log and store, and checks them. Neither is changed by that.

use std::path::Path;
use std::sync::Arc;
use std::thread;

use raft::eraftpb::Entry;
use ringkv_protocol::format::{Checkpoint, HardState, MAP_ROW, RingMap};
use ringkv_protocol::{Error, ReplicaId, launch};

use super::files::io_error;
use super::folder::{Folder, STORE, STORE_MARK};
use super::log::LogFiles;
use super::mark::Mark;
use super::store::Tree;
use super::worker::guarded;
use super::{Cause, DISK_THREAD, unusable};

pub(super) struct Stores {
    pub files: LogFiles,
    pub tree: Tree,
}

/// What a replica starts from, beside its rows.
pub(super) type Start = (Option<Checkpoint>, HardState, Vec<Entry>);

impl Stores {
    /// Empty ones, in place of those of a start that never ended.
    pub fn create(folder: &Folder, cache_bytes: usize) -> Result<Self, Error> {
        folder.create_stores()?;
        Ok(Self {
            files: open_log(folder, None)?,
            tree: open_tree(folder.path(), Mark::open, cache_bytes)?,
        })
    }

    /// Refuses a folder that has lost a write, because its replicas must never vote again, or in
    /// which they could not read what they start from. It is then left as it was.
    pub fn resume(folder: &Folder, cache_bytes: usize) -> Result<Self, Error> {
        folder.check_stores()?;
        let mut files = open_log(folder, None)?;
        files.check().map_err(|cause| unusable(files.path(), cause))?;
        folder.migrate_stores()?;
        let checked = open_tree(folder.path(), Mark::open, cache_bytes).and_then(|tree| {
            tree.check().map_err(|cause| unusable(tree.path(), cause))?;
            let identity = folder.identity();
            let map = saved_map(&tree)?.filter(|map| Some(map.ring) == identity.ring);
            let map = map.ok_or_else(|| launch::lacks_map(&folder.label()))?;
            let replicas = map.seats_on(identity.node).map(|(_, seat)| seat.replica);
            let replicas: Vec<_> = replicas.collect();
            let read = |replica| {
                let (_, hard_state, entries) = read_start(&files, &tree, replica)?;
                Ok((replica, (hard_state, entries)))
            };
            files.checked = on_own_thread(|| replicas.into_iter().map(read).collect())?;
            Ok(Self { files, tree })
        });
        checked.inspect_err(|_| folder.undo_migration())
    }
}

/// With `scratch`, a folder that may be written to, the log's own need not be writable.
pub(super) fn open_log(folder: &Folder, scratch: Option<&Path>) -> Result<LogFiles, Error> {
    let [path, mark] = folder.log_paths();
    let opened = if scratch.is_some() { Mark::open_to_read(&mark) } else { Mark::open(&mark) };
    let mark = opened.map_err(|error| io_error("read", &mark, error))?;
    guarded(|| LogFiles::open(&path, mark, scratch)).map_err(|cause| unusable(&path, cause))
}

pub(super) fn open_tree(
    home: &Path,
    open_mark: fn(&Path) -> std::io::Result<Mark>,
    cache_bytes: usize,
) -> Result<Tree, Error> {
    let (path, mark) = (home.join(STORE), home.join(STORE_MARK));
    let mark = open_mark(&mark).map_err(|error| io_error("read", &mark, error))?;
    Tree::open(&path, mark, cache_bytes).map_err(|cause| unusable(&path, cause))
}

pub(super) fn saved_map(tree: &Tree) -> Result<Option<Arc<RingMap>>, Error> {
    let map: Option<Arc<RingMap>> = read(tree.path(), || tree.own_row(MAP_ROW))?;
    Ok(map.filter(|map| map.is_well_formed()))
}

/// Call it within [`on_own_thread`].
pub(super) fn read_start(
    files: &LogFiles,
    tree: &Tree,
    replica: ReplicaId,
) -> Result<Start, Error> {
    let checkpoint: Option<Checkpoint> =
        read(tree.path(), || tree.own_row(&replica.to_be_bytes()))?;
    let index = checkpoint.as_ref().map_or(0, |it| it.index);
    let (hard_state, entries) = read(files.path(), || files.load(replica, index))?;
    Ok((checkpoint, hard_state, entries))
}

/// The log's engine caches a block for each thread, and takes it for that of any engine in the program.
pub(super) fn on_own_thread<T: Send>(
    work: impl FnOnce() -> Result<T, Error> + Send,
) -> Result<T, Error> {
    thread::scope(|scope| {
        let started = thread::Builder::new().name(DISK_THREAD.into()).spawn_scoped(scope, work);
        let started =
            started.map_err(|it| Error::Io(format!("cannot start a disk thread: {it}")))?;
        started.join().unwrap_or_else(|_| Err(Error::Io("a disk thread failed".into())))
    })
}

fn read<T>(path: &Path, read: impl FnOnce() -> Result<T, Cause>) -> Result<T, Error> {
    guarded(read).map_err(|cause| unusable(path, cause))
}
