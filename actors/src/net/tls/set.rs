//! A folder's certificates and key, as they were at one time.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use ringkv_protocol::Error;
use ringkv_protocol::base::limits::MAX_CERTIFICATE_FILE_BYTES;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use super::TLS_FILES;
use super::peers::{NamedPeers, rings_name};

/// In the order of [`TLS_FILES`].
#[derive(Clone, PartialEq)]
pub(super) struct Files([Vec<u8>; 3]);

pub(super) struct Set {
    pub dialler: TlsConnector,
    pub for_peers: TlsAcceptor,
    pub for_clients: TlsAcceptor,
    /// `None` where the dates cannot be read, or the holder's authority is not in the file.
    pub authority_ends: Option<SystemTime>,
    pub own_ends: Option<SystemTime>,
    chain: Vec<CertificateDer<'static>>,
    of_clients: Arc<NamedPeers>,
    of_servers: Arc<WebPkiServerVerifier>,
}

fn unusable(folder: &Path, name: &str, cause: impl Display) -> Error {
    let path = folder.join(name);
    Error::Io(format!("cannot use {}: {cause}; `ringkv certs` makes a set", path.display()))
}

fn read(folder: &Path, name: &str) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    let read = File::open(folder.join(name))
        .and_then(|file| file.take(MAX_CERTIFICATE_FILE_BYTES).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|error| unusable(folder, name, error))
}

fn parse<T: PemObject>(
    folder: &Path,
    name: &str,
    bytes: &[u8],
    what: &str,
) -> Result<Vec<T>, Error> {
    let text = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    // The parser's errors quote the file, which may be a key.
    let found = T::pem_slice_iter(text).collect::<Result<Vec<_>, _>>().ok();
    let lacks = || unusable(folder, name, format_args!("it is no {what} in PEM"));
    found.filter(|it| !it.is_empty()).ok_or_else(lacks)
}

fn authorities_in(folder: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    parse(folder, TLS_FILES[0], &read(folder, TLS_FILES[0])?, "certificate")
}

/// Whether the folder's authority vouches for the certificate.
pub fn is_trusted_in(folder: &Path, certificate: &CertificateDer<'_>) -> Result<bool, Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities_in(folder)?);
    let verifier =
        WebPkiClientVerifier::builder_with_provider(roots.into(), default_provider().into());
    Ok(verifier
        .build()
        .is_ok_and(|it| it.verify_client_cert(certificate, &[], UnixTime::now()).is_ok()))
}

/// When the folder's authority that has signed the certificate ends.
pub fn authority_ends(
    folder: &Path,
    signed: &CertificateDer<'_>,
) -> Result<Option<SystemTime>, Error> {
    Ok(end_of_signer(&authorities_in(folder)?, std::slice::from_ref(signed)))
}

fn decoded(all: &[CertificateDer<'_>]) -> impl Iterator<Item = Certificate> {
    all.iter().filter_map(|it| Certificate::from_der(it).ok())
}

fn end_of(certificate: &Certificate) -> SystemTime {
    certificate.tbs_certificate().validity().not_after.to_system_time()
}

/// The file may hold several authorities, also of one name, so each is asked in turn.
fn end_of_signer(
    authorities: &[CertificateDer<'_>],
    chain: &[CertificateDer<'_>],
) -> Option<SystemTime> {
    let (own, between) = chain.split_first()?;
    let since =
        decoded(chain).map(|it| it.tbs_certificate().validity().not_before.to_unix_duration());
    let while_valid = UnixTime::since_unix_epoch(since.max()?);
    let has_signed = |authority: &&CertificateDer<'_>| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates([(*authority).clone()]);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.into(), default_provider().into());
        verifier.build().is_ok_and(|it| it.verify_client_cert(own, between, while_valid).is_ok())
    };
    let signers: Vec<_> = authorities.iter().filter(has_signed).cloned().collect();
    decoded(&signers).map(|it| end_of(&it)).max()
}

impl Files {
    pub fn read(folder: &Path) -> Result<Self, Error> {
        let [authority, own, key] = TLS_FILES.map(|name| read(folder, name));
        Ok(Self([authority?, own?, key?]))
    }
}

impl Set {
    pub fn new(folder: &Path, Files(bytes): &Files) -> Result<Self, Error> {
        let [authority, own, key] = TLS_FILES;
        let authorities = parse(folder, authority, &bytes[0], "certificate")?;
        let chain = parse(folder, own, &bytes[1], "certificate")?;
        let key = parse(folder, key, &bytes[2], "private key")?.swap_remove(0);
        Self::configure(authorities, chain, key).map_err(|cause| {
            Error::Io(format!("cannot use the certificates in {}: {cause}", folder.display()))
        })
    }

    /// Whether a node with the same files would take this one for a peer now, at either end.
    pub fn check(&self) -> Result<(), rustls::Error> {
        let (own, between) =
            self.chain.split_first().ok_or(rustls::Error::NoCertificatesPresented)?;
        self.of_clients.verify_client_cert(own, between, UnixTime::now())?;
        self.of_servers
            .verify_server_cert(own, between, &rings_name()?, &[], UnixTime::now())
            .map(drop)
    }

    fn configure(
        authorities: Vec<CertificateDer<'static>>,
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let authority_ends = end_of_signer(&authorities, &chain);
        // A chain may end in its authority, whose dates no peer checks.
        let signed: Vec<_> = chain.iter().filter(|it| !authorities.contains(it)).cloned().collect();
        let own_ends = decoded(&signed).map(|it| end_of(&it)).min();
        let (mut roots, provider) = (RootCertStore::empty(), Arc::new(default_provider()));
        authorities.into_iter().try_for_each(|authority| roots.add(authority))?;
        let roots = Arc::new(roots);
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let of_clients = Arc::new(NamedPeers(verifier.build()?));
        let of_servers =
            WebPkiServerVerifier::builder_with_provider(roots, provider.clone()).build()?;
        let for_peers = server.clone().with_client_cert_verifier(of_clients.clone());
        let for_peers = for_peers.with_single_cert(chain.clone(), key.clone_key())?;
        let for_clients =
            server.with_no_client_auth().with_single_cert(chain.clone(), key.clone_key())?;
        let mut dialler = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_webpki_verifier(of_servers.clone())
            .with_client_auth_cert(chain.clone(), key)?;
        // All nodes go by one name, so a session of one would be offered to another.
        dialler.resumption = rustls::client::Resumption::disabled();
        Ok(Self {
            dialler: Arc::new(dialler).into(),
            for_peers: Arc::new(for_peers).into(),
            for_clients: Arc::new(for_clients).into(),
            authority_ends,
            own_ends,
            chain,
            of_clients,
            of_servers,
        })
    }
}
