//! Transactions of every kind, over lists and over accounts whose total is always 0.

use std::collections::BTreeMap;
use std::mem::take;
use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;
use ringkv_history::lists::{self, Ending, Step, Transaction, appended};
use ringkv_protocol::Error;
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::base::range::Range;
use ringkv_protocol::controller::{Call, Done, Interactive, ScanStep, Transacted};
use ringkv_protocol::format::{Expiry, Op, Outcome, Question, Refusal};

use super::{Workload, any_caller};
use crate::world::{CallId, HostId, World, keyed, ms, transact};

const PREFIX: &str = "tx";
const LONGEST_LIST: u64 = 12;
const MOST_UNDER_WAY: usize = 24;

pub struct Transactions {
    /// The mean time between calls.
    pub pace: Duration,
    /// Without these, calls come from any host.
    pub callers: Vec<HostId>,
    /// Whether some calls have too little time to outlast an election, and some clients go away.
    pub impatient: bool,
    pub errors: Vec<Error>,
    accounts: Vec<Bytes>,
    /// Those in use, each with the appends that it has been given.
    lists: Vec<(Bytes, u64)>,
    all_lists: Vec<Bytes>,
    history: Vec<Transaction>,
    /// What each transaction that was refused for its watches had read.
    refused: Vec<Vec<Step>>,
    under_way: Vec<Run>,
    next_at: Duration,
    elements: u64,
}

struct Run {
    call: CallId,
    start: Duration,
    timeout: Duration,
    steps: Vec<Step>,
    waits_for: Next,
}

enum Next {
    /// The outcomes of these, which come after the steps so far.
    Outcomes(Vec<Op>),
    /// The version and the value of each.
    Watches(Vec<Bytes>),
    /// An interactive one reads these keys one by one, and then writes.
    Read(Box<Interactive>, Vec<Bytes>),
    Commit(Box<Interactive>, Vec<Bytes>),
    Cut,
    /// With its scan, the end of its cut, and what it has given.
    Entries(u64, Duration, BTreeMap<Bytes, Bytes>),
}

fn is_account(key: &[u8]) -> bool {
    key.ends_with(b"account")
}

fn balance(value: Option<&Bytes>) -> i64 {
    value.map_or(0, |text| str::from_utf8(text).unwrap().parse().unwrap())
}

/// Names fall all over the prefix, so that an ordered ring parts them, and moves those in use.
fn name(number: usize, kind: &str) -> Bytes {
    format!("{PREFIX}{:03}.{number}.{kind}", number * 389 % 1000).into()
}

fn retrieve(key: &Bytes) -> Op {
    Op::Retrieve { key: key.clone() }
}

fn some_of(world: &mut World, keys: &[Bytes], most: usize) -> Vec<Bytes> {
    let count = world.rng.usize(1..=most);
    let mut chosen = world.rng.choose_multiple(keys.iter().cloned(), count);
    world.rng.shuffle(&mut chosen);
    chosen
}

fn everything() -> Box<Range> {
    Box::new(Range::all().prefix(PREFIX))
}

impl Transactions {
    pub fn new(keys: usize, pace: Duration) -> Self {
        let all_lists = (0..keys).map(|it| name(it, "list")).collect_vec();
        Self {
            pace,
            callers: Vec::new(),
            impatient: false,
            errors: Vec::new(),
            accounts: (0..keys).map(|it| name(7 * it + 3, "account")).collect(),
            lists: all_lists.iter().map(|key| (key.clone(), 0)).collect(),
            all_lists,
            history: Vec::new(),
            refused: Vec::new(),
            under_way: Vec::new(),
            next_at: Duration::ZERO,
            elements: 0,
        }
    }

    /// A list that has grown long gives way to a new one.
    fn element_for(&mut self, key: &Bytes) -> u64 {
        if let Some(list) = self.lists.iter_mut().find(|it| it.0 == key) {
            list.1 += 1;
            if list.1 == LONGEST_LIST {
                *list = (name(self.all_lists.len(), "list"), 0);
                self.all_lists.push(list.0.clone());
            }
        }
        self.elements += 1;
        self.elements
    }

