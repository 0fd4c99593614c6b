//! A host's clocks, and an actor's timer.

use std::time::Duration;

use ringkv_protocol::base::time::{Moment, Now};

const WALL_ORIGIN: i64 = 1_700_000_000_000;

#[derive(Clone, Copy)]
pub struct Clock {
    /// What the monotonic clock read at the true time `since`.
    base: Moment,
    since: Duration,
    /// In thousandths of the true rate.
    rate: u64,
    /// How many milliseconds the wall clock is ahead.
    pub wall_error: i64,
}

impl Clock {
    pub fn new(base: Moment, since: Duration, rate: u64) -> Self {
        Self { base, since, rate, wall_error: 0 }
    }

    pub fn read(&self, time: Duration) -> Now {
        let elapsed = (time - self.since).as_nanos() as u64 * self.rate / 1000;
        let wall = WALL_ORIGIN + time.as_millis() as i64 + self.wall_error;
        Now { mono: self.base + Duration::from_nanos(elapsed), wall: wall as u64 }
    }

    /// The true time at which it shows `moment`.
    pub fn time_of(&self, moment: Moment) -> Duration {
        let ahead = moment.saturating_sub(self.base).as_nanos() * 1000;
        self.since + Duration::from_nanos(ahead.div_ceil(self.rate.into()) as u64)
    }

    /// Goes on as if no time had passed between the two.
    pub fn skip(&mut self, from: Duration, to: Duration) {
        (self.base, self.since) = (self.read(from).mono, to);
    }
}

/// As with the actors' alarm, a deadline that moves back lets it ring too early.
#[derive(Default)]
pub struct Alarm(Option<Moment>);

impl Alarm {
    /// Gives the moment if the timer must be set anew.
    pub fn ring_by(&mut self, at: Option<Moment>) -> Option<Moment> {
        let at = at.filter(|&at| self.0.is_none_or(|set| at < set))?;
        self.0 = Some(at);
        self.0
    }

    /// Whether the timer that was set for `at` is still the one that counts.
    pub fn rings(&mut self, at: Moment) -> bool {
        self.0.take_if(|set| *set == at).is_some()
    }
}
