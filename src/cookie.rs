//! The secret that nodes and controllers share.

use std::fs::DirBuilder;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{env, fmt};

use ringkv_actors::{Credentials, random};
use tempfile::NamedTempFile;

use crate::{Error, Tls, secret};

/// The secret that the nodes and controllers of a ring share.
#[derive(Clone)]
pub struct Cookie(String);

impl Cookie {
    /// White space around the secret, and a byte-order mark before it, do not count.
    ///
    /// # Errors
    /// [`Error::Invalid`] if nothing is left.
    pub fn new(secret: impl AsRef<str>) -> Result<Self, Error> {
        Ok(Self(secret::trimmed("cookie", secret.as_ref())?.to_owned()))
    }

    /// Reads the secret from a UTF-8 file, which is made with a random one if it does not exist.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        if !path.exists() {
            let secret = format!("{:016x}{:016x}{:016x}", random()?, random()?, random()?);
            create(path, &secret).map_err(|error| secret::file_error("cookie", path, error))?;
        }
        secret::read("cookie", path).map(Self)
    }

    /// Like [`Self::from_file`], but only `~/.ringkv/cookie` is ever made. So a mistyped name is an
    /// error, and not a new secret.
    pub fn from_existing_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        if default_file().is_some_and(|default| default == path) {
            return Self::from_file(path);
        }
        secret::read("cookie", path).map(Self)
    }

    /// `RINGKV_COOKIE`, else the existing file named by `RINGKV_COOKIE_FILE`, else `~/.ringkv/cookie`.
    /// This is what is used when no cookie is given.
    pub fn from_environment() -> Result<Self, Error> {
        if let Some(secret) = env::var_os("RINGKV_COOKIE") {
            let not_text = || Error::Invalid("RINGKV_COOKIE is not UTF-8 text".into());
            return Self::new(secret.to_str().ok_or_else(not_text)?);
        }
        let path = env::var_os("RINGKV_COOKIE_FILE").map(Into::into).or_else(default_file);
        Self::from_existing_file(path.ok_or_else(|| {
            Error::Invalid("there is no home folder for a cookie; set RINGKV_COOKIE".into())
        })?)
    }

    pub(crate) fn credentials(
        cookie: Option<Self>,
        tls: Option<Tls>,
    ) -> Result<Credentials, Error> {
        let Self(cookie) = cookie.map_or_else(Self::from_environment, Ok)?;
        Ok(Credentials { cookie, tls: tls.map(|tls| tls.0) })
    }
}

fn default_file() -> Option<PathBuf> {
    Some(env::home_dir()?.join(".ringkv/cookie"))
}

/// The file appears whole and with mode 0600. Of several programs that start at once, one wins.
fn create(path: &Path, secret: &str) -> io::Result<()> {
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let mut file = NamedTempFile::new_in(folder)?;
    writeln!(file, "{secret}")?;
    file.as_file().sync_all()?;
    match file.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => Ok(()),
    }
}

impl fmt::Debug for Cookie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Cookie(..)")
    }
}
