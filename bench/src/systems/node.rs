//! One real ringkv process, and how it is started.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use ringkv::{Connector, Cookie, Ring};
use ringkv_protocol::format::Identity;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::folder::Usage;
use super::network::{Network, Proxy};
use super::slow_disk::{self, SlowDisk};
use crate::machine::{address, free_port};
use crate::options::Options;
use crate::process::{Process, command};

const METRICS_WAIT: Duration = Duration::from_secs(30);

/// The machine that a node finds itself on.
#[derive(Clone, Copy, PartialEq)]
pub enum Host {
    Plain,
    /// Its disk is as fast as ever, until [`Node::slow_disk`] is used.
    SlowDisk,
    /// With this hard limit.
    OpenFiles(u64),
    /// Nodes and controllers reach it through a proxy, so that its links can be cut.
    BehindProxy,
}

pub struct Node {
    pub name: String,
    pub process: Process,
    pub address: String,
    pub plain_port: u16,
    pub cluster_port: u16,
    http_port: u16,
    data: PathBuf,
    _proxy: Option<Proxy>,
}

impl Node {
    pub async fn until_available(&mut self) -> Result<()> {
        self.process.until_it_prints(&format!(" is available at {}", self.address)).await
    }

    /// Lets the proxies know it as a caller. It must be available.
    pub fn introduce_to(&self, network: &Network) -> Result<()> {
        let identity: Identity = serde_json::from_slice(&fs::read(self.data.join("node.json"))?)?;
        network.identify(&self.name, identity.node);
        Ok(())
    }

    pub fn disk_usage(&self) -> Usage {
        Usage::of(&self.data)
    }

    pub fn slow_disk(&self) -> Result<SlowDisk> {
        SlowDisk::of(&self.data)
    }

    /// The value of a metric without labels.
    pub async fn metric(&self, name: &str) -> Result<f64> {
        let fetch = async {
            let (host, mut page) = (address(self.http_port), String::new());
            let mut stream = TcpStream::connect(&host).await?;
            let request =
                format!("GET /metrics HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n");
            stream.write_all(request.as_bytes()).await?;
            stream.read_to_string(&mut page).await?;
            let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
            anyhow::Ok(value.context("it is not listed")?.parse()?)
        };
        let fetched = async { timeout(METRICS_WAIT, fetch).await? };
        fetched.await.with_context(|| format!("cannot get {name} from {}", self.name))
    }
}

pub struct Launcher {
    pub network: Network,
    host: Host,
    program: PathBuf,
    flags: Vec<String>,
    cookie: String,
    folder: TempDir,
}

impl Launcher {
    pub async fn new(host: Host, options: &Options, flags: &[&str]) -> Result<Self> {
        let flags = flags.iter().map(|&it| it.into()).chain(options.node_flag.clone()).collect();
        let cookie = format!("{:032x}", fastrand::u128(..));
        let folder = super::temporary_folder(options)?;
        if host == Host::SlowDisk {
            slow_disk::compile(folder.path()).await?;
        }
        Ok(Self {
            network: Network::default(),
            host,
            program: options.ringkv(),
            flags,
            cookie,
            folder,
        })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn command(&self) -> Command {
        let mut ringkv = match self.host {
            Host::OpenFiles(limit) => {
                let mut shell = command("sh");
                shell.args(["-c", &format!(r#"ulimit -n {limit} && exec "$0" "$@""#)]);
                shell.arg(&self.program);
                shell
            }
            Host::Plain | Host::SlowDisk | Host::BehindProxy => command(&self.program),
        };
        ringkv.env("RINGKV_COOKIE", &self.cookie);
        ringkv
    }

    /// Starts a node that joins the others, and does not wait for it.
    pub async fn node(&self, others: &[Node]) -> Result<Node> {
        let name = format!("n{}", others.len());
        let proxy = match self.host {
            Host::BehindProxy => Some(self.network.proxy(&name).await?),
            _ => None,
        };
        let [listen, address_of_node] = match &proxy {
            Some(proxy) => [proxy.back, proxy.front].map(|it| it.to_string()),
            None => [free_port()?; 2].map(address),
        };
        let (plain_port, cluster_port, http_port) = (free_port()?, free_port()?, free_port()?);
        // The slow disk knows its files by the paths that the kernel gives them.
        let folder = self.folder().canonicalize()?;
        let data = folder.join(&name);
        let is_ordered = self.flags.iter().any(|flag| flag == "--partition=ordered");
        let mut ringkv = self.command();
        ringkv
            .args(["node", "--name", &name, "--listen", &listen])
            .args(proxy.as_ref().map(|proxy| format!("--advertise={}", proxy.front)))
            .args(["--redis", &address(plain_port), "--http", &address(http_port)])
            .args((!is_ordered).then(|| format!("--redis-cluster={}", address(cluster_port))))
            .args(others.first().map(|first| format!("--join={}", first.address)))
            .args(&self.flags)
            .arg("--data")
            .arg(&data);
        if self.host == Host::SlowDisk {
            slow_disk::preload(&mut ringkv, &folder, &data)?;
        }
        let process = Process::spawn(ringkv, data.with_extension("log"))?;
        Ok(Node {
            name,
            process,
            address: address_of_node,
            plain_port,
            cluster_port,
            http_port,
            data,
            _proxy: proxy,
        })
    }

    pub fn connector(&self, node: &Node) -> Result<Connector> {
        Ok(Ring::connector([&node.address]).cookie(Cookie::new(&self.cookie)?))
    }
}
