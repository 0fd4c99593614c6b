//! Copies that are kept only by watches, of whatever the other workloads write. They move from host
//! to host by their cursors, and some are read slowly.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use ringkv_history::watched::{COUNTER_SUFFIX, Copy};
use ringkv_protocol::base::limits::DEFAULT_TIMEOUT;
use ringkv_protocol::base::range::Range;
use ringkv_protocol::controller::watches::{Event, Interest, Reader, WatchStep};
use ringkv_protocol::controller::{Call, ScanStep};
use ringkv_protocol::format::{Cursor, Op, Question, Version};
use ringkv_protocol::keyspace::parse_integer;

use super::{Workload, any_caller};
use crate::world::{CallId, Host, HostId, World, keyed, ms, secs, transact};

const COUNTERS: u32 = 6;

pub struct Watchers {
    /// The mean time between writes to keys of its own. Without one it has none.
    pace: Option<Duration>,
    watchers: Vec<Watcher>,
    /// Reads that followed an event, each with the value that it showed.
    reads: Vec<(CallId, i64)>,
    next_at: Duration,
}

struct Watcher {
    range: Range,
    copy: Copy,
    reader: Reader,
    place: Option<(HostId, u64)>,
    pending: Option<CallId>,
    sleeps_until: Duration,
}

/// They lie among the keys of the other workloads, so that an ordered ring moves them.
fn counter(number: u32) -> Bytes {
    format!("{}.{number}{COUNTER_SUFFIX}", ["a", "counter5", "k", "k3", "q", "z"][number as usize])
        .into()
}

fn any_new_caller(world: &mut World) -> Option<HostId> {
    let is_fit = |it: &Host| it.is_ready() && it.program.version >= Version::SECOND;
    let fit: Vec<_> = (0..world.hosts.len()).filter(|&it| is_fit(&world.hosts[it])).collect();
    world.rng.choice(fit)
}

fn add(world: &mut World) -> Op {
    Op::Add { key: counter(world.rng.u32(..COUNTERS)), amount: 1 }
}

impl Watchers {
    pub fn new(world: &mut World, pace: Option<Duration>) -> Self {
        let watcher = |_| {
            let [a, b] = [(); 2].map(|()| counter(world.rng.u32(..COUNTERS)));
            let range = match world.rng.u8(..5) {
                0 => Range::all().from(&a).through(&a),
                1 => Range::all().from((&a).min(&b)).through((&a).max(&b)),
                2 => Range::all().prefix(&a[..1]),
                _ => Range::all(),
            };
            let reader = Reader::new(&Interest::from(range.clone()));
            Watcher {
                range,
                copy: Copy::default(),
                reader,
                place: None,
                pending: None,
                sleeps_until: Duration::ZERO,
            }
        };
        Self {
            pace,
            watchers: (0..4).map(watcher).collect(),
            reads: Vec::new(),
            next_at: Duration::ZERO,
        }
    }

    fn write(world: &mut World, host: HostId) {
        let call = match world.rng.u8(..8) {
            0 => transact(vec![add(world), add(world), add(world)]),
            1 => transact(vec![
                add(world),
                add(world),
                Op::Expect { key: "never".into(), value: Some("".into()) },
            ]),
            2 => {
                let key = format!("k{}.lease", world.rng.u8(..6)).into();
                keyed(Op::Store {
                    key,
                    value: "held".into(),
                    ttl_millis: Some(world.rng.u64(1..800)),
                })
            }
            _ => keyed(add(world)),
        };
        world.begin(host, call, DEFAULT_TIMEOUT);
    }
}

impl Watcher {
    fn close(&mut self, world: &mut World) {
        self.pending = None;
        if let Some((host, id)) = self.place.take().filter(|it| world.hosts[it.0].is_running()) {
            world.begin(host, Call::Watch(id, WatchStep::Close), DEFAULT_TIMEOUT);
        }
    }

    fn open(&mut self, world: &mut World) {
        let Some(host) = any_new_caller(world) else { return };
        let cursor = self.reader.cursor().map(|it| it.to_string().parse::<Cursor>().unwrap());
        match cursor {
            Some(_) => world.trace.count("watches resumed"),
            None => self.copy.restart(),
        }
        let interest =
            cursor.into_iter().fold(Interest::from(self.range.clone()).initial(), Interest::after);
        let id = world.rng.u64(..);
        (self.reader, self.place) = (Reader::new(&interest), Some((host, id)));
        self.pending = Some(world.begin(
            host,
            Call::Watch(id, WatchStep::Open(interest.into())),
            DEFAULT_TIMEOUT,
        ));
    }

