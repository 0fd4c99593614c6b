//! `ringkv certs`: an authority for one ring, and a certificate for its nodes and controllers.

use std::fs::{self, DirBuilder};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::Args;
use itertools::Itertools;
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose};
use ringkv_actors::{TLS_FILES, TLS_NAME, authority_ends, is_trusted_in};
use tempfile::NamedTempFile;

use super::failure::Failure;
use super::output::print_line;

const AUTHORITY_KEY: &str = "ca-key.pem";
const DAY: Duration = Duration::from_secs(24 * 3600);
const DAYS_VALID: u32 = 3650;

#[derive(Args)]
pub struct CertsCommand {
    /// A new folder. In one that has an authority already, the certificate is made anew
    folder: PathBuf,
    /// Names and IP addresses by which Redis clients reach the nodes: all of them, each time
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = host)]
    host: Vec<String>,
}

fn host(text: &str) -> Result<String, &'static str> {
    let is_name =
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.*".contains(c));
    let is_valid = is_name || text.parse::<std::net::IpAddr>().is_ok();
    is_valid.then(|| text.to_owned()).ok_or("give a host name or an IP address, without a port")
}

fn described(
    name: &str,
    hosts: Vec<String>,
    now: SystemTime,
) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, name);
    // From yesterday, for machines whose clocks are behind.
    params.not_before = (now - DAY).into();
    params.not_after = (now + DAY * DAYS_VALID).into();
    Ok(params)
}

impl CertsCommand {
    pub fn run(self) -> Result<(), Failure> {
        let (folder, has) = (self.folder.display(), |name| self.folder.join(name).exists());
        if !has(AUTHORITY_KEY) && TLS_FILES.into_iter().any(has) {
            return Err(Failure::failed(format!(
                "{folder} has certificates, and not their authority's {AUTHORITY_KEY}; use the \
                 folder that has it, or a new one"
            )));
        }
        let now = SystemTime::now();
        let end = self.make(now).map_err(|error| {
            Failure::failed(format!("cannot make certificates in {folder}: {error}"))
        })?;
        let [authority, own, key] = TLS_FILES;
        let days = end.duration_since(now).unwrap_or_default().div_duration_f64(DAY).round();
        print_line(format!(
            "{folder} has {authority}, {own} and {key}, valid for {days} days, at {}. Give these \
             three to every node and controller, as --tls DIR.\n\
             {AUTHORITY_KEY} signs further certificates: keep it off the nodes.\n\
             The certificate ends at {}, and no renewal outlasts the authority.",
            self.hosts().join(", "),
            humantime::format_rfc3339_seconds(end)
        ))
    }

    fn hosts(&self) -> Vec<String> {
        let usual = [TLS_NAME, "localhost", "127.0.0.1", "::1"].map(String::from);
        usual.iter().chain(&self.host).unique().cloned().collect()
    }

    /// Gives the end of the certificate.
    fn make(&self, now: SystemTime) -> Result<SystemTime, Box<dyn std::error::Error>> {
        let [authority_file, own_file, key_file] = TLS_FILES;
        DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
        let mut authority = described("ringkv authority", Vec::new(), now)?;
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority_key = self.key(AUTHORITY_KEY)?;
        if !self.folder.join(authority_file).exists() {
            self.write(authority_file, &authority.self_signed(&authority_key)?.pem())?;
        }

        let mut own = described(TLS_NAME, self.hosts(), now)?;
        own.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        own.extended_key_usages = vec![ServerAuth, ClientAuth];
        own.use_authority_key_identifier_extension = true;
        let (key, issuer) = (self.key(key_file)?, Issuer::new(authority, authority_key));
        let signed = own.signed_by(&key, &issuer)?;
        if !is_trusted_in(&self.folder, signed.der())? {
            return Err(
                format!("its {authority_file} is another authority's; use a new folder").into()
            );
        }
        let wanted = SystemTime::from(own.not_after);
        let end = authority_ends(&self.folder, signed.der())?.map_or(wanted, |it| it.min(wanted));
        if end <= now {
            let end = humantime::format_rfc3339_seconds(end);
            return Err(format!("its authority expired at {end}; use a new folder").into());
        }
        own.not_after = end.into();
        self.write(own_file, &own.signed_by(&key, &issuer)?.pem())?;
        Ok(end)
    }

    /// A key that is there is never replaced.
    fn key(&self, name: &str) -> Result<KeyPair, Box<dyn std::error::Error>> {
        match fs::read_to_string(self.folder.join(name)) {
            Err(missing) if missing.kind() == io::ErrorKind::NotFound => {
                let key = KeyPair::generate()?;
                self.write(name, &key.serialize_pem())?;
                Ok(key)
            }
            text => Ok(KeyPair::from_pem(&text?).map_err(|_| format!("{name} is no private key"))?),
        }
    }

    /// The file appears whole, and with mode 0600.
    fn write(&self, name: &str, text: &str) -> io::Result<()> {
        let mut file = NamedTempFile::new_in(&self.folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        Ok(file.persist(self.folder.join(name)).map(drop)?)
    }
}
