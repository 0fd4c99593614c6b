//! Which nodes a controller keeps links to. One on its own links to all; a node's controller has
//! its node's links, and asks for others while it needs them.

use std::collections::BTreeMap;
use std::iter::successors;

use super::{Context, Controller, Effect};
use crate::base::fingers::hops_towards;
use crate::base::limits::{MAX_RETRY_PAUSE, RENEW_NEED_EVERY};
use crate::base::time::Moment;
use crate::format::{Message, Reach, Seek};
use crate::ring::directory::Directory;
use crate::{GroupId, PeerId, ProcessId};

#[derive(Default)]
pub(super) struct NodeLinks {
    /// The node's latest word. Until it runs, its seeds and the map's replicas will do.
    pub reach: Option<Reach>,
    /// When to tell the node again that each is needed.
    renew_at: BTreeMap<PeerId, Moment>,
    seek_after: Moment,
}

impl<T> Controller<T> {
    pub(super) fn reach(&mut self, cx: &mut Context<'_, T>) {
        let (me, reach) = (self.me, self.node_links.as_ref().map(|links| links.reach.as_ref()));
        let members = self.directory.iter().flat_map(|directory| {
            let is_wanted = move |node: &PeerId| match reach {
                None => true,
                Some(None) => directory.map.plan(GroupId::Map).seat_on(*node).is_some(),
                Some(Some(reach)) => reach.nodes.contains(node),
            };
            let others = directory.map.members.keys().copied().filter(move |&node| node != me);
            let wanted = others.filter(is_wanted);
            wanted.filter_map(|node| Some((directory.address(node)?.clone(), Some(node))))
        });
        // Seeds come last, and win: they are dialled whoever the map expects there.
        let wants_seeds = reach.flatten().is_none_or(|reach| reach.seeds);
        let seeds = self.contacts.seeds_to_dial(self.directory.is_some());
        let seeds = seeds.filter(|_| wants_seeds).map(|seed| (seed.clone(), None));
        let addresses = members.chain(seeds).collect();
        self.contacts.forget_failures_but(&addresses);
        cx.effects.push(Effect::Reach(addresses));
    }

    pub(super) fn need(
        &mut self,
        cx: &mut Context<'_, T>,
        nodes: impl IntoIterator<Item = PeerId>,
    ) {
        let Some(links) = self.node_links.as_mut().filter(|it| it.reach.is_some()) else { return };
        let is_due = |node: &PeerId| links.renew_at.get(node).is_none_or(|&at| at <= cx.now);
        let due: Vec<_> = nodes.into_iter().filter(is_due).collect();
        if !due.is_empty() {
            links.renew_at.retain(|_, at| *at > cx.now);
            links.renew_at.extend(due.iter().map(|&node| (node, cx.now + RENEW_NEED_EVERY)));
            cx.send(self.me, Message::Need(due));
        }
    }

    /// Any process on a route may turn the request away, and must be able to say so.
    pub(super) fn need_route(&mut self, cx: &mut Context<'_, T>, from: ProcessId, to: ProcessId) {
        let Some(Directory { map, .. }) = self.directory.as_ref().filter(|_| from != to) else {
            return;
        };
        let route = successors(Some(from), |&at| hops_towards(map.settings.m, at, to).next());
        let seats = route.flat_map(|process| &map.plan(GroupId::Process(process)).seats);
        self.need(cx, seats.map(|seat| seat.node).collect::<Vec<_>>());
    }

    pub(super) fn need_all(&mut self, cx: &mut Context<'_, T>) {
        if let Some(map) = self.directory.as_ref().map(|directory| directory.map.clone()) {
            self.need(cx, map.members.keys().copied());
        }
    }

    /// For when a group is not where the map says. `teller` is the node that said so, if any did.
    pub(super) fn doubt_map(&mut self, cx: &mut Context<'_, T>, teller: Option<PeerId>) {
        let Some(map) = self.directory.as_ref().map(|directory| &directory.map) else { return };
        let epoch = map.epoch;
        match self.node_links.as_mut().filter(|links| links.reach.is_some()) {
            None => teller.into_iter().for_each(|it| cx.send(it, Message::WantNews { epoch })),
            Some(links) if cx.now >= links.seek_after => {
                links.seek_after = cx.now + MAX_RETRY_PAUSE;
                let leader = map.plan(GroupId::Map).likely_leaders().next();
                let goal = leader.and_then(|node| map.members.get(&node)).map_or(0, |it| it.id);
                cx.send(self.me, Message::Seek(Seek { goal, epoch, trail: Vec::new() }));
            }
            Some(_) => {}
        }
    }
}
