//! One peer's presence on the ring: a controller, and a gateway if it has a network.

use std::sync::Arc;
use std::time::Duration;

use ractor::{Actor, ActorCell, ActorRef, ActorStatus};
use ringkv_protocol::base::limits::STOP_PATIENCE;
use ringkv_protocol::base::memory::Memory;
use ringkv_protocol::base::time::Now;
use ringkv_protocol::controller::watches::Interest;
use ringkv_protocol::controller::{Call, Done, Input};
use ringkv_protocol::format::{Message, Op, Outcome, RingMap};
use ringkv_protocol::ring::directory::Directory;
use ringkv_protocol::{Error, GroupId, PeerId, ProcessId, RingId};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinSet;

use crate::controller::ControllerActor;
use crate::gateway::Gateway;
use crate::mail::{Completion, ControllerMessage};
use crate::net::Network;
use crate::router::Router;
use crate::system::{self, spawn_failed};
use crate::watch::OpenWatch;

/// Its actors stop when it is dropped, or when one of them ends.
pub struct Endpoint {
    pub(crate) router: Arc<Router>,
    controller: ActorRef<ControllerMessage>,
    /// All its controllers, and its gateway.
    actors: Vec<ActorCell>,
    directory: watch::Receiver<Option<Arc<Directory>>>,
    /// The name of the actor that ended first.
    ended: watch::Receiver<Option<&'static str>>,
}

impl Endpoint {
    /// A controller on its own, connected to the ring that one of the seeds belongs to.
    pub async fn connect(network: Network, timeout: Duration) -> Result<Self, Error> {
        let endpoint = Self::start(PeerId(system::random()?), Some(network), None, None).await?;
        endpoint.call(Call::Connect, timeout).await?;
        Ok(endpoint)
    }

    pub(crate) async fn start(
        me: PeerId,
        network: Option<Network>,
        ring: Option<RingId>,
        map: Option<Arc<RingMap>>,
    ) -> Result<Self, Error> {
        let is_of_node = network.as_ref().is_none_or(|network| network.listener.is_some());
        let router = Arc::new(Router::new(me, if is_of_node { system::threads() } else { 1 }));
        if let Some(ring) = ring {
            let _ = router.ring.set(ring);
        }
        let seeds = network.as_ref().map(|network| network.seeds.clone()).unwrap_or_default();
        let mut actors = Vec::new();
        if let Some(network) = network {
            let spawned = Actor::spawn(None, Gateway, (router.clone(), network)).await;
            actors.push(spawned.map_err(spawn_failed)?.0.get_cell());
        }
        let (sender, directory) = watch::channel(None);
        let spawn = async |number| {
            let (router, directory) = (router.clone(), sender.clone());
            let actor = ControllerActor { router, number, is_of_node, directory };
            let spawned = Actor::spawn(None, actor, (seeds.clone(), map.clone())).await;
            spawned.map(|(actor, _)| actor).map_err(spawn_failed)
        };
        // The first makes the links, of which all must hear.
        for number in 1..router.controllers.all.len() {
            actors.push(spawn(number).await?.get_cell());
        }
        let controller = spawn(0).await?;
        actors.push(controller.get_cell());
        // The gateway is stopped last.
        actors.reverse();
        let ((first, ended), all) = (watch::channel(None), actors.clone());
        tokio::spawn(async move { first.send_replace(Some(end_together(all).await)) });
        Ok(Self { router, controller, actors, directory, ended })
    }

    pub(crate) fn is_running(&self) -> bool {
        self.controller.get_status() < ActorStatus::Stopping
    }

    /// Returns when one of its actors has ended.
    pub(crate) async fn failure(&self) -> Error {
        let mut ended = self.ended.clone();
        let actor = ended.wait_for(Option::is_some).await.ok().and_then(|it| *it);
        actor.map_or(Error::Stopped, |actor| {
            Error::Io(format!("the node's {actor} actor failed or was stopped; restart the node"))
        })
    }

    pub fn memory(&self) -> &Memory {
        &self.router.memory
    }

    pub fn id(&self) -> PeerId {
        self.router.me
    }

