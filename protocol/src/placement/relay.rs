//! Finishes a seating through third hosts, where no taker can use what the givers have left.
//!
//! This is a minimum-cost flow by shortest paths, so the seating moves the fewest seats possible.
//! The vertices are the holders and one more, the pool: a step into it rounds a holder's share
//! up, and a step out of it rounds another's down.

use std::collections::VecDeque;
use std::iter;

use itertools::Itertools;

use super::seating::Seating;

const UNREACHABLE: i32 = i32::MAX / 2;

/// Leaves the seating unsettled only if no way to settle it exists.
pub(super) fn settle(seating: &mut Seating) {
    let mut progressed = true;
    while progressed && !seating.is_settled() {
        progressed = false;
        let costs = costs_from_givers(seating);
        let mut visited = vec![false; costs.len()];
        for giver in 0..pool(seating) {
            while seating.holders[giver].surplus() > 0
                && let Some(path) = cheapest_path(seating, &costs, giver, &mut visited)
            {
                move_along(seating, &costs, &path);
                progressed = true;
            }
        }
    }
}

fn pool(seating: &Seating) -> usize {
    seating.holders.len()
}

/// How many seats can take this step at this cost.
fn room(seating: &Seating, from: usize, to: usize, cost: i32) -> usize {
    match (seating.holders.get(from), seating.holders.get(to)) {
        _ if cost.abs() > 1 => 0,
        (Some(giver), Some(taker)) => {
            giver.offer(taker, cost).map(|(_, word)| word.count_ones() as usize).sum()
        }
        (Some(holder), None) => usize::from(cost == 0 && holder.can_round_up()),
        (None, Some(holder)) => usize::from(cost == 0 && holder.can_round_down()),
        (None, None) => 0,
    }
}

/// Bellman-Ford, because undoing a move has a negative cost. No cycle has one: every move so far
/// was a cheapest one.
fn costs_from_givers(seating: &Seating) -> Vec<i32> {
    let mut costs = vec![UNREACHABLE; pool(seating) + 1];
    let mut queue: VecDeque<_> = seating.holders.iter().positions(|it| it.surplus() > 0).collect();
    queue.iter().for_each(|&giver| costs[giver] = 0);
    while let Some(from) = queue.pop_front() {
        for to in 0..costs.len() {
            let mut improvements = -1..(costs[to] - costs[from]).min(2);
            if let Some(step) = improvements.find(|&step| room(seating, from, to, step) > 0) {
                costs[to] = costs[from] + step;
                if !queue.contains(&to) {
                    queue.push_back(to);
                }
            }
        }
    }
    costs
}

/// A path from `giver` to any taker. After a failure its vertices stay `visited`, as dead ends.
fn cheapest_path(
    seating: &Seating,
    costs: &[i32],
    giver: usize,
    visited: &mut [bool],
) -> Option<Vec<usize>> {
    if visited[giver] {
        return None;
    }
    visited[giver] = true;
    let mut previous = vec![None; costs.len()];
    let mut reached = vec![giver];
    let mut next = 0;
    while let Some(&from) = reached.get(next) {
        next += 1;
        for to in 0..costs.len() {
            if visited[to] || room(seating, from, to, costs[to] - costs[from]) == 0 {
                continue;
            }
            previous[to] = Some(from);
            if seating.holders.get(to).is_some_and(|holder| holder.deficit() > 0) {
                reached.iter().for_each(|&vertex| visited[vertex] = false);
                let mut path = iter::successors(Some(to), |&at| previous[at]).collect_vec();
                path.reverse();
                return Some(path);
            }
            visited[to] = true;
            reached.push(to);
        }
    }
    None
}

fn move_along(seating: &mut Seating, costs: &[i32], path: &[usize]) {
    let steps = path.iter().tuple_windows().map(|(&from, &to)| (from, to, costs[to] - costs[from]));
    let (giver, taker) = (&seating.holders[path[0]], &seating.holders[path[path.len() - 1]]);
    let rooms = steps.clone().map(|(from, to, cost)| room(seating, from, to, cost));
    let seats = rooms.fold(giver.surplus().min(taker.deficit()), usize::min);
    for (from, to, cost) in steps {
        if to == pool(seating) {
            seating.holders[from].quota += seats;
        } else if from == pool(seating) {
            seating.holders[to].quota -= seats;
        } else {
            seating.move_seats(from, to, cost, seats);
        }
    }
}
