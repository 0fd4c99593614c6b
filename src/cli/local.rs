//! A ring of child processes in a temporary folder, for scripts and `up`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use clap::Parser;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::ChildStdout;

use super::failure::Failure;
use super::node::{IS_AVAILABLE_AT, NodeFlags};
use super::parsing;

const START_PATIENCE: Duration = Duration::from_secs(120);

/// Dropping it kills the nodes, and then deletes their data.
pub struct LocalRing {
    nodes: BTreeMap<String, LocalNode>,
    /// The only `RINGKV_` variables that the nodes get.
    environment: Vec<(&'static str, OsString)>,
    logs: PathBuf,
    folders_made: usize,
    folder: TempDir,
}

struct LocalNode {
    flags: Vec<OsString>,
    data: PathBuf,
    address: String,
    process: Option<Process>,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Reads node flags as the node will, so that a mistake shows before it is started.
pub fn parse_flags(flags: &[OsString]) -> Result<NodeFlags, Failure> {
    #[derive(Parser)]
    #[command(no_binary_name = true, disable_help_flag = true)]
    struct Flags {
        #[command(flatten)]
        node: NodeFlags,
    }
    let parsed = Flags::try_parse_from(flags);
    parsed.map(|it| it.node).map_err(|error| parsing::explain(&error, "ringkv help node"))
}

impl LocalRing {
    pub fn new(
        environment: Vec<(&'static str, OsString)>,
        logs: Option<PathBuf>,
    ) -> Result<Self, Failure> {
        let folder = ringkv_actors::temporary_folder("ringkv-")
            .map_err(cannot("make a temporary folder"))?;
        let logs = logs.unwrap_or_else(|| folder.path().to_owned());
        fs::create_dir_all(&logs).map_err(cannot("make the folder for --logs"))?;
        Ok(Self { nodes: BTreeMap::new(), environment, logs, folders_made: 0, folder })
    }

    /// Starts a node with an empty folder, and gives its address once it is available.
    pub async fn start(
        &mut self,
        name: &str,
        flags: &[OsString],
        patience: Option<Duration>,
    ) -> Result<String, Failure> {
        if !self.nodes.is_empty() && self.addresses().is_empty() {
            return Err(Failure::failed(format!(
                "no node is running for {name} to join; `restart` one first"
            )));
        }
        self.folders_made += 1;
        let data = self.folder.path().join(format!("{}-{name}", self.folders_made));
        self.launch(name, flags.to_vec(), data, patience).await
    }

    /// Starts a node again on its folder. Its port is a new one, as the old may have been taken.
    pub async fn restart(
        &mut self,
        name: &str,
        patience: Option<Duration>,
    ) -> Result<String, Failure> {
        let node = self.node(name)?;
        node.process = None;
        let (flags, data) = (node.flags.clone(), node.data.clone());
        self.launch(name, flags, data, patience).await
    }

    pub fn kill(&mut self, name: &str) -> Result<(), Failure> {
        self.signal(name, Signal::KILL)?;
        self.node(name)?.process = None;
        Ok(())
    }

    pub fn signal(&mut self, name: &str, signal: Signal) -> Result<(), Failure> {
        let Some(Process(child)) = &self.node(name)?.process else {
            return Err(Failure::failed(format!("node {name} is not running; `restart` it first")));
        };
        kill_process(Pid::from_child(child), signal)
            .map_err(|error| Failure::failed(format!("cannot signal node {name}: {error}")))
    }

    /// Those of the running nodes, as of the last [`Self::reap`].
    pub fn addresses(&self) -> Vec<String> {
        let running = self.nodes.values().filter(|node| node.process.is_some());
        running.map(|node| node.address.clone()).collect()
    }

    /// Forgets the processes that have ended, and fails if one did so other than by leaving.
    pub fn reap(&mut self) -> Result<(), Failure> {
        for (name, node) in &mut self.nodes {
            let ended = node.process.as_mut().and_then(|it| it.0.try_wait().ok().flatten());
            let Some(status) = ended else { continue };
            node.process = None;
            if !status.success() {
                let name = name.clone();
                let last_words = self.last_words(&name);
                return Err(Failure::failed(format!("node {name} died ({status}): {last_words}")));
            }
        }
        Ok(())
    }

    pub fn logs(&self) -> &std::path::Path {
        &self.logs
    }

    fn node(&mut self, name: &str) -> Result<&mut LocalNode, Failure> {
        let unknown =
            || Failure::usage(format!("no node {name} was started; `start {name}` first"));
        self.nodes.get_mut(name).ok_or_else(unknown)
    }

    async fn launch(
        &mut self,
        name: &str,
        flags: Vec<OsString>,
        data: PathBuf,
        patience: Option<Duration>,
    ) -> Result<String, Failure> {
        let stated = parse_flags(&flags)?;
        let mut command = self.command(name).map_err(cannot("start a node"))?;
        command.args(&flags);
        if stated.listen.is_none() {
            command.args(["--listen", "127.0.0.1:0"]);
        }
        if stated.data.is_none() {
            command.arg("--data").arg(&data);
        }
        if stated.join.is_empty() {
            command.args(self.addresses().iter().map(|address| format!("--join={address}")));
        }
        let mut process = Process(command.spawn().map_err(cannot("start a node"))?);
        let patience = patience.unwrap_or(START_PATIENCE);
        let outcome = match tokio::time::timeout(patience, announced_address(&mut process)).await {
            Ok(Some(address)) => {
                let node =
                    LocalNode { flags, data, address: address.clone(), process: Some(process) };
                self.nodes.insert(name.to_owned(), node);
                return Ok(address);
            }
            Ok(None) => "did not start".to_owned(),
            Err(_) => format!("is not available after {}", humantime::format_duration(patience)),
        };
        Err(Failure::failed(format!("node {name} {outcome}: {}", self.last_words(name))))
    }

    fn command(&self, name: &str) -> io::Result<Command> {
        let log = File::options().create(true).append(true).open(self.log_of(name))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["node", "--tethered", "--name", name]);
        for (variable, _) in std::env::vars_os() {
            if variable.as_bytes().starts_with(b"RINGKV_") {
                command.env_remove(variable);
            }
        }
        command.envs(self.environment.iter().cloned());
        // In a group of its own, so that Ctrl-C reaches only us.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log);
        Ok(command)
    }

    fn log_of(&self, name: &str) -> PathBuf {
        self.logs.join(format!("{name}.log"))
    }

    fn last_words(&self, name: &str) -> String {
        let log = fs::read(self.log_of(name)).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let last = log.lines().next_back().unwrap_or("it logged nothing");
        last.trim_start_matches("ringkv: ").to_owned()
    }
}

async fn announced_address(process: &mut Process) -> Option<String> {
    let stdout = ChildStdout::from_std(process.0.stdout.take()?).ok()?;
    let line = BufReader::new(stdout).lines().next_line().await.ok()??;
    Some(line.split_once(IS_AVAILABLE_AT)?.1.split([' ', ',']).next()?.to_owned())
}

fn cannot(action: &str) -> impl Fn(io::Error) -> Failure {
    move |error| Failure::failed(format!("cannot {action}: {error}"))
}
