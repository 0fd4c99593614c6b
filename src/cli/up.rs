//! `ringkv up`: a ring to try things on.

use std::ffi::OsString;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use clap::Args;
use ringkv::{Connector, Cookie, Ring, Tls};

use super::failure::Failure;
use super::local::LocalRing;
use super::node::{IS_AVAILABLE_AT, PASSWORD_VARIABLE, Settings};
use super::options::{DEFAULT_ADDRESS, Options};
use super::output::{counted, print_line};
use super::signals::Signals;
use super::{parsing, verbs};

const LOOK_EVERY: Duration = Duration::from_millis(200);
const SECURITY_VARIABLES: [&str; 4] =
    [PASSWORD_VARIABLE, "RINGKV_REDIS_PASSWORD_FILE", "RINGKV_REDIS_TLS", "RINGKV_INSECURE"];

#[derive(Args)]
pub struct UpCommand {
    /// How many nodes to run
    #[arg(long, value_name = "N", default_value = "3", value_parser = verbs::node_count())]
    nodes: usize,
    /// The first node's address; the others take free ports
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    #[arg(value_parser = parsing::address)]
    listen: String,
    /// The first node's Redis address [default: 127.0.0.1:6379, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", value_parser = parsing::address)]
    redis: Option<String>,
    /// The first node's web page [default: 127.0.0.1:7480, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", value_parser = parsing::address)]
    http: Option<String>,
    #[command(flatten)]
    settings: Settings,
}

impl UpCommand {
    pub async fn run(self, options: &Options) -> Result<(), Failure> {
        let mut signals = Signals::stop()?;
        let (cookie, tls) = (options.cookie()?, options.certificates()?);
        let inherited = |variable| Some((variable, std::env::var_os(variable)?));
        let mut environment: Vec<_> = match &options.cookie_file {
            Some(file) => vec![("RINGKV_COOKIE_FILE", file.into())],
            None => {
                ["RINGKV_COOKIE", "RINGKV_COOKIE_FILE"].into_iter().filter_map(inherited).collect()
            }
        };
        environment.extend(options.tls.as_ref().map(|folder| ("RINGKV_TLS", folder.into())));
        environment.extend(SECURITY_VARIABLES.into_iter().filter_map(inherited));
        let mut ring = LocalRing::new(environment, None)?;
        signals.interrupt(self.serve(&mut ring, cookie, tls)).await.unwrap_or(Ok(()))
    }

    async fn serve(
        &self,
        ring: &mut LocalRing,
        cookie: Cookie,
        tls: Option<Tls>,
    ) -> Result<(), Failure> {
        let (redis, held) = reserve("--redis", self.redis.as_deref(), "127.0.0.1:6379")?;
        let (http, _) = reserve("--http", self.http.as_deref(), "127.0.0.1:7480")?;
        drop(held);
        let ports = [
            format!("--listen={}", self.listen),
            format!("--redis={redis}"),
            format!("--http={http}"),
        ];
        let founder = self.settings.to_flags().chain(ports);
        let mut flags: Vec<OsString> = founder.map(Into::into).collect();
        let mut addresses = Vec::new();
        for name in (0..self.nodes).map(name_of) {
            let address = ring.start(&name, &std::mem::take(&mut flags), None).await?;
            print_line(format!("node {name}{IS_AVAILABLE_AT}{address}"))?;
            addresses.push(address);
        }
        let connector = Ring::connector(&addresses).cookie(cookie);
        tls.into_iter().fold(connector, Connector::tls).connect().await?.wait(None).await?;
        let node_flag = match addresses.first().filter(|&first| first != DEFAULT_ADDRESS) {
            Some(first) => format!(" --node {first}"),
            None => String::new(),
        };
        print_line(format!(
            "A ring of {} is up. Try `ringkv shell{node_flag}` in another terminal, a Redis \
             client at {redis}, or a browser at http://{http}\n\
             Logs and data are in {}. Ctrl-C stops the nodes and deletes that folder.",
            counted(self.nodes, "node"),
            ring.logs().display(),
        ))?;
        while !ring.addresses().is_empty() {
            tokio::time::sleep(LOOK_EVERY).await;
            // Killing a node to see what happens is what this ring is for.
            let _ = ring.reap().inspect_err(Failure::report);
        }
        Err(Failure::failed("no node is running any more"))
    }
}

/// The port is chosen here, so that it can be printed.
fn reserve(
    flag: &str,
    given: Option<&str>,
    usual: &str,
) -> Result<(SocketAddr, TcpListener), Failure> {
    let bound = match given {
        Some(address) => TcpListener::bind(address),
        None => TcpListener::bind(usual).or_else(|_| TcpListener::bind("127.0.0.1:0")),
    };
    bound
        .and_then(|listener| Ok((listener.local_addr()?, listener)))
        .map_err(|error| Failure::failed(format!("cannot listen: {error}; choose another {flag}")))
}

/// `a` to `z`, then `a2` to `z2`, and so on.
fn name_of(index: usize) -> String {
    let letter = char::from(b'a' + (index % 26) as u8);
    if index < 26 { letter.into() } else { format!("{letter}{}", index / 26 + 1) }
}
