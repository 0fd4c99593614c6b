//! Both placement policies and the choice of ids, over seeded capacities and histories.

use std::collections::BTreeMap;

use fastrand::Rng;
use itertools::{Itertools, iproduct};
use ringkv_protocol::format::Target;
use ringkv_protocol::placement::{Host, choose_id, place, shares};
use ringkv_protocol::{Partition, PeerId, Placement, Settings};

type Capacities = fn(&mut Rng) -> f64;

const EQUAL: Capacities = |_| 1.0;
const SIMILAR: Capacities = |rng| 1.0 + f64::from(rng.u32(..3000)) / 1000.0;
const SKEWED: Capacities = |rng| (f64::from(rng.u32(..7000)) / 1000.0).exp();
const EXTREME: Capacities = |rng| [5e-324, 1e-300, 1.0, 3.0, 1e308, f64::MAX][rng.usize(..6)];

#[derive(Clone)]
struct Ring {
    settings: Settings,
    hosts: Vec<Host>,
    targets: Vec<Target>,
}

impl Ring {
    fn new(placement: Placement, m: u32, replicas: u32, capacities: &[f64]) -> Self {
        let settings =
            Settings { m, replicas, partition: Partition::Hash, placement, storage_factor: 1 };
        let mut ring = Self { settings, hosts: vec![], targets: vec![vec![]; 1 << m] };
        for (node, &capacity) in (0..).zip(capacities) {
            ring.join(PeerId(node), capacity);
        }
        ring.replan();
        ring
    }

    fn join(&mut self, node: PeerId, capacity: f64) {
        let taken = self.hosts.iter().map(|host| host.id).collect_vec();
        self.hosts.push(Host { node, id: choose_id(self.settings.m, &taken).unwrap(), capacity });
        self.hosts.sort_by_key(|host| host.id);
    }

    /// Returns the previous targets.
    fn replan(&mut self) -> Vec<Target> {
        let targets = place(&self.settings, &self.hosts, &self.targets);
        std::mem::replace(&mut self.targets, targets)
    }

    /// One join, leave or change of capacity. Returns the node concerned.
    fn change(&mut self, rng: &mut Rng, most_hosts: usize, capacities: Capacities) -> PeerId {
        let at = rng.usize(..self.hosts.len());
        match rng.u8(..7) {
            0..3 if self.hosts.len() < most_hosts.min(self.targets.len()) => {
                let node = PeerId(rng.u64(..));
                self.join(node, capacities(rng));
                node
            }
            3..5 if self.hosts.len() > 1 => self.hosts.remove(at).node,
            _ => {
                self.hosts[at].capacity = capacities(rng);
                self.hosts[at].node
            }
        }
    }

    fn copies(&self) -> usize {
        self.hosts.len().min(self.settings.replicas as usize)
    }

    fn assert_balanced(&self) {
        assert_eq!(self.targets.len(), 1 << self.settings.m);
        for target in &self.targets {
            assert_eq!(target.len(), self.copies());
            assert!((1..target.len()).all(|at| !target[..at].contains(&target[at])));
        }
        let (leaders, replicas) = (counts(&self.targets, 1), counts(&self.targets, ALL));
        assert!(replicas.keys().all(|&node| self.hosts.iter().any(|host| host.node == node)));
        for (host, share) in self.hosts.iter().zip(shares(&self.settings, &self.hosts)) {
            for (counts, share) in [(&leaders, share.leaders), (&replicas, share.replicas)] {
                let count = count(counts, host.node);
                assert!((count as f64 - share).abs() < 1.0, "{count} for a share of {share}");
            }
        }
        assert_eq!(place(&self.settings, &self.hosts, &self.targets), self.targets);
    }
}

/// As a width: every replica, where 1 is the leader alone.
const ALL: usize = usize::MAX;

fn counts(targets: &[Target], width: usize) -> BTreeMap<PeerId, usize> {
    let mut counts = BTreeMap::new();
    for &node in targets.iter().flat_map(|target| target.iter().take(width)) {
        *counts.entry(node).or_default() += 1;
    }
    counts
}

fn count(counts: &BTreeMap<PeerId, usize>, node: PeerId) -> usize {
    counts.get(&node).copied().unwrap_or(0)
}

fn gained<'a>(old: &'a Target, new: &'a Target, width: usize) -> impl Iterator<Item = &'a PeerId> {
    new.iter().take(width).filter(move |node| !old.iter().take(width).contains(node))
}

