//! TLS with a ring's own authority. Each handshake uses the latest files that were sound.

mod peers;
mod set;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};
use ringkv_protocol::Error;
use ringkv_protocol::base::limits::{
    CERTIFICATE_WARNING_AHEAD, CERTIFICATE_WARNING_EVERY, READ_CERTIFICATES_EVERY,
};
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio_rustls::TlsStream;
use tokio_rustls::rustls::pki_types::ServerName;

pub(super) use self::peers::refusal;
use self::set::{Files, Set};
pub use self::set::{authority_ends, is_trusted_in};

/// The files of a set: the authority's certificate, the holder's own, and its private key.
pub const TLS_FILES: [&str; 3] = ["ca.pem", "cert.pem", "key.pem"];
/// What every certificate must be valid for. Addresses are labels, and may change at any time.
pub const TLS_NAME: &str = "ringkv";

#[derive(Clone)]
pub struct Certificates(Arc<Shared>);

struct Shared {
    folder: PathBuf,
    current: RwLock<Arc<Set>>,
    reported: Mutex<Reported>,
}

/// What has been dealt with, so that it is logged once.
struct Reported {
    files: Result<Files, Error>,
    warn_at: SystemTime,
}

pub(crate) fn date(time: SystemTime) -> impl std::fmt::Display {
    humantime::format_rfc3339_seconds(time)
}

impl Certificates {
    pub fn load(folder: &Path) -> Result<Self, Error> {
        let files = Files::read(folder)?;
        Ok(Self(Arc::new(Shared {
            current: RwLock::new(Arc::new(Set::new(folder, &files)?)),
            // Not canonical, since a folder is often replaced by changing a link to it.
            folder: std::path::absolute(folder).unwrap_or_else(|_| folder.into()),
            reported: Mutex::new(Reported { files: Ok(files), warn_at: SystemTime::UNIX_EPOCH }),
        })))
    }

    fn current(&self) -> Arc<Set> {
        self.0.current.read().clone()
    }

    /// When the authority's certificate ends and when the holder's does, by the names of their files.
    pub fn ends(&self) -> impl Iterator<Item = (&'static str, SystemTime)> + use<> {
        let Set { authority_ends, own_ends, .. } = *self.current();
        TLS_FILES
            .into_iter()
            .zip([authority_ends, own_ends])
            .filter_map(|(file, at)| Some((file, at?)))
    }

    /// Peers go by the holder's certificate alone, and only Redis clients by the authority's end too.
    pub fn check_unexpired(&self) -> Result<(), Error> {
        match self.current().own_ends.filter(|&end| end < SystemTime::now()) {
            Some(end) => Err(Error::Refused(format!("its certificate expired at {}", date(end)))),
            None => Ok(()),
        }
    }

    /// Takes up changed files and warns of their end, until it is dropped. Several may run at once.
    pub async fn keep_fresh(self) {
        loop {
            let shared = self.clone();
            let _ = spawn_blocking(move || shared.refresh(SystemTime::now())).await;
            tokio::time::sleep(READ_CERTIFICATES_EVERY).await;
        }
    }

    fn refresh(&self, now: SystemTime) {
        let (folder, mut reported) = (&self.0.folder, self.0.reported.lock());
        let files = Files::read(folder);
        if files != reported.files {
            match files.clone().and_then(|files| Set::new(folder, &files)) {
                Ok(set) => {
                    (*self.0.current.write(), reported.warn_at) = (Arc::new(set), now);
                    tracing::info!("reloaded the certificates in {}", folder.display());
                }
                Err(error) => tracing::warn!("keeping the old certificates: {error}"),
            }
            reported.files = files;
        }
        if now < reported.warn_at {
            return;
        }
        reported.warn_at = now + CERTIFICATE_WARNING_EVERY;
        for (file, end) in self.ends().filter(|&(_, end)| end < now + CERTIFICATE_WARNING_AHEAD) {
            let (path, is_authority) = (folder.join(file), file == TLS_FILES[0]);
            let remedy = if is_authority {
                "move to a new authority"
            } else {
                "renew it with `ringkv certs`"
            };
            if end < now {
                tracing::error!("{} expired at {}; {remedy}", path.display(), date(end));
            } else {
                tracing::warn!("{} expires at {}; {remedy}", path.display(), date(end));
                reported.warn_at = reported.warn_at.min(end);
            }
        }
    }

    pub(super) async fn dial(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(TLS_NAME).map_err(io::Error::other)?;
        Ok(self.current().dialler.connect(name, stream).await?.into())
    }

    /// The other end must show a certificate too.
    pub(super) async fn accept_peer(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        Ok(self.current().for_peers.accept(stream).await?.into())
    }

    pub async fn accept_client(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        Ok(self.current().for_clients.accept(stream).await?.into())
    }
}