    fn any_list(&self, world: &mut World) -> Bytes {
        world.rng.choice(&self.lists).unwrap().0.clone()
    }

    fn any_append(&mut self, world: &mut World) -> Op {
        let key = self.any_list(world);
        Op::Append { value: appended(None, self.element_for(&key)), key }
    }

    fn choose(&mut self, world: &mut World) -> (Call, Next) {
        let lists = self.lists.iter().map(|it| it.0.clone()).collect_vec();
        let [from, to] = [(); 2].map(|()| world.rng.choice(&self.accounts).unwrap().clone());
        let alone = |op: Op| (keyed(op.clone()), Next::Outcomes(vec![op]));
        let ops = match world.rng.u32(..100) {
            0..12 => return alone(retrieve(&self.any_list(world))),
            12..17 => return alone(self.any_append(world)),
            17..27 => some_of(world, &lists, 6).iter().map(retrieve).collect(),
            27..47 => {
                let mut ops = Vec::new();
                for _ in 0..world.rng.u8(2..6) {
                    let reads = world.chance(0.4);
                    ops.push(if reads {
                        retrieve(&self.any_list(world))
                    } else {
                        self.any_append(world)
                    });
                }
                // Its effects are too large for the ledger, or it leaves a key that expires.
                let extra = match world.rng.u8(..20) {
                    0 => Some((vec![b'x'; 40_000].into(), Expiry::Never)),
                    1..4 => Some((Bytes::new(), Expiry::After(world.rng.i64(1..300)))),
                    _ => None,
                };
                ops.extend(extra.map(|it| Op::put("extra".into(), Some(it))));
                ops
            }
            47..62 => {
                let keys = some_of(world, &lists, 2);
                let ops =
                    keys.iter().flat_map(|key| [Op::Version { key: key.clone() }, retrieve(key)]);
                return (transact(ops.collect()), Next::Watches(keys));
            }
            kind @ 62..76 => {
                let keys = some_of(world, if kind < 70 { &lists } else { &self.accounts }, 3);
                return self.go_on(world, Box::default(), keys, &mut Vec::new());
            }
            76..86 => {
                let amount = world.rng.i64(1..1000);
                vec![Op::Add { key: from, amount: -amount }, Op::Add { key: to, amount }]
            }
            // The second may take a value that the first has brought from a third key.
            86..90 => (some_of(world, &self.accounts, 3).into_iter().chain([to]).tuple_windows())
                .map(|(from, to)| Op::Rename { from, to, replace: false })
                .collect(),
            90..96 => self.accounts.iter().map(retrieve).collect(),
            _ => {
                return (
                    Call::Cut { question: Question::Range(everything()), via: None },
                    Next::Cut,
                );
            }
        };
        (transact(ops.clone()), Next::Outcomes(ops))
    }

    /// Of accounts, the first takes over the others. Of lists, some get an element.
    fn go_on(
        &mut self,
        world: &mut World,
        mut state: Box<Interactive>,
        keys: Vec<Bytes>,
        steps: &mut Vec<Step>,
    ) -> (Call, Next) {
        if let Some(call) = keys.chunks(1).find_map(|key| state.read(key)) {
            return (call, Next::Read(state, keys));
        }
        let values = keys.iter().map(|key| state.value(key).unwrap()).collect_vec();
        if is_account(&keys[0]) {
            let sum: i64 = values.iter().map(|it| balance(it.as_ref())).sum();
            keys.iter().for_each(|key| state.write(key.clone(), None));
            state.write(keys[0].clone(), Some((sum.to_string().into(), Expiry::Never)));
        } else {
            for (key, value) in keys.iter().zip(values) {
                steps.push(Step::read(key.clone(), value.as_deref()));
                if world.rng.bool() {
                    let element = self.element_for(key);
                    steps.push(Step::Append(key.clone(), element));
                    state.write(
                        key.clone(),
                        Some((appended(value.as_deref(), element), Expiry::Never)),
                    );
                }
            }
        }
        (state.commit(true), Next::Commit(state, keys))
    }

