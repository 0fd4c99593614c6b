//! TLS with a ring's own authority.

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::sync::Arc;

use ringkv_protocol::Error;
use ringkv_protocol::link::DialFailure;
use tokio::net::TcpStream;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

/// The files of a set: the authority's certificate, the holder's own, and its private key.
pub const TLS_FILES: [&str; 3] = ["ca.pem", "cert.pem", "key.pem"];
/// What a node's certificate must be valid for. Addresses are labels, and may change at any time.
pub const TLS_NAME: &str = "ringkv";

#[derive(Clone)]
pub struct Certificates {
    dialler: TlsConnector,
    for_peers: TlsAcceptor,
    for_clients: TlsAcceptor,
}

fn read<T: PemObject>(folder: &Path, name: &str, what: &str) -> Result<Vec<T>, Error> {
    let path = folder.join(name);
    let failed = |cause: &dyn Display| {
        Error::Io(format!("cannot use {}: {cause}; `ringkv certs` makes a set", path.display()))
    };
    let bytes = std::fs::read(&path).map_err(|error| failed(&error))?;
    let text = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes);
    // The parser's errors quote the file, which may be a key.
    let found = T::pem_slice_iter(text).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|it| !it.is_empty()).ok_or_else(|| failed(&format_args!("it is no {what} in PEM")))
}

impl Certificates {
    pub fn load(folder: &Path) -> Result<Self, Error> {
        let [authority, own, key] = TLS_FILES;
        let authorities = read(folder, authority, "certificate")?;
        let chain = read(folder, own, "certificate")?;
        let key = read(folder, key, "private key")?.swap_remove(0);
        Self::new(authorities, chain, key).map_err(|cause| {
            Error::Io(format!("cannot use the certificates in {}: {cause}", folder.display()))
        })
    }

    /// Whether the folder's authority vouches for the certificate.
    pub fn is_trusted_in(folder: &Path, certificate: &CertificateDer<'_>) -> Result<bool, Error> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(read(folder, TLS_FILES[0], "certificate")?);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.into(), default_provider().into());
        Ok(verifier
            .build()
            .is_ok_and(|it| it.verify_client_cert(certificate, &[], UnixTime::now()).is_ok()))
    }

    fn new(
        authorities: Vec<CertificateDer<'static>>,
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let (mut roots, provider) = (RootCertStore::empty(), Arc::new(default_provider()));
        authorities.into_iter().try_for_each(|authority| roots.add(authority))?;
        let roots = Arc::new(roots);
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let for_peers = server.clone().with_client_cert_verifier(verifier.build()?);
        let for_peers = for_peers.with_single_cert(chain.clone(), key.clone_key())?;
        let for_clients =
            server.with_no_client_auth().with_single_cert(chain.clone(), key.clone_key())?;
        let mut dialler = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        // All nodes go by one name, so a session of one would be offered to another.
        dialler.resumption = rustls::client::Resumption::disabled();
        Ok(Self {
            dialler: Arc::new(dialler).into(),
            for_peers: Arc::new(for_peers).into(),
            for_clients: Arc::new(for_clients).into(),
        })
    }

    pub(super) async fn dial(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(TLS_NAME).map_err(io::Error::other)?;
        Ok(self.dialler.connect(name, stream).await?.into())
    }

    /// The other end must show a certificate too.
    pub(super) async fn accept_peer(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        Ok(self.for_peers.accept(stream).await?.into())
    }

    pub async fn accept_client(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        Ok(self.for_clients.accept(stream).await?.into())
    }
}

/// What an error says about the other end's TLS, if that is what it is about.
pub(super) fn refusal(error: &io::Error) -> Option<DialFailure> {
    Some(DialFailure::Tls(match error.get_ref()?.downcast_ref()? {
        rustls::Error::InvalidMessage(_) => "it does not speak TLS; leave --tls out".into(),
        rustls::Error::AlertReceived(why) => format!(
            "it refuses this certificate ({why:?}); give both ends --tls folders from one authority"
        ),
        other => format!(
            "its certificate is not trusted ({other}); give both ends --tls folders from one authority"
        ),
    }))
}
