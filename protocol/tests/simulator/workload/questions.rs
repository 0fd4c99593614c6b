//! Questions about the whole ring, while writers each store a key and then delete their last.

use std::mem::take;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use ringkv_history::whole_ring::{
    Answer, PREFIX, Shown, Writer, WrongAnswer, check_exact, check_relaxed,
};
use ringkv_history::{Action, Fate};
use ringkv_protocol::Error;
use ringkv_protocol::base::limits::{DEFAULT_TIMEOUT, MAX_PAGE_BYTES};
use ringkv_protocol::base::range::Range;
use ringkv_protocol::controller::{Call, Done, ScanStep};
use ringkv_protocol::format::{Op, Question};

use super::{Workload, any_caller};
use crate::world::{CallId, World, keyed, ms};

const MOST_ASKING: usize = 4;

pub struct Questions {
    /// The mean pause of a writer. Questions come a few times more seldom.
    pub pace: Duration,
    pub relaxed_share: f64,
    /// Bounds the number of keys that are not the writers'.
    pub others: RangeInclusive<u64>,
    writers: Vec<Writer>,
    turns: Vec<Turn>,
    asking: Vec<Asking>,
    ask_at: Duration,
    exact: Vec<Answer>,
    relaxed: Vec<Answer>,
}

/// A writer that has not retired.
struct Turn {
    writer: usize,
    call: Option<CallId>,
    next_at: Duration,
}

struct Asking {
    question: Question,
    is_relaxed: bool,
    /// The question's call, which also numbers its scan.
    first: CallId,
    latest: CallId,
    keys: Vec<Bytes>,
}

impl Questions {
    pub fn new(writers: usize, pace: Duration) -> Self {
        let turn = |writer| Turn { writer, call: None, next_at: Duration::ZERO };
        Self {
            pace,
            relaxed_share: 0.25,
            others: 0..=0,
            writers: (0..writers).map(Writer::new).collect(),
            turns: (0..writers).map(turn).collect(),
            asking: Vec::new(),
            ask_at: Duration::ZERO,
            exact: Vec::new(),
            relaxed: Vec::new(),
        }
    }

    /// Stores large values before the writers' keys, which then come from views, in later pages.
    pub fn add_ballast(&mut self, world: &mut World) {
        let (host, count) = (any_caller(world).expect("some host runs"), 3);
        for number in 0..count {
            let (key, value) = (format!("pad{number}").into(), vec![0; MAX_PAGE_BYTES].into());
            world.call(host, keyed(Op::Store { key, value, ttl_millis: None })).unwrap();
        }
        self.others = self.others.start() + count..=self.others.end().saturating_add(count);
    }

    pub fn relaxed_as_exact(&self) -> Result<(), WrongAnswer> {
        check_exact(&self.writers, &self.relaxed)
    }

    fn write(&mut self, world: &mut World, may_call: bool) {
        for turn in &mut self.turns {
            if let Some(call) = turn.call
                && let Some(result) = world.take_result(call)
            {
                let fate = Fate::from(result.and_then(Done::into_value).map(|(found, _)| found));
                if let Fate::Done(found) = &fate {
                    let (key, action) = self.writers[turn.writer].next_write().unwrap();
                    let held = (action == Action::Delete).then_some(key);
                    assert_eq!(*found, held, "a writer's key was changed twice, or lost");
                }
                let record = &world.calls[call];
                self.writers[turn.writer].record(record.start, record.end.unwrap(), &fate);
                if fate == Fate::Unknown {
                    world.trace.count("writers retired");
                    turn.writer = self.writers.len();
                    self.writers.push(Writer::new(turn.writer));
                }
                // Half the writes follow at once, so that several can fall within one wave.
                let pauses = u32::from(world.rng.bool() || !matches!(fate, Fate::Done(_)));
                turn.next_at = world.now + self.pace.mul_f64(4.0 * world.rng.f64()) * pauses;
                turn.call = None;
            }
            if may_call
                && turn.call.is_none()
                && turn.next_at <= world.now
                && let Some(host) = any_caller(world)
            {
                let op = match self.writers[turn.writer].next_write().unwrap() {
                    (key, Action::Store(value)) => Op::Store { key, value, ttl_millis: None },
                    (key, _) => Op::Delete { key },
                };
                turn.call = Some(world.begin(host, keyed(op), DEFAULT_TIMEOUT));
            }
        }
    }

    fn ask(&mut self, world: &mut World, question: Question, is_relaxed: bool, timeout: Duration) {
        let Some(host) = any_caller(world) else { return };
        let via = world.rng.bool().then(|| world.rng.u32(..world.map().settings.processes()));
        let call = match (question.clone(), is_relaxed) {
            (question, true) => Call::Question { question, via },
            (question, false) => Call::Cut { question, via },
        };
        let first = world.begin(host, call, timeout);
        self.asking.push(Asking { question, is_relaxed, first, latest: first, keys: Vec::new() });
    }

