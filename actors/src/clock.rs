//! The clocks, and an actor's timer.

use std::time::{Duration, SystemTime};

use ractor::ActorRef;
use ringkv_protocol::base::time::{Moment, Now};
use rustix::time::{ClockId, clock_gettime};
use tokio::task::AbortHandle;

/// A lease must run out while the machine sleeps, which `Instant` does not promise.
#[cfg(any(target_os = "linux", target_os = "android"))]
const THROUGH_SUSPENSION: ClockId = ClockId::Boottime;
#[cfg(not(any(target_os = "linux", target_os = "android")))]
const THROUGH_SUSPENSION: ClockId = ClockId::Monotonic;

pub(crate) fn moment() -> Moment {
    Duration::try_from(clock_gettime(THROUGH_SUSPENSION)).unwrap_or_default()
}

pub fn now() -> Now {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Now { mono: moment(), wall: since_epoch.as_millis() as u64 }
}

/// It may ring too early, which costs less than setting it again whenever a deadline moves back.
#[derive(Default)]
pub(crate) struct Alarm {
    set: Option<(Moment, AbortHandle)>,
}

impl Alarm {
    pub fn ring_by<M: ractor::Message>(
        &mut self,
        at: Option<Moment>,
        actor: &ActorRef<M>,
        message: M,
    ) {
        let Some(at) = at.filter(|&at| self.set.as_ref().is_none_or(|(set, _)| at < *set)) else {
            return;
        };
        self.clear();
        let actor = actor.clone();
        let task = tokio::spawn(async move {
            tokio::time::sleep(at.saturating_sub(moment())).await;
            let _ = actor.cast(message);
        });
        self.set = Some((at, task.abort_handle()));
    }

    /// Call when it has rung.
    pub fn clear(&mut self) {
        if let Some((_, task)) = self.set.take() {
            task.abort();
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        self.clear();
    }
}
