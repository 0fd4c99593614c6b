//! Child processes that end when they are dropped, and what they cost.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::{sleep, timeout};

use crate::machine::proc_megabytes;

/// The deadline of whatever grows with the number of keys.
pub const LONG_WAIT: Duration = Duration::from_secs(1800);
const START_WAIT: Duration = Duration::from_secs(120);

pub struct Process {
    child: Child,
    command: Command,
    log: PathBuf,
    was_killed: bool,
    /// In megabytes, over the runs that were killed.
    earlier_peak: f64,
}

/// The environment is empty, as ringkv and etcd would take settings and addresses from it.
pub fn command(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command
}

impl Process {
    /// Both of its outputs go to `log`.
    pub fn spawn(mut command: Command, log: PathBuf) -> Result<Self> {
        let file = File::create(&log).with_context(|| format!("cannot write {log:?}"))?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        let child =
            command.spawn().with_context(|| format!("cannot start {:?}", command.get_program()))?;
        Ok(Self { child, command, log, was_killed: false, earlier_peak: 0.0 })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Whether it ended by itself.
    pub fn has_died(&mut self) -> bool {
        !self.was_killed && !self.is_running()
    }

    /// The largest resident size that it has had, restarts included.
    pub fn peak_megabytes(&mut self) -> f64 {
        let peak = self.is_running().then(|| peak_megabytes(&[self.id()]).ok()).flatten();
        self.earlier_peak.max(peak.unwrap_or_default())
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    pub fn kill(&mut self) {
        self.earlier_peak = self.peak_megabytes();
        self.was_killed = true;
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub fn respawn(&mut self) -> Result<()> {
        self.kill();
        self.child = self.command.spawn().context("cannot start a server again")?;
        self.was_killed = false;
        Ok(())
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn last_lines(&self) -> String {
        let output = self.output();
        let last = output.lines().skip(output.lines().count().saturating_sub(8));
        last.collect::<Vec<_>>().join("\n")
    }

    /// An error if it ended badly.
    fn has_ended(&mut self) -> Result<bool> {
        let Some(status) = self.child.try_wait()? else { return Ok(false) };
        let last = self.last_lines();
        ensure!(status.success(), "{:?} ended with {status}:\n{last}", self.command.get_program());
        Ok(true)
    }

    /// Waits for its end, and calls `watch` every few milliseconds until then.
    pub async fn finish(&mut self, mut watch: impl FnMut(u32)) -> Result<()> {
        let started = Instant::now();
        while !self.has_ended()? {
            ensure!(started.elapsed() < LONG_WAIT, "{:?} hangs", self.command.get_program());
            watch(self.id());
            sleep((started.elapsed() / 50).min(Duration::from_millis(10))).await;
        }
        Ok(())
    }

    /// Repeats `attempt` until it succeeds, for as long as this process lives.
    pub async fn until<T>(&mut self, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let started = Instant::now();
        loop {
            ensure!(!self.has_ended()?, "{:?} ended too early", self.command.get_program());
            match timeout(START_WAIT, attempt()).await.context("a server does not answer")? {
                Ok(value) => return Ok(value),
                Err(error) if started.elapsed() > START_WAIT => {
                    bail!("{:?} is still not ready: {error:#}", self.command.get_program())
                }
                Err(_) => sleep(Duration::from_millis(20)).await,
            }
        }
    }

    /// A server's own log shows that it, and no other program, holds its ports.
    pub async fn until_it_prints(&mut self, text: &str) -> Result<()> {
        let log = self.log.clone();
        self.until(async || {
            ensure!(fs::read_to_string(&log)?.contains(text), "it has not printed {text:?}");
            Ok(())
        })
        .await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Redis forks to rewrite its log, and the fork would outlive it.
        if self.is_running() {
            let id = self.id();
            let forks = fs::read_to_string(format!("/proc/{id}/task/{id}/children"));
            for fork in forks.unwrap_or_default().split_whitespace() {
                let fork = fork.parse().ok().and_then(Pid::from_raw);
                let _ = fork.map(|fork| kill_process(fork, Signal::KILL));
            }
        }
        self.kill();
    }
}

/// User and system time, with that of children which have ended.
pub fn cpu_seconds(ids: &[u32]) -> Result<f64> {
    let mut ticks = 0;
    for id in ids {
        let stat = fs::read_to_string(format!("/proc/{id}/stat"))?;
        let (_, after_name) = stat.rsplit_once(") ").context("cannot understand /proc")?;
        ensure!(!after_name.starts_with('Z'), "the server with process id {id} has died");
        for field in after_name.split(' ').skip(11).take(4) {
            ticks += field.parse::<u64>()?;
        }
    }
    Ok(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
}

/// The largest resident size among the processes, now.
pub fn megabytes(ids: &[u32]) -> Result<f64> {
    largest(ids, "VmRSS")
}

/// The largest resident size that any of the processes has had.
pub fn peak_megabytes(ids: &[u32]) -> Result<f64> {
    largest(ids, "VmHWM")
}

fn largest(ids: &[u32], field: &str) -> Result<f64> {
    ids.iter().try_fold(0.0, |largest: f64, id| {
        let size = proc_megabytes(&format!("{id}/status"), field);
        Ok(largest.max(size.with_context(|| format!("process {id} has ended"))?))
    })
}
