//! Decides when a node's disk is sick, and when it has been well for long enough.

use std::time::Duration;

use super::{Context, Effect};
use crate::base::limits::{
    AWAITED_STORE_STALL, LOG_STALL, MAX_PROBATION, PROBATION, PROBE_DISK_EVERY, RELAPSE_WITHIN,
    SILENT_AFTER, STORE_STALL,
};
use crate::base::time::Moment;
use crate::format::Ailment;

/// For how long each of the disk's threads has been at its present batch.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stalls {
    pub log: Duration,
    pub store: Duration,
    /// Whether a replica's turn has been given up, and still waits for the disk.
    pub reads_hang: bool,
    pub buffers_are_full: bool,
}

pub(super) struct DiskWatch {
    looked_at: Moment,
    /// A pause of the whole program is no fault of the disk.
    awake_since: Moment,
    /// With the latest time at which it showed.
    sick: Option<(Ailment, Moment)>,
    probation: Duration,
    recovered_at: Option<Moment>,
    probe_at: Moment,
}

impl DiskWatch {
    pub fn new(now: Moment) -> Self {
        Self {
            looked_at: now,
            awake_since: now,
            sick: None,
            probation: PROBATION,
            recovered_at: None,
            probe_at: now,
        }
    }

    pub fn ailment(&self) -> Option<Ailment> {
        self.sick.map(|(ailment, _)| ailment)
    }

    /// Heartbeats wake the node often enough for this.
    pub fn look(&mut self, cx: &mut Context<'_>) {
        let (now, stalls) = (cx.now, cx.surroundings.stalls());
        if now >= std::mem::replace(&mut self.looked_at, now) + SILENT_AFTER {
            self.awake_since = now;
        }
        match (self.diagnose(stalls, now), &mut self.sick) {
            (Some(_), Some((_, shown_at))) => *shown_at = now,
            (Some(ailment), None) => {
                let relapses = self.recovered_at.is_some_and(|at| now < at + RELAPSE_WITHIN);
                let before = if relapses { self.probation } else { Duration::ZERO };
                self.probation = (before + PROBATION).min(MAX_PROBATION);
                self.sick = Some((ailment, now));
                tracing::warn!("this node is sick, and hands over: {}", ailment.describe());
            }
            (None, Some((_, shown_at))) if now >= *shown_at + self.probation => {
                (self.sick, self.recovered_at) = (None, Some(now));
                tracing::info!("this node's disk is well again");
            }
            (None, _) => {}
        }
        // An idle disk would look well. One that is at work needs no probe, and none piles up.
        let is_idle = stalls.log.max(stalls.store) < PROBE_DISK_EVERY / 2;
        if self.sick.is_some() && now >= self.probe_at && is_idle {
            self.probe_at = now + PROBE_DISK_EVERY;
            cx.effects.push(Effect::ProbeDisk);
        }
    }

    /// A sick disk must do twice as well, or one at the limit would take leaders and drop them.
    fn diagnose(&self, stalls: Stalls, now: Moment) -> Option<Ailment> {
        let (awake, strictness) = (now - self.awake_since, 1 + u32::from(self.sick.is_some()));
        let exceeds = |stall: Duration, limit: Duration| stall.min(awake) >= limit / strictness;
        let store_limit = if stalls.buffers_are_full { AWAITED_STORE_STALL } else { STORE_STALL };
        let signs = [
            (Ailment::Log, exceeds(stalls.log, LOG_STALL)),
            (Ailment::Store, exceeds(stalls.store, store_limit)),
            (Ailment::Reads, stalls.reads_hang && awake >= SILENT_AFTER),
        ];
        signs.into_iter().find(|&(_, shows)| shows).map(|(ailment, _)| ailment)
    }
}
