//! `ringkv node`: a node in the foreground.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};
use futures_util::FutureExt;
use ringkv::{Ending, Error, Node, NodeBuilder, Partition, Password, Placement};
use ringkv_protocol::base::limits::{
    MAX_M, MAX_REPLICAS, MAX_STORAGE_FACTOR, MAX_THREADS, SILENT_AFTER,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::level_filters::LevelFilter;

use super::failure::Failure;
use super::logs::{self, LogFormat};
use super::options::{DEFAULT_ADDRESS, Options};
use super::output::print_line;
use super::parsing;
use super::signals::Signals;

/// What stands between the name and the address in the line that says that a node is ready.
pub const IS_AVAILABLE_AT: &str = " is available at ";
pub const PASSWORD_VARIABLE: &str = "RINGKV_REDIS_PASSWORD";

#[derive(Args)]
pub struct NodeCommand {
    /// The node's name in the ring
    #[arg(long, value_parser = parsing::node_name)]
    name: String,
    #[command(flatten)]
    flags: NodeFlags,
    /// Die with the parent, which holds standard input open
    #[arg(long, hide = true)]
    tethered: bool,
}

#[derive(Args, Debug)]
pub struct NodeFlags {
    /// The address for nodes and controllers; port 0 picks a free one [default: 127.0.0.1:7400]
    #[arg(long, value_name = "ADDR", value_parser = parsing::address)]
    pub listen: Option<String>,
    /// The address at which others reach this node, if that is another
    #[arg(long, value_name = "ADDR", value_parser = parsing::address)]
    advertise: Option<String>,
    /// Members of the ring to join
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = parsing::address)]
    pub join: Vec<String>,
    /// With an empty folder, make a ring once this many have met, and all that --join names
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1 << MAX_M))]
    bootstrap: Option<u32>,
    /// The data folder [default: ./ringkv-data/NAME]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// The node's size, relative to the others' [default: 1]
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = parsing::capacity)]
    capacity: Option<f64>,
    /// Its place on the ring [default: the middle of the widest gap]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..1 << MAX_M))]
    id: Option<u32>,
    /// Serve the whole ring as one Redis server here
    #[arg(long, value_name = "ADDR", value_parser = parsing::address)]
    redis: Option<String>,
    /// Speak the Redis Cluster protocol here
    #[arg(long, value_name = "ADDR", value_parser = parsing::address)]
    redis_cluster: Option<String>,
    /// The password of the Redis ports [default: RINGKV_REDIS_PASSWORD, else none]
    #[arg(long, value_name = "FILE")]
    redis_password_file: Option<PathBuf>,
    /// Speak TLS on the Redis ports too, with the certificate of --tls
    #[arg(long)]
    redis_tls: bool,
    /// Serve metrics, health checks and a page that draws the ring here
    #[arg(long, value_name = "ADDR", value_parser = parsing::address)]
    http: Option<String>,
    /// Allow ports off loopback without TLS or a password
    #[arg(long)]
    insecure: bool,
    /// Give up a node that is silent for this long [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = silence)]
    evict_after: Option<Duration>,
    /// Memory for caches of the stored data, such as 64MB or 2GB [default: 256MB]
    #[arg(long, value_name = "SIZE", value_parser = cache_size)]
    cache: Option<usize>,
    /// Threads that run actors [default: one for every two cores]
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = parsing::thread_count)]
    threads: Option<usize>,
    /// How much to log: off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log: LevelFilter,
    /// Log plain lines, or one JSON object a line
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    #[command(flatten)]
    settings: Settings,
}

#[derive(Args, Debug)]
pub struct Settings {
    /// A new ring has 2^m storage processes [default: 6]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(0..=i64::from(MAX_M)))]
    m: Option<u32>,
    /// A new ring keeps this many copies of each [default: 3]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(MAX_REPLICAS)))]
    replicas: Option<u32>,
    /// How a new ring's keys pick their process: hash, sum or ordered [default: hash]
    #[arg(long, value_name = "HOW")]
    partition: Option<Partition>,
    /// How a new ring spreads processes over nodes: balanced or cone [default: balanced]
    #[arg(long, value_name = "HOW")]
    placement: Option<Placement>,
    /// The fewest keys in a live process of a new ordered ring [default: 1000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MAX_STORAGE_FACTOR))]
    storage_factor: Option<u64>,
}

impl Settings {
    /// The stated ones, as a node takes them.
    pub fn to_flags(&self) -> impl Iterator<Item = String> {
        let flags = [
            self.m.map(|it| format!("--m={it}")),
            self.replicas.map(|it| format!("--replicas={it}")),
            self.partition.map(|it| format!("--partition={it}")),
            self.placement.map(|it| format!("--placement={it}")),
            self.storage_factor.map(|it| format!("--storage-factor={it}")),
        ];
        flags.into_iter().flatten()
    }
}

impl NodeFlags {
    /// No flag takes the password itself, since anyone can list a process's flags.
    fn password(&self) -> Result<Option<Password>, Error> {
        let variable = std::env::var_os(PASSWORD_VARIABLE).filter(|it| !it.is_empty());
        let not_text = || Error::Invalid(format!("{PASSWORD_VARIABLE} is not UTF-8 text"));
        match &self.redis_password_file {
            Some(file) => Password::from_file(file).map(Some),
            None => variable.map(|it| Password::new(it.to_str().ok_or_else(not_text)?)).transpose(),
        }
    }

