//! Takes the map one step towards its targets: a move adds first, and removes afterwards.

use std::collections::BTreeMap;
use std::time::Duration;

use itertools::Itertools;

use crate::base::fingers::neighbours;
use crate::base::limits::{EVICTIONS_REMEMBERED, MAP_REPLICAS, MAX_MOVES, MIN_MOVES};
use crate::base::time::Moment;
use crate::format::{Plan, RingMap, Seat, Version};
use crate::ring::view::View;
use crate::{GroupId, PeerId, State, placement};

impl RingMap {
    /// `done` has the latest order that each group's leader has carried out. The epoch must
    /// already be that of the map being made.
    pub(super) fn steer(&mut self, view: &View, done: &BTreeMap<GroupId, u64>) {
        self.finish_moves(view, done);
        self.start_moves(view);
        self.update_members(view);
    }

    /// Works the targets out again, after the hosts have changed.
    pub(super) fn retarget(&mut self) {
        let hosts = self.hosts();
        let mut plans = self.plans.values_mut();
        if let Some(Plan { target, .. }) = plans.next() {
            let nodes = hosts.iter().map(|host| host.node);
            let kept = target.iter().copied().filter(|node| nodes.clone().contains(node));
            *target = kept.chain(nodes.clone()).unique().take(MAP_REPLICAS).collect();
        }
        let plans = plans.collect_vec();
        let current = plans.iter().map(|plan| plan.target.clone()).collect_vec();
        for (plan, target) in
            plans.into_iter().zip(placement::place(&self.settings, &hosts, &current))
        {
            plan.target = target;
        }
    }

    /// `known` has the version that each member has said it knows. None of them can go back on
    /// that, since an older program refuses the folder. One that is down holds the version back,
    /// because the new program may be what ails it, and a rise closes the way back.
    pub(super) fn raise_version(&mut self, view: &View, known: &BTreeMap<PeerId, Version>) {
        let of_member = |&node| known.get(&node).filter(|_| view.is_up(node));
        let lowest = self.members.keys().map(of_member).min().flatten();
        self.version = lowest.map_or(self.version, |&lowest| lowest.max(self.version));
    }

    pub(super) fn evict_the_silent(&mut self, view: &View, now: Moment, evict_after: Duration) {
        for host in self.hosts() {
            if view.down_for(host.node, now).is_none_or(|silence| silence < evict_after) {
                continue;
            }
            let takers = self.hosts().iter().filter(|other| view.is_up(other.node)).count();
            let has_copies =
                self.seats_on(host.node).any(|(_, seat)| seat.state == State::Available);
            if takers >= self.settings.replicas as usize || !has_copies {
                // Refused only for the last node, which then stays.
                let _ = self.evict(host.node);
            }
        }
    }

    fn finish_moves(&mut self, view: &View, done: &BTreeMap<GroupId, u64>) {
        for (&group, &order) in done {
            if self.plan(group).order != order || !self.neighbours_know(group, order, view) {
                continue;
            }
            self.plans.entry(group).and_modify(|plan| {
                plan.seats.retain_mut(|seat| {
                    seat.state.advance(State::Available) || !seat.state.advance(State::Gone)
                });
            });
        }
    }

    /// Whether the live nodes that host the group's finger neighbours have a map with this order.
    fn neighbours_know(&self, group: GroupId, order: u64, view: &View) -> bool {
        let GroupId::Process(process) = group else { return true };
        neighbours(self.settings.m, process)
            .flat_map(|neighbour| &self.plan(GroupId::Process(neighbour)).seats)
            .all(|seat| !view.is_up(seat.node) || view.epoch_of(seat.node) >= order)
    }

    fn start_moves(&mut self, view: &View) {
        let pace = (self.settings.processes() as usize / 8).clamp(MIN_MOVES, MAX_MOVES);
        let mut running = self.plans.values().filter(|plan| is_running(plan, view)).count();
        for (&group, plan) in &mut self.plans {
            let was_moving = plan.is_moving();
            if !was_moving && group != GroupId::Map && running >= pace {
                continue;
            }
            let newcomers = unseated(plan, view);
            let retired = retire(plan, view);
            if !recall(plan, view) && newcomers.is_empty() && !retired {
                continue;
            }
            for node in newcomers {
                plan.seats.push(Seat { replica: self.next_replica, node, state: State::Joining });
                self.next_replica += 1;
            }
            plan.order = self.epoch;
            running += usize::from(!was_moving && is_running(plan, view));
        }
    }

    fn update_members(&mut self, view: &View) {
        let plans = &self.plans;
        self.members.retain(|&node, member| {
            let contact = view.directory.contact(node);
            if let Some(newer) = contact.filter(|contact| contact.start > member.contact.start) {
                member.contact = newer.clone();
            }
            let arrived = |plan: &Plan| !plan.target.contains(&node) || plan.is_available_on(node);
            let empty = |plan: &Plan| plan.seat_on(node).is_none();
            match member.state {
                State::Joining if view.is_up(node) && plans.values().all(arrived) => {
                    member.state.advance(State::Available)
                }
                State::Leaving if plans.values().all(empty) => {
                    self.evicted.extend(member.evicted.then_some(node));
                    !member.state.advance(State::Gone)
                }
                _ => true,
            }
        });
        self.evicted.drain(..self.evicted.len().saturating_sub(EVICTIONS_REMEMBERED));
    }
}

/// A move that waits for a node that is down takes no place from those that can go on.
fn is_running(plan: &Plan, view: &View) -> bool {
    plan.is_moving() && plan.target.iter().all(|&node| view.is_up(node)) && plan.has_majority(view)
}

fn unseated(plan: &Plan, view: &View) -> Vec<PeerId> {
    let missing = plan.target.iter().copied().filter(|&node| plan.seat_on(node).is_none());
    missing.filter(|&node| view.is_up(node) && plan.has_majority(view)).collect_vec()
}

/// Marks the seats that the target has no use for. One that holds data waits for the whole target.
fn retire(plan: &mut Plan, view: &View) -> bool {
    let replaced = plan.target.iter().all(|&node| plan.is_available_on(node));
    let mut staying = plan.remaining().count();
    let mut retired = false;
    let mut up = plan.remaining().filter(|seat| view.is_up(seat.node)).count();
    for seat in plan.seats.iter_mut().filter(|seat| !plan.target.contains(&seat.node)) {
        // One that is joining may be a voter already, so it finishes if it would be missed.
        let is_up = view.is_up(seat.node);
        let spare = !is_up || (staying > plan.target.len() && 2 * up > staying + 1);
        let may_go = replaced || (seat.state == State::Joining && spare);
        if may_go && seat.state.advance(State::Leaving) {
            retired = true;
            staying -= 1;
            up -= usize::from(is_up);
        }
    }
    retired
}

/// Takes a removal back when those that were to remain have no majority, and the map has stopped
/// waiting for one of them. Nothing could end it otherwise. The seats come back as joining, because
/// a leader with an older map may yet remove them, and the next must then add them again.
fn recall(plan: &mut Plan, view: &View) -> bool {
    let (up, down): (Vec<_>, Vec<_>) = plan.remaining().partition(|seat| view.is_up(seat.node));
    let is_given_up = |seat: &&Seat| !plan.target.contains(&seat.node);
    if up.len() > down.len() || !down.iter().any(is_given_up) {
        return false;
    }
    let leaving =
        plan.seats.iter_mut().filter(|it| it.state == State::Leaving && view.is_up(it.node));
    leaving.map(|seat| seat.state = State::Joining).count() > 0
}
