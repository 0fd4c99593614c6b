//! Sends requests again when the node that has them fails, or another takes over from it.

use itertools::Itertools;

use super::calls::Pending;
use super::{Context, Controller};
use crate::ring::directory::Directory;
use crate::{Error, GroupId, PeerId};

impl<T> Controller<T> {
    /// For when a node has become usable, which may be the one that they wait for.
    pub(super) fn retry_waiting(&mut self, cx: &mut Context<'_, T>) {
        self.try_again(cx, |pending| pending.sent.is_none());
    }

    pub(super) fn on_silent(&mut self, cx: &mut Context<'_, T>, node: PeerId) {
        self.leaders.retain(|_, leader| *leader != node);
        self.try_again(cx, |pending| pending.awaits(node));
    }

    pub(super) fn on_lost(&mut self, cx: &mut Context<'_, T>, node: PeerId) {
        self.on_silent(cx, node);
        let hit = self.calls.iter().filter(|(_, pending)| pending.awaits(node));
        for call in hit.map(|(&call, _)| call).collect_vec() {
            let name = self.directory.as_ref().map_or("", |it| it.map.name_of(node));
            let cause = format!("the connection to node {name} broke after the write was sent");
            self.finish(cx, call, Err(Error::Unknown(cause)));
        }
    }

    /// The old leader may never answer, even while its node still sends heartbeats.
    pub(super) fn on_leads(&mut self, cx: &mut Context<'_, T>, node: PeerId, groups: Vec<GroupId>) {
        let Some(Directory { map, .. }) = &self.directory else { return };
        let is_known = |group: &GroupId| !map.plan(*group).seats.is_empty();
        let groups = groups.into_iter().filter(is_known).sorted().collect_vec();
        self.leaders.extend(groups.iter().map(|&group| (group, node)));
        self.try_again(cx, |pending| {
            groups.binary_search(&pending.group).is_ok()
                && pending.sent.is_none_or(|(_, leader)| leader != node)
        });
    }

    /// For when the map has changed. A process that has given its keys away may be down, and so
    /// unable to say where they went.
    pub(super) fn follow_keys(&mut self) {
        let Some(Directory { map, .. }) = &self.directory else { return };
        for pending in self.calls.values_mut().filter(|it| it.may_move()) {
            pending.group = pending.job.owner_by(map).map_or(pending.group, GroupId::Process);
        }
    }

    fn try_again(&mut self, cx: &Context<'_, T>, is_hit: impl Fn(&Pending<T>) -> bool) {
        let mut due = Vec::new();
        for (&call, pending) in &mut self.calls {
            if is_hit(pending) && (pending.sent.is_none() || pending.may_repeat()) {
                pending.sent = None;
                due.push(call);
            }
        }
        due.into_iter().for_each(|call| self.schedule(call, cx.now));
    }
}
