//! Shares by capacity, reached with the fewest copies possible.
//!
//! Replicas are seated first, because copying is dear, and then leaders among the replicas.
//!
//! A change usually copies only as many replicas as the nodes grow by. It copies more when a node
//! that must grow already holds what is on offer, so that a third node has to trade with it. Near
//! the cap, no layout avoids that for every leave.

use std::collections::BTreeMap;

use itertools::{Itertools, izip};

use super::process_set::ProcessSet;
use super::seating::{Holder, Seating};
use super::{Host, Share, copies, relay, shares};
use crate::Settings;
use crate::format::Target;

pub(super) fn place(settings: &Settings, hosts: &[Host], current: &[Target]) -> Vec<Target> {
    let (processes, copies) = (settings.processes() as usize, copies(settings, hosts));
    let shares = shares(settings, hosts);
    let held = seats_by_host(hosts, current.iter().take(processes), usize::MAX);
    let led = seats_by_host(hosts, current.iter().take(processes), 1);

    let seat_leaders = |replicas: &[ProcessSet], wishes: &[ProcessSet]| {
        let holders = izip!(&led, replicas, &shares).map(|(led, replicas, share)| {
            let mut kept = led.clone();
            led.iter().filter(|&it| !replicas.contains(it)).for_each(|it| kept.remove(it));
            Holder::new(kept, replicas.clone(), share.leaders)
        });
        seat(holders.collect(), processes, 1, wishes)
    };
    // Who would lead if every host held everything. Replicas follow it, so few leaders change.
    let wishes = seat_leaders(&vec![ProcessSet::ALL; hosts.len()], &[]).into_held();
    let seat_all = |replica_shares: Vec<f64>| {
        let holders = izip!(&held, replica_shares)
            .map(|(held, share)| Holder::new(held.clone(), ProcessSet::ALL, share));
        let replicas = seat(holders.collect(), processes, copies, &wishes).into_held();
        (seat_leaders(&replicas, &wishes), replicas)
    };

    let (mut leaders, mut replicas) = seat_all(shares.iter().map(|it| it.replicas).collect());
    if !leaders.is_settled() {
        (leaders, replicas) = seat_all(rounded_for_leaders(&shares, processes * copies));
    }
    targets(hosts, processes, &replicas, &leaders.into_held(), current)
}

fn seat(holders: Vec<Holder>, processes: usize, width: usize, wishes: &[ProcessSet]) -> Seating {
    let mut seating = Seating::new(holders, processes, width);
    seating.move_directly(wishes);
    relay::settle(&mut seating);
    seating
}

/// The processes in whose first `width` places each host stands.
fn seats_by_host<'a>(
    hosts: &[Host],
    targets: impl Iterator<Item = &'a Target>,
    width: usize,
) -> Vec<ProcessSet> {
    let index_of: BTreeMap<_, usize> = hosts.iter().map(|host| host.node).zip(0..).collect();
    let mut seats = vec![ProcessSet::EMPTY; hosts.len()];
    for (process, target) in targets.enumerate() {
        for &host in target.iter().take(width).filter_map(|node| index_of.get(node)) {
            seats[host].insert(process);
        }
    }
    seats
}

/// Whole replica shares under which the leader shares can be met.
///
/// Beside a capped node, rounding many small nodes down can leave too few of them with anything
/// to lead. So this rounds up those with the fewest replicas for each process they should lead.
fn rounded_for_leaders(shares: &[Share], seats: usize) -> Vec<f64> {
    let mut rounded = shares.iter().map(|share| share.replicas.floor()).collect_vec();
    let spare = seats - rounded.iter().sum::<f64>() as usize;
    let per_leader = |host: usize| rounded[host] / shares[host].leaders.max(f64::MIN_POSITIVE);
    let claimants = (0..shares.len())
        .filter(|&host| rounded[host] < shares[host].replicas)
        .sorted_by(|&a, &b| per_leader(a).total_cmp(&per_leader(b)));
    claimants.take(spare).for_each(|host| rounded[host] += 1.0);
    rounded
}

fn targets(
    hosts: &[Host],
    processes: usize,
    replicas: &[ProcessSet],
    leaders: &[ProcessSet],
    current: &[Target],
) -> Vec<Target> {
    let mut targets = vec![Target::new(); processes];
    let mut leader_of = vec![None; processes];
    for (host, replicas, leaders) in izip!(hosts, replicas, leaders) {
        replicas.iter().for_each(|process| targets[process].push(host.node));
        leaders.iter().for_each(|process| leader_of[process] = Some(host.node));
    }
    for (process, target) in targets.iter_mut().enumerate() {
        // Followers keep their order, so that an untouched target compares equal.
        let rank = |node| current.get(process)?.iter().position(|&old| old == node);
        target.sort_by_key(|&it| (leader_of[process] != Some(it), rank(it).unwrap_or(usize::MAX)));
    }
    targets
}
