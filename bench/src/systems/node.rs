//! One real ringkv process, and how it is started.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use ringkv::{Connector, Cookie, Ring};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::folder::Usage;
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
}

pub struct Node {
    pub name: String,
    pub process: Process,
    pub address: String,
    pub plain_port: u16,
    pub cluster_port: u16,
    http_port: u16,
    data: PathBuf,
}

impl Node {
    pub async fn until_available(&mut self) -> Result<()> {
        self.process.until_it_prints(&format!(" is available at {}", self.address)).await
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
        Ok(Self { host, program: options.ringkv(), flags, cookie, folder })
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
            Host::Plain | Host::SlowDisk => command(&self.program),
        };
        ringkv.env("RINGKV_COOKIE", &self.cookie);
        ringkv
    }

    /// Starts a node that joins the others, and does not wait for it.
    pub fn node(&self, others: &[Node]) -> Result<Node> {
        let (name, address_of_node) = (format!("n{}", others.len()), address(free_port()?));
        let (plain_port, cluster_port, http_port) = (free_port()?, free_port()?, free_port()?);
        // The slow disk knows its files by the paths that the kernel gives them.
        let folder = self.folder().canonicalize()?;
        let data = folder.join(&name);
        let is_ordered = self.flags.iter().any(|flag| flag == "--partition=ordered");
        let mut ringkv = self.command();
        ringkv
            .args(["node", "--name", &name, "--listen", &address_of_node])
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
        })
    }

    pub fn connector(&self, node: &Node) -> Result<Connector> {
        Ok(Ring::connector([&node.address]).cookie(Cookie::new(&self.cookie)?))
    }
}
