//! Where a node's replicas lie between turns: a slot for each group of the ring.
//!
//! Whoever gives a replica a turn takes its machine out, so no lock is held while it reads the disk.

use std::mem::take;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use ractor::ActorRef;
use ringkv_protocol::base::time::Now;
use ringkv_protocol::format::{Op, Outcome, Summary};
use ringkv_protocol::group::replica::{Input, Replica};
use ringkv_protocol::{GroupId, PeerId, ReplicaId};

use crate::disk::guarded;
use crate::mail::{Inbox, Letter, Mailbox, Post, ReplicaMessage};

pub(crate) struct Slots {
    /// The map's comes first.
    slots: Box<[Mutex<Slot>]>,
    /// Neighbouring slots have different drivers.
    pub drivers: Box<[Arc<Inbox<Letter>>]>,
}

#[derive(Default)]
pub(crate) struct Slot {
    pub tenant: Option<Tenant>,
    /// `None` while it loads, and while it has a turn.
    pub machine: Option<Box<dyn Replica>>,
    /// What came meanwhile.
    pub waiting: Vec<Input>,
    /// Whether it needs a turn even without an input.
    pub is_due: bool,
    pub is_stopping: bool,
    /// The operations that it has answered without a turn, and that the metrics do not have yet.
    pub uncounted_reads: u64,
    /// For when the machine is out.
    pub summary: Option<Summary>,
}

pub(crate) struct Tenant {
    pub actor: ActorRef<ReplicaMessage>,
    /// That of the actor, which no later one has.
    pub number: u64,
    pub replica: ReplicaId,
}

impl Slot {
    pub fn is_held_by(&self, number: u64) -> bool {
        self.tenant.as_ref().is_some_and(|tenant| tenant.number == number)
    }

    pub fn tell_actor(&self, message: ReplicaMessage) {
        if let Some(tenant) = &self.tenant {
            let _ = tenant.actor.cast(message);
        }
    }

    fn fresh_summary(&mut self) -> Option<Summary> {
        if let Some((summary, machine)) = self.summary.as_mut().zip(self.machine.as_ref()) {
            *summary = machine.summary();
        }
        self.summary.filter(|_| !self.is_stopping)
    }
}

impl Slots {
    pub fn new(processes: usize, drivers: usize) -> Self {
        Self {
            slots: (0..=processes).map(|_| Mutex::default()).collect(),
            drivers: (0..drivers.min(processes + 1)).map(|_| Arc::default()).collect(),
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// `None` for a group that the ring does not have.
    pub fn place_of(&self, group: GroupId) -> Option<usize> {
        let place = if let GroupId::Process(process) = group { process as usize + 1 } else { 0 };
        (place < self.slots.len()).then_some(place)
    }

    pub fn lock(&self, place: usize) -> MutexGuard<'_, Slot> {
        self.slots[place].lock()
    }

    fn driver_of(&self, place: usize) -> &Arc<Inbox<Letter>> {
        &self.drivers[place % self.drivers.len()]
    }

    pub fn post(&self, place: usize, post: Post) {
        self.driver_of(place).put(Letter(place, post));
    }

    pub fn mailbox(&self, slot: usize, actor: u64) -> Mailbox {
        Mailbox { driver: self.driver_of(slot).clone(), slot, actor }
    }

    /// Its driver lets it tell its callers, and then stops its actor.
    pub fn stop(&self, place: usize) {
        let mut slot = self.lock(place);
        slot.is_stopping = slot.tenant.is_some();
        drop(slot);
        self.post(place, Post::Look);
    }

    /// For an actor that has ended. Whoever has its machine will find that out, and drop it.
    pub fn vacate(&self, place: usize, number: u64) {
        let mut slot = self.lock(place);
        if slot.is_held_by(number) {
            let left = take(&mut *slot);
            slot.uncounted_reads = left.uncounted_reads;
            drop(slot);
        }
    }

    /// See [`Replica::read_at_once`]. It never waits for the disk, so the slot can stay locked.
    /// Without an outcome, it gives the leader that the replica here knows of.
    pub fn read_at_once(
        &self,
        group: GroupId,
        now: Now,
        op: &Op,
    ) -> Result<Outcome, Option<PeerId>> {
        let slot = &mut *self.lock(self.place_of(group).ok_or(None)?);
        let &Summary { leads, leader, .. } = slot.summary.as_ref().ok_or(None)?;
        let machine = slot.machine.as_mut().filter(|_| leads && !slot.is_stopping).ok_or(leader)?;
        let outcome = guarded(|| Ok(machine.read_at_once(now, op)?)).unwrap_or_else(|cause| {
            slot.machine = None;
            slot.tell_actor(ReplicaMessage::Failed(cause.to_string()));
            None
        });
        slot.uncounted_reads += u64::from(outcome.is_some());
        outcome.ok_or(leader)
    }

    pub fn summary(&self, group: GroupId) -> Option<Summary> {
        self.lock(self.place_of(group)?).fresh_summary()
    }

    /// A change of leader is always published.
    pub fn leader_of(&self, group: GroupId) -> Option<PeerId> {
        self.lock(self.place_of(group)?).summary.as_ref()?.leader
    }

    pub fn summaries(&self) -> Vec<Summary> {
        self.slots.iter().filter_map(|slot| slot.lock().fresh_summary()).collect()
    }

    pub fn take_uncounted_reads(&self) -> u64 {
        self.slots.iter().map(|slot| take(&mut slot.lock().uncounted_reads)).sum()
    }
}
