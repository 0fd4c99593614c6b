//! One node's process, folder and log, over all its runs.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::cannot;
use super::network::{Network, Proxy};
use crate::cli::failure::Failure;
use crate::cli::local::LocalRing;
use crate::cli::output::escaped;

/// How long anything may take that only a broken ring fails to do.
pub const PATIENCE: Duration = Duration::from_secs(90);
pub const LOOK_EVERY: Duration = Duration::from_millis(50);
const ALARMING_WORDS: [&str; 3] = ["panicked", "failed, and restarts", "closing a link"];

/// What all nodes have in common.
pub struct Site {
    pub folder: PathBuf,
    pub secret: String,
    /// The flags for the ring's settings.
    pub settings: Vec<String>,
    /// `None` for a mixture.
    pub threads: Option<usize>,
    pub network: Network,
}

pub struct Node {
    pub name: String,
    pub proxy: Proxy,
    /// A ring of its own, so that nodes can start and stop at the same time.
    process: Option<LocalRing>,
    log_bytes_read: u64,
}

impl Node {
    pub async fn new(name: &str, site: &Site) -> Result<Self, Failure> {
        let proxy = site.network.proxy(name).await.map_err(cannot("listen on loopback"))?;
        Ok(Self { name: name.to_owned(), proxy, process: None, log_bytes_read: 0 })
    }

    pub fn address(&self) -> String {
        self.proxy.front.to_string()
    }

    /// Returns once it is available.
    pub async fn start(&mut self, site: &Site, seeds: &[String]) -> Result<(), Failure> {
        let Proxy { front, back, .. } = self.proxy;
        let own = [format!("--listen={back}"), format!("--advertise={front}")];
        let seeds = seeds.iter().filter(|&seed| *seed != self.address());
        let flags = own.into_iter().chain(seeds.map(|seed| format!("--join={seed}")));
        let mut flags: Vec<OsString> = flags.map(Into::into).collect();
        flags.extend(site.settings.iter().map(Into::into));
        let by_name = usize::from(self.name.bytes().last().unwrap_or(0)) % 3 + 1;
        flags.push(format!("--threads={}", site.threads.unwrap_or(by_name)).into());
        let mut data = OsString::from("--data=");
        data.push(site.folder.join(&self.name));
        flags.push(data);
        let environment = vec![("RINGKV_COOKIE", site.secret.clone().into())];
        let mut process = LocalRing::new(environment, Some(site.folder.clone()))?;
        process.start(&self.name, &flags, Some(PATIENCE)).await?;
        self.process = Some(process);
        Ok(())
    }

    pub fn signal(&mut self, signal: Signal) -> Result<(), Failure> {
        self.check_runs()?;
        self.process.iter_mut().try_for_each(|process| process.signal(&self.name, signal))
    }

    pub fn kill(&mut self) -> Result<(), Failure> {
        self.check_runs()?;
        self.process = None;
        Ok(())
    }

    /// Fails unless the process ends soon, and well.
    pub async fn await_exit(&mut self, reason: &str) -> Result<(), Failure> {
        let began = Instant::now();
        while self.runs()? {
            if began.elapsed() > PATIENCE {
                let name = &self.name;
                return Err(Failure::failed(format!("node {name} still runs long after {reason}")));
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
        self.process = None;
        Ok(())
    }

    pub fn wipe(&self, site: &Site) -> Result<(), Failure> {
        fs::remove_dir_all(site.folder.join(&self.name)).map_err(cannot("wipe a node"))
    }

    /// Fails if the node has ended by itself, or logged something that no fault should cause.
    pub fn check_health(&mut self, site: &Site) -> Result<(), Failure> {
        let log = site.folder.join(format!("{}.log", self.name));
        let news = self.read_on(&log).map_err(cannot("read a node's log"))?;
        let news = String::from_utf8_lossy(&news);
        match news.lines().find(|line| ALARMING_WORDS.iter().any(|words| line.contains(words))) {
            Some(line) => {
                let (name, line) = (&self.name, escaped(line.as_bytes()));
                Err(Failure::failed(format!("node {name} logged: {line}")))
            }
            None if self.process.is_some() => self.check_runs(),
            None => Ok(()),
        }
    }

    fn read_on(&mut self, log: &Path) -> std::io::Result<Vec<u8>> {
        let (mut log, mut news) = (File::open(log)?, Vec::new());
        log.seek(SeekFrom::Start(self.log_bytes_read))?;
        self.log_bytes_read += log.read_to_end(&mut news)? as u64;
        Ok(news)
    }

    fn check_runs(&mut self) -> Result<(), Failure> {
        if self.runs()? {
            return Ok(());
        }
        Err(Failure::failed(format!("node {} exited by itself", self.name)))
    }

    fn runs(&mut self) -> Result<bool, Failure> {
        let Some(process) = &mut self.process else { return Ok(false) };
        if let Err(death) = process.reap() {
            self.process = None;
            return Err(death);
        }
        Ok(!process.addresses().is_empty())
    }
}
