//! The node actor: it supervises the replicas, and starts and stops them as its machine says.

use std::collections::HashMap;
use std::sync::Arc;

use ractor::{Actor, ActorProcessingErr, ActorRef, SupervisionEvent};
use ringkv_protocol::base::limits::STOP_PATIENCE;
use ringkv_protocol::format::{Contact, Program, RingMap};
use ringkv_protocol::node::{Context, Effect, Ending, Input, Node};
use ringkv_protocol::ring::directory::Directory;
use ringkv_protocol::{Error, GroupId, ReplicaId};
use tokio::sync::oneshot;

use crate::clock::{self, Alarm};
use crate::host::Host;
use crate::mail::{GatewayMessage, NodeMessage, ReplicaMessage};
use crate::names::ActorNames;
use crate::replica::ReplicaActor;
use crate::system;

pub(crate) struct NodeActor {
    pub names: ActorNames,
    pub host: Arc<Host>,
}

pub(crate) struct NodeArguments {
    pub contact: Contact,
    pub map: Arc<RingMap>,
    pub ready: oneshot::Sender<()>,
    /// Sent when every replica has stopped, with what the node last knew of the ring.
    pub finished: oneshot::Sender<(Result<Ending, Error>, Directory)>,
}

pub(crate) struct NodeState {
    machine: Node,
    effects: Vec<Effect>,
    alarm: Alarm,
    /// The replicas that have not ended, whether they still get inputs or not.
    children: HashMap<GroupId, Child>,
    started_children: u64,
    ready: Option<oneshot::Sender<()>>,
    finished: Option<oneshot::Sender<(Result<Ending, Error>, Directory)>>,
}

struct Child {
    actor: ActorRef<ReplicaMessage>,
    place: usize,
    number: u64,
}

impl NodeActor {
    async fn carry_out(&self, myself: &ActorRef<NodeMessage>, state: &mut NodeState) {
        let Host { router, disk, view, .. } = &*self.host;
        for effect in std::mem::take(&mut state.effects) {
            match effect {
                Effect::Send(to, message) => router.send(to, message),
                Effect::HangUp(peer) => router.tell_gateway(GatewayMessage::HangUp(peer)),
                Effect::Publish(new) => *view.write() = Some(new),
                Effect::SaveMap(map) => disk.save_map(map),
                Effect::ProbeDisk => disk.probe(),
                Effect::Start(group, replica) => {
                    state.started_children += 1;
                    match self.start_replica(myself, group, replica, state.started_children).await {
                        Ok(child) => drop(state.children.insert(group, child)),
                        Err(error) => return self.finish(myself, state, Err(error)).await,
                    }
                }
                Effect::Stop(group) => self.stop_replica(group),
                Effect::Kill(group) => {
                    state.children.get(&group).into_iter().for_each(|it| it.actor.kill())
                }
                Effect::Delete(replica) => disk.delete(replica),
                Effect::Tell(group, input) => drop(router.tell_replica(group, input)),
                Effect::Ready => drop(state.ready.take().map(|ready| ready.send(()))),
                Effect::Finish(ending) => return self.finish(myself, state, ending).await,
            }
        }
        state.alarm.ring_by(
            Some(state.machine.wake_at()),
            myself,
            NodeMessage::Input(Input::Timer),
        );
    }

    async fn start_replica(
        &self,
        myself: &ActorRef<NodeMessage>,
        group: GroupId,
        replica: ReplicaId,
        number: u64,
    ) -> Result<Child, Error> {
        let name = self.names.of_replica(group);
        let place = self.host.slots.place_of(group);
        let place = place.ok_or_else(|| Error::Io(format!("the ring has no {group}")))?;
        let actor = ReplicaActor { group, replica, place, number, host: self.host.clone() };
        let spawned = Actor::spawn_linked(Some(name), actor, (), myself.get_cell()).await;
        Ok(Child { actor: spawned.map_err(system::spawn_failed)?.0, place, number })
    }

    fn stop_replica(&self, group: GroupId) {
        let slots = &self.host.slots;
        slots.place_of(group).into_iter().for_each(|place| slots.stop(place));
    }

    async fn drive(&self, myself: &ActorRef<NodeMessage>, state: &mut NodeState, input: Input) {
        if matches!(input, Input::Timer) {
            state.alarm.clear();
        }
        let (surroundings, effects) = (&*self.host.router, &mut state.effects);
        state.machine.handle(&mut Context { now: clock::moment(), surroundings, effects }, input);
        self.carry_out(myself, state).await;
    }

    async fn finish(
        &self,
        myself: &ActorRef<NodeMessage>,
        state: &mut NodeState,
        ending: Result<Ending, Error>,
    ) {
        state.children.keys().for_each(|&group| self.stop_replica(group));
        let deadline = clock::moment() + STOP_PATIENCE;
        for (_, Child { actor: child, .. }) in state.children.drain() {
            if child.wait(Some(deadline.saturating_sub(clock::moment()))).await.is_err() {
                let _ = child.kill_and_wait(Some(STOP_PATIENCE)).await;
            }
        }
        if let Some(finished) = state.finished.take() {
            let _ = finished.send((ending, state.machine.directory().clone()));
        }
        myself.stop(None);
    }
}

#[ractor::actor(message = NodeMessage, state = NodeState, arguments = NodeArguments)]
impl NodeActor {
    async fn pre_start(
        &self,
        myself: ActorRef<NodeMessage>,
        arguments: NodeArguments,
    ) -> Result<NodeState, ActorProcessingErr> {
        let NodeArguments { contact, map, ready, finished } = arguments;
        let router = &*self.host.router;
        let _ = router.node.set(myself);
        let mut effects = Vec::new();
        let mut cx = Context { now: clock::moment(), surroundings: router, effects: &mut effects };
        Ok(NodeState {
            machine: Node::new(&mut cx, router.me, Program::this(), contact, map),
            effects,
            alarm: Alarm::default(),
            children: HashMap::new(),
            started_children: 0,
            ready: Some(ready),
            finished: Some(finished),
        })
    }

    async fn post_start(
        &self,
        myself: ActorRef<NodeMessage>,
        state: &mut NodeState,
    ) -> Result<(), ActorProcessingErr> {
        self.carry_out(&myself, state).await;
        Ok(())
    }

    async fn handle(
        &self,
        myself: ActorRef<NodeMessage>,
        message: NodeMessage,
        state: &mut NodeState,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            NodeMessage::Input(input) => self.drive(&myself, state, input).await,
            NodeMessage::Failed(error) => self.finish(&myself, state, Err(error)).await,
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<NodeMessage>,
        event: SupervisionEvent,
        state: &mut NodeState,
    ) -> Result<(), ActorProcessingErr> {
        let (child, cause) = match event {
            SupervisionEvent::ActorFailed(child, error) => (child, error.to_string()),
            SupervisionEvent::ActorTerminated(child, _, reason) => {
                (child, reason.unwrap_or_else(|| "it was stopped".into()))
            }
            _ => return Ok(()),
        };
        // ractor frees an actor's name before it tells the supervisor.
        let ended = state.children.extract_if(|_, it| it.actor.get_id() == child.get_id()).next();
        if let Some((group, Child { place, number, .. })) = ended {
            self.host.slots.vacate(place, number);
            self.drive(&myself, state, Input::ReplicaEnded { group, cause }).await;
        }
        Ok(())
    }
}
