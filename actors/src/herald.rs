//! Speaks for a member while its folder opens or is migrated, on links of its own.

use std::sync::Arc;

use ractor::{Actor, ActorProcessingErr, ActorRef};
use ringkv_protocol::Error;
use ringkv_protocol::base::limits::{HERALD_EVERY, HERALD_PATIENCE};
use ringkv_protocol::format::Identity;
use ringkv_protocol::launch::{herald_answer, herald_question};
use ringkv_protocol::node::{Input, Surroundings};

use crate::endpoint::Endpoint;
use crate::mail::NodeMessage;
use crate::net::Network;
use crate::router::Router;
use crate::system::spawn_failed;

struct Herald(Arc<Router>);

#[ractor::actor(message = NodeMessage)]
impl Herald {
    async fn pre_start(
        &self,
        myself: ActorRef<NodeMessage>,
        (): (),
    ) -> Result<(), ActorProcessingErr> {
        let _ = self.0.node.set(myself);
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<NodeMessage>,
        message: NodeMessage,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        if let NodeMessage::Input(Input::Message(from, message)) = message {
            herald_answer(self.0.me, &message)
                .into_iter()
                .for_each(|answer| self.0.send(from, answer));
        }
        Ok(())
    }
}

/// Its actors stop when it is dropped.
struct Running(Endpoint, ActorRef<NodeMessage>);

impl Drop for Running {
    fn drop(&mut self) {
        self.1.stop(None);
    }
}

/// Awaits `opening`. If that takes a while, the ring is told meanwhile that the node lives.
pub(crate) async fn during<T>(
    opening: impl Future<Output = Result<T, Error>>,
    identity: &Identity,
    network: Option<&Network>,
) -> Result<T, Error> {
    let mut opening = std::pin::pin!(opening);
    let Some((network, ring)) = network.zip(identity.ring) else { return opening.await };
    if let Ok(opened) = tokio::time::timeout(HERALD_EVERY, &mut opening).await {
        return opened;
    }
    let endpoint = Endpoint::start(identity.node, Some(network.share()?), Some(ring), None).await?;
    let router = endpoint.router.clone();
    let running = Running(
        endpoint,
        Actor::spawn(None, Herald(router.clone()), ()).await.map_err(spawn_failed)?.0,
    );
    let ask = async {
        for _ in 0..HERALD_PATIENCE.div_duration_f64(HERALD_EVERY) as u64 {
            router.linked().into_iter().for_each(|peer| router.send(peer, herald_question()));
            tokio::time::sleep(HERALD_EVERY).await;
        }
        std::future::pending().await
    };
    let opened = tokio::select! { opened = opening => opened, never = ask => never };
    running.0.close().await;
    opened
}
