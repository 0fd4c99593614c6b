//! Real `ringkv` processes on loopback, in a folder of their own.

// Each test program uses a part of this.
#![allow(dead_code, unused_imports)]

mod cluster;
mod contents;
mod counters;
mod disk;
mod process;
mod writers;

use std::time::{Duration, Instant};

pub use self::cluster::{COOKIE, Cluster};
pub use self::contents::contents;
pub use self::counters::Counters;
pub use self::disk::{Disk, Fsyncs};
pub use self::process::{Outcome, Process};
pub use self::writers::Writers;

/// Only a broken ring waits this long, so it is generous enough for a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until the probe finds something.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
