//! A ring in virtual time: the real machines, wired as the actors wire them.

mod clock;
mod collections;
mod disk;
mod host;
mod invariants;
mod launch;
mod memory;
mod network;
mod operator;
mod ownership;
mod post;
mod recovery;
mod replicas;
mod sabotage;
mod settling;
mod trace;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use ringkv_protocol::base::limits::DEFAULT_EVICT_AFTER;
use ringkv_protocol::base::settings::StatedSettings;
use ringkv_protocol::base::time::Moment;
use ringkv_protocol::controller::{self, Done};
use ringkv_protocol::format::Program;
use ringkv_protocol::launch::Outcome;
use ringkv_protocol::{Error, GroupId, PeerId, node};

pub use self::disk::Lane;
pub use self::host::{Host, HostId};
use self::invariants::Invariants;
pub use self::network::{Network, Verdict, Weather};
pub use self::operator::{keyed, retrieve, store, transact};
use self::ownership::Ownership;
pub use self::sabotage::Sabotage;
pub use self::trace::{Trace, describe, kind};

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub type CallId = usize;

/// A call to a controller. If its host dies first, the result is unknown.
pub struct CallRecord {
    pub host: HostId,
    pub start: Duration,
    pub end: Option<Duration>,
    /// Whether it waits for the events of a watch, and so has no deadline.
    pub may_last: bool,
    result: Option<Result<Done, Error>>,
}

/// Who waits for a controller's answer.
#[derive(Clone, Copy, Debug)]
enum Token {
    Call(CallId),
    Start,
}

enum Event {
    Arrive {
        from: PeerId,
        bytes: Bytes,
    },
    Dialled(String),
    DialTimedOut(String),
    Redial,
    KeepAlive,
    Closed {
        peer: PeerId,
        link: u64,
    },
    Node(node::Input),
    NodeTimer(Moment),
    Controller(controller::Input<Token>),
    ControllerTimer(Moment),
    Turn {
        group: GroupId,
        actor: u64,
    },
    ReplicaTimer {
        group: GroupId,
        actor: u64,
        at: Moment,
    },
    Synced(Lane),
    /// A pause of the host's start is over.
    Paused,
    ReplicaEnded {
        group: GroupId,
        actor: u64,
    },
}

pub struct World {
    pub now: Duration,
    pub rng: fastrand::Rng,
    pub stated: StatedSettings,
    pub evict_after: Duration,
    pub bootstrap: Option<u32>,
    /// Whether clocks run at different rates, and actors are kept waiting now and then.
    pub uneven: bool,
    /// What new hosts run.
    pub program: Program,
    /// How much longer than usual a replica takes to stop.
    pub stop_delay: Duration,
    /// The host whose replicas outlive their kill.
    pub ignores_kills: Option<HostId>,
    /// The most memory that one request of the test grows to.
    pub largest_work: usize,
    pub has_large_values: bool,
    pub sabotage: Option<Sabotage>,
    has_fresh_leader: bool,
    pub hosts: Vec<Host>,
    pub network: Network,
    pub calls: Vec<CallRecord>,
    pub trace: Trace,
    invariants: Invariants,
    pub ownership: Ownership,
    queue: BinaryHeap<Reverse<(Duration, u64, usize)>>,
    /// The queue's events, each for one run of one host.
    slots: Vec<Option<(HostId, u64, Event)>>,
    free_slots: Vec<usize>,
    serial: u64,
    calls_ended: usize,
}

pub type Counters = BTreeMap<&'static str, u64>;