fn moved(old: &[Target], new: &[Target], width: usize) -> usize {
    old.iter().zip(new).map(|(old, new)| gained(old, new, width).count()).sum()
}

fn growth(old: &[Target], new: &[Target], width: usize) -> usize {
    let old = counts(old, width);
    counts(new, width).iter().map(|(&node, new)| new.saturating_sub(count(&old, node))).sum()
}

fn ranges_per_node(targets: &[Target], width: usize) -> Vec<usize> {
    let before = [&vec![]].into_iter().chain(targets).cloned().collect_vec();
    let starts = before.iter().zip(targets).flat_map(|(old, new)| gained(old, new, width));
    starts.counts().into_values().collect()
}

/// Whether the shares could have been met with fewer moves: so it is exactly when some cycle of
/// exchanges has a negative cost. Leaders are exchanged only among the replicas.
fn could_move_less(old: &[Target], ring: &Ring, width: usize) -> bool {
    let (counts, rounding) = (counts(&ring.targets, width), ring.hosts.len());
    let mut edges = Vec::new();
    for (at, share) in shares(&ring.settings, &ring.hosts).into_iter().enumerate() {
        let node = ring.hosts[at].node;
        let share = if width == 1 { share.leaders } else { share.replicas };
        let excess = count(&counts, node) as f64 - share;
        edges.extend((excess < -1e-6).then_some((at, rounding, 0)));
        edges.extend((excess > 1e-6).then_some((rounding, at, 0)));
        for (process, (old, new)) in (rounding + 1..).zip(old.iter().zip(&ring.targets)) {
            let cost = i32::from(!old.iter().take(width).contains(&node));
            if new.iter().take(width).contains(&node) {
                edges.push((at, process, -cost));
            } else if width == ALL || new.contains(&node) {
                edges.push((process, at, cost));
            }
        }
    }
    let mut costs = vec![0; rounding + 1 + old.len()];
    (0..2 * rounding + 4).all(|_| {
        let before = costs.clone();
        edges.iter().for_each(|&(from, to, cost)| costs[to] = costs[to].min(costs[from] + cost));
        costs != before
    })
}

fn copies_within_a_quarter_of_growth(old: &[Target], new: &[Target]) -> bool {
    4 * moved(old, new, ALL) <= 5 * growth(old, new, ALL) + 4
}

#[test]
fn shares_are_capped_and_the_excess_goes_by_capacity() {
    let check = |capacities: &[f64], expected: &[(f64, f64, f64, bool)]| {
        let ring = Ring::new(Placement::Balanced, 6, 3, capacities);
        for (host, share) in ring.hosts.iter().zip_eq(shares(&ring.settings, &ring.hosts)) {
            let (leaders, uncapped, replicas, capped) = expected[host.node.0 as usize];
            assert!((share.leaders - leaders).abs() < 1e-9, "{share:?}");
            assert!((share.uncapped_replicas - uncapped).abs() < 1e-9, "{share:?}");
            assert!((share.replicas - replicas).abs() < 1e-9, "{share:?}");
            assert_eq!(share.is_capped(), capped);
        }
    };
    check(&[f64::MAX; 4], &[(16.0, 48.0, 48.0, false); 4]);
    check(&[0.1; 3], &[(64.0 / 3.0, 64.0, 64.0, false); 3]);
    // The second node reaches the cap only through the first one's excess.
    let (first, second) = ((44.0, 132.0, 64.0, true), (12.0, 36.0, 64.0, false));
    let rest = [(6.0, 18.0, 48.0, false), (2.0, 6.0, 16.0, false)];
    check(&[22.0, 6.0, 3.0, 1.0], &[first, second, rest[0], rest[1]]);
    let (huge, tiny) = ((32.0, 96.0, 64.0, true), |replicas| (0.0, 0.0, replicas, false));
    check(&[1e308, 1e308, 1e-300, 3e-300], &[huge, huge, tiny(16.0), tiny(48.0)]);
}

#[test]
fn balanced_meets_shares_with_the_fewest_moves_possible() {
    let mut rng = Rng::with_seed(1);
    for (m, replicas, capacities) in iproduct!(0..=7, 1..=5, [EQUAL, SIMILAR, SKEWED, EXTREME]) {
        let mut ring = Ring::new(Placement::Balanced, m, replicas, &[capacities(&mut rng)]);
        for _ in 0..50 {
            ring.change(&mut rng, 16, capacities);
            let old = ring.replan();
            ring.assert_balanced();
            assert!(!could_move_less(&old, &ring, ALL), "{:?}", ring.hosts);
            assert!(!could_move_less(&old, &ring, 1), "{:?}", ring.hosts);
        }
    }
}

