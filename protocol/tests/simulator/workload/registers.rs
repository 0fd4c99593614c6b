//! Stores, retrieves, deletes and swaps on a few keys, some with a time to live.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use ringkv_history::{Action, Fate, History, Record};
use ringkv_protocol::Error;
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::controller::{Call, Done};
use ringkv_protocol::format::Op;

use super::{Workload, any_caller};
use crate::world::{CallId, HostId, World, keyed, ms};

pub struct Registers {
    /// The mean time between calls.
    pub pace: Duration,
    /// One value in four is padded, with up to this many bytes.
    pub padding: usize,
    /// Without these, calls come from any host.
    pub callers: Vec<HostId>,
    /// Whether some calls are given too little time to outlast an election.
    pub impatient: bool,
    pub errors: Vec<Error>,
    history: History,
    /// What each lasting key was last seen to hold, so that swaps have a chance.
    keys: BTreeMap<Bytes, Option<Bytes>>,
    expiring: Vec<Bytes>,
    pending: Vec<(CallId, Bytes, Action)>,
    next_at: Duration,
    values: u64,
}

/// The history holds short labels. Each ends with the length of its value's padding.
fn value_of(label: &Bytes) -> Bytes {
    let padding = std::str::from_utf8(label).unwrap().rsplit('+').next().unwrap();
    [&label[..], b" ", &vec![label[1]; padding.parse().unwrap()]].concat().into()
}

fn label_of(value: Bytes) -> Bytes {
    let label = Bytes::copy_from_slice(value.split(|&byte| byte == b' ').next().unwrap());
    assert!(value == value_of(&label), "the value {label:?} came back damaged");
    label
}

impl Registers {
    pub fn new(keys: usize, pace: Duration) -> Self {
        Self {
            pace,
            padding: 0,
            callers: Vec::new(),
            impatient: false,
            errors: Vec::new(),
            history: History::default(),
            keys: (0..keys).map(|key| (format!("key{key}").into(), None)).collect(),
            expiring: Vec::new(),
            pending: Vec::new(),
            next_at: Duration::ZERO,
            values: 0,
        }
    }

    fn fresh_label(&mut self, world: &mut World) -> Bytes {
        self.values += 1;
        let padding = if world.chance(0.25) { world.rng.usize(..=self.padding) } else { 0 };
        format!("v{}+{padding}", self.values).into()
    }

    fn choose(&mut self, world: &mut World) -> (Bytes, Action, Option<u64>) {
        let (key, seen) = world.rng.choice(&self.keys).unwrap();
        let (key, expected) = (key.clone(), seen.clone());
        let recent = &self.expiring[self.expiring.len().saturating_sub(2)..];
        let action = match world.rng.u32(..100) {
            0..2 => {
                let key = Bytes::from(format!("brief{}", self.expiring.len()));
                self.expiring.push(key.clone());
                return (key, Action::Store(self.fresh_label(world)), Some(world.rng.u64(1..1500)));
            }
            2..15 if !recent.is_empty() => {
                return (world.rng.choice(recent).unwrap().clone(), Action::Retrieve, None);
            }
            2..55 => Action::Retrieve,
            55..80 => Action::Store(self.fresh_label(world)),
            80..85 => Action::Delete,
            85..88 => Action::CompareAndSwap { expected, new: None },
            _ => Action::CompareAndSwap { expected, new: Some(self.fresh_label(world)) },
        };
        (key, action, None)
    }

    fn begin(&mut self, world: &mut World, host: HostId) {
        let (key, action, ttl_millis) = self.choose(world);
        if ttl_millis.is_some() {
            // Expiry is a delete that may come at any time, so a key that comes back fits no order.
            let (start, end) = (world.now, world.now);
            let expiry = Record { action: Action::Delete, fate: Fate::Unknown, start, end };
            self.history.add(key.clone(), expiry);
        }
        let op = match &action {
            Action::Retrieve => Op::Retrieve { key: key.clone() },
            Action::Store(it) => Op::Store { key: key.clone(), value: value_of(it), ttl_millis },
            Action::Delete => Op::Delete { key: key.clone() },
            Action::CompareAndSwap { expected, new } => Op::CompareAndSwap {
                key: key.clone(),
                expected: expected.as_ref().map(value_of),
                new: new.as_ref().map(value_of),
            },
        };
        let via = world.chance(0.25).then(|| world.rng.u32(..world.map().settings.processes()));
        let hurried = self.impatient && world.chance(0.6);
        let timeout = if hurried { ms(world.rng.u64(20..800)) } else { DEFAULT_TIMEOUT };
        let call = world.begin(host, Call::Keyed { ops: vec![op], owner: None, via }, timeout);
        self.pending.push((call, key, action));
    }

    fn collect(&mut self, world: &mut World) {
        for (call, key, action) in self.pending.extract_if(.., |_| true).collect::<Vec<_>>() {
            let Some(result) = world.take_result(call) else {
                self.pending.push((call, key, action));
                continue;
            };
            let result = result.and_then(Done::into_value).map(|(found, _)| found.map(label_of));
            self.errors.extend(result.clone().err());
            let fate = Fate::from(result);
            world.trace.count(match fate {
                Fate::Done(_) => "calls done",
                Fate::Failed => "calls failed",
                Fate::Unknown => "calls of unknown outcome",
            });
            if let (Some(seen), Fate::Done(found)) = (self.keys.get_mut(&key), &fate) {
                *seen = if let Action::Store(new) = &action {
                    Some(new.clone())
                } else {
                    found.clone()
                };
            }
            let (start, end) = (world.calls[call].start, world.calls[call].end.unwrap());
            self.history.add(key, Record { action, fate, start, end });
        }
    }
}

impl Workload for Registers {
    fn act(&mut self, world: &mut World, may_call: bool) {
        if self.pending.iter().any(|(call, ..)| world.calls[*call].end.is_some()) {
            self.collect(world);
        }
        if may_call && world.now >= self.next_at {
            // Calls come in bursts, so that they overlap.
            let in_burst = world.rng.bool();
            self.next_at =
                world.now + self.pace.mul_f64(4.0 * world.rng.f64()) * u32::from(!in_burst);
            let chosen = world.rng.choice(&self.callers).copied();
            if let Some(host) = chosen.or_else(|| any_caller(world)) {
                self.begin(world, host);
            }
            self.act(world, in_burst);
        }
    }

    /// Reads every key once more, so that no acknowledged write is lost unseen.
    fn check(&mut self, world: &mut World) {
        let host = any_caller(world).expect("some host runs");
        for key in self.keys.keys().chain(&self.expiring) {
            let call = world.begin(host, keyed(Op::Retrieve { key: key.clone() }), DEFAULT_TIMEOUT);
            self.pending.push((call, key.clone(), Action::Retrieve));
        }
        let errors = self.errors.len();
        while !self.pending.is_empty() {
            world.run_until_a_call_ends(DEFAULT_TIMEOUT);
            self.collect(world);
        }
        self.history.check().unwrap_or_else(|violation| panic!("{violation}"));
        assert_eq!(self.errors[errors..], [], "a settled ring failed a read");
    }
}
