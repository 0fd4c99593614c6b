//! Puts the map and the nodes' reports together into a status.

use std::collections::BTreeMap;

use super::survey::Details;
use crate::format::{Ailment, Plan, Report, Summary, Version};
use crate::placement::shares;
use crate::ring::directory::Directory;
use crate::ring::status::{NodeHealth, NodeStatus, ProcessStatus, ReplicaStatus, Status};
use crate::{GroupId, PeerId, ReplicaId, State};

/// One group as its replicas see it.
struct Observed<'a> {
    plan: &'a Plan,
    running: Vec<(PeerId, &'a Summary)>,
    details: &'a BTreeMap<PeerId, Details>,
}

impl Observed<'_> {
    /// A deposed leader may not know yet, but then some replica has a later term.
    fn leader(&self) -> Option<PeerId> {
        let term = self.running.iter().map(|(_, summary)| summary.term).max()?;
        let leading =
            self.running.iter().find(|(_, summary)| summary.leads && summary.term == term);
        leading.map(|&(node, _)| node)
    }

    fn keys(&self) -> Option<u64> {
        self.running.iter().map(|(_, it)| it).max_by_key(|it| it.applied).map(|it| it.keys)
    }

    fn steps_left(&self) -> usize {
        let following = self.running.iter().filter(|(_, summary)| summary.caught_up).count();
        let misled = self.leader() != self.plan.target.first().copied();
        self.plan.steps_left() + (self.plan.seats.len() - following) + usize::from(misled)
    }

    fn failures_tolerated(&self) -> Option<u32> {
        let voters = self.plan.seats.iter().filter(|seat| seat.state != State::Joining);
        let runs = |node| self.running.iter().any(|&(running, _)| running == node);
        let up = voters.clone().filter(|seat| runs(seat.node));
        let behind =
            up.clone().filter(|it| self.is_behind(it.node) || self.is_sick(it.node)).count();
        up.count()
            .checked_sub(voters.count() / 2 + 1)
            .map(|spare| spare.saturating_sub(behind) as u32)
    }

    fn is_sick(&self, node: PeerId) -> bool {
        self.details.get(&node).is_some_and(|it| it.ailment.is_some())
    }

    fn is_behind(&self, node: PeerId) -> bool {
        self.running.iter().any(|&(running, summary)| running == node && summary.lag.is_behind)
    }
}

pub(super) fn status(
    directory: &Directory,
    reports: &BTreeMap<PeerId, Report>,
    details: &BTreeMap<PeerId, Details>,
) -> Status {
    let map = &*directory.map;
    let summaries: BTreeMap<ReplicaId, &Summary> =
        reports.values().flat_map(|report| &report.replicas).map(|it| (it.replica, it)).collect();
    let running = |plan: &Plan| {
        plan.seats.iter().filter_map(|it| Some((it.node, *summaries.get(&it.replica)?))).collect()
    };
    let groups: Vec<_> = map
        .plans()
        .map(|(group, plan)| (group, Observed { plan, running: running(plan), details }))
        .collect();
    let processes = groups.iter().filter_map(|(group, observed)| match group {
        GroupId::Process(id) => Some((*id, observed)),
        GroupId::Map => None,
    });
    let name = |node| map.name_of(node).to_owned();

    let hosts = map.hosts();
    let shares: BTreeMap<_, _> =
        hosts.iter().map(|host| host.node).zip(shares(&map.settings, &hosts)).collect();
    let nodes = map.in_id_order().map(|(node, member)| {
        let ids_where = |test: &dyn Fn(&Observed<'_>) -> bool| {
            processes.clone().filter(|(_, observed)| test(observed)).map(|(id, _)| id).collect()
        };
        let links = reports.get(&node).map_or(&[][..], |report| &report.links);
        let details = details.get(&node);
        NodeStatus {
            name: member.name.clone(),
            id: member.id,
            state: member.state,
            up: reports.contains_key(&node),
            capacity: member.capacity,
            address: directory.address(node).cloned(),
            leads: ids_where(&|observed| observed.leader() == Some(node)),
            hosts: ids_where(&|observed| observed.plan.seat_on(node).is_some()),
            links: map
                .in_id_order()
                .filter(|(it, _)| links.contains(it))
                .map(|(it, _)| name(it))
                .collect(),
            share: shares.get(&node).map(|share| share.uncapped_replicas),
            capped: shares.get(&node).is_some_and(|share| share.is_capped()),
            program: details.map(|it| it.program.release.clone()),
            version: details.map(|it| it.program.version.0.into()),
            bytes_on_disk: details.and_then(|it| it.bytes_on_disk),
            health: details.filter(|it| it.program.version > Version::FIRST).map(|it| {
                match it.ailment {
                    Some(_) => NodeHealth::Sick,
                    None => NodeHealth::Well,
                }
            }),
            ailment: details.and_then(|it| it.ailment).map(|it| Ailment::describe(it).into()),
        }
    });
    let intervals: BTreeMap<_, _> = map.intervals.iter().flat_map(|it| it.live()).collect();
    let describe = |(id, observed): (_, &Observed<'_>)| ProcessStatus {
        id,
        keys: observed.keys(),
        live: map.intervals.is_none() || intervals.contains_key(&id),
        interval: intervals.get(&id).cloned(),
        leader: observed.leader().map(name),
        replicas: (observed.plan.seats.iter())
            .map(|seat| ReplicaStatus {
                node: name(seat.node),
                state: seat.state,
                behind: observed.is_behind(seat.node),
            })
            .collect(),
    };

    let unsettled_nodes = map.members.iter().filter(|(node, member)| {
        member.state != State::Available
            || details.get(node).is_some_and(|it| it.ailment.is_some())
            || reports.get(node).is_none_or(|it| it.epoch != map.epoch)
    });
    let group_steps: usize = groups.iter().map(|(_, observed)| observed.steps_left()).sum();
    let keys: Vec<_> = processes.clone().map(|(_, observed)| observed.keys()).collect();
    let handovers = map.handovers_left(|process| *keys.get(process as usize)?);
    let is_newer = |node| details.get(node).is_some_and(|it| it.program.version > map.version);
    let rises = usize::from(map.members.keys().all(is_newer));
    let steps_left = (group_steps + unsettled_nodes.count() + handovers + rises) as u64;
    Status {
        m: map.settings.m,
        replicas: map.settings.replicas,
        settled: steps_left == 0,
        storage_factor: map.intervals.as_ref().map(|it| it.storage_factor),
        partition: map.settings.partition,
        placement: map.settings.placement,
        failures_tolerated: processes
            .clone()
            .map(|(_, it)| it.failures_tolerated())
            .min()
            .flatten(),
        steps_left,
        copied_bytes: summaries.values().map(|summary| summary.copied_bytes).sum(),
        version: map.version.0.into(),
        nodes: nodes.collect(),
        processes: processes.clone().map(describe).collect(),
    }
}
