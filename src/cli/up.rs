//! `ringkv up`: a ring to try things on.

use std::ffi::OsString;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use clap::Args;
use ringkv::{Cookie, Ring};

use super::failure::Failure;
use super::local::LocalRing;
use super::node::{IS_AVAILABLE_AT, Settings};
use super::options::{DEFAULT_ADDRESS, Options};
use super::output::{counted, print_line};
use super::signals::Signals;
use super::{parsing, verbs};

const LOOK_EVERY: Duration = Duration::from_millis(200);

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
    #[command(flatten)]
    settings: Settings,
}

impl UpCommand {
    pub async fn run(self, options: &Options) -> Result<(), Failure> {
        let mut signals = Signals::stop()?;
        let cookie = options.cookie()?;
        let inherited = |variable| Some((variable, std::env::var_os(variable)?));
        let environment = match &options.cookie_file {
            Some(file) => vec![("RINGKV_COOKIE_FILE", file.into())],
            None => {
                ["RINGKV_COOKIE", "RINGKV_COOKIE_FILE"].into_iter().filter_map(inherited).collect()
            }
        };
        let mut ring = LocalRing::new(environment, None)?;
        signals.interrupt(self.serve(&mut ring, cookie)).await.unwrap_or(Ok(()))
    }

    /// The port is chosen here, so that it can be printed.
    fn redis_address(&self) -> Result<SocketAddr, Failure> {
        let bound = match &self.redis {
            Some(address) => TcpListener::bind(address),
            None => {
                TcpListener::bind("127.0.0.1:6379").or_else(|_| TcpListener::bind("127.0.0.1:0"))
            }
        };
        bound.and_then(|listener| listener.local_addr()).map_err(|error| {
            Failure::failed(format!(
                "cannot listen for Redis clients: {error}; choose another --redis"
            ))
        })
    }

    async fn serve(&self, ring: &mut LocalRing, cookie: Cookie) -> Result<(), Failure> {
        let redis = self.redis_address()?;
        let ports = [format!("--listen={}", self.listen), format!("--redis={redis}")];
        let founder = self.settings.to_flags().chain(ports);
        let mut flags: Vec<OsString> = founder.map(Into::into).collect();
        let mut addresses = Vec::new();
        for name in (0..self.nodes).map(name_of) {
            let address = ring.start(&name, &std::mem::take(&mut flags), None).await?;
            print_line(format!("node {name}{IS_AVAILABLE_AT}{address}"))?;
            addresses.push(address);
        }
        Ring::connector(&addresses).cookie(cookie).connect().await?.wait(None).await?;
        let node_flag = match addresses.first().filter(|&first| first != DEFAULT_ADDRESS) {
            Some(first) => format!(" --node {first}"),
            None => String::new(),
        };
        print_line(format!(
            "A ring of {} is up. Try `ringkv shell{node_flag}` in another terminal, or a Redis \
             client at {redis}.\n\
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

/// `a` to `z`, then `a2` to `z2`, and so on.
fn name_of(index: usize) -> String {
    let letter = char::from(b'a' + (index % 26) as u8);
    if index < 26 { letter.into() } else { format!("{letter}{}", index / 26 + 1) }
}
