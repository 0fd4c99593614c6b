//! Which peers are let in, and what to tell the user of a refusal.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ringkv_protocol::link::DialFailure;
use tokio_rustls::rustls::client::danger::HandshakeSignatureValid;
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    AlertDescription, CertificateError, DigitallySignedStruct, DistinguishedName, Error,
    SignatureScheme,
};

use super::{TLS_NAME, date};

pub(super) fn rings_name() -> Result<ServerName<'static>, Error> {
    ServerName::try_from(TLS_NAME).map_err(|_| Error::UnsupportedNameType)
}

/// Adds a check of the name, since an authority may also sign for others than the ring.
#[derive(Debug)]
pub(super) struct NamedPeers(pub Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for NamedPeers {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        between: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verified = self.0.verify_client_cert(own, between, now)?;
        verify_server_name(&ParsedCertificate::try_from(own)?, &rings_name()?).map(|()| verified)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}

/// What an error says about the other end's TLS, if that is what it is about.
pub(in crate::net) fn refusal(error: &io::Error) -> Option<DialFailure> {
    const ONE_AUTHORITY: &str = "give both ends --tls folders from one authority";
    let at = |time: &UnixTime| date(SystemTime::UNIX_EPOCH + Duration::from_secs(time.as_secs()));
    Some(DialFailure::Tls(match error.get_ref()?.downcast_ref()? {
        Error::InvalidMessage(_) => "it does not speak TLS; leave --tls out".into(),
        Error::InvalidCertificate(CertificateError::ExpiredContext { not_after, .. }) => {
            format!("its certificate expired at {}; renew that, and copy it there", at(not_after))
        }
        Error::InvalidCertificate(CertificateError::NotValidYetContext { not_before, .. }) => {
            format!("its certificate is not valid before {}; check the clocks", at(not_before))
        }
        Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. }) => {
            format!("its certificate is not valid for the name {TLS_NAME}, as each must be")
        }
        Error::AlertReceived(AlertDescription::CertificateExpired) => {
            "it refuses this certificate, which has expired or is not valid yet; renew it, or \
             check the clocks"
                .into()
        }
        Error::AlertReceived(AlertDescription::BadCertificate) => {
            format!("it refuses this certificate; give one that is valid for the name {TLS_NAME}")
        }
        Error::AlertReceived(why) => {
            format!("it refuses this certificate ({why:?}); {ONE_AUTHORITY}")
        }
        other => format!("its certificate is not trusted ({other}); {ONE_AUTHORITY}"),
    }))
}
