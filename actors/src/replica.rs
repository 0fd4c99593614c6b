//! The actor of one replica, of a storage process, or of the ring map.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use ractor::{Actor, ActorProcessingErr, ActorRef};
use ringkv_protocol::base::limits::INPUTS_PER_FLUSH;
use ringkv_protocol::format::Summary;
use ringkv_protocol::group::replica::{Context, Effect, Replica};
use ringkv_protocol::node::open_replica;
use ringkv_protocol::ring::view::View;
use ringkv_protocol::{GroupId, ReplicaId};

use crate::clock::{self, Alarm};
use crate::disk::Disk;
use crate::mail::{Mailbox, ReplicaMessage};
use crate::router::Router;
use crate::system;

/// What the replicas of one node have in common.
pub(crate) struct Shared {
    pub router: Arc<Router>,
    pub disk: Disk,
    pub view: RwLock<Option<Arc<View>>>,
    pub evict_after: Duration,
    pub buffered_bytes: AtomicUsize,
}

pub(crate) struct ReplicaActor {
    pub unread: Arc<AtomicUsize>,
    pub group: GroupId,
    pub replica: ReplicaId,
    pub shared: Arc<Shared>,
    pub summary: Arc<Mutex<Option<Summary>>>,
}

pub(crate) struct ReplicaState {
    machine: Option<Box<dyn Replica>>,
    rng: fastrand::Rng,
    effects: Vec<Effect>,
    alarm: Alarm,
    inputs_since_flush: usize,
}

impl ReplicaActor {
    /// Runs `step` on the machine, and carries out what it asks for.
    fn drive<T>(
        &self,
        myself: &ActorRef<ReplicaMessage>,
        state: &mut ReplicaState,
        step: impl FnOnce(&mut Option<Box<dyn Replica>>, &mut Context<'_>) -> T,
    ) -> Result<T, ActorProcessingErr> {
        let Shared { router, disk, view, .. } = &*self.shared;
        let view = view.read().clone().ok_or("a replica was started before its node had a view")?;
        let ReplicaState { machine, rng, effects, .. } = state;
        let node_buffered_bytes = self.shared.buffered_bytes.load(Ordering::Relaxed);
        let mut cx = Context {
            now: clock::now(),
            view: &view,
            node_buffered_bytes,
            unsent_reply_bytes: router.unsent_reply_bytes.load(Ordering::Relaxed),
            rng,
            effects,
        };
        let result = step(machine, &mut cx);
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
        Ok(result)
    }

    fn publish(&self, summary: Option<Summary>) {
        let old = std::mem::replace(&mut *self.summary.lock(), summary);
        if summary.is_some_and(|new| new.leads) && !old.is_some_and(|old| old.leads) {
            self.shared.disk.metrics.elections.inc();
        }
        let [old, new] = [old, summary].map(|it| it.map_or(0, |it| it.buffered_bytes));
        self.shared.buffered_bytes.fetch_add(new.wrapping_sub(old), Ordering::Relaxed);
    }

    fn flush(
        &self,
        myself: &ActorRef<ReplicaMessage>,
        state: &mut ReplicaState,
    ) -> Result<(), ActorProcessingErr> {
        self.drive(myself, state, |machine, cx| machine.as_mut().map(|it| it.flush(cx)))?
            .transpose()?;
        state.inputs_since_flush = 0;
        let machine = state.machine.as_deref();
        self.publish(machine.map(Replica::summary));
        state.alarm.ring_by(machine.and_then(Replica::wake_at), myself, ReplicaMessage::Timer);
        Ok(())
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
        Ok(ReplicaState {
            machine: None,
            rng: fastrand::Rng::with_seed(system::random()?),
            effects: Vec::new(),
            alarm: Alarm::default(),
            inputs_since_flush: 0,
        })
    }

    /// Loading waits for the disk, so it is done here, where the node does not wait with it.
    async fn post_start(
        &self,
        myself: ActorRef<Self::Msg>,
        state: &mut ReplicaState,
    ) -> Result<(), ActorProcessingErr> {
        let stored = self.shared.disk.load(self.replica).await?;
        let (group, replica, evict_after) = (self.group, self.replica, self.shared.evict_after);
        let open =
            |_: &mut _, cx: &mut Context<'_>| open_replica(cx, group, replica, stored, evict_after);
        state.machine = Some(self.drive(&myself, state, open)??);
        self.flush(&myself, state)
    }

    async fn handle(
        &self,
        myself: ActorRef<Self::Msg>,
        message: ReplicaMessage,
        state: &mut ReplicaState,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            ReplicaMessage::Input(input) => {
                self.drive(&myself, state, |machine, cx| {
                    machine.as_mut().map(|it| it.handle(cx, input))
                })?
                .transpose()?;
                state.inputs_since_flush += 1;
                let was_last = self.unread.fetch_sub(1, Ordering::Relaxed) == 1;
                if was_last || state.inputs_since_flush >= INPUTS_PER_FLUSH {
                    self.flush(&myself, state)?;
                }
            }
            ReplicaMessage::Timer => {
                state.alarm.clear();
                self.flush(&myself, state)?;
            }
            ReplicaMessage::Stop => {
                self.drive(&myself, state, |machine, cx| {
                    machine.take().map(|mut it| it.abandon(cx))
                })?;
                myself.stop(None);
            }
        }
        Ok(())
    }
}
