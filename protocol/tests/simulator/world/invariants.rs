//! What must hold at every moment, checked as the machines act. A breach panics.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;
use raft::eraftpb::Entry;
use ringkv_protocol::base::limits::MAP_REPLICAS;
use ringkv_protocol::format::{Checkpoint, Membership, RingMap, Seat, Summary};
use ringkv_protocol::ring::view::View;
use ringkv_protocol::{GroupId, PeerId, ReplicaId, State};

use super::disk::{Data, Log};

/// They follow the first ring that is founded. A later one shows only in `on_founded`.
#[derive(Default)]
pub(super) struct Invariants {
    /// Every epoch, from the first.
    pub maps: Vec<Arc<RingMap>>,
    groups: BTreeMap<GroupId, Group>,
    /// Replicas that have had their group's data on disk.
    filled: BTreeSet<ReplicaId>,
    /// Whether any node has ever seen a member go down.
    has_seen_a_death: bool,
    /// With two rings, groups of the same name have nothing in common.
    pub has_rival_ring: bool,
}

#[derive(Default)]
struct Group {
    leaders: BTreeMap<u64, ReplicaId>,
    committed: BTreeMap<u64, Entry>,
    keys: BTreeMap<u64, u64>,
    saved: BTreeMap<u64, (Checkpoint, BTreeMap<Bytes, Bytes>)>,
    /// The newest on any disk, outside joint consensus.
    membership: Membership,
}

fn stage(state: State) -> usize {
    let stages = [State::Joining, State::Available, State::Leaving];
    stages.iter().position(|&it| it == state).expect("S11: what is gone is not in the map")
}

impl Invariants {
    pub fn on_founded(&mut self, map: &Arc<RingMap>) {
        self.has_rival_ring = !self.maps.is_empty();
        if !self.has_rival_ring {
            check_hosting(map);
            self.filled.extend(1..map.next_replica);
            self.maps.push(map.clone());
        }
    }

    pub fn on_map(&mut self, map: &Arc<RingMap>) {
        let last = &self.maps[self.maps.len() - 1];
        if map.ring != last.ring {
            return;
        }
        if let Some(known) = self.maps.get(map.epoch as usize - 1) {
            return assert_eq!(map, known, "two maps have one epoch");
        }
        assert_eq!(map.epoch, last.epoch + 1, "the map skipped an epoch");
        assert!(map.version >= last.version, "the ring's version fell");
        check_hosting(map);
        check_transitions(last, map);
        self.maps.push(map.clone());
    }

    pub fn on_view(&mut self, old: &View, new: &View) {
        let died = |&node: &PeerId| old.is_up(node) && !new.is_up(node);
        self.has_seen_a_death |= new.map().members.keys().any(died);
    }

    fn group(&mut self, group: GroupId) -> Option<&mut Group> {
        (!self.has_rival_ring).then(|| self.groups.entry(group).or_default())
    }

    pub fn on_summary(&mut self, summary: &Summary) {
        let Summary { group: id, replica, term, applied, keys, .. } = *summary;
        let Some(group) = self.group(id) else { return };
        if summary.leads {
            let leader = *group.leaders.entry(term).or_insert(replica);
            assert_eq!(leader, replica, "{id} has two leaders in term {term}");
        }
        let agreed = *group.keys.entry(applied).or_insert(keys);
        assert_eq!(agreed, keys, "replicas of {id} disagree on their keys at {applied}");
    }

    pub fn on_logged(&mut self, id: GroupId, commit_before: u64, log: &Log) {
        let Some(group) = self.group(id) else { return };
        let entries = log.entries();
        let fresh = entries.iter().rev().take_while(|entry| entry.index > commit_before);
        for entry in fresh.filter(|entry| entry.index <= log.hard_state.commit) {
            let agreed = group.committed.entry(entry.index).or_insert_with(|| entry.clone());
            // A change of membership is its context. Only its proposer has data for it too.
            let same = (agreed.term, &agreed.context) == (entry.term, &entry.context)
                && (agreed.data == entry.data || !entry.context.is_empty());
            assert!(same, "replicas of {id} disagree on committed entry {}", entry.index);
        }
    }

    pub fn on_saved(&mut self, id: GroupId, replica: ReplicaId, data: &Data) {
        self.filled.insert(replica);
        let Some(group) = self.group(id) else { return };
        let state = (data.checkpoint.clone().unwrap(), data.rows.0.lock().unwrap().clone());
        let (index, new) = (state.0.index, state.0.membership.clone());
        let agreed = group.saved.entry(index).or_insert_with(|| state.clone());
        assert!(*agreed == state, "replicas of {id} disagree on their data at {index}");
        if new.index > group.membership.index && !new.is_joint() {
            let old = std::mem::replace(&mut group.membership, new.clone());
            self.check_copies(id, &old, &new);
        }
    }

