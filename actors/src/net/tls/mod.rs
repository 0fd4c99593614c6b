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
    watch: Mutex<Watch>,
}

struct Watch {
    in_use: Files,
    /// Why other files are not, so that it is logged once. They are tried again, as they may become valid.
    refused: Option<Result<Files, Error>>,
    warn_at: SystemTime,
}

fn date(time: SystemTime) -> impl std::fmt::Display {
    humantime::format_rfc3339_seconds(time)
}

impl Certificates {
    pub fn load(folder: &Path) -> Result<Self, Error> {
        let files = Files::read(folder)?;
        Ok(Self(Arc::new(Shared {
            current: RwLock::new(Arc::new(Set::new(folder, &files)?)),
            // Not canonical, since a folder is often replaced by changing a link to it.
            folder: std::path::absolute(folder).unwrap_or_else(|_| folder.into()),
            watch: Mutex::new(Watch {
                in_use: files,
                refused: None,
                warn_at: SystemTime::UNIX_EPOCH,
            }),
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

    /// Why a peer with the same authority would refuse the holder, if it would.
    pub fn flaw(&self) -> Option<Error> {
        self.current().check().err().map(|why| self.flawed(why))
    }

    fn flawed(&self, why: impl std::fmt::Display) -> Error {
        let ([authority, own, _], folder) = (TLS_FILES, self.0.folder.display());
        Error::Io(format!(
            "peers would refuse {own} in {folder} ({why}); it must be valid now, under {authority}, \
             for the name {TLS_NAME}, as server and as client"
        ))
    }

    /// Takes up changed files and warns of their end, until it is dropped. Several may run at once.
    pub async fn keep_fresh(self) {
        loop {
            let shared = self.clone();
            let refresh = move || {
                let watch = &mut shared.0.watch.lock();
                shared.reload(watch);
                shared.warn_of_ends(watch, SystemTime::now());
            };
            let _ = spawn_blocking(refresh).await;
            tokio::time::sleep(READ_CERTIFICATES_EVERY).await;
        }
    }

    /// Files that work are never replaced by ones that do not, as when only some have been copied.
    fn reload(&self, watch: &mut Watch) {
        let (folder, files) = (&self.0.folder, Files::read(&self.0.folder));
        if files.as_ref() == Ok(&watch.in_use) {
            return watch.refused = None;
        }
        let loaded = files.clone().and_then(|files| {
            let set = Set::new(folder, &files)?;
            match set.check() {
                Err(why) if self.flaw().is_none() => Err(self.flawed(why)),
                _ => Ok((files, set)),
            }
        });
        match loaded {
            Ok((in_use, set)) => {
                *self.0.current.write() = Arc::new(set);
                *watch = Watch { in_use, refused: None, warn_at: SystemTime::UNIX_EPOCH };
                tracing::info!("reloaded the certificates in {}", folder.display());
            }
            Err(_) if watch.refused.as_ref() == Some(&files) => {}
            Err(error) => {
                tracing::warn!("keeping the old certificates: {error}");
                watch.refused = Some(files);
            }
        }
    }

    fn warn_of_ends(&self, Watch { warn_at, .. }: &mut Watch, now: SystemTime) {
        if now < *warn_at {
            return;
        }
        *warn_at = now + CERTIFICATE_WARNING_EVERY;
        let authority_ends = self.current().authority_ends;
        for (file, end) in self.ends().filter(|&(_, end)| end < now + CERTIFICATE_WARNING_AHEAD) {
            let (path, may_renew) =
                (self.0.folder.join(file), authority_ends.is_none_or(|it| end < it));
            let remedy = if may_renew { "renew it" } else { "move to a new authority" };
            if end < now {
                tracing::error!("{} expired at {}; {remedy}", path.display(), date(end));
            } else {
                tracing::warn!("{} expires at {}; {remedy}", path.display(), date(end));
                *warn_at = end.min(*warn_at);
            }
        }
    }

    pub(super) async fn dial(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let name = peers::rings_name().map_err(io::Error::other)?;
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
