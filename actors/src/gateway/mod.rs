//! The one actor of a peer that others can see. It packs each peer's messages into frames, and
//! keeps the links alive. Each link is a ractor_cluster session over a socket that we own.

mod session;
mod sockets;

use std::net::Shutdown;
use std::sync::Arc;

use foldhash::HashMap;
use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, SupervisionEvent};
use ringkv_protocol::PeerId;
use ringkv_protocol::base::limits::{HANDSHAKE_PATIENCE, KEEP_ALIVE_EVERY, LINK_DEAD_AFTER};
use ringkv_protocol::base::memory::{Charge, Use};
use ringkv_protocol::base::time::{Moment, earliest};
use ringkv_protocol::format::codec::{decode, encode_to_vec};
use ringkv_protocol::format::greeting::Introduction;
use ringkv_protocol::format::{Frame, Message};
use ringkv_protocol::link::{Channel, DialFailure, Dialler, LinkEvent};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;

use self::session::SessionSupervisor;
use self::sockets::{Sockets, too_slow};
use crate::clock::{self, Alarm};
use crate::mail::GatewayMessage;
use crate::net::{Greeted, Network};
use crate::router::Router;
use crate::system;
use crate::turn::AtEndOfTurn;

const KEPT_OUTBOX_MESSAGES: usize = 256;

pub(crate) struct Gateway;

pub(crate) struct GatewayState {
    myself: ActorRef<GatewayMessage>,
    router: Arc<Router>,
    sockets: Arc<Sockets>,
    /// By the token that the peer puts on its frames.
    links: HashMap<u64, Link>,
    /// The link to send on. Peers that dial each other at once have two.
    routes: HashMap<PeerId, u64>,
    unflushed: Vec<u64>,
    spare_outbox: Vec<(PeerId, Message)>,
    dialler: Dialler,
    tasks: JoinSet<()>,
    alarm: Alarm,
}

struct Link {
    theirs: Introduction,
    dialled: Option<String>,
    supervisor: ActorCell,
    socket: std::net::TcpStream,
    proxy: Option<ActorRef<GatewayMessage>>,
    established: bool,
    channel: Channel,
    charge: Charge,
    is_congested: bool,
    dead_at: Moment,
    sent_at: Moment,
    is_unflushed: bool,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Drop for Link {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
        self.supervisor.stop(None);
    }
}

impl Link {
    fn flush(&mut self, router: &Router, now: Moment) {
        self.is_unflushed = false;
        while let Some(proxy) = &self.proxy
            && let Some(frame) = self.channel.next_frame(now >= self.sent_at + KEEP_ALIVE_EVERY)
        {
            self.sent_at = now;
            let _ = proxy.cast(GatewayMessage::Frame(encode_to_vec(&(self.theirs.token, frame))));
        }
        self.charge.set(self.channel.bytes());
        if std::mem::replace(&mut self.is_congested, self.channel.is_congested())
            != self.is_congested
        {
            let mut congested = router.congested.write();
            congested.retain(|&peer| peer != self.theirs.peer);
            congested.extend(self.is_congested.then_some(self.theirs.peer));
        }
    }
}

impl GatewayState {
    fn send(&mut self, to: PeerId, message: Message) {
        let route =
            self.routes.get(&to).and_then(|&token| Some((token, self.links.get_mut(&token)?)));
        let Some((token, link)) = route else {
            return self.router.bounce(self.router.me, to, message);
        };
        match link.channel.push(message) {
            Some(refused) => self.router.bounce(self.router.me, to, refused),
            None => self.mark_unflushed(token),
        }
    }

    fn mark_unflushed(&mut self, token: u64) {
        if self
            .links
            .get_mut(&token)
            .is_some_and(|link| !std::mem::replace(&mut link.is_unflushed, true))
        {
            self.unflushed.push(token);
        }
    }

    fn flush(&mut self) {
        let mut messages = std::mem::take(&mut self.spare_outbox);
        let _replies = self.router.take_outbox(&mut messages);
        messages.drain(..).for_each(|(to, message)| self.send(to, message));
        messages.shrink_to(KEPT_OUTBOX_MESSAGES);
        self.spare_outbox = messages;
        let now = clock::moment();
        for token in self.unflushed.drain(..) {
            self.links.entry(token).and_modify(|link| link.flush(&self.router, now));
        }
    }