    pub fn controller(&self) -> &ActorRef<ControllerMessage> {
        &self.controller
    }

    /// The newest that the controller has heard of, which may be stale.
    pub fn directory(&self) -> Option<Arc<Directory>> {
        self.directory.borrow().clone()
    }

    /// The node that most likely leads the process. A replica here knows better than the map.
    pub fn leader_of(&self, process: ProcessId) -> Option<PeerId> {
        let known = self.router.slots.get().and_then(|it| it.leader_of(GroupId::Process(process)));
        known.or_else(|| self.leader_by_map(process))
    }

    fn leader_by_map(&self, process: ProcessId) -> Option<PeerId> {
        self.directory
            .borrow()
            .as_ref()?
            .map
            .plan(GroupId::Process(process))
            .likely_leaders()
            .next()
    }

    /// The outcome of a small read, if a replica here can give it without a call. Otherwise another
    /// node, if that is the one to peek at. `now` must be read after the request arrived.
    pub fn read_at_once(
        &self,
        process: ProcessId,
        now: Now,
        op: &Op,
    ) -> Result<Outcome, Option<PeerId>> {
        let read =
            self.router.slots.get().ok_or(None)?.read_at_once(GroupId::Process(process), now, op);
        read.map_err(|known| {
            known.or_else(|| self.leader_by_map(process)).filter(|&it| it != self.id())
        })
    }

    /// Asks the node to do as [`Self::read_at_once`] does, with values of up to `bytes` in all.
    /// `then` always runs, perhaps at once, and may get outcomes for only the first reads.
    pub fn peek(
        &self,
        node: PeerId,
        reads: Vec<(ProcessId, Op)>,
        bytes: u32,
        then: impl FnOnce(Vec<Option<Outcome>>) + Send + 'static,
    ) {
        if let Some(number) = self.router.peeks.begin(node, Box::new(then)) {
            self.router.send(node, Message::Peek { number, bytes, reads });
        }
    }

    /// Only the first counts.
    pub fn listen(&self, listener: std::sync::Weak<dyn crate::bulletins::Listener>) {
        let _ = self.router.bulletins.listener.set(listener);
    }

    /// How many peeks wait for their answers.
    pub fn peeks_out(&self) -> usize {
        self.router.peeks.count()
    }

    /// The call is handed over at once, and goes on even if the future is dropped.
    pub fn call(
        &self,
        call: Call,
        timeout: Duration,
    ) -> impl Future<Output = Result<Done, Error>> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.call_then(call, timeout, move |result| drop(sender.send(result)));
        async move { receiver.await.unwrap_or(Err(Error::Stopped)) }
    }

    /// `then` always runs: in the controller's actor, or at once if that has ended.
    pub fn call_then(
        &self,
        call: Call,
        timeout: Duration,
        then: impl FnOnce(Result<Done, Error>) + Send + 'static,
    ) {
        let desk = self.router.controllers.for_call(&call);
        desk.put(Input::Call(Completion::new(then), call, timeout));
    }

    pub async fn watch(&self, interest: Interest, timeout: Duration) -> Result<OpenWatch, Error> {
        OpenWatch::open(self.router.clone(), interest, timeout).await
    }

    /// Returns when the port is free again.
    pub(crate) async fn close(&self) {
        for actor in &self.actors {
            // `stop_and_wait` would not wait for one that has been told to stop already.
            actor.stop(None);
            let _ = actor.wait(Some(STOP_PATIENCE)).await;
        }
    }
}

/// Gives the name of the first to end. Without a gateway, calls would only wait for their deadlines.
async fn end_together(actors: Vec<ActorCell>) -> &'static str {
    let mut endings = JoinSet::new();
    for actor in actors.clone() {
        endings.spawn(async move {
            let _ = actor.wait(None).await;
            actor.is_message_type_of::<ControllerMessage>()
        });
    }
    let first = endings.join_next().await;
    actors.iter().for_each(|actor| actor.stop(None));
    if matches!(first, Some(Ok(Some(false)))) { "gateway" } else { "controller" }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.actors.iter().for_each(|actor| actor.stop(None));
    }
}
