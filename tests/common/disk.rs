//! A node's disk whose fsyncs can be slowed or hung while it runs. It needs Linux and `cc`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use super::{Cluster, Process, eventually};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/bench/src/systems/slow_disk.c");
/// Each has a delay in microseconds, and then how many calls have met it.
const DIALS: u64 = 3;
const DIAL_BYTES: u64 = 16;

/// With the number of their dial.
#[derive(Clone, Copy)]
pub enum Fsyncs {
    OfData = 1,
    OfLog = 2,
}

pub struct Disk {
    dials: File,
}

impl Disk {
    /// Starts a node on a disk that is as fast as ever, until it is told otherwise.
    pub fn start_node(cluster: &mut Cluster, name: &str, flags: &str) -> Self {
        let path = cluster.path(format!("{name}.dials"));
        let dials = File::create_new(&path).unwrap();
        dials.set_len(DIALS * DIAL_BYTES).unwrap();
        // The library knows its files by the paths that the kernel gives them.
        let data = fs::canonicalize(cluster.path(".")).unwrap().join("ringkv-data").join(name);
        let mut node = cluster.node_command(name, flags);
        node.env("LD_PRELOAD", library(cluster));
        node.env("SLOW_DISK_FOLDER", data).env("SLOW_DISK_DIALS", path);
        cluster.start_with(name, &mut node);
        Self { dials }
    }

    pub fn delay(&self, fsyncs: Fsyncs, by: Duration) {
        let micros = by.as_micros() as u64;
        self.dials.write_all_at(&micros.to_ne_bytes(), fsyncs as u64 * DIAL_BYTES).unwrap();
    }

    pub fn hang(&self, fsyncs: Fsyncs) {
        self.delay(fsyncs, Duration::from_micros(u64::MAX));
    }

    /// An fsync that hangs goes on too.
    pub fn mend(&self, fsyncs: Fsyncs) {
        self.delay(fsyncs, Duration::ZERO);
    }

    #[track_caller]
    pub fn await_delayed(&self, fsyncs: Fsyncs) {
        eventually("an fsync is delayed", || {
            let mut count = [0; 8];
            self.dials.read_exact_at(&mut count, fsyncs as u64 * DIAL_BYTES + 8).unwrap();
            (count != [0; 8]).then_some(())
        });
    }
}

fn library(cluster: &Cluster) -> PathBuf {
    let library = cluster.path("slow_disk.so");
    if !library.exists() {
        let mut cc = cluster.program("cc");
        // A fortified `read` is an inline function, which could not be defined again.
        cc.args(["-shared", "-fPIC", "-O2", "-U_FORTIFY_SOURCE", SOURCE, "-ldl", "-o"]);
        Process::spawn(cc.arg(&library)).finish().text();
    }
    library
}