impl World {
    pub fn new(seed: u64, stated: StatedSettings) -> Self {
        Self {
            now: Duration::ZERO,
            rng: fastrand::Rng::with_seed(seed),
            stated,
            evict_after: DEFAULT_EVICT_AFTER,
            bootstrap: None,
            uneven: false,
            program: Program::this(),
            stop_delay: Duration::ZERO,
            ignores_kills: None,
            largest_work: 0,
            has_large_values: false,
            sabotage: None,
            has_fresh_leader: false,
            hosts: Vec::new(),
            network: Network::default(),
            calls: Vec::new(),
            trace: Trace::new(),
            invariants: Invariants::default(),
            ownership: Ownership::default(),
            queue: BinaryHeap::new(),
            slots: Vec::new(),
            free_slots: Vec::new(),
            serial: 0,
            calls_ended: 0,
        }
    }

    pub fn run_for(&mut self, span: Duration) {
        self.run_until(span, |_| false);
    }

    /// Tests the condition after every event, and says whether it came true within `patience`.
    pub fn run_until(&mut self, patience: Duration, mut holds: impl FnMut(&Self) -> bool) -> bool {
        let deadline = self.now + patience;
        while !holds(self) {
            match self.queue.peek() {
                Some(&Reverse((at, _, slot))) if at <= deadline => {
                    self.queue.pop();
                    self.now = at;
                    self.free_slots.push(slot);
                    let (host, run, event) = self.slots[slot].take().unwrap();
                    self.dispatch(host, run, event);
                }
                _ => {
                    self.now = deadline;
                    return false;
                }
            }
        }
        true
    }

    pub fn run_until_a_call_ends(&mut self, patience: Duration) {
        let ended = self.calls_ended;
        self.run_until(patience, |world| world.calls_ended > ended);
    }

    /// A random span, given in microseconds.
    pub fn micros(&mut self, range: Range<u64>) -> Duration {
        Duration::from_micros(self.rng.u64(range))
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.rng.f64() < probability
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// Events that are due together happen in the order in which they were scheduled.
    fn schedule(&mut self, host: HostId, delay: Duration, event: Event) {
        let Some(run) = self.hosts[host].run.as_ref().map(|run| run.id) else { return };
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some((host, run, event));
        let serial = self.next_serial();
        self.queue.push(Reverse((self.now + delay, serial, slot)));
    }

    /// Like the runtime's timers, it rings up to a millisecond late.
    fn set_timer(&mut self, host: HostId, at: Moment, event: Event) {
        let delay = self.hosts[host].clock.time_of(at).saturating_sub(self.now);
        let lateness = self.micros(1..1000);
        self.schedule(host, delay + lateness, event);
    }

    fn dispatch(&mut self, host: HostId, run: u64, event: Event) {
        let Some(run) = self.hosts[host].run.as_mut().filter(|it| it.id == run) else { return };
        if run.paused_since.is_some() {
            return run.held.push(event);
        }
        match event {
            Event::Arrive { from, bytes } => self.arrive(host, from, &bytes),
            Event::Dialled(address) => self.finish_dial(host, address),
            Event::DialTimedOut(address) => self.fail_dial(host, address, None),
            Event::Redial => self.dial(host),
            Event::KeepAlive => self.keep_alive(host),
            Event::Closed { peer, link } => self.on_closed(host, peer, link),
            Event::Node(input) => self.drive_node(host, input),
            Event::NodeTimer(at) if run.node_alarm.rings(at) => {
                self.drive_node(host, node::Input::Timer);
            }
            Event::Controller(input) => {
                if !self.read_at_once(host, &input) {
                    self.drive_controller(host, input);
                }
            }
            Event::ControllerTimer(at) if run.controller_alarm.rings(at) => {
                self.drive_controller(host, controller::Input::Timer);
            }
            Event::NodeTimer(_) | Event::ControllerTimer(_) => {}
            Event::Turn { group, actor } => self.take_turn(host, group, actor, None),
            Event::ReplicaTimer { group, actor, at } => {
                self.take_turn(host, group, actor, Some(at));
            }
            Event::Synced(lane) => self.finish_batch(host, lane),
            Event::Paused => self.go_on_starting(host, Outcome::Done),
            Event::ReplicaEnded { group, actor } => self.end_replica(host, group, actor),
        }
    }
}
