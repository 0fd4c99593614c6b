//! Holds back what the log's engine would change in its folder, until the folder has passed its checks.
//!
//! As it opens, the engine takes any error in its last file for a torn write, a failed read too, and
//! cuts the file there. So it is shown its changes as if they were made, and a failed read is
//! remembered behind its back.

mod file;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use raft_engine::env::{FileSystem, Permission};
use raft_engine::{Config, Engine};
use tempfile::TempDir;

use self::file::{HeldFile, Reader, Writer};
use super::Cause;
use super::worker::guarded;

/// The engine makes this file by itself, past its file system.
const LOCK: &str = "LOCK";
const LOG_EXTENSIONS: [&str; 2] = ["raftlog", "rewrite"];

type Change<F> = Box<dyn FnOnce(&F) -> io::Result<()> + Send>;

pub(super) struct HeldFiles<F>(Arc<Hold<F>>);

struct Hold<F> {
    real: F,
    folder: PathBuf,
    /// For a folder that is only read: another one, in which the engine may put its lock.
    scratch: Option<PathBuf>,
    is_released: AtomicBool,
    lacked_lock: AtomicBool,
    /// In the order in which the engine asked for them.
    changes: Mutex<Vec<Change<F>>>,
    opened: Mutex<BTreeSet<OsString>>,
    failed_read: Mutex<Option<String>>,
}

impl<F: FileSystem + 'static> HeldFiles<F> {
    /// With `scratch` the folder need not be writable, and the changes are never to be released.
    pub fn new(real: F, folder: &Path, scratch: Option<&Path>) -> Self {
        Self(Arc::new(Hold {
            real,
            folder: folder.to_owned(),
            scratch: scratch.map(Path::to_owned),
            is_released: false.into(),
            lacked_lock: false.into(),
            changes: Mutex::default(),
            opened: Mutex::default(),
            failed_read: Mutex::default(),
        }))
    }

    /// It sets the configuration's folder.
    pub fn open_engine(&self, config: Config) -> Result<Engine<Self>, Cause> {
        let Hold { folder, scratch, .. } = &*self.0;
        let names = log_names(folder)?;
        let stand_in = scratch.as_ref().map(|it| stand_in(it, &names)).transpose()?;
        let lacks_lock = stand_in.is_none() && !folder.join(LOCK).try_exists()?;
        self.0.lacked_lock.store(lacks_lock, Ordering::Relaxed);
        let dir = stand_in.as_ref().map_or(&**folder, TempDir::path);
        let dir = dir.to_str().ok_or("the path is not UTF-8")?.to_owned();
        let files = Arc::new(Self(self.0.clone()));
        let engine = guarded(|| {
            Engine::open_with_file_system(Config { dir, ..config }, files).map_err(cause_of)
        });
        self.check_reads()?;
        let engine = engine?;
        // The engine passes over a file that it fails to look up.
        match names.difference(&self.0.opened.lock()).next() {
            Some(name) => Err(format!("cannot read {}", name.display()).into()),
            None => Ok(engine),
        }
    }

    /// Gives the first read that failed before the release.
    pub fn check_reads(&self) -> Result<(), Cause> {
        self.0.failed_read.lock().clone().map_or(Ok(()), |failure| Err(failure.into()))
    }

    /// Makes the changes so far, and lets later ones through. Nothing may use the engine meanwhile.
    pub fn release(&self) -> Result<(), Cause> {
        self.check_reads()?;
        let changes = std::mem::take(&mut *self.0.changes.lock());
        changes.into_iter().try_for_each(|change| change(&self.0.real))?;
        self.0.is_released.store(true, Ordering::Release);
        Ok(())
    }
}

impl<F> Hold<F> {
    fn is_released(&self) -> bool {
        self.is_released.load(Ordering::Acquire)
    }

    fn change(&self, change: impl FnOnce(&F) -> io::Result<()> + Send + 'static) -> io::Result<()> {
        if self.is_released() {
            return change(&self.real);
        }
        self.changes.lock().push(Box::new(change));
        Ok(())
    }

    /// Call it straight after the read, while the system's error number is still that read's.
    fn note_failed_read(&self, path: &Path, error: io::Error) -> io::Error {
        // The engine's error has the name of the call in place of the number.
        let numbered = io::Error::last_os_error();
        let error = if numbered.kind() == error.kind() { numbered } else { error };
        let text = format!("cannot read {}: {error}", name_of(path).display());
        if !self.is_released() && error.kind() != ErrorKind::Interrupted {
            self.failed_read.lock().get_or_insert_with(|| text.clone());
        }
        io::Error::new(error.kind(), text)
    }
}

impl<F> Drop for Hold<F> {
    fn drop(&mut self) {
        if *self.lacked_lock.get_mut() && !self.is_released() {
            let _ = fs::remove_file(self.folder.join(LOCK));
        }
    }
}

impl<F: FileSystem + 'static> FileSystem for HeldFiles<F> {
    type Handle = HeldFile<F>;
    type Reader = Reader<F>;
    type Writer = Writer<F>;

    fn create<P: AsRef<Path>>(&self, path: P) -> io::Result<HeldFile<F>> {
        HeldFile::create(&self.0, path.as_ref())
    }

    fn open<P: AsRef<Path>>(&self, path: P, permission: Permission) -> io::Result<HeldFile<F>> {
        let (hold, name) = (&self.0, name_of(path.as_ref()));
        let path = hold.folder.join(&name);
        let granted = if hold.scratch.is_some() { Permission::ReadOnly } else { permission };
        let real = hold.real.open(&path, granted).map_err(|it| hold.note_failed_read(&path, it))?;
        hold.opened.lock().insert(name);
        Ok(HeldFile::opened(hold, &path, real, permission))
    }

    fn delete<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        let path = path.as_ref().to_owned();
        self.0.change(move |real| real.delete(path))
    }

    fn rename<P: AsRef<Path>>(&self, from: P, to: P) -> io::Result<()> {
        let (from, to) = (from.as_ref().to_owned(), to.as_ref().to_owned());
        self.0.change(move |real| real.rename(from, to))
    }

    fn new_reader(&self, file: Arc<HeldFile<F>>) -> io::Result<Reader<F>> {
        Reader::new(file)
    }

    fn new_writer(&self, file: Arc<HeldFile<F>>) -> io::Result<Writer<F>> {
        Ok(Writer::new(file))
    }
}

/// The engine would show an I/O error as a dump of its fields.
pub(super) fn cause_of(error: raft_engine::Error) -> Cause {
    match error {
        raft_engine::Error::Io(error) => error.into(),
        other => other.into(),
    }
}

fn name_of(path: &Path) -> OsString {
    path.file_name().unwrap_or_default().to_owned()
}

fn log_names(folder: &Path) -> io::Result<BTreeSet<OsString>> {
    let mut names = BTreeSet::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        let parts = name.to_str().and_then(|it| it.split_once('.'));
        if parts.is_some_and(|(number, extension)| {
            number.len() == 16
                && number.parse::<u64>().is_ok()
                && LOG_EXTENSIONS.contains(&extension)
        }) {
            names.insert(name);
        }
    }
    Ok(names)
}

/// A folder of empty files with these names, for the engine to list and to lock.
fn stand_in(scratch: &Path, names: &BTreeSet<OsString>) -> Result<TempDir, Cause> {
    let make = || {
        let folder = TempDir::with_prefix_in("log-", scratch)?;
        names.iter().try_for_each(|name| File::create(folder.path().join(name)).map(drop))?;
        io::Result::Ok(folder)
    };
    make().map_err(|error| format!("cannot write to {}: {error}", scratch.display()).into())
}
