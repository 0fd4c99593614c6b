//! Hands seats from hosts that have too many to hosts that have too few, in few ranges.
//!
//! A seat is one replica of a process, or its leadership. A host has at most one per process.

use std::cmp::Reverse;
use std::ops::Range;

use itertools::{Itertools, iproduct};

use super::process_set::{ProcessSet, ranges};
use super::shares::TOLERANCE;

pub(super) struct Holder {
    pub held: ProcessSet,
    /// The seats that it had before, which cost nothing.
    original: ProcessSet,
    allowed: ProcessSet,
    count: usize,
    share: f64,
    /// The count to reach: the share, rounded either way.
    pub quota: usize,
}

impl Holder {
    pub fn new(held: ProcessSet, allowed: ProcessSet, share: f64) -> Self {
        let share = if (share - share.round()).abs() < TOLERANCE { share.round() } else { share };
        let (original, count) = (held.clone(), held.len());
        Self { held, original, allowed, count, share, quota: share as usize }
    }

    pub fn surplus(&self) -> usize {
        self.count.saturating_sub(self.quota)
    }

    pub fn deficit(&self) -> usize {
        self.quota.saturating_sub(self.count)
    }

    pub fn can_round_up(&self) -> bool {
        (self.quota as f64) < self.share
    }

    pub fn can_round_down(&self) -> bool {
        (self.quota as f64) > self.share
    }

    /// The seats that `taker` could take, each changing the number of moved seats by `cost`.
    pub fn offer(&self, taker: &Self, cost: i32) -> impl Iterator<Item = (usize, u64)> {
        self.held.common_words(&taker.allowed).map(move |(at, word)| {
            let (ours, theirs) = (self.original.word(at), taker.original.word(at));
            let at_cost = match cost {
                -1 => !ours & theirs,
                0 => !(ours ^ theirs),
                1 => ours & !theirs,
                _ => 0,
            };
            (at, word & at_cost & !taker.held.word(at))
        })
    }
}

/// The hosts, followed by stand-ins that give up the empty seats and take the excess ones.
pub(super) struct Seating {
    pub holders: Vec<Holder>,
    hosts: usize,
}

/// Neighbouring seats that change hands together. The least is the best.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Piece {
    added_ends: i32,
    /// Cutting from the shortest range wears slivers away.
    cut_from: usize,
    start: usize,
    end: usize,
}

impl Seating {
    /// The hosts' shares add up to `processes * width`.
    pub fn new(mut holders: Vec<Holder>, processes: usize, width: usize) -> Self {
        let hosts = holders.len();
        round_shares(&mut holders, processes * width);
        let mut filled = vec![0; processes];
        holders.iter().flat_map(|host| host.held.iter()).for_each(|process| filled[process] += 1);
        let processes_where = |wanted: &dyn Fn(usize) -> bool| {
            let mut set = ProcessSet::EMPTY;
            filled.iter().positions(|&seats| wanted(seats)).for_each(|process| set.insert(process));
            set
        };
        for seat in 0..width {
            let empty = processes_where(&|seats| seats <= seat);
            holders.push(Holder::new(empty.clone(), empty, 0.0));
        }
        for seat in width..filled.iter().copied().max().unwrap_or(0) {
            let excess = processes_where(&|seats| seats > seat);
            let share = excess.len() as f64;
            holders.push(Holder::new(ProcessSet::EMPTY, excess, share));
        }
        Self { holders, hosts }
    }

    /// Makes the moves that need no third host. Those that bring a host a seat in its `wishes`
    /// go first, and those that take one away go last.
    pub fn move_directly(&mut self, wishes: &[ProcessSet]) {
        let wish = |holder: usize, at| wishes.get(holder).map_or(0, |set| set.word(at));
        self.move_within(|_, taker, at| wish(taker, at));
        self.move_within(|giver, _, at| !wish(giver, at));
        self.move_within(|_, _, _| !0);
    }

    fn move_within(&mut self, mask: impl Fn(usize, usize, usize) -> u64) {
        for most_added_ends in [-4, -2, 0, 2, 4] {
            let givers = self.holders.iter().positions(|it| it.surplus() > 0).collect_vec();
            let takers = self.holders.iter().positions(|it| it.deficit() > 0).collect_vec();
            for (&giver, &taker) in iproduct!(&givers, &takers) {
                loop {
                    let most = self.holders[giver].surplus().min(self.holders[taker].deficit());
                    match self.best_piece(giver, taker, 1, most, |at| mask(giver, taker, at)) {
                        Some(piece) if piece.added_ends <= most_added_ends => {
                            self.hand_over(giver, taker, piece.start..piece.end);
                        }
                        _ => break,
                    }
                }
            }
        }
    }

    /// Moves `seats` seats, out of those that the giver offers at `cost`.
    pub fn move_seats(&mut self, giver: usize, taker: usize, cost: i32, mut seats: usize) {
        while let Some(piece) = self.best_piece(giver, taker, cost, seats, |_| !0) {
            seats -= piece.end - piece.start;
            self.hand_over(giver, taker, piece.start..piece.end);
        }
    }

    fn best_piece(
        &self,
        giver: usize,
        taker: usize,
        cost: i32,
        most: usize,
        mask: impl Fn(usize) -> u64,
    ) -> Option<Piece> {
        if most == 0 {
            return None;
        }
        let (giver, taker) = (&self.holders[giver], &self.holders[taker]);
        let added_ends_beside = |neighbour| {
            2 * (i32::from(giver.held.contains(neighbour))
                - i32::from(taker.held.contains(neighbour)))
        };
        let offered = ranges(giver.offer(taker, cost).map(|(at, word)| (at, word & mask(at))));
        let pieces = offered.into_iter().flat_map(|range| {
            let length = range.len().min(most);
            [range.start, range.end - length].map(|start| {
                let end = start + length;
                let added_ends = added_ends_beside(start.wrapping_sub(1)) + added_ends_beside(end);
                Piece { added_ends, cut_from: range.len(), start, end }
            })
        });
        pieces.min()
    }

    fn hand_over(&mut self, giver: usize, taker: usize, processes: Range<usize>) {
        self.holders[giver].count -= processes.len();
        self.holders[taker].count += processes.len();
        for process in processes {
            self.holders[giver].held.remove(process);
            self.holders[taker].held.insert(process);
        }
    }

    pub fn is_settled(&self) -> bool {
        self.holders.iter().all(|holder| holder.count == holder.quota)
    }

    /// The seats of each host.
    pub fn into_held(self) -> Vec<ProcessSet> {
        self.holders.into_iter().take(self.hosts).map(|host| host.held).collect()
    }
}

/// Rounds up first where the extra seat is already held, since that moves nothing.
fn round_shares(hosts: &mut [Holder], seats: usize) {
    let spare = seats - hosts.iter().map(|host| host.quota).sum::<usize>();
    let claim = |host: &&mut Holder| Reverse((host.surplus() > 0, host.share.fract().to_bits()));
    let claimants = hosts.iter_mut().filter(|host| host.can_round_up()).sorted_by_key(claim);
    claimants.take(spare).for_each(|host| host.quota += 1);
}
