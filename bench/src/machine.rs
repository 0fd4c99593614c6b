//! What the harness needs of this machine: programs, ports and a real disk.

use std::net::TcpListener;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};

/// Below the ports that outgoing connections take, so a port stays free until its server binds it.
const PORTS: Range<u32> = 20_000..32_000;
const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;

pub fn free_port() -> Result<u16> {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let candidates = PORTS.map(|_| {
        let offset = std::process::id().wrapping_mul(211) % PORTS.end;
        let offset = offset + TAKEN.fetch_add(1, Ordering::Relaxed);
        (PORTS.start + offset % (PORTS.end - PORTS.start)) as u16
    });
    let mut free = candidates.filter(|&port| TcpListener::bind(address(port)).is_ok());
    free.next().context("no loopback port is free")
}

pub fn address(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

pub fn require(program: &str, package: &str) -> Result<()> {
    let path = env::var_os("PATH").unwrap_or_default();
    ensure!(
        env::split_paths(&path).any(|folder| folder.join(program).is_file()),
        "{program} is not on the PATH; install it (on Debian: apt install {package}), \
         or leave out what needs it with --system"
    );
    Ok(())
}

/// Raises this program's own limit, if that is too low.
pub fn allow_open_files(needed: u64) -> Result<()> {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    if current.is_some_and(|current| current < needed) {
        setrlimit(Resource::Nofile, Rlimit { current: Some(needed), maximum })
            .with_context(|| format!("cannot open {needed} files; raise ulimit -n"))?;
    }
    Ok(())
}

pub fn prepare_folder(folder: &Path) -> Result<()> {
    ensure!(cfg!(target_os = "linux"), "the harness reads /proc, so it needs Linux");
    fs::create_dir_all(folder).with_context(|| format!("cannot make {folder:?}; change --dir"))?;
    ensure!(
        ![TMPFS, RAMFS].contains(&(rustix::fs::statfs(folder)?.f_type as u32)),
        "{folder:?} is in memory, where fsync costs nothing; give --dir on a real disk"
    );
    Ok(())
}

/// The value of a `name: value` line in a file of /proc.
pub fn proc_field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(format!("/proc/{file}")).ok()?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim().to_owned())
}

pub fn proc_megabytes(file: &str, name: &str) -> Option<f64> {
    let kibibytes: f64 = proc_field(file, name)?.strip_suffix(" kB")?.parse().ok()?;
    Some(kibibytes * 1024.0 / 1e6)
}

pub fn describe() -> String {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let model = proc_field("cpuinfo", "model name").unwrap_or_else(|| env::consts::ARCH.into());
    let gigabytes = proc_megabytes("meminfo", "MemTotal").unwrap_or_default() / 1e3;
    let build = if cfg!(debug_assertions) { ", DEBUG BUILD" } else { "" };
    format!("{cores} cores of {model}, {gigabytes:.0} GB of memory{build}")
}