    fn begin(&mut self, world: &mut World, host: HostId, (call, waits_for): (Call, Next)) {
        let hurried = self.impatient && world.chance(0.3);
        let timeout = if hurried { ms(world.rng.u64(20..1500)) } else { DEFAULT_TIMEOUT };
        let call = world.begin(host, call, timeout);
        self.under_way.push(Run { call, start: world.now, timeout, steps: Vec::new(), waits_for });
    }

    fn record(&mut self, world: &mut World, run: &mut Run, ending: Ending, end: Duration) {
        world.trace.count(match ending {
            Ending::Committed => "transactions committed",
            Ending::Failed => "transactions failed",
            Ending::Unknown => "transactions of unknown outcome",
        });
        self.history.push(Transaction {
            steps: take(&mut run.steps),
            ending,
            start: run.start,
            end,
        });
    }

    /// Adds the steps of the operations, with their reads if those have outcomes.
    fn note(&self, run: &mut Run, ops: Vec<Op>, outcomes: Vec<Outcome>) {
        let (mut outcomes, mut total) = (outcomes.into_iter(), 0);
        for op in ops {
            match (op, outcomes.next()) {
                (Op::Retrieve { key }, Some(Outcome::Value(value))) if is_account(&key) => {
                    total += balance(value.as_ref());
                }
                (Op::Retrieve { key }, Some(Outcome::Value(value))) => {
                    run.steps.push(Step::read(key, value.as_deref()));
                }
                (Op::Retrieve { .. }, other) => assert_eq!(other, None),
                (Op::Append { key, value }, _) => {
                    run.steps.push(Step::Append(
                        key,
                        balance(Some(&value.slice(..value.len() - 1))) as u64,
                    ));
                }
                _ => {}
            }
        }
        assert_eq!(total, 0, "the bank's total is wrong");
    }

    /// Gives its next call, unless it has ended.
    fn advance(&mut self, world: &mut World, run: &mut Run, done: Done) -> Option<(Call, Next)> {
        let mut end = world.calls[run.call].end.unwrap();
        let outcomes = |done| match done {
            Done::Transacted(Transacted::Refused(0, Refusal::WatchedKeyChanged)) => None,
            Done::Transacted(transacted) => Some(transacted.into_outcomes(true).unwrap()),
            done => Some(Done::into_outcomes(done).unwrap().0),
        };
        match std::mem::replace(&mut run.waits_for, Next::Cut) {
            Next::Outcomes(ops) => match outcomes(done) {
                Some(outcomes) => {
                    assert_eq!(outcomes.len(), ops.len());
                    self.note(run, ops, outcomes);
                }
                None => {
                    world.trace.count("watches that saw a change");
                    self.refused.push(run.steps.clone());
                    self.note(run, ops, Vec::new());
                    self.record(world, run, Ending::Failed, end);
                    return None;
                }
            },
            Next::Watches(keys) => {
                let mut watched = Vec::new();
                for (key, pair) in keys.into_iter().zip(outcomes(done).unwrap().chunks(2)) {
                    let [Outcome::Integer(version), Outcome::Value(value)] = pair else { panic!() };
                    watched.push((key.clone(), *version as u64));
                    run.steps.push(Step::read(key, value.as_deref()));
                }
                let ops = vec![Op::Begin { watched, span: 1 }, self.any_append(world)];
                return Some((transact(ops.clone()), Next::Outcomes(ops)));
            }
            Next::Read(mut state, keys) => {
                state.learn(done).unwrap();
                let goes_away = self.impatient && world.chance(0.05);
                return (!goes_away).then(|| self.go_on(world, state, keys, &mut run.steps));
            }
            Next::Commit(mut state, keys) => {
                if !state.has_committed(done).unwrap() {
                    world.trace.count("closures run again");
                    self.record(world, run, Ending::Failed, end);
                    let has_time = end < run.start + run.timeout;
                    return has_time.then(|| self.go_on(world, state, keys, &mut run.steps));
                }
            }
            Next::Cut => {
                let (scan, parts) = (run.call as u64, done.into_tally().unwrap().parts);
                let call = Call::Scan(scan, ScanStep::Open(everything(), parts));
                return Some((call, Next::Entries(scan, end, BTreeMap::new())));
            }
            Next::Entries(scan, cut_at, mut found) => {
                let (entries, more) = done.into_entries().unwrap();
                found.extend(entries.into_iter().map(|entry| (entry.key, entry.value)));
                if more {
                    return Some((
                        Call::Scan(scan, ScanStep::More),
                        Next::Entries(scan, cut_at, found),
                    ));
                }
                world.trace.count("ranges over transactions");
                let keys = || self.all_lists.iter().chain(&self.accounts);
                let values = keys().map(|key| Outcome::Value(found.get(key).cloned())).collect();
                self.note(run, keys().map(retrieve).collect(), values);
                end = cut_at;
            }
        }
        self.record(world, run, Ending::Committed, end);
        None
    }