    fn receive(&mut self, bytes: &[u8]) {
        let Ok((token, frame)) = decode::<(u64, Frame)>(bytes) else { return };
        // The peer's first frame may overtake the word that the link is ready.
        self.establish(token);
        let Some(link) = self.links.get_mut(&token) else { return };
        link.dead_at = clock::moment() + LINK_DEAD_AFTER;
        let peer = link.theirs.peer;
        match link.channel.receive(frame) {
            Ok(messages) => {
                messages.into_iter().for_each(|message| self.router.deliver(peer, message))
            }
            Err(error) => {
                tracing::warn!("closing a link: {error}");
                self.close(token, None);
            }
        }
        self.links.entry(token).and_modify(|link| link.flush(&self.router, clock::moment()));
    }

    async fn open(
        &mut self,
        greeted: Box<Greeted>,
        dialled: Option<String>,
        permit: Option<OwnedSemaphorePermit>,
    ) {
        let (Greeted { reader, writer, socket, token, theirs, agreement }, now) =
            (*greeted, clock::moment());
        let (gateway, cookie) = (self.myself.clone(), self.sockets.credentials.cookie.clone());
        let (accepted, gateway_pid) = (dialled.is_none(), theirs.gateway_pid);
        let supervisor = SessionSupervisor { gateway, cookie, accepted, token, gateway_pid };
        let supervisor =
            Actor::spawn_linked(None, supervisor, (reader, writer), self.myself.get_cell());
        let Ok((supervisor, _)) = supervisor.await else {
            let failure = DialFailure::Unreachable("its session could not start".into());
            return dialled
                .into_iter()
                .for_each(|address| self.dial_failed(address, failure.clone()));
        };
        let link = Link {
            theirs,
            dialled,
            supervisor: supervisor.get_cell(),
            socket,
            proxy: None,
            established: false,
            channel: Channel::new(agreement),
            charge: self.router.memory.charge(Use::Links, 0),
            is_congested: false,
            dead_at: now + HANDSHAKE_PATIENCE,
            sent_at: now,
            is_unflushed: false,
            _permit: permit,
        };
        self.links.insert(token, link);
    }

    fn establish(&mut self, token: u64) {
        let Some(link) = self.links.get(&token).filter(|link| !link.established) else { return };
        let (Introduction { peer, incarnation, .. }, dialled) = (link.theirs, link.dialled.clone());
        let route = self.routes.get(&peer).copied();
        if let Some(old) = route.filter(|old| self.links[old].theirs.incarnation != incarnation) {
            self.close(old, None);
        }
        self.links.entry(token).and_modify(|link| {
            link.established = true;
            link.dead_at = clock::moment() + LINK_DEAD_AFTER;
        });
        self.routes.entry(peer).or_insert(token);
        *self.router.linked.lock() = self.routes.keys().copied().collect();
        self.router.announce(LinkEvent::Up { peer, dialled });
    }

    /// `failure` is what to report if the link never got as far as working.
    fn close(&mut self, token: u64, failure: Option<DialFailure>) {
        let Some(link) = self.links.get(&token) else { return };
        let peer = link.theirs.peer;
        if !link.established {
            let address = self.links.remove(&token).and_then(|mut link| link.dialled.take());
            return address
                .zip(failure)
                .into_iter()
                .for_each(|(address, it)| self.dial_failed(address, it));
        }
        // All of a peer's links go together, so that both sides agree on what may have been lost.
        for (_, link) in
            self.links.extract_if(|_, link| link.established && link.theirs.peer == peer)
        {
            link.dialled.iter().for_each(|address| self.dialler.closed(address, clock::moment()));
        }
        self.routes.remove(&peer);
        self.router.congested.write().retain(|&congested| congested != peer);
        self.router.linked.lock().retain(|&linked| linked != peer);
        self.router.announce(LinkEvent::Lost(peer));
    }

    fn dial_failed(&mut self, address: String, failure: DialFailure) {
        if self.dialler.failed(&address, &failure, clock::moment()) {
            self.router.announce(LinkEvent::DialFailed { address, failure });
        }
    }

