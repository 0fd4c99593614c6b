//! The node actor: it supervises the replicas, and restarts from disk any that fails.

use std::collections::HashMap;
use std::sync::Arc;

use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, SupervisionEvent};
use ringkv_protocol::base::limits::{MAX_RESTARTS, RESTART_WINDOW, STOP_PATIENCE};
use ringkv_protocol::base::time::Moment;
use ringkv_protocol::format::{Contact, RingMap};
use ringkv_protocol::node::{Context, Effect, Ending, Input, Node};
use ringkv_protocol::ring::directory::Directory;
use ringkv_protocol::{Error, GroupId, ReplicaId};
use tokio::sync::oneshot;

use crate::clock::{self, Alarm};
use crate::net::GatewayMessage;
use crate::post::RunningReplica;
use crate::replica::{Mailbox, ReplicaActor, ReplicaMessage, Shared};

pub(crate) enum NodeMessage {
    Input(Input),
    DiskFailed(Error),
}

impl ractor::Message for NodeMessage {}

pub(crate) struct NodeActor {
    pub name: String,
    pub shared: Arc<Shared>,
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
    failures: HashMap<GroupId, Vec<Moment>>,
    ready: Option<oneshot::Sender<()>>,
    finished: Option<oneshot::Sender<(Result<Ending, Error>, Directory)>>,
}

impl NodeActor {
    async fn carry_out(&self, myself: &ActorRef<NodeMessage>, state: &mut NodeState) {
        let Shared { post, disk, view, .. } = &*self.shared;
        for effect in std::mem::take(&mut state.effects) {
            match effect {
                Effect::Send(to, message) => post.send(to, message),
                Effect::HangUp(peer) => post.tell_gateway(GatewayMessage::HangUp(peer)),
                Effect::Publish(new) => *view.write() = Some(new),
                Effect::SaveMap(map) => disk.save_map(map),
                Effect::Start(group, replica) => {
                    if let Err(error) = self.start_replica(myself, group, replica).await {
                        return self.finish(myself, state, Err(error)).await;
                    }
                }
                Effect::Retire(group, replica) => {
                    let running = post.replicas.write().remove(&group);
                    stop_replicas(running.into_iter().collect()).await;
                    disk.delete(replica);
                }
                Effect::Tell(group, input) => drop(post.tell_replica(group, input)),
                Effect::Ready => drop(state.ready.take().map(|ready| ready.send(()))),
                Effect::Finish(ending) => return self.finish(myself, state, Ok(ending)).await,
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
    ) -> Result<(), Error> {
        let name = match group {
            GroupId::Map => format!("map@{}", self.name),
            GroupId::Process(id) => format!("storage-{id}@{}", self.name),
        };
        let (summary, unread) = (Arc::default(), Arc::default());
        let actor = ReplicaActor {
            group,
            replica,
            shared: self.shared.clone(),
            summary: Arc::clone(&summary),
            unread: Arc::clone(&unread),
        };
        let spawned = Actor::spawn_linked(Some(name), actor, (), myself.get_cell()).await;
        let (actor, _) = spawned.map_err(crate::spawn_failed)?;
        self.shared
            .post
            .replicas
            .write()
            .insert(group, RunningReplica { replica, mailbox: Mailbox { actor, unread }, summary });
        Ok(())
    }

    async fn restart_replica(
        &self,
        myself: &ActorRef<NodeMessage>,
        state: &mut NodeState,
        child: ActorCell,
        cause: String,
    ) -> Result<(), Error> {
        let is_child = |_: &GroupId, running: &mut RunningReplica| {
            running.mailbox.actor.get_id() == child.get_id()
        };
        let failed = self.shared.post.replicas.write().extract_if(is_child).next();
        let Some((group, RunningReplica { replica, .. })) = failed else { return Ok(()) };
        let now = clock::moment();
        let failures = state.failures.entry(group).or_default();
        failures.retain(|&at| now < at + RESTART_WINDOW);
        failures.push(now);
        if failures.len() > MAX_RESTARTS {
            return Err(Error::Io(format!("the replica of {group} keeps failing: {cause}")));
        }
        tracing::warn!("the replica of {group} failed, and restarts from its disk: {cause}");
        // Its name is free only when it has stopped altogether.
        let _ = child.wait(Some(STOP_PATIENCE)).await;
        self.start_replica(myself, group, replica).await
    }

    async fn finish(
        &self,
        myself: &ActorRef<NodeMessage>,
        state: &mut NodeState,
        ending: Result<Ending, Error>,
    ) {
        let running =
            self.shared.post.replicas.write().drain().map(|(_, running)| running).collect();
        stop_replicas(running).await;
        if let Some(finished) = state.finished.take() {
            let _ = finished.send((ending, state.machine.directory().clone()));
        }
        myself.stop(None);
    }
}

async fn stop_replicas(replicas: Vec<RunningReplica>) {
    for running in &replicas {
        let _ = running.mailbox.actor.cast(ReplicaMessage::Stop);
    }
    let deadline = clock::moment() + STOP_PATIENCE;
    for RunningReplica { mailbox: Mailbox { actor, .. }, .. } in replicas {
        if actor.wait(Some(deadline.saturating_sub(clock::moment()))).await.is_err() {
            let _ = actor.kill_and_wait(Some(STOP_PATIENCE)).await;
        }
    }
}

impl Actor for NodeActor {
    type Msg = NodeMessage;
    type State = NodeState;
    type Arguments = NodeArguments;

    async fn pre_start(
        &self,
        myself: ActorRef<NodeMessage>,
        arguments: NodeArguments,
    ) -> Result<NodeState, ActorProcessingErr> {
        let NodeArguments { contact, map, ready, finished } = arguments;
        let post = &*self.shared.post;
        let _ = post.node.set(myself);
        let mut effects = Vec::new();
        let mut cx = Context { now: clock::moment(), surroundings: post, effects: &mut effects };
        Ok(NodeState {
            machine: Node::new(&mut cx, post.me, contact, map),
            effects,
            alarm: Alarm::default(),
            failures: HashMap::new(),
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
            NodeMessage::Input(input) => {
                if matches!(input, Input::Timer) {
                    state.alarm.clear();
                }
                let (surroundings, effects) = (&*self.shared.post, &mut state.effects);
                state
                    .machine
                    .handle(&mut Context { now: clock::moment(), surroundings, effects }, input);
                self.carry_out(&myself, state).await;
            }
            NodeMessage::DiskFailed(error) => self.finish(&myself, state, Err(error)).await,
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
        if let Err(error) = self.restart_replica(&myself, state, child, cause).await {
            self.finish(&myself, state, Err(error)).await;
        }
        Ok(())
    }
}
