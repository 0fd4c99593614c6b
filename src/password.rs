//! The password of a node's Redis ports.

use std::fmt;
use std::path::Path;

use aws_lc_rs::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

use crate::{Error, secret};

/// What Redis clients must give with `AUTH` or `HELLO`. Only its hash is kept.
#[derive(Clone)]
pub struct Password(Digest);

impl Password {
    /// White space around it, and a byte-order mark before it, do not count.
    ///
    /// # Errors
    /// [`Error::Invalid`] if nothing is left.
    pub fn new(password: impl AsRef<str>) -> Result<Self, Error> {
        Ok(Self(digest(&SHA256, secret::trimmed("password", password.as_ref())?.as_bytes())))
    }

    /// Reads it from a UTF-8 file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::new(secret::read("password", path.as_ref())?)
    }

    /// Hashes are compared, so the time tells nothing of its bytes or its length.
    pub(crate) fn matches(&self, given: &[u8]) -> bool {
        digest(&SHA256, given).as_ref().ct_eq(self.0.as_ref()).into()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}
