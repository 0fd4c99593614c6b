//! A node that knows a later version than the ring has tells the map's replicas, until it rises.

use super::{Context, Node};
use crate::GroupId;
use crate::base::limits::STATE_VERSION_EVERY;
use crate::format::Message;

impl Node {
    /// Its heartbeats wake it often enough for this.
    pub(super) fn state_version(&mut self, cx: &mut Context<'_>) {
        let map = &self.overlay.directory().map;
        if self.program.version <= map.version || cx.now < self.state_version_at {
            return;
        }
        self.state_version_at = cx.now + STATE_VERSION_EVERY;
        let nodes = map.plan(GroupId::Map).seats.iter().map(|seat| seat.node);
        cx.send(self.me, Message::Need(nodes.clone().collect()));
        nodes.for_each(|node| cx.send(node, Message::Knows(self.program.version)));
    }
}
