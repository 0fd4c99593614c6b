//! Shows a node for how long its disk has been at the work in hand.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use ringkv_protocol::base::limits::{DISK_PATIENCE, SILENT_AFTER};
use ringkv_protocol::base::time::Moment;
use ringkv_protocol::node::Stalls;

use crate::clock;

#[derive(Default)]
pub(crate) struct DiskClocks {
    pub(super) log: Stopwatch,
    pub(super) store: Stopwatch,
    hung_read: Stopwatch,
    passes: Mutex<Vec<Arc<Stopwatch>>>,
}

/// When it was started, in milliseconds, or 0.
#[derive(Default)]
pub(crate) struct Stopwatch(AtomicU64);

impl Stopwatch {
    pub fn start(&self) {
        self.start_at(clock::moment());
    }

    pub fn start_at(&self, now: Moment) {
        self.0.store(now.as_millis() as u64, Relaxed);
    }

    pub fn stop(&self) {
        self.0.store(0, Relaxed);
    }

    fn read(&self) -> Option<Duration> {
        let began = Some(self.0.load(Relaxed)).filter(|&millis| millis > 0)?;
        Some(clock::moment().saturating_sub(Duration::from_millis(began)))
    }
}

impl DiskClocks {
    /// To be repeated for as long as it hangs.
    pub fn note_hung_read(&self) {
        self.hung_read.start();
    }

    /// For a driver's passes. One that hangs in a read holds up its replicas, and not its node.
    pub fn new_pass(&self) -> Arc<Stopwatch> {
        let stopwatch = Arc::<Stopwatch>::default();
        self.passes.lock().push(stopwatch.clone());
        stopwatch
    }

    pub fn stalls(&self) -> Stalls {
        let pass_hangs = self.passes.lock().iter().any(|it| it.read() > Some(DISK_PATIENCE));
        Stalls {
            log: self.log.read().unwrap_or_default(),
            store: self.store.read().unwrap_or_default(),
            reads_hang: pass_hangs || self.hung_read.read().is_some_and(|ago| ago < SILENT_AFTER),
            ..Stalls::default()
        }
    }
}
