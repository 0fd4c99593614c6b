//! The connection that verbs run over. It is made when first needed, and kept while it fits.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use ringkv::{Connector, Cookie, Error, Ring};
use ringkv_protocol::base::limits::{DEFAULT_STALL, MAX_RETRY_PAUSE};

use super::failure::Failure;
use super::options::Options;
use super::output::Output;
use super::verbs::Verb;

#[derive(Default)]
pub struct Session {
    /// The secret of a script's own ring, which stands in for the user's. That ring has no TLS.
    pub cookie: Option<Cookie>,
    connection: Option<(Target, Ring)>,
}

#[derive(PartialEq)]
struct Target {
    addresses: Vec<String>,
    cookie_file: Option<PathBuf>,
    tls: Option<PathBuf>,
    timeout: Option<Duration>,
}

impl Session {
    pub async fn run(
        &mut self,
        verb: &Verb,
        options: &Options,
        output: &mut Output,
    ) -> Result<(), Failure> {
        let patience = match verb {
            Verb::Wait { .. } => options.timeout.unwrap_or(DEFAULT_STALL),
            _ => Duration::ZERO,
        };
        let began = Instant::now();
        let ring = loop {
            match self.ring(options).await {
                Err(Error::Unreachable(_)) if began.elapsed() < patience => {
                    tokio::time::sleep(MAX_RETRY_PAUSE).await;
                }
                ring => break ring?,
            }
        };
        // The next verb may find another ring at the same address.
        verb.run(&ring, options, output).await.inspect_err(|_| self.disconnect())
    }

    pub async fn ring(&mut self, options: &Options) -> Result<Ring, Error> {
        let target = Target {
            addresses: options.addresses(),
            cookie_file: options.cookie_file.clone(),
            tls: options.tls.clone(),
            timeout: options.timeout,
        };
        let ring = match self.connection.take() {
            Some((connected, ring)) if connected == target => ring,
            _ => {
                let cookie = self.cookie.clone().map_or_else(|| options.cookie(), Ok)?;
                let tls = if self.cookie.is_none() { options.certificates()? } else { None };
                let connector = Ring::connector(&target.addresses).cookie(cookie);
                let connector = tls.into_iter().fold(connector, Connector::tls);
                match target.timeout {
                    Some(timeout) => connector.timeout(timeout).connect().await?,
                    None => connector.connect().await?,
                }
            }
        };
        self.connection = Some((target, ring.clone()));
        Ok(options.via.map(|process| ring.via(process)).unwrap_or(ring))
    }

    pub fn disconnect(&mut self) {
        self.connection = None;
    }
}