    /// A move leaves as many voters with data as there should be copies. The ring may have been
    /// smaller at any time since the replica was told to leave, in the order that the group obeyed:
    /// a later map may have taken that back too late.
    fn check_copies(&self, id: GroupId, old: &Membership, new: &Membership) {
        let holders = new.voters.iter().filter(|voter| self.filled.contains(voter)).count();
        assert_eq!(holders, new.voters.len(), "{id} has a voter without its data");
        for removed in old.voters.iter().filter(|voter| !new.voters.contains(voter)) {
            let seats = self.maps.iter().flat_map(|map| &map.plan(id).seats);
            let mut states = seats.filter(|seat| seat.replica == *removed).map(|seat| seat.state);
            // A join that waits for a dead node is given up, even if it had got as far as voting.
            if self.has_seen_a_death && !states.contains(&State::Available) {
                continue;
            }
            let stays = |map: &&Arc<RingMap>| {
                let mut seats = map.plan(id).seats.iter();
                seats.any(|seat| seat.replica == *removed && seat.state != State::Leaving)
            };
            let (known, later) = self.maps.split_at(self.maps.len().min(new.order as usize));
            let since = known.iter().rev().take_while_inclusive(|map| !stays(map)).chain(later);
            let due = since.map(|map| map.plan(id).target.len()).min().unwrap();
            assert!(holders >= due, "a move left {id} with {holders} copies of {due}");
        }
    }

    pub fn on_retired(&mut self, id: GroupId, replica: ReplicaId) {
        let votes = self.group(id).is_some_and(|group| group.membership.is_voter(replica));
        assert!(!votes, "a replica of {id} was deleted while it still had a vote");
    }

    pub fn on_gone(&self, node: PeerId) {
        for (id, group) in &self.groups {
            let needed =
                group.membership.voters.iter().any(|it| group.membership.nodes[it] == node);
            assert!(!needed, "a node deleted its folder while it still had a vote in {id}");
        }
    }
}

fn check_hosting(map: &RingMap) {
    let processes = map.settings.processes();
    let groups = [GroupId::Map].into_iter().chain((0..processes).map(GroupId::Process));
    assert!(map.plans().map(|(group, _)| group).eq(groups), "S2: there are 2^m processes");
    let nodes = map.node_list();
    // That there are at most 2^m follows from their ids.
    assert!(!nodes.is_empty(), "S13: the ring has no node");
    assert!(nodes.iter().map(|node| node.id).all_unique(), "S14: two nodes have one id");
    assert!(nodes.iter().all(|node| node.id < processes), "S15: an id is off the ring");
    assert!(nodes.iter().map(|node| &node.name).all_unique(), "two nodes have one name");
    for (group, plan) in map.plans() {
        let most =
            if group == GroupId::Map { MAP_REPLICAS } else { map.settings.replicas as usize };
        let mut nodes = plan.seats.iter().map(|seat| seat.node);
        assert!(nodes.clone().all_unique(), "S17: {group} has two seats on one node");
        assert!(nodes.all(|it| map.members.contains_key(&it)), "S11: {group} is on a gone node");
        assert!(
            plan.seats.iter().any(|it| it.state == State::Available),
            "S17: {group} is nowhere"
        );
        assert!(plan.target.len() == map.hosts().len().min(most), "{group} has a wrong target");
    }
}

fn check_transitions(old: &RingMap, new: &RingMap) {
    for (node, member) in &new.members {
        match old.members.get(node) {
            Some(was) => {
                assert!(stage(was.state) <= stage(member.state), "S3-S7: a node went back")
            }
            None => {
                assert_ne!(member.state, State::Available, "S1: a node did not start by joining")
            }
        }
    }
    for (group, plan) in new.plans() {
        let before = &old.plan(group).seats;
        for seat in &plan.seats {
            if let Some(was) = before.iter().find(|was| was.replica == seat.replica) {
                assert_eq!(was.node, seat.node, "a replica changed its node");
                // A removal that cannot end is taken back, once a replica that was to stay is given up.
                let was_to_stay = |it: &&Seat| it.state != State::Leaving;
                let is_recalled = (was.state, seat.state) == (State::Leaving, State::Joining)
                    && before.iter().filter(was_to_stay).any(|it| !plan.target.contains(&it.node));
                let goes_on = stage(was.state) <= stage(seat.state);
                assert!(goes_on || is_recalled, "S3-S7: a replica went back");
            } else {
                assert_eq!(seat.state, State::Joining, "S1: a replica did not start by joining");
                assert!(seat.replica >= old.next_replica, "S8: a gone replica came back");
            }
        }
        for gone in before.iter().filter(|it| plan.seats.iter().all(|s| s.replica != it.replica)) {
            assert_eq!(gone.state, State::Leaving, "S3-S4: a replica went without leaving");
        }
    }
}
