//! A node's data folder: its lock, and the identity that it holds.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use ringkv_protocol::format::codec::DATA_VERSION;
use ringkv_protocol::{Error, PeerId, RingId};
use serde::{Deserialize, Serialize};
use tempfile::{NamedTempFile, TempDir};

use super::mark::Mark;
use crate::launch::Storage;

const IDENTITY: &str = "node.json";
const LOG: &str = "raft-log";
const DATA: &str = "data.redb";
const MARKS: [&str; 2] = ["raft-log.mark", "data.mark"];

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    format: u32,
    pub node: PeerId,
    name: String,
    pub starts: u64,
    /// Set before the node first takes part in a ring, and cleared when it is gone from it.
    pub ring: Option<RingId>,
    /// The ring that an earlier member in this folder is gone from.
    former_ring: Option<RingId>,
    /// After an eviction, the members through which to join again.
    pub rejoin_through: Vec<String>,
}

pub(crate) struct Folder {
    path: PathBuf,
    lock: File,
    identity: Mutex<Identity>,
    /// While set, nothing here is worth keeping, and a start that fails leaves no trace.
    unused: AtomicBool,
    /// The folders that were made for it, the innermost first.
    made: Vec<PathBuf>,
    _temporary: Option<TempDir>,
}

pub(super) fn io_error(action: &str, path: &Path, error: impl std::fmt::Display) -> Error {
    Error::Io(format!("cannot {action} {}: {error}", path.display()))
}

/// Only its user can look into it.
pub fn temporary_folder(prefix: &str) -> std::io::Result<TempDir> {
    tempfile::Builder::new().prefix(prefix).permissions(PermissionsExt::from_mode(0o700)).tempdir()
}