    /// Closes dead links, keeps the others alive, and dials what is due.
    fn tend(&mut self) {
        let now = clock::moment();
        let dead =
            self.links.iter().filter(|(_, link)| link.dead_at <= now).map(|(&token, _)| token);
        for token in dead.collect::<Vec<_>>() {
            self.close(token, Some(too_slow()));
        }
        self.links.values_mut().for_each(|link| link.flush(&self.router, now));
        while self.tasks.try_join_next().is_some() {}
        let (due, next_dial) = self.dialler.take_due(now, |peer| self.routes.contains_key(&peer));
        for address in due {
            self.tasks.spawn(self.sockets.clone().dial(address));
        }
        let wake_at = earliest([next_dial, Some(now + KEEP_ALIVE_EVERY)]);
        self.alarm.ring_by(wake_at, &self.myself, GatewayMessage::Timer);
    }
}

impl Actor for Gateway {
    type Msg = GatewayMessage;
    type State = GatewayState;
    type Arguments = (Arc<Router>, Network);

    async fn pre_start(
        &self,
        myself: ActorRef<GatewayMessage>,
        (router, network): Self::Arguments,
    ) -> Result<GatewayState, ActorProcessingErr> {
        let _ = router.gateway.set(myself.clone());
        let gateway = myself.clone();
        let _ = router
            .wake_gateway
            .set(AtEndOfTurn::new(move || drop(gateway.cast(GatewayMessage::Flush))));
        let (Network { credentials, listener, .. }, incarnation) = (network, system::random()?);
        let sockets = Arc::new(Sockets {
            router: router.clone(),
            gateway: myself.clone(),
            incarnation,
            credentials,
        });
        let mut tasks = JoinSet::new();
        if let Some(listener) = listener {
            tasks.spawn(sockets.clone().listen(listener));
        }
        Ok(GatewayState {
            myself,
            router,
            sockets,
            links: HashMap::default(),
            routes: HashMap::default(),
            unflushed: Vec::new(),
            spare_outbox: Vec::new(),
            dialler: Dialler::default(),
            tasks,
            alarm: Alarm::default(),
        })
    }

    async fn handle(
        &self,
        _: ActorRef<GatewayMessage>,
        message: GatewayMessage,
        state: &mut GatewayState,
    ) -> Result<(), ActorProcessingErr> {
        let is_traffic = matches!(message, GatewayMessage::Frame(_) | GatewayMessage::Flush);
        match message {
            GatewayMessage::Frame(bytes) => state.receive(&bytes),
            GatewayMessage::Flush => state.flush(),
            GatewayMessage::Reach(addresses) => state.dialler.want(addresses),
            GatewayMessage::HangUp(peer) => {
                state.routes.get(&peer).copied().into_iter().for_each(|it| state.close(it, None))
            }
            GatewayMessage::Accepted(greeted, permit) => {
                state.open(greeted, None, Some(permit)).await
            }
            GatewayMessage::Dialled(address, Ok(greeted)) => {
                state.open(greeted, Some(address), None).await
            }
            GatewayMessage::Dialled(address, Err(failure)) => state.dial_failed(address, failure),
            GatewayMessage::Ready(token, proxy) => {
                state.links.entry(token).and_modify(|link| link.proxy = Some(proxy));
                state.establish(token);
            }
            GatewayMessage::Timer => state.alarm.clear(),
        }
        if !is_traffic {
            state.tend();
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<GatewayMessage>,
        event: SupervisionEvent,
        state: &mut GatewayState,
    ) -> Result<(), ActorProcessingErr> {
        if let SupervisionEvent::ActorTerminated(supervisor, ..)
        | SupervisionEvent::ActorFailed(supervisor, _) = event
            && let Some((&token, _)) =
                state.links.iter().find(|(_, link)| link.supervisor == supervisor)
        {
            state.close(token, Some(DialFailure::Unreachable("it closed the connection".into())));
            state.tend();
        }
        Ok(())
    }

    async fn post_stop(
        &self,
        _: ActorRef<GatewayMessage>,
        state: &mut GatewayState,
    ) -> Result<(), ActorProcessingErr> {
        state.links.clear();
        state.tasks.shutdown().await;
        Ok(())
    }
}
