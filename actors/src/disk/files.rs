//! Work on plain files, with errors that name them.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use ringkv_protocol::Error;

pub(super) fn io_error(action: &str, path: &Path, error: impl std::fmt::Display) -> Error {
    Error::Io(format!("cannot {action} {}: {error}", path.display()))
}

/// Removes a file, or a folder with all that it holds, if it is there.
pub(super) fn remove(path: &Path) -> Result<(), Error> {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(io_error("delete", path, error)),
        _ => Ok(()),
    }
}

/// The length of a file, or of all that a folder holds. What cannot be read counts as nothing, since
/// files come and go meanwhile.
pub(super) fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |it| it.len()),
    }
}
