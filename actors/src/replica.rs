//! The actor of one replica, of a storage process, or of the ring map.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use ringkv_protocol::base::limits::{
    DISK_PATIENCE, HEARTBEAT_EVERY, INPUTS_PER_FLUSH, LONG_ROUND, LONG_TURN_OPERATIONS,
    LONG_TURN_PATIENCE,
};
use ringkv_protocol::base::memory::{Charge, Use};
use ringkv_protocol::base::pace::Pace;
use ringkv_protocol::format::Summary;
use ringkv_protocol::group::replica::{Context, Effect, Input, Replica};
use ringkv_protocol::node::open_replica;
use ringkv_protocol::ring::view::View;
use ringkv_protocol::{Fault, GroupId, ReplicaId};
use tokio::sync::oneshot;

use crate::clock::{self, Alarm};
use crate::disk::Disk;
use crate::mail::{Mailbox, ReplicaMessage};
use crate::pool::Pool;
use crate::router::Router;
use crate::system;
use crate::turn::Round;

/// The room for inputs that is worth keeping after a burst.
const KEPT_INPUTS: usize = 8;

/// What the replicas of one node have in common.
pub(crate) struct Shared {
    pub router: Arc<Router>,
    pub disk: Disk,
    pub view: RwLock<Option<Arc<View>>>,
    pub evict_after: Duration,
    pub pace: Pace,
    pub round: Round,
    /// For turns that may wait for the disk, and so are taken off the runtime's threads.
    pub reader_threads: Pool,
}

pub(crate) struct ReplicaActor {
    pub unread: Arc<AtomicUsize>,
    pub group: GroupId,
    pub replica: ReplicaId,
    pub shared: Arc<Shared>,
    pub summary: Arc<Mutex<Option<Summary>>>,
}

pub(crate) struct ReplicaState {
    /// `None` until it is loaded, and while it is on another thread.
    driven: Option<Driven>,
    alarm: Alarm,
}

struct Driven {
    machine: Box<dyn Replica>,
    rng: fastrand::Rng,
    /// For its next turn.
    inputs: Vec<Input>,
    effects: Vec<Effect>,
}

impl Shared {
    /// Also gives the charge for the replies among the effects.
    fn with_context<T>(
        &self,
        rng: &mut fastrand::Rng,
        effects: &mut Vec<Effect>,
        step: impl FnOnce(&mut Context<'_>) -> Result<T, Fault>,
    ) -> Result<(T, Charge), Fault> {
        let view = self.view.read().clone();
        let view =
            view.ok_or_else(|| Fault("a replica was started before its node had a view".into()))?;
        let (memory, congested) = (&self.router.memory, self.router.congested.read().clone());
        let mut cx = Context {
            now: clock::now(),
            view: &view,
            memory,
            pace: &self.pace,
            congested: &congested,
            pins_too_much: self.disk.pins_too_much(),
            replies: memory.charge(Use::Links, 0),
            rng,
            effects,
        };
        Ok((step(&mut cx)?, cx.replies))
    }
}

impl Driven {
    /// Hands the machine its inputs, and then runs `last`.
    fn turn(
        &mut self,
        shared: &Shared,
        last: fn(&mut dyn Replica, &mut Context<'_>) -> Result<(), Fault>,
    ) -> Result<Charge, Fault> {
        let Self { machine, rng, inputs, effects } = self;
        let turn = |cx: &mut Context<'_>| {
            inputs.drain(..).try_for_each(|input| machine.handle(cx, input))?;
            inputs.shrink_to(KEPT_INPUTS);
            last(&mut **machine, cx)
        };
        Ok(shared.with_context(rng, effects, turn)?.1)
    }

    fn may_take_long(&self, shared: &Shared) -> bool {
        shared.disk.read_times.is_slow()
            || shared.round.so_far(clock::moment()) > LONG_ROUND
            || self.machine.has_long_work()
            || self.inputs.iter().map(Input::operations).sum::<usize>() > LONG_TURN_OPERATIONS
    }
}

impl ReplicaActor {
    fn carry_out(&self, myself: &ActorRef<ReplicaMessage>, effects: &mut Vec<Effect>) {
        let Shared { router, disk, .. } = &*self.shared;
        let mailbox = || Mailbox { actor: myself.clone(), unread: self.unread.clone() };
        for effect in effects.drain(..) {
            disk.metrics.note(&effect);
            match effect {
                Effect::Count(_) => {}
                Effect::Send(to, message) => router.send(to, message),
                Effect::Log(write) => disk.write_log(self.replica, write, mailbox()),
                Effect::Data(write) => disk.write_data(self.replica, write, Some(mailbox())),
            }
        }
    }

    fn publish(&self, summary: Option<Summary>) {
        let old = std::mem::replace(&mut *self.summary.lock(), summary);
        if summary.is_some_and(|new| new.leads) && !old.is_some_and(|old| old.leads) {
            self.shared.disk.metrics.elections.inc();
        }
    }

