//! A disk that can be slowed while its node runs. `slow_disk.c` is the node's side.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::process::{Process, command};

const LIBRARY: &str = "slow_disk.so";
const DIALS: &str = "dials";
/// A delay in microseconds, and then how many calls have met it.
const DIAL_BYTES: u64 = 16;
/// The last is for the fsyncs of the log, which no load delays.
const DIAL_COUNT: usize = 3;

/// In the order of their dials.
#[derive(Clone, Copy)]
pub enum Call {
    Read,
    Sync,
}

pub async fn compile(folder: &Path) -> Result<()> {
    let source = folder.join("slow_disk.c");
    fs::write(&source, include_str!("slow_disk.c"))?;
    let mut cc = command("cc");
    // A fortified `read` is an inline function, which could not be defined again.
    cc.args(["-shared", "-fPIC", "-O2", "-U_FORTIFY_SOURCE", "-o"]);
    cc.arg(folder.join(LIBRARY)).arg(source).arg("-ldl");
    let compiled = async { Process::spawn(cc, folder.join("cc.log"))?.finish(drop).await };
    compiled.await.context("a slow disk needs a C compiler")
}

/// `folder` is the one that was given to [`compile`].
pub fn preload(node: &mut Command, folder: &Path, data: &Path) -> Result<()> {
    let dials = data.with_extension(DIALS);
    fs::write(&dials, [0; DIAL_COUNT * DIAL_BYTES as usize])?;
    node.env("LD_PRELOAD", folder.join(LIBRARY));
    node.env("SLOW_DISK_FOLDER", data).env("SLOW_DISK_DIALS", dials);
    Ok(())
}

pub struct SlowDisk(File);

impl SlowDisk {
    pub fn of(data: &Path) -> Result<Self> {
        let dials = File::options().read(true).write(true).open(data.with_extension(DIALS));
        Ok(Self(dials.context("this node was not started on a slow disk")?))
    }

    pub fn delay(&self, call: Call, by: Duration) -> Result<()> {
        let micros = by.as_micros() as u64;
        Ok(self.0.write_all_at(&micros.to_ne_bytes(), call as u64 * DIAL_BYTES)?)
    }

    pub fn times_delayed(&self, call: Call) -> Result<u64> {
        let mut count = [0; 8];
        self.0.read_exact_at(&mut count, call as u64 * DIAL_BYTES + 8)?;
        Ok(u64::from_ne_bytes(count))
    }
}
