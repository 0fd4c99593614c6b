//! Snapshots: the whole ring at one instant, in a file that any ring can take back in.

mod elements;
mod file_thread;
mod format;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod read;
mod restore;
mod write;

use std::path::Path;

pub use self::restore::RestoreMode;
use crate::Error;

/// How far a snapshot or a restore has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Whether a restore is still checking the file, and has written nothing.
    pub checking: bool,
    /// The keys done so far.
    pub keys: u64,
    /// About how many there are, once that is known.
    pub total: Option<u64>,
}

/// What errors call a snapshot that has no file.
const STREAM: &str = "the stream";

fn file_error(action: &str, path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Io(format!("cannot {action} {}: {cause}", path.display()))
}
