//! The actor of one replica, of a storage process, or of the ring map. It loads the machine, runs
//! the turns that may take long, and fails when the machine does. A driver runs the other turns.

use std::sync::Arc;

use ractor::{ActorProcessingErr, ActorRef};
use ringkv_protocol::base::limits::{DISK_PATIENCE, HEARTBEAT_EVERY, LONG_TURN_PATIENCE};
use ringkv_protocol::base::memory::Charge;
use ringkv_protocol::group::replica::{Effect, Input, Replica};
use ringkv_protocol::node::open_replica;
use ringkv_protocol::{Fault, GroupId, ReplicaId};
use tokio::sync::oneshot;

use crate::host::{Bench, Host};
use crate::mail::{Post, ReplicaMessage};
use crate::slots::Tenant;
use crate::{clock, system};

pub(crate) struct ReplicaActor {
    pub group: GroupId,
    pub replica: ReplicaId,
    /// Its slot.
    pub place: usize,
    /// No other actor of its node has it.
    pub number: u64,
    pub host: Arc<Host>,
}

/// A machine after a turn, with its effects and the charge for the replies among them.
type Turned = (Box<dyn Replica>, Vec<Effect>, Charge);

impl ReplicaActor {
    fn hand_back(&self, (machine, mut effects, _replies): Turned, next: Option<Input>) {
        let mut slot = self.host.slots.lock(self.place);
        if slot.is_held_by(self.number) {
            self.host.carry_out(self.place, &slot, &mut effects);
            self.host.publish(&mut slot, &*machine);
            slot.waiting.splice(..0, next);
            slot.machine = Some(machine);
            drop(slot);
            self.host.slots.post(self.place, Post::Look);
        }
    }

    /// Meanwhile its pulse keeps the group from an election, unless the disk hangs.
    async fn turn_elsewhere(
        &self,
        mut machine: Box<dyn Replica>,
        inputs: Vec<Input>,
    ) -> Result<(), ActorProcessingErr> {
        let (host, mut bench) = (self.host.clone(), Bench::new(fastrand::u64(..)));
        machine.pulse(&mut host.context(&mut bench)?);
        let pulse = std::mem::take(&mut bench.effects);
        let ((done, mut turn), times) = (oneshot::channel(), &self.host.disk.read_times);
        self.host.reader_threads.run(move || {
            let ended = host.context(&mut bench).and_then(|mut cx| {
                inputs.into_iter().try_for_each(|input| machine.handle(&mut cx, input))?;
                machine.flush(&mut cx)?;
                Ok::<_, Fault>(cx.replies)
            });
            drop(host);
            let _ = done.send(ended.map(|replies| (machine, bench.effects, replies)));
        });
        let (began, mut progress) = (clock::moment(), (times.progress(), clock::moment()));
        loop {
            if let Ok(ended) = tokio::time::timeout(HEARTBEAT_EVERY, &mut turn).await {
                let turned = ended.map_err(|_| "its turn on another thread failed")??;
                let was_busy = clock::moment() >= began + HEARTBEAT_EVERY;
                self.hand_back(turned, was_busy.then_some(Input::WasBusy));
                return Ok(());
            }
            let now = clock::moment();
            if times.progress() != progress.0 {
                progress = (times.progress(), now);
            }
            let is_working = now < (progress.1 + DISK_PATIENCE).min(began + LONG_TURN_PATIENCE);
            if !is_working {
                self.host.disk.clocks.note_hung_read();
            }
            for effect in pulse.iter().filter(|_| is_working) {
                if let Effect::Send(to, message) = effect {
                    self.host.router.send(*to, message.clone());
                }
            }
        }
    }
}

impl Drop for ReplicaActor {
    fn drop(&mut self) {
        self.host.slots.vacate(self.place, self.number);
    }
}

#[ractor::actor(message = ReplicaMessage)]
impl ReplicaActor {
    async fn pre_start(
        &self,
        actor: ActorRef<Self::Msg>,
        (): (),
    ) -> Result<(), ActorProcessingErr> {
        let mut slot = self.host.slots.lock(self.place);
        slot.tenant = Some(Tenant { actor, number: self.number, replica: self.replica });
        slot.is_due = true;
        Ok(())
    }

    /// Loading waits for the disk, so it is done here, where the node does not wait with it.
    async fn post_start(
        &self,
        _: ActorRef<Self::Msg>,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let stored = self.host.disk.load(self.replica).await?;
        let mut bench = Bench::new(system::random()?);
        let mut cx = self.host.context(&mut bench)?;
        let machine =
            open_replica(&mut cx, self.group, self.replica, stored, self.host.evict_after)?;
        let replies = cx.replies;
        self.hand_back((machine, bench.effects, replies), None);
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<Self::Msg>,
        message: ReplicaMessage,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        match message {
            ReplicaMessage::Turn(machine, inputs) => self.turn_elsewhere(machine, inputs).await,
            ReplicaMessage::Failed(cause) => Err(cause.into()),
        }
    }
}