    fn act(&mut self, world: &mut World, is_restless: bool, reads: &mut Vec<(CallId, i64)>) {
        if world.now < self.sleeps_until {
            return;
        }
        let Some((host, id)) = self.place else { return self.open(world) };
        let Some(call) = self.pending else {
            return match world.hosts[host].is_running() {
                true => {
                    self.pending =
                        Some(world.begin(host, Call::Watch(id, WatchStep::More), DEFAULT_TIMEOUT))
                }
                false => self.close(world),
            };
        };
        match world.take_result(call) {
            None if !world.is_stranded(host) => return,
            Some(Ok(done)) => self.reader.add(done.into_items().unwrap()),
            None | Some(Err(_)) => {
                self.sleeps_until = world.now + ms(100);
                return self.close(world);
            }
        }
        self.pending = None;
        while let Some(event) = self.reader.next() {
            self.take(world, &event, is_restless.then_some(reads));
            if is_restless && world.chance(0.01) {
                self.sleeps_until = world.now + ms(world.rng.u64(..2000));
                return self.close(world);
            }
        }
        if is_restless && world.chance(0.01) {
            self.sleeps_until = world.now + ms(world.rng.u64(..3000));
        }
    }

    fn take(&mut self, world: &mut World, event: &Event, reads: Option<&mut Vec<(CallId, i64)>>) {
        self.copy.apply(event).unwrap_or_else(|wrong| panic!("{wrong}"));
        match event {
            Event::Store { key, value, .. } if key.ends_with(COUNTER_SUFFIX.as_bytes()) => {
                if let Some((reads, host)) =
                    reads.filter(|_| world.chance(0.1)).zip(any_caller(world))
                {
                    let read = world.begin(
                        host,
                        keyed(Op::Retrieve { key: key.clone() }),
                        DEFAULT_TIMEOUT,
                    );
                    reads.push((read, parse_integer(value).unwrap()));
                }
            }
            Event::Expire { .. } => world.trace.count("expiries watched"),
            Event::Resync => {
                world.trace.count("resyncs");
                assert!(
                    self.copy.resyncs == 0 || world.has_large_values,
                    "a watch resynced without need"
                );
            }
            _ => {}
        }
    }
}

fn contents(world: &mut World, range: &Range) -> BTreeMap<Bytes, Bytes> {
    let (host, id) = (any_new_caller(world).expect("some host runs"), world.rng.u64(..));
    let cut = Call::Cut { question: Question::Range(range.clone().into()), via: None };
    let parts = world.call(host, cut).unwrap().into_tally().unwrap().parts;
    let (mut step, mut found) = (ScanStep::Open(range.clone().into(), parts), BTreeMap::new());
    loop {
        let (entries, more) =
            world.call(host, Call::Scan(id, step)).unwrap().into_entries().unwrap();
        found.extend(entries.into_iter().map(|entry| (entry.key, entry.value)));
        if !more {
            return found;
        }
        step = ScanStep::More;
    }
}

impl Workload for Watchers {
    fn act(&mut self, world: &mut World, may_call: bool) {
        if world.map().version < Version::SECOND {
            return;
        }
        self.reads.retain(|&(read, shown)| {
            let Some(result) = world.take_result(read) else { return true };
            if let Ok(done) = result {
                let found = done.into_value().unwrap().0.and_then(|it| parse_integer(&it));
                assert!(
                    found >= Some(shown),
                    "a read after a watch showed {shown} found {found:?}"
                );
            }
            false
        });
        self.watchers.iter_mut().for_each(|it| it.act(world, may_call, &mut self.reads));
        if let Some(pace) = self.pace.filter(|_| may_call && world.now >= self.next_at) {
            self.next_at = world.now + pace.mul_f64(2.0 * world.rng.f64());
            any_caller(world).into_iter().for_each(|host| Self::write(world, host));
        }
    }

    fn check(&mut self, world: &mut World) {
        let deadline = world.now + secs(30);
        for watcher in &mut self.watchers {
            while world.map().version >= Version::SECOND
                && let Err(difference) = watcher.copy.compare(&contents(world, &watcher.range))
            {
                assert!(world.now < deadline, "{difference}");
                let until = world.now + ms(500);
                while world.now < until {
                    watcher.act(world, false, &mut Vec::new());
                    world.run_until_a_call_ends(ms(5));
                }
            }
            watcher.close(world);
        }
    }
}