    fn describe(self, node: NodeBuilder, options: &Options) -> Result<NodeBuilder, Error> {
        fn set<T>(
            node: NodeBuilder,
            to: Option<T>,
            with: fn(NodeBuilder, T) -> NodeBuilder,
        ) -> NodeBuilder {
            to.into_iter().fold(node, with)
        }
        let node = set(node.cookie(options.cookie()?), options.certificates()?, NodeBuilder::tls);
        let node = set(node, self.password()?, NodeBuilder::redis_password);
        let node = if self.redis_tls { node.redis_tls() } else { node };
        let node = if self.insecure { node.insecure() } else { node };
        let node = set(node, self.http, NodeBuilder::http);
        let node = node.listen(self.listen.as_deref().unwrap_or(DEFAULT_ADDRESS)).join(self.join);
        let node = set(node, self.bootstrap, NodeBuilder::bootstrap);
        let node = set(node, self.advertise, NodeBuilder::advertise);
        let node = set(node, self.redis, NodeBuilder::redis);
        let node = set(node, self.redis_cluster, NodeBuilder::redis_cluster);
        let node = set(node, self.data, NodeBuilder::data);
        let node = set(node, self.capacity, NodeBuilder::capacity);
        let node = set(node, self.id, NodeBuilder::id);
        let node = set(node, self.evict_after, NodeBuilder::evict_after);
        let node = set(node, self.cache, NodeBuilder::cache);
        let node = set(node, self.settings.m, NodeBuilder::m);
        let node = set(node, self.settings.replicas, NodeBuilder::replicas);
        let node = set(node, self.settings.partition, NodeBuilder::partition);
        let node = set(node, self.settings.storage_factor, NodeBuilder::storage_factor);
        Ok(set(node, self.settings.placement, NodeBuilder::placement))
    }
}

impl NodeCommand {
    /// The other cores are left to the disk's threads and the kernel, which take about as much.
    pub fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        self.flags.threads.unwrap_or((cores / 2).clamp(1, MAX_THREADS))
    }

    pub async fn run(self, options: &Options) -> Result<(), Failure> {
        let Self { name, flags, tethered } = self;
        if tethered {
            die_with_parent();
        }
        let mut signals = Signals::stop()?;
        logs::start(flags.log, flags.log_format);
        raise_open_files_limit();
        let listens_at_its_address = flags.advertise.is_none();
        let mut builder = flags.describe(Node::builder(&name), options)?;
        loop {
            let Some(node) = signals.interrupt(builder.clone().start()).await else {
                tracing::info!("stopped before it was available");
                return Ok(());
            };
            let node = node?;
            let address = node.address().unwrap_or_default();
            if node.finished().now_or_never().is_none() {
                // A node serves whether or not anyone reads this.
                let _ = print_line(ready_line(&node));
            }
            match signals.interrupt(node.finished()).await.transpose()? {
                Some(Ending::Evicted) => tracing::warn!("evicted; joining again as a new member"),
                Some(_) => return Ok(()),
                None => return stop(&node, &mut signals).await,
            }
            if listens_at_its_address {
                builder = builder.listen(address);
            }
        }
    }
}

fn ready_line(node: &Node) -> String {
    let ports = [
        ("Redis", node.redis_address()),
        ("Redis Cluster", node.redis_cluster_address()),
        ("HTTP", node.http_address()),
    ];
    let ports = ports.into_iter().filter_map(|(kind, at)| Some(format!(", {kind} at {}", at?)));
    let address = node.address().unwrap_or_default();
    format!("node {}{IS_AVAILABLE_AT}{address}{}", node.name(), ports.collect::<String>())
}

async fn stop(node: &Node, signals: &mut Signals) -> Result<(), Failure> {
    tracing::info!("handing leadership over, and stopping");
    let stopped = signals.interrupt(node.stop()).await;
    Ok(stopped.ok_or_else(|| Failure::failed("stopped at once, without handing over"))??)
}

/// Every client is a socket, and the usual soft limit is 1024 or less.
fn raise_open_files_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS states no maximum, yet refuses more than its own.
    let wanted = [maximum, Some(10_240)].into_iter().flatten();
    let _ = wanted.filter(|&limit| current.is_some_and(|current| current < limit)).find(|&limit| {
        setrlimit(Resource::Nofile, Rlimit { current: Some(limit), maximum }).is_ok()
    });
}

/// The signal ends even a paused node. The end of standard input covers other systems, and a
/// parent that died before this ran.
fn die_with_parent() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL));
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(1);
    });
}

fn cache_size(text: &str) -> Result<usize, &'static str> {
    let text = text.to_ascii_uppercase();
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = match unit.trim() {
        "M" | "MB" | "MIB" => Some(1 << 20),
        "G" | "GB" | "GIB" => Some(1 << 30),
        _ => None,
    };
    let bytes =
        number.parse().ok().zip(unit).and_then(|(number, unit)| usize::checked_mul(number, unit));
    bytes.filter(|&bytes| bytes > 0).ok_or("give a whole number of MB or GB above 0, such as 256MB")
}

fn silence(text: &str) -> Result<Duration, &'static str> {
    let long_enough = Some(parsing::positive_duration(text)?).filter(|&it| it >= SILENT_AFTER);
    long_enough.ok_or("give 1s or more, or a healthy node could be evicted")
}
