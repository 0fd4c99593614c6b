//! Makes greeted sockets for the gateway, by accepting and by dialling.

use std::sync::Arc;

use ractor::ActorRef;
use ringkv_protocol::base::limits::{HANDSHAKE_PATIENCE, MAX_LINKS};
use ringkv_protocol::format::greeting::{Introduction, Role};
use ringkv_protocol::link::DialFailure;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::mail::GatewayMessage;
use crate::net::{Credentials, Files, Greeted, Lobby, accept, failure, greet};
use crate::router::Router;

pub(super) struct Sockets {
    pub router: Arc<Router>,
    pub gateway: ActorRef<GatewayMessage>,
    pub incarnation: u64,
    pub credentials: Credentials,
}

pub(super) fn too_slow() -> DialFailure {
    DialFailure::Unreachable("it did not answer in time".into())
}

/// Files are kept back for the ring's nodes. A controller, or a node that has yet to join, takes
/// those of clients.
fn with_files(mut greeted: Box<Greeted>) -> Option<Box<Greeted>> {
    if greeted.theirs.ring.is_none() {
        greeted.reader = Files::for_controller()?.held_by(greeted.reader);
    }
    Some(greeted)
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

    pub async fn dial(self: Arc<Self>, address: String) {
        let greeting = async {
            self.greet(TcpStream::connect(&address).await.map_err(failure)?, Role::Dials).await
        };
        let greeted = tokio::time::timeout(HANDSHAKE_PATIENCE, greeting).await;
        let greeted = greeted.unwrap_or_else(|_| Err(too_slow()));
        let _ = self.gateway.cast(GatewayMessage::Dialled(address, greeted));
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
