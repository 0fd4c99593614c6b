//! What the replicas of one node have in common, and how any of them is run.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use ringkv_protocol::base::limits::LONG_TURN_OPERATIONS;
use ringkv_protocol::base::memory::Use;
use ringkv_protocol::base::pace::Pace;
use ringkv_protocol::group::replica::{Context, Effect, Replica};
use ringkv_protocol::ring::view::View;
use ringkv_protocol::{Fault, PeerId};

use crate::clock;
use crate::disk::Disk;
use crate::pool::Pool;
use crate::router::Router;
use crate::slots::{Slot, Slots};

pub(crate) struct Host {
    pub router: Arc<Router>,
    pub slots: Arc<Slots>,
    pub disk: Disk,
    pub view: RwLock<Option<Arc<View>>>,
    pub evict_after: Duration,
    pub pace: Pace,
    /// For turns that may wait for the disk, and so are taken off the runtime's threads.
    pub reader_threads: Pool,
}

/// What a [`Context`] borrows. Its owner keeps it from turn to turn.
pub(crate) struct Bench {
    rng: fastrand::Rng,
    pub effects: Vec<Effect>,
    view: Option<Arc<View>>,
    congested: Vec<PeerId>,
}

impl Bench {
    pub fn new(seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self { rng, effects: Vec::new(), view: None, congested: Vec::new() }
    }
}

impl Host {
    /// Call it after the inputs have arrived. Keep it until the effects are carried out, since it
    /// has the charge for the replies among them.
    pub fn context<'a>(&'a self, bench: &'a mut Bench) -> Result<Context<'a>, Fault> {
        let Bench { rng, effects, view, congested } = bench;
        view.clone_from(&self.view.read());
        congested.clone_from(&self.router.congested.read());
        let no_view = || Fault("a replica was started before its node had a view".into());
        Ok(Context {
            now: clock::now(),
            view: view.as_ref().ok_or_else(no_view)?,
            memory: &self.router.memory,
            pace: &self.pace,
            congested,
            pins_too_much: self.disk.pins_too_much(),
            replies: self.router.memory.charge(Use::Links, 0),
            rng,
            effects,
        })
    }

    pub fn may_take_long(&self, machine: &dyn Replica, operations: usize) -> bool {
        self.disk.read_times.is_slow()
            || operations > LONG_TURN_OPERATIONS
            || machine.has_long_work()
    }

    /// The slot stays locked, so that an actor that has ended has no more effects.
    pub fn carry_out(&self, place: usize, slot: &Slot, effects: &mut Vec<Effect>) {
        let Some(tenant) = &slot.tenant else { return effects.clear() };
        let (disk, mailbox) = (&self.disk, || self.slots.mailbox(place, tenant.number));
        for effect in effects.drain(..) {
            disk.metrics.note(&effect);
            match effect {
                Effect::Count(_) | Effect::Note(_) => {}
                Effect::Send(to, message) => self.router.send(to, message),
                Effect::Log(write) => disk.write_log(tenant.replica, write, mailbox()),
                Effect::Data(write) => disk.write_data(tenant.replica, write, Some(mailbox())),
            }
        }
    }

    pub fn publish(&self, slot: &mut Slot, machine: &dyn Replica) {
        let summary = machine.summary();
        if !slot.summary.replace(summary).is_some_and(|old| old.leads) && summary.leads {
            self.disk.metrics.elections.inc();
        }
    }
}