#[test]
fn balanced_recovers_from_any_previous_targets() {
    let mut rng = Rng::with_seed(2);
    for (m, replicas, capacities, _) in iproduct!(0..=6, 1..=5, [SIMILAR, SKEWED, EXTREME], 0..8) {
        let capacities = (0..rng.usize(1..=1 << m)).map(|_| capacities(&mut rng)).collect_vec();
        let mut ring = Ring::new(Placement::Balanced, m, replicas, &capacities);
        // Empty, narrow and wide targets, with repeated and departed nodes.
        let nodes = capacities.len() as u64 + 2;
        for target in &mut ring.targets {
            *target = (0..rng.usize(..8)).map(|_| PeerId(rng.u64(..nodes))).collect();
        }
        ring.replan();
        ring.assert_balanced();
        ring.targets.clear();
        ring.replan();
        ring.assert_balanced();
    }
}

#[test]
fn balanced_takes_as_many_hosts_as_processes() {
    let mut rng = Rng::with_seed(3);
    for capacities in [EQUAL, SKEWED, EXTREME] {
        let capacities = (0..256).map(|_| capacities(&mut rng)).collect_vec();
        Ring::new(Placement::Balanced, 8, 3, &capacities).assert_balanced();
    }
}

#[test]
fn balanced_rounds_replicas_anew_when_leaders_would_not_fit() {
    let capacities = [vec![153.6], vec![2.1; 40], vec![44.0 / 60.0; 60]].concat();
    let mut ring = Ring::new(Placement::Balanced, 7, 2, &capacities);
    // These replicas meet their shares, but 48 small nodes cannot lead 58 processes, one each.
    let followers = (1..=40).flat_map(|node| [node; 3]).chain(41..=48);
    ring.targets = followers.map(|node| vec![PeerId(0), PeerId(node)]).collect();
    ring.replan();
    ring.assert_balanced();
}

#[test]
fn a_thousand_changes_move_little_and_leave_few_ranges() {
    let mut rng = Rng::with_seed(4);
    let sizes = iproduct!([(6, 6), (9, 10)], [EQUAL, SIMILAR, SKEWED]);
    for ((m, most_hosts), capacities) in sizes.chain([((12, 30), SIMILAR)]) {
        let mut ring = Ring::new(Placement::Balanced, m, 3, &[1.0]);
        let mut moved_and_growth = [(0, 0); 2];
        for step in 1..=1000 {
            ring.change(&mut rng, most_hosts, capacities);
            let old = ring.replan();
            let [_, (copied, must)] = [(0, 1), (1, ALL)].map(|(at, width)| {
                let now = (moved(&old, &ring.targets, width), growth(&old, &ring.targets, width));
                let total = &mut moved_and_growth[at];
                *total = (total.0 + now.0, total.1 + now.1);
                now
            });
            assert!(4 * copied <= 5 * must + 4 || !could_move_less(&old, &ring, ALL));
            if step % 100 == 0 {
                ring.assert_balanced();
                let most = |width| ranges_per_node(&ring.targets, width).into_iter().max().unwrap();
                assert!(most(1) <= 2 * most_hosts, "{} leader ranges", most(1));
                assert!(most(ALL) <= 5 * most_hosts / 2, "{} replica ranges", most(ALL));
            }
        }
        let [leaders, replicas] = moved_and_growth.map(|(moved, must)| moved as f64 / must as f64);
        assert!(leaders < 1.05 && replicas < 1.02, "{leaders} and {replicas} times the growth");
    }
}

#[test]
fn equal_nodes_copy_at_most_a_quarter_more_than_they_grow() {
    let mut rng = Rng::with_seed(5);
    for most_hosts in [4, 6, 12] {
        let mut ring = Ring::new(Placement::Balanced, 8, 3, &[1.0]);
        for _ in 0..500 {
            ring.change(&mut rng, most_hosts, EQUAL);
            let old = ring.replan();
            assert!(copies_within_a_quarter_of_growth(&old, &ring.targets));
        }
    }
}

/// Each large node lacks 5% of the ring, and grows by 1.8% when a small one leaves. In any layout
/// the average small node holds at most 3/20 of that 5%. The rest must come from third nodes,
/// which adds at least 37% to the 5.5% that the leaver held.
#[test]
fn near_the_cap_some_leave_must_copy_over_a_quarter_more() {
    let ring = Ring::new(Placement::Balanced, 10, 3, &[&[190.0; 2][..], &[11.0; 20]].concat());
    let dear_leaves = (2..22).filter(|&leaver| {
        let mut ring = ring.clone();
        ring.hosts.retain(|host| host.node != PeerId(leaver));
        let old = ring.replan();
        assert!(!could_move_less(&old, &ring, ALL));
        !copies_within_a_quarter_of_growth(&old, &ring.targets)
    });
    assert!(dear_leaves.count() > 0);
}

