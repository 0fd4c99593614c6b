//! Makes greeted sockets for the gateway, by accepting and by dialling.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use ractor::ActorRef;
use ringkv_protocol::PeerId;
use ringkv_protocol::base::limits::{HANDSHAKE_PATIENCE, LOOKUP_PATIENCE, MAX_LINKS};
use ringkv_protocol::format::greeting::{Introduction, Role};
use ringkv_protocol::link::DialFailure;
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::connections::Connections;
use crate::mail::GatewayMessage;
use crate::net::{Credentials, Files, Greeted, Lobby, accept, failure, greet};
use crate::router::Router;

pub(super) struct Sockets {
    pub router: Arc<Router>,
    pub gateway: ActorRef<GatewayMessage>,
    pub incarnation: u64,
    pub credentials: Credentials,
}

/// Files are kept back for the ring's nodes. A controller, or a node that has yet to join, takes
/// those of clients.
fn with_files(mut greeted: Box<Greeted>) -> Option<Box<Greeted>> {
    if greeted.theirs.ring.is_none() {
        greeted.reader = Files::for_controller()?.held_by(greeted.reader);
    }
    Some(greeted)
}

/// It has a deadline of its own, so that a slow resolver takes nothing from the handshake's.
async fn look_up(address: &str) -> Result<Vec<SocketAddr>, DialFailure> {
    let unreachable = |why: &str| DialFailure::Unreachable(why.into());
    let found = timeout(LOOKUP_PATIENCE, lookup_host(address)).await;
    let found = found.map_err(|_| unreachable("its name was not looked up in time"))?;
    let found: Vec<_> = found.map_err(failure)?.collect();
    if found.is_empty() { Err(unreachable("its name stands for no address")) } else { Ok(found) }
}

impl Sockets {
    pub async fn listen(self: Arc<Self>, listener: TcpListener) {
        let lobby = Lobby::keeping_files(Files::PER_LINK);
        let permits = Arc::new(Semaphore::new(MAX_LINKS));
        let mut greetings = JoinSet::new();
        loop {
            lobby.let_out().await;
            let (stream, _) = accept(&listener).await;
            while greetings.try_join_next().is_some() {}
            let (sockets, permits, mut stay) =
                (self.clone(), permits.clone(), lobby.enter(HANDSHAKE_PATIENCE));
            greetings.spawn(async move {
                if let Some(Ok(greeted)) = stay.during(sockets.greet(stream, Role::Accepts)).await
                    && let Some(greeted) = with_files(greeted)
                    && let Ok(permit) = permits.try_acquire_owned()
                {
                    let _ = sockets.gateway.cast(GatewayMessage::Accepted(greeted, permit));
                }
            });
        }
    }

    /// Each address of a seed's name may be another node, so the controller is told of them all.
    pub async fn dial(self: Arc<Self>, address: String, expected: Option<PeerId>) {
        let is_seed_name = expected.is_none() && address.parse::<SocketAddr>().is_err();
        let outcome = match look_up(&address).await {
            Ok(found) if is_seed_name => {
                // Sorted, since resolvers rotate them.
                let found: BTreeSet<_> = found.iter().map(ToString::to_string).collect();
                GatewayMessage::LookedUp(address, found.into_iter().collect())
            }
            Ok(found) => GatewayMessage::Dialled(address, self.dial_each(found, expected).await),
            Err(failure) => GatewayMessage::Dialled(address, Err(failure)),
        };
        let _ = self.gateway.cast(outcome);
    }

    /// Stops at the peer that is expected. Failing that, any other will do.
    async fn dial_each(
        &self,
        addresses: Vec<SocketAddr>,
        expected: Option<PeerId>,
    ) -> Result<Box<Greeted>, DialFailure> {
        let (mut best, mut connections) = (Err(DialFailure::Myself), Connections::to(addresses));
        while let Some(stream) = connections.next().await {
            let greeting = async { self.greet(stream?, Role::Dials).await };
            let greeted = timeout(HANDSHAKE_PATIENCE, greeting).await;
            match greeted.unwrap_or_else(|_| Err(DialFailure::too_slow())) {
                Ok(greeted) if Some(greeted.theirs.peer) == expected => return Ok(greeted),
                Err(DialFailure::Myself) => {}
                Err(_) if best.as_ref().err().is_none_or(DialFailure::is_refusal) => {}
                other => best = other,
            }
        }
        best
    }

    async fn greet(&self, stream: TcpStream, role: Role) -> Result<Box<Greeted>, DialFailure> {
        let mine = Introduction {
            peer: self.router.me,
            incarnation: self.incarnation,
            ring: self.router.ring.get().copied(),
            gateway_pid: self.gateway.get_id().pid(),
            token: fastrand::u64(..),
        };
        greet(stream, role, &self.credentials, mine).await
    }
}
