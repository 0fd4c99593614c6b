//! The nodes of one test, and the command line pointed at them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use ringkv::{Cookie, Ring};
use rustix::process::Signal;
use tempfile::TempDir;

use super::{Outcome, PATIENCE, Process};

pub const COOKIE: &str = "a cookie for tests";

/// Nodes die with the thread that started them, so start them on the test's own. Flags and
/// commands are split as a shell would. Its methods block: give tasks a multi-threaded runtime.
pub struct Cluster {
    /// The program for the nodes and the commands that are started from now on.
    pub ringkv: PathBuf,
    processes: BTreeMap<String, Process>,
    addresses: BTreeMap<String, String>,
    folder: TempDir,
}

impl Cluster {
    /// Nodes measure their folders twice a second, so `status` lags behind a start or a write.
    pub fn wait_for_steady_status(&self) {
        let mut last = None;
        for _ in 0..30 {
            let status = self.run("status --json").json();
            if last.replace(status.clone()) == Some(status) {
                return;
            }
            std::thread::sleep(2 * ringkv_protocol::base::limits::TIDY_DISK_EVERY);
        }
        panic!("the status keeps changing: {last:?}");
    }

    pub fn new() -> Self {
        let folder = TempDir::with_prefix("ringkv-test-").unwrap();
        let ringkv = env!("CARGO_BIN_EXE_ringkv").into();
        Self { ringkv, processes: BTreeMap::new(), addresses: BTreeMap::new(), folder }
    }

    /// A settled ring of these nodes, each started with these flags.
    pub fn of(names: &[&str], flags: &str) -> Self {
        let mut cluster = Self::new();
        for name in names {
            cluster.start(name, flags);
        }
        cluster.settle();
        cluster
    }

    /// A path in the folder that is the processes' home, working and temporary folder.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Starts a node, or restarts it on its folder and a new port, and waits until it is available.
    #[track_caller]
    pub fn start(&mut self, name: &str, flags: &str) -> String {
        self.launch(name, flags);
        self.await_available(name)
    }

    /// Like [`Self::start`], with a command that was made from [`Self::node_command`].
    #[track_caller]
    pub fn start_with(&mut self, name: &str, command: &mut Command) -> String {
        assert!(!self.processes.contains_key(name), "{name} runs already");
        self.processes.insert(name.to_owned(), Process::spawn(command));
        self.await_available(name)
    }

    /// Like [`Self::start`], without waiting.
    pub fn launch(&mut self, name: &str, flags: &str) {
        assert!(!self.processes.contains_key(name), "{name} runs already");
        let process = Process::spawn(&mut self.node_command(name, flags));
        self.processes.insert(name.to_owned(), process);
    }

    #[track_caller]
    pub fn await_available(&mut self, name: &str) -> String {
        let address = self.process(name).word_after(" is available at ");
        self.addresses.insert(name.to_owned(), address.clone());
        address
    }

    /// A node on a free port, joined to the running ones, wherever the flags do not say otherwise.
    pub fn node_command(&self, name: &str, flags: &str) -> Command {
        let mut command = self.command(&format!("node --tethered --name {name} {flags}"));
        command.env("RINGKV_LISTEN", "127.0.0.1:0").env("RINGKV_JOIN", self.addresses().join(","));
        // So every ring of three has nodes of one, two and three threads.
        let by_name = (name.bytes().last().unwrap_or(0) % 3 + 1).to_string();
        command.env("RINGKV_THREADS", std::env::var("RINGKV_TEST_THREADS").unwrap_or(by_name));
        command
    }

    pub fn process(&mut self, name: &str) -> &mut Process {
        self.processes.get_mut(name).expect("the node runs")
    }

    pub fn kill(&mut self, name: &str) {
        self.process(name).signal(Signal::KILL);
        self.await_exit(name);
    }

    /// Every node gets its signal before any is waited for.
    pub fn kill_all(&mut self) {
        self.processes.values().for_each(|process| process.signal(Signal::KILL));
        self.processes.clear();
        self.addresses.clear();
    }

    pub fn pause(&mut self, name: &str) {
        self.process(name).signal(Signal::STOP);
    }

    pub fn resume(&mut self, name: &str) {
        self.process(name).signal(Signal::CONT);
    }

    /// Makes the node leave, and checks that its process then ends well.
    #[track_caller]
    pub fn leave(&mut self, name: &str) {
        self.run(&format!("leave {name}")).text();
        self.await_exit(name).text();
    }

    #[track_caller]
    pub fn await_exit(&mut self, name: &str) -> Outcome {
        self.addresses.remove(name);
        self.processes.remove(name).expect("the node runs").finish()
    }

    pub fn address(&self, name: &str) -> String {
        self.addresses[name].clone()
    }

    pub fn addresses(&self) -> Vec<String> {
        self.addresses.values().cloned().collect()
    }

    /// Waits until the ring is settled, with just the running nodes.
    #[track_caller]
    pub fn settle(&self) {
        self.run(&format!("wait --nodes {}", self.processes.len())).text();
    }

    /// Runs `ringkv` against the running nodes, with a long timeout unless the words give one.
    #[track_caller]
    pub fn run(&self, words: &str) -> Outcome {
        Process::spawn(&mut self.command(words)).feed(b"").finish()
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = self.program(&self.ringkv);
        command.args(shlex::split(words).unwrap());
        // Port 0 keeps a test without nodes away from a real ring at the default address.
        let nodes = Some(self.addresses().join(",")).filter(|nodes| !nodes.is_empty());
        command.env("RINGKV_NODE", nodes.as_deref().unwrap_or("127.0.0.1:0"));
        command.env("RINGKV_TIMEOUT", format!("{}s", PATIENCE.as_secs() / 2));
        command
    }

    /// Any program, with the cookie and none of the user's own settings or files.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for (variable, _) in std::env::vars_os() {
            if variable.as_encoded_bytes().starts_with(b"RINGKV_") {
                command.env_remove(variable);
            }
        }
        let folder = self.folder.path();
        command.current_dir(folder).env("HOME", folder).env("TMPDIR", folder);
        command.env("RINGKV_COOKIE", COOKIE);
        command
    }

    pub async fn connect(&self) -> Ring {
        let connector = Ring::connector(self.addresses()).cookie(Cookie::new(COOKIE).unwrap());
        connector.timeout(PATIENCE / 2).connect().await.unwrap()
    }
}