impl Folder {
    /// With a name, it refuses the folder of a member that has another.
    pub fn open(storage: &Storage, name: Option<&str>) -> Result<Self, Error> {
        let (path, temporary) = match storage {
            Storage::Folder(path) => (path.clone(), None),
            Storage::Temporary => {
                let made = temporary_folder("ringkv-");
                let made = made
                    .map_err(|error| io_error("make a folder in", &std::env::temp_dir(), error))?;
                (made.path().to_owned(), Some(made))
            }
        };
        let missing = path.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.exists());
        let made: Vec<_> = missing.map(Path::to_owned).collect();
        let created = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        let lock = created.and_then(|()| File::open(&path));
        let lock = lock.map_err(|error| io_error("use the data folder", &path, error))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Refused(format!(
                "the data folder {} is locked by a running node; stop it, or use another folder",
                path.display()
            )),
            TryLockError::Error(error) => io_error("lock", &path, error),
        })?;
        let found = read_identity(&path)?;
        let unused = AtomicBool::new(found.is_none());
        let mut identity = found.map_or_else(Identity::fresh, Ok)?;
        let name = name.unwrap_or(&identity.name).to_owned();
        if identity.ring.is_some() && identity.name != name {
            return Err(Error::Refused(format!(
                "the data folder {} belongs to node {}; use that --name, or another --data",
                path.display(),
                identity.name.escape_debug()
            )));
        }
        identity.name = name;
        Ok(Self { path, lock, identity: Mutex::new(identity), unused, made, _temporary: temporary })
    }

    pub fn identity(&self) -> Identity {
        self.identity.lock().clone()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The log's mark, and the data's.
    pub(super) fn mark_paths(&self) -> [PathBuf; 2] {
        MARKS.map(|name| self.path.join(name))
    }

    pub(super) fn log_path(&self) -> PathBuf {
        self.path.join(LOG)
    }

    pub(super) fn data_path(&self) -> PathBuf {
        self.path.join(DATA)
    }

    pub fn damaged(&self, how: &str) -> Error {
        damaged(&self.path, how)
    }

    /// A service manager that restarts a node which has left must not start a second ring.
    pub fn check_may_found(&self) -> Result<(), Error> {
        match self.identity().former_ring {
            None => Ok(()),
            Some(_) => Err(Error::Refused(format!(
                "the node in {} has left its ring; give --join to join one, or delete the folder \
                 to make a new ring",
                self.path.display()
            ))),
        }
    }

    /// Checks that a member's files are there, or clears away those of a start that never ended.
    pub(super) fn prepare_stores(&self) -> Result<(), Error> {
        if self.identity().ring.is_none() {
            self.save_identity()?;
            self.keep();
            self.delete_stores()?;
            let create =
                |path: &PathBuf| Mark::create(path).map_err(|error| io_error("write", path, error));
            return self.mark_paths().iter().try_for_each(create);
        }
        match [LOG, DATA].into_iter().chain(MARKS).find(|name| !self.path.join(name).exists()) {
            Some(name) => Err(self.damaged(&format!("{name} is missing"))),
            None => Ok(()),
        }
    }

    pub fn keep(&self) {
        self.unused.store(false, Ordering::Relaxed);
    }

    pub fn record_start(&self, ring: RingId) -> Result<(), Error> {
        let old = self.identity();
        let (starts, rejoin_through) = (old.starts + 1, Vec::new());
        *self.identity.lock() =
            Identity { starts, ring: Some(ring), former_ring: None, rejoin_through, ..old };
        self.save_identity()
    }

    /// Gives up the identity, and then the data, of a node that is gone.
    pub fn retire(&self, rejoin_through: Vec<String>) -> Result<(), Error> {
        let Identity { name, ring, .. } = self.identity();
        *self.identity.lock() =
            Identity { name, former_ring: ring, rejoin_through, ..Identity::fresh()? };
        self.save_identity()?;
        self.delete_stores()
    }

    pub fn unlock(&self) {
        let _ = self.lock.unlock();
    }

    pub fn save_identity(&self) -> Result<(), Error> {
        let path = self.path.join(IDENTITY);
        let save = || -> io::Result<()> {
            let mut file = NamedTempFile::new_in(&self.path)?;
            writeln!(file, "{}", serde_json::to_string_pretty(&self.identity())?)?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            // A new folder is durable only once its parent is.
            let parents = self.made.iter().map(|made| made.join(".."));
            parents.chain([self.path.clone()]).try_for_each(|folder| File::open(folder)?.sync_all())
        };
        save().map_err(|error| io_error("write", &path, error))
    }

    fn delete_stores(&self) -> Result<(), Error> {
        for path in [self.log_path(), self.data_path()].into_iter().chain(self.mark_paths()) {
            match if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) } {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    return Err(io_error("delete", &path, error));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if *self.unused.get_mut() {
            let _ = fs::remove_file(self.path.join(IDENTITY));
            let _ = self.made.iter().try_for_each(fs::remove_dir);
        }
    }
}

impl Identity {
    fn fresh() -> Result<Self, Error> {
        Ok(Self {
            format: DATA_VERSION,
            node: PeerId(crate::random()?),
            name: String::new(),
            starts: 0,
            ring: None,
            former_ring: None,
            rejoin_through: Vec::new(),
        })
    }
}

fn read_identity(folder: &Path) -> Result<Option<Identity>, Error> {
    #[derive(Deserialize)]
    struct Stamp {
        format: u32,
    }

    let path = folder.join(IDENTITY);
    let text = match fs::read(&path) {
        Ok(text) => text,
        Err(error) if error.kind() != ErrorKind::NotFound => {
            return Err(io_error("read", &path, error));
        }
        Err(_) if [LOG, DATA].iter().any(|name| folder.join(name).exists()) => {
            return Err(damaged(folder, &format!("{IDENTITY} is missing")));
        }
        Err(_) => return Ok(None),
    };
    let unreadable = |error| damaged(folder, &format!("{IDENTITY} cannot be read: {error}"));
    let Stamp { format } = serde_json::from_slice(&text).map_err(unreadable)?;
    if format != DATA_VERSION {
        return Err(Error::Refused(format!(
            "the data folder {} has format {format}, and this program reads {DATA_VERSION}; \
             upgrade ringkv",
            folder.display()
        )));
    }
    serde_json::from_slice(&text).map(Some).map_err(unreadable)
}

fn damaged(folder: &Path, how: &str) -> Error {
    Error::Io(format!(
        "the data folder {} is damaged: {how}; move it aside and start with --join, so that the \
         other nodes rebuild this one",
        folder.display()
    ))
}
