//! A peer's way to the others. It opens and closes the links, and keeps them alive.
//! A link's frames go over a `stream`, which for a peer of the first version is a `session`.

mod connections;
mod session;
mod session_messages;
mod sockets;
mod stream;

use std::io;
use std::net::Shutdown;
use std::sync::Arc;

use foldhash::HashMap;
use ractor::{ActorProcessingErr, ActorRef};
use ringkv_protocol::PeerId;
use ringkv_protocol::base::limits::{HANDSHAKE_PATIENCE, KEEP_ALIVE_EVERY, LINK_DEAD_AFTER};
use ringkv_protocol::base::memory::Use;
use ringkv_protocol::base::time::{Moment, earliest};
use ringkv_protocol::format::Version;
use ringkv_protocol::format::greeting::{Introduction, Role};
use ringkv_protocol::link::{Channel, DialFailure, Dialler, Garbled, LinkEvent};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;

use self::session::Session;
use self::sockets::Sockets;
use self::stream::Stream;
use crate::clock::{self, Alarm};
use crate::mail::GatewayMessage;
use crate::net::{Greeted, Network};
use crate::router::Router;
use crate::system;
use crate::wire::Wire;

pub(crate) struct Gateway;

pub(crate) struct GatewayState {
    myself: ActorRef<GatewayMessage>,
    router: Arc<Router>,
    sockets: Arc<Sockets>,
    /// By the token in this end's introduction.
    links: HashMap<u64, Link>,
    /// The token of each link that the router has.
    routes: HashMap<PeerId, u64>,
    dialler: Dialler,
    tasks: JoinSet<()>,
    alarm: Alarm,
}

struct Link {
    theirs: Introduction,
    wire: Arc<Wire>,
    tasks: JoinSet<()>,
    dialled: Option<String>,
    socket: std::net::TcpStream,
    established: bool,
    opened_at: Moment,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.wire.close();
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl Link {
    fn dead_at(&self) -> Moment {
        let patience = if self.established { LINK_DEAD_AFTER } else { HANDSHAKE_PATIENCE };
        self.wire.heard_at().unwrap_or(self.opened_at) + patience
    }
}

fn hung_up() -> DialFailure {
    DialFailure::Unreachable("it closed the connection".into())
}

fn garbled<E>(_: E) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, Garbled)
}

impl GatewayState {
    fn open(
        &mut self,
        greeted: Greeted,
        dialled: Option<String>,
        permit: Option<OwnedSemaphorePermit>,
    ) {
        let Greeted { reader, writer, socket, mine, theirs, agreement } = greeted;
        let token = mine.token;
        let Router { memory, congested, .. } = &*self.router;
        let (channel, charge) = (Channel::new(agreement), memory.charge(Use::Links, 0));
        let mut link = Link {
            theirs,
            wire: Arc::new(Wire::new(theirs.peer, channel, charge, congested.clone())),
            tasks: JoinSet::new(),
            dialled,
            socket,
            established: false,
            opened_at: clock::moment(),
            _permit: permit,
        };
        let session = (agreement.version() == Version::FIRST).then_some(Session { mine, theirs });
        let stream =
            || Stream { wire: link.wire.clone(), router: self.router.clone(), token, session };
        if session.is_some() {
            let role = if link.dialled.is_some() { Role::Dials } else { Role::Accepts };
            let cookie = self.sockets.credentials.cookie.clone();
            link.tasks.spawn(stream().run_session(role, cookie, reader, writer));
        } else {
            link.tasks.spawn(stream().send(writer));
            link.tasks.spawn(stream().receive(reader));
        }
        self.links.insert(token, link);
    }

    fn establish(&mut self, token: u64) {
        let Some(link) = self.links.get(&token).filter(|link| !link.established) else { return };
        let (Introduction { peer, incarnation, .. }, dialled) = (link.theirs, link.dialled.clone());
        let wire = link.wire.clone();
        let route = self.routes.get(&peer).copied();
        if let Some(old) = route.filter(|old| self.links[old].theirs.incarnation != incarnation) {
            self.close(old, None);
        }
        self.links.entry(token).and_modify(|link| link.established = true);
        self.routes.entry(peer).or_insert(token);
        self.router.routes.write().entry(peer).or_insert(wire);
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
        self.router.routes.write().remove(&peer);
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
            self.links.iter().filter(|(_, link)| link.dead_at() <= now).map(|(&token, _)| token);
        for token in dead.collect::<Vec<_>>() {
            self.close(token, Some(DialFailure::too_slow()));
        }
        self.links.values().for_each(|link| link.wire.keep_alive(now));
        while self.tasks.try_join_next().is_some() {}
        let (due, next_dial) = self.dialler.take_due(now, |peer| self.routes.contains_key(&peer));
        for address in due {
            let expected = self.dialler.expected_at(&address);
            self.tasks.spawn(self.sockets.clone().dial(address, expected));
        }
        let wake_at = earliest([next_dial, Some(now + KEEP_ALIVE_EVERY)]);
        self.alarm.ring_by(wake_at, &self.myself, GatewayMessage::Timer);
    }
}

#[ractor::actor(message = GatewayMessage, state = GatewayState, arguments = (Arc<Router>, Network))]
impl Gateway {
    async fn pre_start(
        &self,
        myself: ActorRef<GatewayMessage>,
        (router, network): Self::Arguments,
    ) -> Result<GatewayState, ActorProcessingErr> {
        let _ = router.gateway.set(myself.clone());
        let (Network { credentials, listener, .. }, incarnation) = (network, system::random()?);
        let sockets = Arc::new(Sockets {
            router: router.clone(),
            gateway: myself.clone(),
            incarnation,
            credentials,
        });
        let mut tasks = JoinSet::new();
        // A node keeps its certificates fresh itself, since it may have no gateway.
        if let Some(listener) = listener {
            tasks.spawn(sockets.clone().listen(listener));
        } else if let Some(tls) = &sockets.credentials.tls {
            tasks.spawn(tls.clone().keep_fresh());
        }
        Ok(GatewayState {
            myself,
            router,
            sockets,
            links: HashMap::default(),
            routes: HashMap::default(),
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
        match message {
            GatewayMessage::Reach(addresses) => state.dialler.want(addresses),
            GatewayMessage::HangUp(peer) => {
                state.routes.get(&peer).copied().into_iter().for_each(|it| state.close(it, None))
            }
            GatewayMessage::Accepted(greeted, permit) => state.open(*greeted, None, Some(permit)),
            GatewayMessage::Dialled(address, Ok(greeted)) => {
                state.open(*greeted, Some(address), None)
            }
            GatewayMessage::Dialled(address, Err(failure)) => state.dial_failed(address, failure),
            GatewayMessage::LookedUp(name, addresses) => {
                state.dialler.looked_up(&name, clock::moment());
                state.router.announce(LinkEvent::LookedUp { name, addresses });
            }
            GatewayMessage::Heard(token, done) => {
                state.establish(token);
                let _ = done.send(());
            }
            GatewayMessage::Ended(token) => state.close(token, Some(hung_up())),
            GatewayMessage::Timer => state.alarm.clear(),
        }
        state.tend();
        Ok(())
    }

    async fn post_stop(
        &self,
        _: ActorRef<GatewayMessage>,
        state: &mut GatewayState,
    ) -> Result<(), ActorProcessingErr> {
        state.router.routes.write().clear();
        state.links.clear();
        state.tasks.shutdown().await;
        Ok(())
    }
}