    async fn flush(
        &self,
        myself: &ActorRef<ReplicaMessage>,
        state: &mut ReplicaState,
    ) -> Result<(), ActorProcessingErr> {
        let mut replies = None;
        if let Some(driven) = state.driven.take_if(|it| it.may_take_long(&self.shared)) {
            let (driven, charge) = Box::pin(self.turn_elsewhere(driven)).await?;
            (state.driven, replies) = (Some(driven), Some(charge));
        }
        let Some(driven) = &mut state.driven else { return Ok(()) };
        let _replies =
            replies.map_or_else(|| driven.turn(&self.shared, |it, cx| it.flush(cx)), Ok)?;
        self.carry_out(myself, &mut driven.effects);
        self.publish(Some(driven.machine.summary()));
        state.alarm.ring_by(driven.machine.wake_at(), myself, ReplicaMessage::Timer);
        Ok(())
    }

    /// Meanwhile its pulse keeps the group from an election, unless the disk hangs.
    async fn turn_elsewhere(
        &self,
        mut driven: Driven,
    ) -> Result<(Driven, Charge), ActorProcessingErr> {
        let (shared, mut pulse) = (self.shared.clone(), Vec::new());
        let take_pulse = |cx: &mut Context<'_>| {
            driven.machine.pulse(cx);
            Ok(())
        };
        shared.with_context(&mut driven.rng, &mut pulse, take_pulse)?;
        let ((done, mut turn), times) = (oneshot::channel(), &self.shared.disk.read_times);
        self.shared.reader_threads.run(move || {
            let ended = driven.turn(&shared, |it, cx| it.flush(cx));
            drop(shared);
            let _ = done.send(ended.map(|charge| (driven, charge)));
        });
        let (began, mut progress) = (clock::moment(), (times.progress(), clock::moment()));
        loop {
            if let Ok(ended) = tokio::time::timeout(HEARTBEAT_EVERY, &mut turn).await {
                let (mut driven, charge) =
                    ended.map_err(|_| "its turn on another thread failed")??;
                driven
                    .inputs
                    .extend((clock::moment() >= began + HEARTBEAT_EVERY).then_some(Input::WasBusy));
                return Ok((driven, charge));
            }
            let now = clock::moment();
            if times.progress() != progress.0 {
                progress = (times.progress(), now);
            }
            let is_working = now < (progress.1 + DISK_PATIENCE).min(began + LONG_TURN_PATIENCE);
            if !is_working {
                self.shared.disk.clocks.note_hung_read();
            }
            for effect in pulse.iter().filter(|_| is_working) {
                if let Effect::Send(to, message) = effect {
                    self.shared.router.send(*to, message.clone());
                }
            }
        }
    }
}

impl Drop for ReplicaActor {
    fn drop(&mut self) {
        self.publish(None);
    }
}

impl Actor for ReplicaActor {
    type Msg = ReplicaMessage;
    type State = ReplicaState;
    type Arguments = ();

    async fn pre_start(
        &self,
        _: ActorRef<Self::Msg>,
        (): (),
    ) -> Result<ReplicaState, ActorProcessingErr> {
        Ok(ReplicaState { driven: None, alarm: Alarm::default() })
    }

    /// Loading waits for the disk, so it is done here, where the node does not wait with it.
    async fn post_start(
        &self,
        myself: ActorRef<Self::Msg>,
        state: &mut ReplicaState,
    ) -> Result<(), ActorProcessingErr> {
        let stored = self.shared.disk.load(self.replica).await?;
        let (group, replica, evict_after) = (self.group, self.replica, self.shared.evict_after);
        let (mut rng, mut effects) = (fastrand::Rng::with_seed(system::random()?), Vec::new());
        let open = |cx: &mut Context<'_>| open_replica(cx, group, replica, stored, evict_after);
        let (machine, _) = self.shared.with_context(&mut rng, &mut effects, open)?;
        state.driven = Some(Driven { machine, rng, inputs: Vec::new(), effects });
        self.flush(&myself, state).await
    }

    async fn handle(
        &self,
        myself: ActorRef<Self::Msg>,
        message: ReplicaMessage,
        state: &mut ReplicaState,
    ) -> Result<(), ActorProcessingErr> {
        let Some(driven) = &mut state.driven else { return Ok(()) };
        match message {
            ReplicaMessage::Input(input) => {
                driven.inputs.push(input);
                let was_last = self.unread.fetch_sub(1, Ordering::Relaxed) == 1;
                if was_last || driven.inputs.len() >= INPUTS_PER_FLUSH {
                    self.flush(&myself, state).await?;
                }
            }
            ReplicaMessage::Timer => {
                state.alarm.clear();
                // The inputs behind it may be the very heartbeats that it would miss.
                if self.unread.load(Ordering::Relaxed) == 0 {
                    self.flush(&myself, state).await?;
                }
            }
            ReplicaMessage::Stop => {
                let abandon = |machine: &mut dyn Replica, cx: &mut Context<'_>| {
                    machine.abandon(cx);
                    Ok(())
                };
                let _replies = driven.turn(&self.shared, abandon)?;
                self.carry_out(&myself, &mut driven.effects);
                state.driven = None;
                myself.stop(None);
            }
        }
        Ok(())
    }
}
