//! A node whose map may be stale routes greedily over the overlay, to one that knows better.

use serde::{Deserialize, Serialize};

use super::Overlay;
use crate::directory::News;
use crate::limits::MAX_SEEK_HOPS;
use crate::message::Message;
use crate::node::Context;
use crate::{PeerId, ProcessId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Seek {
    /// The place on the ring of a node that keeps the map.
    pub goal: ProcessId,
    /// The epoch of the seeker's map. The first node on the way with a later one answers.
    pub epoch: u64,
    /// The nodes that it has passed. The answer goes back through them, over the same links.
    pub trail: Vec<PeerId>,
}

impl Overlay {
    pub(super) fn on_seek(&mut self, cx: &mut Context<'_>, mut seek: Seek) {
        if self.directory.map.epoch > seek.epoch {
            return pass_back(cx, self.directory.news_since(seek.epoch), seek.trail);
        }
        let next = self.graph.next_hop(self.me, &self.links().collect(), seek.goal);
        if let Some(next) = next.filter(|_| seek.trail.len() < MAX_SEEK_HOPS) {
            seek.trail.push(self.me);
            cx.send(next, Message::Seek(seek));
        }
    }

    pub(super) fn on_found(&mut self, cx: &mut Context<'_>, news: News, trail: Vec<PeerId>) {
        self.learn(cx, news.clone());
        pass_back(cx, news, trail);
    }
}

fn pass_back(cx: &mut Context<'_>, news: News, mut trail: Vec<PeerId>) {
    if let Some(previous) = trail.pop().filter(|_| trail.len() < MAX_SEEK_HOPS) {
        cx.send(previous, Message::Found { news, trail });
    }
}
