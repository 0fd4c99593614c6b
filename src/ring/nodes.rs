//! The calls about the ring's nodes.

use std::sync::Arc;
use std::time::Duration;

use ringkv_protocol::PeerId;
use ringkv_protocol::base::limits::DEFAULT_STALL;
use ringkv_protocol::base::settings::check_capacity;
use ringkv_protocol::controller::Call;
use ringkv_protocol::format::{Admin, RingMap};
use tokio::time::Instant;

use super::{Backing, Ring};
use crate::{Ending, Error, Move, NodeInfo, Status};

const POLL_EVERY: Duration = Duration::from_millis(20);

impl Ring {
    /// The nodes, in id order.
    pub async fn node_list(&self) -> Result<Vec<NodeInfo>, Error> {
        Ok(self.administer(Admin::Read).await?.node_list())
    }

    /// The state of every node and storage process. It works while any one node answers.
    pub async fn status(&self) -> Result<Status, Error> {
        self.call(Call::Status).await?.into_status()
    }

    /// Makes the node hand its data over and leave, and returns once it is gone.
    ///
    /// # Errors
    /// [`Error::Refused`] for an unknown name or the last node. After [`Error::Stalled`] the leave
    /// still goes on: it is never taken back. After [`Error::Unknown`] it may.
    pub async fn leave(&self, name: &str) -> Result<(), Error> {
        self.leave_with_progress(name, |_| {}).await
    }

    /// Like [`Ring::leave`], and shows `progress` each status on the way.
    pub async fn leave_with_progress(
        &self,
        name: &str,
        progress: impl FnMut(&Status),
    ) -> Result<(), Error> {
        let node = self.find(name).await?;
        self.administer(Admin::Leave(node)).await?;
        let endpoint = self.endpoint();
        let is_gone =
            |_: &Status| endpoint.directory().is_some_and(|it| !it.map.members.contains_key(&node));
        let watched =
            self.poll_status(&format!("node {name} is still leaving"), is_gone, progress).await;
        let watched = match (&watched, &self.backing) {
            // A node that leaves through its own handle stops the handle too.
            (Err(Error::Stopped), Backing::Node(own)) if endpoint.id() == node => own
                .finished()
                .await
                .and_then(|it| if it == Ending::Left { Ok(()) } else { watched }),
            _ => watched,
        };
        // Any other error would promise that nothing had changed.
        watched.map_err(|error| match error {
            Error::Stalled(_) | Error::Unknown(_) => error,
            _ => Error::Unknown(format!("node {name} began to leave, but then: {error}")),
        })
    }

    /// What would move if the node left. Nothing changes.
    pub async fn moves_on_leave(&self, name: &str) -> Result<Vec<Move>, Error> {
        let map = self.administer(Admin::Read).await?;
        map.moves_on_leave(map.node_named(name)?)
    }

    /// Changes a node's size relative to the others'. The ring then moves replicas to match;
    /// [`Ring::wait`] waits for that.
    ///
    /// # Errors
    /// [`Error::Invalid`] unless the capacity is a positive number. [`Error::Refused`] for an
    /// unknown name, or a node that is leaving.
    pub async fn set_capacity(&self, name: &str, capacity: f64) -> Result<(), Error> {
        check_capacity(capacity)?;
        let map = self.administer(Admin::Read).await?;
        let (node, epoch) = (map.node_named(name)?, map.epoch);
        self.administer(Admin::Resize { node, capacity, epoch }).await.map(drop)
    }

    /// What would move if the node had this capacity. Nothing changes.
    pub async fn moves_on_capacity(&self, name: &str, capacity: f64) -> Result<Vec<Move>, Error> {
        let map = self.administer(Admin::Read).await?;
        map.moves_on_resize(map.node_named(name)?, capacity)
    }

    /// Declares a dead node gone. The others then rebuild its replicas; [`Ring::wait`] waits for that.
    ///
    /// # Errors
    /// [`Error::Refused`] for an unknown name, or a node that is up.
    pub async fn evict(&self, name: &str) -> Result<(), Error> {
        self.administer(Admin::Evict(self.find(name).await?)).await.map(drop)
    }

