//! Keeps the running replicas in line with the seats that the map gives this node.

use std::collections::BTreeSet;

use super::{Context, Effect, Node};
use crate::base::limits::{READERS_PATIENCE, RETIRE_PATIENCE};
use crate::base::time::Moment;
use crate::format::{Plan, Summary};
use crate::group::replica::Input;
use crate::ring::view::View;
use crate::{GroupId, PeerId, ReplicaId, State};

pub(super) struct Hosted {
    replica: ReplicaId,
    state: State,
    /// Set once it has lost its seat.
    unseated_at: Option<Moment>,
}

impl Node {
    pub(super) fn host(&mut self, cx: &mut Context<'_>) {
        let map = self.directory().map.clone();
        self.retiring = false;
        self.hosted.retain(|&group, hosted| {
            if map.plan(group).seats.iter().any(|seat| seat.replica == hosted.replica) {
                return true;
            }
            let unseated_for = cx.now - *hosted.unseated_at.get_or_insert(cx.now);
            let is_needed = |summary: Summary| {
                (summary.owes_answers && unseated_for < RETIRE_PATIENCE)
                    || (summary.open_views > 0 && unseated_for < READERS_PATIENCE)
            };
            if cx.surroundings.summary(group).is_some_and(is_needed) {
                self.retiring = true;
                return true;
            }
            tracing::info!("the replica of {group} is gone");
            cx.effects.push(Effect::Retire(group, hosted.replica));
            false
        });
        for (group, seat) in map.seats_on(self.me) {
            let hosted = self.hosted.entry(group).or_insert_with(|| {
                cx.effects.push(Effect::Start(group, seat.replica));
                if seat.state == State::Joining {
                    tracing::info!("the replica of {group} is joining");
                }
                Hosted { replica: seat.replica, state: seat.state, unseated_at: None }
            });
            if hosted.replica == seat.replica && hosted.state != seat.state {
                tracing::info!("the replica of {group} is {}", seat.state);
                hosted.state = seat.state;
            }
        }
    }

    /// Wakes only the replicas that the change concerns, so that the others stay quiet.
    pub(super) fn tell_replicas(&self, cx: &mut Context<'_>, old: &View, new: &View) {
        let phase = |view: &View, node| view.health.get(node).and_then(|health| health.phase());
        let nodes = old.health.keys().chain(new.health.keys());
        let changed: BTreeSet<PeerId> =
            nodes.filter(|node| phase(old, node) != phase(new, node)).copied().collect();
        log_changes(old, new, &changed);
        if !changed.is_empty() || old.map().epoch != new.map().epoch {
            let touched = |plan: &Plan| plan.seats.iter().any(|seat| changed.contains(&seat.node));
            for &group in self.hosted.keys() {
                let has_new_order = matches!(group, GroupId::Process(process)
                    if old.map().handover_from(process) != new.map().handover_from(process));
                if old.plan(group) != new.plan(group) || touched(new.plan(group)) || has_new_order {
                    cx.effects.push(Effect::Tell(group, Input::Refresh));
                }
            }
        }
        if self.hosted.contains_key(&GroupId::Map) {
            cx.effects.push(Effect::Tell(GroupId::Map, Input::PeersAdvanced));
        }
    }
}

fn log_changes(old: &View, new: &View, changed: &BTreeSet<PeerId>) {
    for (&node, member) in &new.map().members {
        if old.map().members.get(&node).is_none_or(|was| was.state != member.state) {
            let how = if member.evicted { ", evicted" } else { "" };
            tracing::info!("node {} is {}{how}", member.name, member.state);
        }
        if changed.contains(&node) && old.is_up(node) != new.is_up(node) {
            tracing::info!(
                "node {} is {}",
                member.name,
                if new.is_up(node) { "up" } else { "down" }
            );
        }
    }
    for (_, member) in
        old.map().members.iter().filter(|(it, _)| !new.map().members.contains_key(it))
    {
        tracing::info!("node {} is {}", member.name, State::Gone);
    }
}