    /// Gives the errors with which questions ended.
    fn collect(&mut self, world: &mut World) -> Vec<Error> {
        let mut errors = Vec::new();
        for mut asking in take(&mut self.asking) {
            let result = world.take_result(asking.latest);
            match result.map(|result| asking.advance(world, result?, &self.others)) {
                None | Some(Ok(None)) => self.asking.push(asking),
                Some(Ok(Some(shown))) => {
                    let record = &world.calls[asking.first];
                    let answer = Answer { start: record.start, end: record.end.unwrap(), shown };
                    let (answers, counter) = match asking.is_relaxed {
                        true => (&mut self.relaxed, "relaxed answers"),
                        false => (&mut self.exact, "exact answers"),
                    };
                    answers.push(answer);
                    world.trace.count(counter);
                }
                Some(Err(error)) => {
                    world.trace.count("questions failed");
                    errors.push(error);
                }
            }
        }
        errors
    }

    fn drain(&mut self, world: &mut World) -> Vec<Error> {
        let mut errors = self.collect(world);
        while !self.asking.is_empty() {
            world.run_until_a_call_ends(DEFAULT_TIMEOUT);
            errors.extend(self.collect(world));
        }
        errors
    }
}

impl Asking {
    /// Gives the answer once it is whole.
    fn advance(
        &mut self,
        world: &mut World,
        done: Done,
        others: &RangeInclusive<u64>,
    ) -> Result<Option<Shown>, Error> {
        let step = match (&self.question, done) {
            (Question::Range(range), Done::Entries { entries, more }) => {
                let mut own = entries.iter().filter(|it| it.key.starts_with(PREFIX.as_bytes()));
                assert!(own.all(|entry| entry.key == entry.value), "a value came back damaged");
                self.keys.extend(entries.into_iter().map(|entry| entry.key));
                if !more {
                    let (range, keys) = (Range::clone(range), take(&mut self.keys));
                    return Ok(Some(Shown::Listed { range, keys }));
                }
                world.trace.count("later batches of ranges");
                ScanStep::More
            }
            (Question::Range(range), done) => {
                ScanStep::Open(range.clone(), done.into_tally()?.parts)
            }
            (Question::Watched(_), _) => unreachable!("only a watch asks that"),
            (Question::FirstKey, done) => return Ok(Some(Shown::FirstKey(done.into_tally()?.key))),
            (Question::LastKey, done) => return Ok(Some(Shown::LastKey(done.into_tally()?.key))),
            (Question::NumKeys, done) => {
                let count = done.into_tally()?.count;
                return Ok(Some(Shown::NumKeys { count, others: others.clone() }));
            }
        };
        let host = world.calls[self.first].host;
        if !world.hosts[host].is_ready() {
            return Err(Error::Stopped);
        }
        self.latest = world.begin(host, Call::Scan(self.first as u64, step), DEFAULT_TIMEOUT);
        Ok(None)
    }
}

fn random_question(rng: &mut fastrand::Rng) -> Question {
    let [low, high] = [rng.u8(..160), rng.u8(96..)].map(|it| format!("{PREFIX}{it:02x}"));
    let range = match rng.u8(..10) {
        0 => return Question::FirstKey,
        1 => return Question::LastKey,
        2..4 => return Question::NumKeys,
        4 => Range::all().from(low).to(high),
        5 => Range::all().prefix(PREFIX).limit(rng.u64(..8)),
        _ => Range::all(),
    };
    Question::Range(Box::new(if rng.u8(..3) == 0 { range.reverse() } else { range }))
}

impl Workload for Questions {
    fn act(&mut self, world: &mut World, may_call: bool) {
        self.write(world, may_call);
        self.collect(world);
        while may_call && world.now >= self.ask_at && self.asking.len() < MOST_ASKING {
            // Questions come in bursts, so that they overlap.
            let pauses = u32::from(world.rng.bool());
            self.ask_at = world.now + self.pace.mul_f64(8.0 * world.rng.f64()) * pauses;
            let hurried = world.chance(0.5);
            let timeout = if hurried { ms(world.rng.u64(20..800)) } else { DEFAULT_TIMEOUT };
            let (question, is_relaxed) =
                (random_question(&mut world.rng), world.chance(self.relaxed_share));
            self.ask(world, question, is_relaxed, timeout);
        }
    }

    fn check(&mut self, world: &mut World) {
        self.drain(world);
        self.ask(world, Question::Range(Box::default()), false, DEFAULT_TIMEOUT);
        assert_eq!(self.drain(world), [], "a settled ring failed a question");
        check_exact(&self.writers, &self.exact).unwrap_or_else(|wrong| panic!("{wrong}"));
        check_relaxed(&self.writers, &self.relaxed).unwrap_or_else(|wrong| panic!("{wrong}"));
    }
}
