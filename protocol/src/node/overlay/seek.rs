//! A node whose map may be stale routes greedily over the overlay, to one that knows better.

use super::Overlay;
use crate::PeerId;
use crate::base::limits::MAX_SEEK_HOPS;
use crate::format::{Message, News, Seek};
use crate::node::Context;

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
