//! Increments that must each count exactly once. Each adds to its own digit of a counter, so the
//! final sum tells how often it ran.

use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_protocol::Error;
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::controller::{Call, Done};
use ringkv_protocol::format::{Op, Outcome};

use super::{Workload, any_caller};
use crate::world::{CallId, HostId, World, ms, retrieve};

const DIGIT_BITS: usize = 3;
const DIGITS: usize = 20;

pub struct Counters {
    /// The mean time between calls.
    pub pace: Duration,
    /// Without these, calls come from any host.
    pub callers: Vec<HostId>,
    /// Whether some calls are given too little time to outlast an election.
    pub impatient: bool,
    pub errors: Vec<Error>,
    pub longest_wait: Duration,
    /// For each counter and digit, the sum that its increment gave, once it has ended.
    counters: Vec<Vec<Option<Result<i64, Error>>>>,
    /// Those that still have digits left.
    open: Vec<usize>,
    pending: Vec<(CallId, usize, usize)>,
    next_at: Duration,
}

/// New counters fall between the old ones, so that an ordered ring moves those in use.
fn key(counter: usize) -> String {
    format!("counter{:03}.{counter}", counter * 389 % 1000)
}

fn digit(sum: i64, place: usize) -> i64 {
    sum >> (DIGIT_BITS * place) & ((1 << DIGIT_BITS) - 1)
}

fn sum_of(done: Done) -> i64 {
    match done.into_outcomes().unwrap().0[..] {
        [Outcome::Integer(sum)] => sum,
        ref other => panic!("an increment gave {other:?}"),
    }
}

impl Counters {
    pub fn new(at_a_time: usize, pace: Duration) -> Self {
        Self {
            pace,
            callers: Vec::new(),
            impatient: false,
            errors: Vec::new(),
            longest_wait: Duration::ZERO,
            counters: vec![Vec::new(); at_a_time],
            open: (0..at_a_time).collect(),
            pending: Vec::new(),
            next_at: Duration::ZERO,
        }
    }

    fn begin(&mut self, world: &mut World, host: HostId) {
        let slot = world.rng.usize(..self.open.len());
        let (counter, place) = (self.open[slot], self.counters[self.open[slot]].len());
        self.counters[counter].push(None);
        if place + 1 == DIGITS {
            self.open[slot] = self.counters.len();
            self.counters.push(Vec::new());
        }
        let ops =
            vec![Op::Add { key: Bytes::from(key(counter)), amount: 1 << (DIGIT_BITS * place) }];
        let via = world.chance(0.25).then(|| world.rng.u32(..world.map().settings.processes()));
        let hurried = self.impatient && world.chance(0.3);
        let timeout = if hurried { ms(world.rng.u64(20..2000)) } else { DEFAULT_TIMEOUT };
        let call = world.begin(host, Call::Keyed { ops, owner: None, via }, timeout);
        self.pending.push((call, counter, place));
    }
}

impl Workload for Counters {
    fn act(&mut self, world: &mut World, may_call: bool) {
        self.pending.retain(|&(call, counter, place)| {
            let Some(result) = world.take_result(call) else { return true };
            let waited = world.calls[call].end.unwrap() - world.calls[call].start;
            self.longest_wait = self.longest_wait.max(waited);
            self.errors.extend(result.as_ref().err().cloned());
            self.counters[counter][place] = Some(result.map(sum_of));
            false
        });
        if may_call && world.now >= self.next_at {
            self.next_at = world.now + self.pace.mul_f64(2.0 * world.rng.f64());
            let chosen = world.rng.choice(&self.callers).copied();
            if let Some(host) = chosen.or_else(|| any_caller(world)) {
                self.begin(world, host);
            }
        }
    }

    fn check(&mut self, world: &mut World) {
        let host = any_caller(world).expect("some host runs");
        for (key, increments) in self.counters.iter().enumerate().map(|(at, it)| (key(at), it)) {
            let total = world.value(host, retrieve(&key)).expect("a settled ring failed a read");
            let total = total.map_or(0, |text| text.parse().unwrap());
            for (place, result) in increments.iter().flatten().enumerate() {
                let (times, allowed) = match result {
                    Ok(sum) => {
                        assert_eq!(
                            digit(*sum, place),
                            1,
                            "{key} was told of a miscounted increment"
                        );
                        (digit(total, place), 1..=1)
                    }
                    Err(Error::Unknown(_)) => (digit(total, place), 0..=1),
                    Err(_) => (digit(total, place), 0..=0),
                };
                assert!(
                    allowed.contains(&times),
                    "{key} miscounted: {times} times, after {result:?}"
                );
            }
            let sums = increments.iter().flatten().flatten().copied().sorted().chain([total]);
            for (before, after) in sums.tuple_windows() {
                assert_eq!(before & after, before, "{key} gave sums that fit no one order");
            }
        }
    }
}
