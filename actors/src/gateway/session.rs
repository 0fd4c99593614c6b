//! The first version's links are ractor_cluster sessions, in which a frame passes nine actors.
//!
//! This stands in for a `NodeServer` towards one of them. A real one would listen on a port of its own, and when two peers dial each other at once it
//! would close one of the sessions, perhaps with requests already on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, SupervisionEvent};
use ractor_cluster::node::{NodeConnectionMode, NodeServerSessionInformation, SessionCheckReply};
use ractor_cluster::{NetworkStream, NodeServerMessage, NodeSession, NodeSessionMessage};
use ringkv_protocol::base::limits::{FRAME_BYTES, STOP_PATIENCE};
use ringkv_protocol::format::codec::encode_to_vec;
use tokio::io::BufReader;

use crate::mail::GatewayMessage;
use crate::net::{Reader, Writer};
use crate::wire::Wire;

/// Proxies' ids are global. These start far above those of any `NodeServer` in the same program.
static NEXT_SESSION: AtomicU64 = AtomicU64::new(1 << 48);

/// ractor_cluster reads in small pieces.
const READ_BYTES: usize = 32 << 10;

pub(super) struct SessionSupervisor {
    pub gateway: ActorRef<GatewayMessage>,
    pub cookie: String,
    pub accepted: bool,
    pub token: u64,
    /// That of the other end.
    pub gateway_pid: u64,
}

pub(super) struct SessionState {
    session: ActorRef<NodeSessionMessage>,
    proxy: ActorId,
}

/// `token` is the peer's, for this link.
pub(super) async fn send_through(proxy: ActorRef<GatewayMessage>, wire: Arc<Wire>, token: u64) {
    loop {
        wire.until_due().await;
        while let Some(frame) = wire.next_frame() {
            let _ = proxy.cast(GatewayMessage::Frame(encode_to_vec(&(token, frame))));
        }
    }
}

/// ractor_cluster does not export the type of a session's name, so it is taken from a field.
fn blank<T: Default>(_: fn(NodeServerSessionInformation) -> Option<T>) -> T {
    T::default()
}

impl Actor for SessionSupervisor {
    type Msg = NodeServerMessage;
    type State = SessionState;
    type Arguments = (Reader, Writer);

    async fn pre_start(
        &self,
        myself: ActorRef<Self::Msg>,
        (reader, writer): Self::Arguments,
    ) -> Result<SessionState, ActorProcessingErr> {
        let node_id = NEXT_SESSION.fetch_add(1, Ordering::Relaxed);
        let mut name = blank(|session| session.peer_name);
        name.name = format!("{:x}@ringkv", self.token);
        name.connection_string = name.name.clone();
        let session = NodeSession::new(
            node_id,
            self.accepted,
            self.cookie.clone(),
            myself.clone(),
            name,
            NodeConnectionMode::Isolated,
        );
        let session = session.with_max_inbound_frame_size(2 * FRAME_BYTES as u64);
        let stream = NetworkStream::External {
            peer_label: None,
            local_label: None,
            reader: Box::new(BufReader::with_capacity(READ_BYTES, reader)),
            writer,
        };
        let (session, _) = Actor::spawn_linked(None, session, stream, myself.get_cell()).await?;
        Ok(SessionState { session, proxy: ActorId::Remote { node_id, pid: self.gateway_pid } })
    }

    async fn handle(
        &self,
        myself: ActorRef<Self::Msg>,
        message: NodeServerMessage,
        state: &mut SessionState,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            NodeServerMessage::CheckSession { reply, .. } => {
                let _ = reply.send(SessionCheckReply::NoOtherConnection);
            }
            NodeServerMessage::ConnectionReady(_) => {
                let mut proxies = state.session.get_children().into_iter();
                match proxies.find(|proxy| proxy.get_id() == state.proxy) {
                    Some(proxy) => {
                        drop(self.gateway.cast(GatewayMessage::Ready(self.token, proxy.into())))
                    }
                    None => myself.stop(None),
                }
            }
            _ => {}
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Self::Msg>,
        event: SupervisionEvent,
        _: &mut SessionState,
    ) -> Result<(), ActorProcessingErr> {
        if matches!(
            event,
            SupervisionEvent::ActorTerminated(..) | SupervisionEvent::ActorFailed(..)
        ) {
            myself.stop(None);
        }
        Ok(())
    }

    async fn post_stop(
        &self,
        _: ActorRef<Self::Msg>,
        state: &mut SessionState,
    ) -> Result<(), ActorProcessingErr> {
        // Stopped rather than killed, so that it takes itself off ractor's global monitors.
        let _ = state.session.stop_and_wait(None, Some(STOP_PATIENCE)).await;
        Ok(())
    }
}