    fn collect(&mut self, world: &mut World) {
        for mut run in take(&mut self.under_way) {
            match world.take_result(run.call) {
                None => self.under_way.push(run),
                Some(Ok(done)) => {
                    let host = world.calls[run.call].host;
                    if let Some((call, waits_for)) = self.advance(world, &mut run, done)
                        && world.hosts[host].is_ready()
                    {
                        let call = world.begin(host, call, run.timeout);
                        self.under_way.push(Run { call, waits_for, ..run });
                    }
                }
                Some(Err(error)) => {
                    if let Next::Outcomes(ops) = std::mem::replace(&mut run.waits_for, Next::Cut) {
                        self.note(&mut run, ops, Vec::new());
                    }
                    self.record(world, &mut run, (&error).into(), world.now);
                    self.errors.push(error);
                }
            }
        }
    }

    fn drain(&mut self, world: &mut World) {
        while !self.under_way.is_empty() {
            world.run_until_a_call_ends(ms(100));
            self.collect(world);
        }
    }
}

impl Workload for Transactions {
    fn act(&mut self, world: &mut World, may_call: bool) {
        if self.under_way.iter().any(|run| world.calls[run.call].end.is_some()) {
            self.collect(world);
        }
        while may_call && world.now >= self.next_at && self.under_way.len() < MOST_UNDER_WAY {
            // They come in bursts, so that they overlap.
            let pauses = u32::from(world.chance(0.35));
            self.next_at = world.now + self.pace.mul_f64(6.0 * world.rng.f64()) * pauses;
            let chosen = world.rng.choice(&self.callers).copied();
            let Some(host) = chosen.or_else(|| any_caller(world)) else { return };
            let first = self.choose(world);
            self.begin(world, host, first);
        }
    }

    /// Reads everything once more, so that no acknowledged write is lost unseen.
    fn check(&mut self, world: &mut World) {
        self.drain(world);
        let (host, errors) = (any_caller(world).expect("some host runs"), self.errors.len());
        self.impatient = false;
        self.begin(
            world,
            host,
            (Call::Cut { question: Question::Range(everything()), via: None }, Next::Cut),
        );
        self.drain(world);
        assert_eq!(self.errors[errors..], [], "a settled ring failed a read");
        lists::check(&self.history).unwrap_or_else(|anomaly| panic!("{anomaly}"));
        let last = &self.history.last().unwrap().steps;
        for reads in &self.refused {
            let is_there = |step: &Step| matches!(step, Step::Read(_, list) if !list.is_empty());
            let never_changed = reads.iter().all(|read| is_there(read) && last.contains(read));
            assert!(!never_changed, "a watch saw a change that never was: {reads:?}");
        }
    }
}
