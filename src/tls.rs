//! The certificates with which nodes and controllers know each other.

use std::fmt;
use std::path::Path;

use ringkv_actors::Certificates;

use crate::Error;

/// A certificate with its key, and the authority that must have signed the other end's.
#[derive(Clone)]
pub struct Tls(pub(crate) Certificates);

impl Tls {
    /// Reads `ca.pem`, `cert.pem` and `key.pem`, as `ringkv certs` writes them.
    ///
    /// Any other set will do if its certificate is valid for the DNS name `ringkv`, for servers
    /// and for clients. A node or a connection that is given this reads the files again when they change.
    ///
    /// # Errors
    /// [`Error::Io`] if a file is missing or unreadable, or the key is not the certificate's.
    pub fn from_folder(folder: impl AsRef<Path>) -> Result<Self, Error> {
        Certificates::load(folder.as_ref()).map(Self)
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tls(..)")
    }
}
