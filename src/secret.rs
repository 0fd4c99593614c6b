//! Secrets as people keep them: in files, with stray white space.

use std::fmt::Display;
use std::io::Read;
use std::path::Path;

use crate::Error;

const MAX_SECRET_BYTES: u64 = 4096;

/// White space around a secret, and a byte-order mark before it, do not count.
pub(crate) fn trimmed<'a>(what: &str, secret: &'a str) -> Result<&'a str, Error> {
    match secret.trim_start_matches('\u{feff}').trim() {
        "" => Err(Error::Invalid(format!("the {what} is empty; give a secret"))),
        secret => Ok(secret),
    }
}

pub(crate) fn file_error(what: &str, path: &Path, cause: impl Display) -> Error {
    Error::Io(format!("cannot use the {what} file {}: {cause}", path.display()))
}

pub(crate) fn read(what: &str, path: &Path) -> Result<String, Error> {
    let mut secret = String::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_SECRET_BYTES + 1).read_to_string(&mut secret));
    if read.map_err(|error| file_error(what, path, error))? as u64 > MAX_SECRET_BYTES {
        return Err(file_error(
            what,
            path,
            format_args!("it is longer than {MAX_SECRET_BYTES} bytes"),
        ));
    }
    Ok(trimmed(what, &secret).map_err(|error| file_error(what, path, error))?.to_owned())
}