    /// Returns once the ring is settled, and has exactly `nodes` nodes if that is given.
    ///
    /// # Errors
    /// [`Error::Stalled`] if the ring stops getting nearer to that.
    pub async fn wait(&self, nodes: Option<usize>) -> Result<(), Error> {
        self.wait_with_progress(nodes, |_| {}).await
    }

    /// Like [`Ring::wait`], and shows `progress` each status on the way.
    pub async fn wait_with_progress(
        &self,
        nodes: Option<usize>,
        progress: impl FnMut(&Status),
    ) -> Result<(), Error> {
        let goal = match nodes {
            Some(count) => format!("the ring has not settled with {count} nodes"),
            None => "the ring has not settled".to_owned(),
        };
        let is_settled =
            |status: &Status| status.settled && nodes.is_none_or(|it| it == status.nodes.len());
        self.poll_status(&goal, is_settled, progress).await
    }

    async fn administer(&self, admin: Admin) -> Result<Arc<RingMap>, Error> {
        self.call(Call::Admin(admin)).await?.into_map()
    }

    async fn find(&self, name: &str) -> Result<PeerId, Error> {
        self.administer(Admin::Read).await?.node_named(name)
    }

    async fn poll_status(
        &self,
        unmet_goal: &str,
        is_done: impl Fn(&Status) -> bool,
        mut progress: impl FnMut(&Status),
    ) -> Result<(), Error> {
        let patience = self.timeout.unwrap_or(DEFAULT_STALL);
        let (mut advanced_at, mut best) = (Instant::now(), None::<Status>);
        loop {
            let asked_at = Instant::now();
            let obstacle = match self.status().await {
                Ok(status) => {
                    progress(&status);
                    if is_done(&status) {
                        return Ok(());
                    }
                    let obstacle = obstacle(&status);
                    if best.as_ref().is_none_or(|best| has_advanced(best, &status)) {
                        (advanced_at, best) = (Instant::now(), Some(status));
                    }
                    obstacle
                }
                Err(error @ (Error::Unreachable(_) | Error::Busy)) => error.to_string(),
                Err(error) => return Err(error),
            };
            if advanced_at.elapsed() >= patience {
                let patience = humantime::format_duration(patience);
                return Err(Error::Stalled(format!(
                    "{unmet_goal}, after {patience} without progress: {obstacle}"
                )));
            }
            // A large ring's status is dear, and asking for it should not slow the ring.
            tokio::time::sleep((2 * asked_at.elapsed()).clamp(POLL_EVERY, 25 * POLL_EVERY)).await;
        }
    }
}

/// Steps count only when they reach a new low, so a ring that goes round in circles has stalled.
fn has_advanced(before: &Status, now: &Status) -> bool {
    let members =
        |status: &Status| status.nodes.iter().map(|node| (node.id, node.state)).collect::<Vec<_>>();
    now.steps_left < before.steps_left
        || now.copied_bytes != before.copied_bytes
        || members(now) != members(before)
}

fn obstacle(status: &Status) -> String {
    let down: Vec<_> =
        status.nodes.iter().filter(|node| !node.up).map(|node| &*node.name).collect();
    let sick = status.nodes.iter().find_map(|node| Some((&node.name, node.ailment.as_ref()?)));
    if let Some((name, ailment)) = sick.filter(|_| down.is_empty()) {
        return format!("node {name} is sick: {ailment}; mend the disk, or `leave {name}`");
    }
    match down[..] {
        [] if status.settled => format!("it has {}", status.nodes.len()),
        [] => format!("{} steps are left; check `status` and the nodes' logs", status.steps_left),
        [name] => format!("node {name} is down; restart it, or `evict {name}`"),
        _ => format!("nodes {} are down; restart or `evict` them", down.join(", ")),
    }
}
