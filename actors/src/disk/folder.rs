//! A node's data folder: its lock, and the identity that it holds.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::mem;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use ringkv_protocol::format::{DATA_VERSION, Identity};
use ringkv_protocol::{Error, PeerId, launch};
use serde::Deserialize;
use tempfile::TempDir;

use super::files::{io_error, remove};
use super::first_format::{DATA, DATA_MARK};
use super::mark::Mark;
use super::migration;
use super::store::Tree;
use crate::system;

const IDENTITY: &str = "node.json";
/// It has one name, so that a kill leaves nothing behind that the next start does not replace.
const NEXT_IDENTITY: &str = "node.json.new";
const LOG: &str = "raft-log";
const LOG_MARK: &str = "raft-log.mark";
pub(super) const STORE: &str = "store";
pub(super) const STORE_MARK: &str = "store.mark";

#[derive(Clone, Debug)]
pub enum Storage {
    Folder(PathBuf),
    Temporary,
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

/// Only its user can look into it.
pub fn temporary_folder(prefix: &str) -> std::io::Result<TempDir> {
    tempfile::Builder::new().prefix(prefix).permissions(PermissionsExt::from_mode(0o700)).tempdir()
}

impl Folder {
    /// For the node of that name to use. It is refused if it is another member's.
    pub fn open(storage: &Storage, name: &str) -> Result<Self, Error> {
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
        created.map_err(|error| io_error("use the data folder", &path, error))?;
        let (lock, found) = (lock(&path)?, read_identity(&path)?);
        let unused = AtomicBool::new(found.is_none());
        let identity = found.map_or_else(nobody, Ok)?.named(name, &path.display().to_string())?;
        Ok(Self { path, lock, identity: Mutex::new(identity), unused, made, _temporary: temporary })
    }

    /// It makes nothing, and removes nothing.
    pub fn open_to_read(path: PathBuf) -> Result<Self, Error> {
        let (lock, identity) = (lock(&path)?, read_identity(&path)?.map_or_else(nobody, Ok)?);
        let (identity, unused) = (Mutex::new(identity), AtomicBool::new(false));
        Ok(Self { path, lock, identity, unused, made: Vec::new(), _temporary: None })
    }

    pub fn identity(&self) -> Identity {
        self.identity.lock().clone()
    }

    /// Its path, for errors.
    pub fn label(&self) -> String {
        self.path.display().to_string()
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// The log's folder, and its mark.
    pub(super) fn log_paths(&self) -> [PathBuf; 2] {
        [LOG, LOG_MARK].map(|name| self.path.join(name))
    }

    pub(super) fn create_stores(&self) -> Result<(), Error> {
        self.unused.store(false, Ordering::Relaxed);
        self.delete_stores()?;
        let [log, mark, store] = [LOG, LOG_MARK, STORE].map(|name| self.path.join(name));
        let made = DirBuilder::new().mode(0o700).create(&log);
        made.map_err(|error| io_error("write", &log, error))?;
        Mark::create(&mark).map_err(|error| io_error("write", &mark, error))?;
        Tree::create(&store, &self.path.join(STORE_MARK))
            .map_err(|error| io_error("write", &store, error))
    }

    /// The folder keeps its format until an identity with the newest is saved.
    pub(super) fn migrate_stores(&self) -> Result<(), Error> {
        migration::build(&self.path, self.identity().format)
    }

    pub(super) fn undo_migration(&self) {
        migration::undo(&self.path, self.identity().format);
    }

    pub(super) fn check_stores(&self) -> Result<(), Error> {
        let data =
            if self.identity().format == 1 { [DATA, DATA_MARK] } else { [STORE, STORE_MARK] };
        [LOG, LOG_MARK].into_iter().chain(data).try_for_each(|name| {
            let path = self.path.join(name);
            match path.try_exists().map_err(|error| io_error("read", &path, error))? {
                true => Ok(()),
                false => Err(damaged(&self.path, &format!("{name} is missing"))),
            }
        })
    }

    pub fn unlock(&self) {
        let _ = self.lock.unlock();
    }

    pub fn save_identity(&self, identity: Identity) -> Result<(), Error> {
        let (path, next) = (self.path.join(IDENTITY), self.path.join(NEXT_IDENTITY));
        let save = || -> io::Result<()> {
            let mut file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&next)?;
            writeln!(file, "{}", serde_json::to_string_pretty(&identity)?)?;
            file.sync_all()?;
            fs::rename(&next, &path)?;
            // A new folder is durable only once its parent is.
            let parents = self.made.iter().map(|made| made.join(".."));
            parents.chain([self.path.clone()]).try_for_each(|folder| File::open(folder)?.sync_all())
        };
        save().map_err(|error| io_error("write", &path, error))?;
        let format = identity.format;
        let before = mem::replace(&mut *self.identity.lock(), identity).format;
        if before < format {
            tracing::info!("migrated {} from format {before} to {format}", self.path.display());
        }
        if format == DATA_VERSION { migration::remove_replaced(&self.path) } else { Ok(()) }
    }

    /// Leaves no trace of it, once it is dropped.
    pub fn discard(&self) {
        self.unused.store(self.delete_stores().is_ok(), Ordering::Relaxed);
    }

    pub fn delete_stores(&self) -> Result<(), Error> {
        [LOG, STORE, DATA, LOG_MARK, STORE_MARK, DATA_MARK]
            .into_iter()
            .try_for_each(|name| remove(&self.path.join(name)))
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if *self.unused.get_mut() {
            let _ = [IDENTITY, NEXT_IDENTITY].map(|name| fs::remove_file(self.path.join(name)));
            let _ = self.made.iter().try_for_each(fs::remove_dir);
        }
    }
}

fn lock(path: &Path) -> Result<File, Error> {
    let lock = File::open(path).map_err(|error| io_error("use the data folder", path, error))?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => Error::Refused(format!(
            "the data folder {} is locked by a running node; stop it, or use another folder",
            path.display()
        )),
        TryLockError::Error(error) => io_error("lock", path, error),
    })?;
    Ok(lock)
}

/// The identity of a folder that has none.
fn nobody() -> Result<Identity, Error> {
    Ok(Identity::fresh(PeerId(system::random()?), String::new()))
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
        Err(_) if [LOG, STORE, DATA].iter().any(|name| folder.join(name).exists()) => {
            return Err(damaged(folder, &format!("{IDENTITY} is missing")));
        }
        Err(_) => return Ok(None),
    };
    let unreadable = |error| damaged(folder, &format!("{IDENTITY} cannot be read: {error}"));
    let Stamp { format } = serde_json::from_slice(&text).map_err(unreadable)?;
    if !(1..=DATA_VERSION).contains(&format) {
        return Err(Error::Refused(format!(
            "the data folder {} has format {format}, and this program reads up to \
             {DATA_VERSION}; upgrade ringkv",
            folder.display()
        )));
    }
    serde_json::from_slice(&text).map(Some).map_err(unreadable)
}

fn damaged(folder: &Path, how: &str) -> Error {
    launch::damaged(&folder.display().to_string(), how)
}
