//! Keeps the running replicas in line with the seats that the map gives this node, and
//! restarts from its disk any that fails.

use std::collections::BTreeSet;

use super::{Context, Effect, Node};
use crate::base::limits::{
    KILL_PATIENCE, MAX_RESTARTS, READERS_PATIENCE, RESTART_WINDOW, RETIRE_PATIENCE, STOP_PATIENCE,
};
use crate::base::time::Moment;
use crate::format::{Plan, Summary};
use crate::group::replica::Input;
use crate::ring::view::View;
use crate::{Error, GroupId, PeerId, ReplicaId, State};

pub(super) struct Hosted {
    replica: ReplicaId,
    state: State,
    stage: Stage,
    /// When it has failed lately.
    failures: Vec<Moment>,
}

#[derive(Clone, Copy)]
enum Stage {
    Seated,
    /// It has lost its seat, and stays for those who wait for it.
    Unseated {
        since: Moment,
    },
    /// Its data, and its name, stay until it has ended.
    Stopping {
        kill_at: Moment,
    },
    Killed {
        give_up_at: Moment,
    },
}

impl Hosted {
    fn outlives_its_kill(&self, now: Moment) -> bool {
        matches!(self.stage, Stage::Killed { give_up_at } if now >= give_up_at)
    }

    /// Takes a replica that has no seat one step towards its end.
    fn retire(&mut self, cx: &mut Context<'_>, group: GroupId) {
        let since = match self.stage {
            Stage::Seated => cx.now,
            Stage::Unseated { since } => since,
            Stage::Stopping { kill_at } if cx.now >= kill_at => {
                self.stage = Stage::Killed { give_up_at: cx.now + KILL_PATIENCE };
                return cx.effects.push(Effect::Kill(group));
            }
            Stage::Stopping { .. } | Stage::Killed { .. } => return,
        };
        let is_needed = |summary: Summary| {
            (summary.owes_answers && cx.now < since + RETIRE_PATIENCE)
                || (summary.open_views > 0 && cx.now < since + READERS_PATIENCE)
        };
        if cx.surroundings.summary(group).is_some_and(is_needed) {
            self.stage = Stage::Unseated { since };
        } else {
            self.stage = Stage::Stopping { kill_at: cx.now + STOP_PATIENCE };
            cx.effects.push(Effect::Stop(group));
        }
    }
}

impl Node {
    pub(super) fn on_replica_ended(&mut self, cx: &mut Context<'_>, group: GroupId, cause: &str) {
        let Some(hosted) = self.hosted.get_mut(&group) else { return };
        if let Stage::Stopping { .. } | Stage::Killed { .. } = hosted.stage {
            tracing::info!("the replica of {group} is gone");
            cx.effects.push(Effect::Delete(hosted.replica));
            self.hosted.remove(&group);
            return self.host(cx);
        }
        hosted.failures.retain(|&at| cx.now < at + RESTART_WINDOW);
        hosted.failures.push(cx.now);
        if hosted.failures.len() > MAX_RESTARTS {
            let error = Error::Io(format!("the replica of {group} keeps failing: {cause}"));
            return self.finish(cx, Err(error));
        }
        tracing::warn!("the replica of {group} failed, and restarts from its disk: {cause}");
        cx.effects.push(Effect::Start(group, hosted.replica));
    }

    pub(super) fn host(&mut self, cx: &mut Context<'_>) {
        // Its data cannot be deleted while it may write. The next start sweeps that away.
        if let Some((group, _)) = self.hosted.iter().find(|(_, it)| it.outlives_its_kill(cx.now)) {
            let error = format!("the replica of {group} does not stop; check this node's disk");
            return self.finish(cx, Err(Error::Io(error)));
        }
        let map = self.directory().map.clone();
        self.retiring = false;
        for (&group, hosted) in &mut self.hosted {
            if map.plan(group).seats.iter().all(|seat| seat.replica != hosted.replica) {
                hosted.retire(cx, group);
                self.retiring = true;
            }
        }
        for (group, seat) in map.seats_on(self.me) {
            let hosted = self.hosted.entry(group).or_insert_with(|| {
                cx.effects.push(Effect::Start(group, seat.replica));
                if seat.state == State::Joining {
                    tracing::info!("the replica of {group} is joining");
                }
                Hosted {
                    replica: seat.replica,
                    state: seat.state,
                    stage: Stage::Seated,
                    failures: Vec::new(),
                }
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
        let mut changed: BTreeSet<PeerId> =
            nodes.filter(|node| phase(old, node) != phase(new, node)).copied().collect();
        changed.extend((old.own != new.own).then_some(self.me));
        log_changes(old, new, &changed);
        if !changed.is_empty() || old.map().epoch != new.map().epoch {
            let touched = |plan: &Plan| plan.seats.iter().any(|seat| changed.contains(&seat.node));
            let has_risen = old.map().version != new.map().version;
            for &group in self.hosted.keys() {
                let has_new_order = matches!(group, GroupId::Process(process)
                    if old.map().handover_from(process) != new.map().handover_from(process));
                let has_new_plan = old.plan(group) != new.plan(group);
                let has_touched_taker = matches!(group, GroupId::Process(process)
                    if new.map().handover_from(process).is_some_and(|it| touched(new.plan(GroupId::Process(it.to)))));
                if has_new_plan
                    || touched(new.plan(group))
                    || has_new_order
                    || has_touched_taker
                    || has_risen
                {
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
    if old.map().version != new.map().version {
        tracing::info!("the ring has risen to version {}", new.map().version);
    }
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