fn cone_with_random_ids(rng: &mut Rng, capacities: Capacities) -> Ring {
    let mut ring = Ring::new(Placement::Cone, rng.u32(..=7), rng.u32(1..=5), &[1.0]);
    let size = ring.settings.processes();
    let ids = (0..rng.usize(1..12)).map(|_| rng.u32(..size)).sorted().dedup();
    let host = |id| Host { node: PeerId(rng.u64(..)), id, capacity: capacities(rng) };
    ring.hosts = ids.map(host).collect();
    ring.replan();
    ring
}

#[test]
fn cone_matches_the_formula() {
    let mut rng = Rng::with_seed(6);
    for _ in 0..200 {
        let ring = cone_with_random_ids(&mut rng, SKEWED);
        let size = f64::from(ring.settings.processes());
        assert_eq!(ring.targets.len() as f64, size);
        for (process, target) in (0..).zip(&ring.targets) {
            let height = |host: &Host| {
                let distance = (f64::from(process) - f64::from(host.id)).rem_euclid(size) / size;
                -(1.0 - distance).ln() / host.capacity
            };
            let lowest = ring.hosts.iter().sorted_by(|a, b| height(a).total_cmp(&height(b)));
            assert_eq!(*target, lowest.take(ring.copies()).map(|host| host.node).collect_vec());
        }
    }
}

#[test]
fn cone_with_equal_capacities_is_s16() {
    let mut rng = Rng::with_seed(7);
    let equal: [Capacities; 5] = [EQUAL, |_| 1e-300, |_| 1e308, |_| 5e-324, |_| f64::MAX];
    for (capacities, _) in iproduct!(equal, 0..50) {
        let ring = cone_with_random_ids(&mut rng, capacities);
        let size = ring.settings.processes();
        for (host, next) in ring.hosts.iter().circular_tuple_windows() {
            let end = if next.id > host.id { next.id } else { next.id + size };
            for process in host.id..end {
                assert_eq!(ring.targets[(process % size) as usize][0], host.node, "{host:?}");
            }
        }
    }
}

#[test]
fn cone_moves_data_only_to_or_from_the_node_that_changed() {
    let mut rng = Rng::with_seed(8);
    for (capacities, _) in iproduct!([EQUAL, SKEWED, EXTREME], 0..20) {
        let mut ring = cone_with_random_ids(&mut rng, capacities);
        for _ in 0..30 {
            let changed = ring.change(&mut rng, 12, capacities);
            let old = ring.replan();
            for (old, new) in old.iter().zip(&ring.targets) {
                let came = gained(old, new, ALL).collect_vec();
                let went = gained(new, old, ALL).collect_vec();
                assert!(came.len() <= 1 && went.len() <= 1);
                assert!(came == went || came == [&changed] || went == [&changed]);
            }
        }
    }
}

#[test]
fn ids_start_at_zero_and_run_out_only_when_the_ring_is_full() {
    for m in 0..=8 {
        let mut taken = Vec::new();
        while let Some(id) = choose_id(m, &taken) {
            assert!(id < 1 << m && !taken.contains(&id));
            taken.push(id);
        }
        assert_eq!((taken[0], taken.len()), (0, 1 << m));
    }
}

#[test]
fn a_new_id_is_the_middle_of_the_widest_gap() {
    let mut rng = Rng::with_seed(9);
    for (m, _) in iproduct!(0..=6, 0..100) {
        let size = 1 << m;
        let mut taken = (0..size).collect_vec();
        rng.shuffle(&mut taken);
        taken.truncate(rng.usize(1..=size as usize));
        let gap = |id: u32| (1..=size).find(|step| taken.contains(&((id + step) % size))).unwrap();
        let widest = taken.iter().map(|&id| gap(id)).max().unwrap();
        let starts = taken.iter().filter(|&&id| gap(id) == widest);
        let middles = starts.map(|id| (id + widest / 2) % size).collect_vec();
        match choose_id(m, &taken) {
            Some(id) => assert!(middles.contains(&id) && !taken.contains(&id)),
            None => assert_eq!(taken.len(), size as usize),
        }
    }
}
