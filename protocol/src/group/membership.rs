//! Who votes in a group, and the log entries that change that.

use itertools::Itertools;
use raft::eraftpb::{
    ConfChangeSingle, ConfChangeTransition, ConfChangeType, ConfChangeV2, ConfState,
};

use crate::ReplicaId;
use crate::format::{Change, Membership, Step};

impl Membership {
    pub fn is_joint(&self) -> bool {
        !self.outgoing.is_empty()
    }

    pub fn is_voter(&self, replica: ReplicaId) -> bool {
        self.voters.contains(&replica) || self.outgoing.contains(&replica)
    }

    pub(crate) fn has_majority(&self, counts: impl Fn(ReplicaId) -> bool) -> bool {
        is_majority(&self.voters, &counts)
            && (!self.is_joint() || is_majority(&self.outgoing, &counts))
    }

    pub(super) fn conf_state(&self) -> ConfState {
        ConfState {
            voters: self.voters.clone(),
            voters_outgoing: self.outgoing.clone(),
            learners: self.learners.clone(),
            ..ConfState::default()
        }
    }

    /// Follows Raft, which has applied `change` at `index` and arrived at `state`.
    pub(super) fn update(&mut self, change: &Change, index: u64, state: ConfState) {
        if let Step::Learners { add, .. } = &change.step {
            self.nodes.extend(add.iter().copied());
        }
        let sorted = |replicas: Vec<ReplicaId>| replicas.into_iter().sorted().collect_vec();
        self.voters = sorted(state.voters);
        self.outgoing = sorted(state.voters_outgoing);
        self.learners = sorted(state.learners);
        let lists = [&self.voters, &self.outgoing, &self.learners];
        self.nodes.retain(|replica, _| lists.iter().any(|list| list.contains(replica)));
        (self.order, self.index) = (change.order, index);
    }
}

pub(super) fn is_majority(voters: &[ReplicaId], counts: impl Fn(ReplicaId) -> bool) -> bool {
    2 * voters.iter().filter(|&&replica| counts(replica)).count() > voters.len()
}

impl Step {
    /// The step as Raft's own changes, to be applied in order. There is at least one.
    pub fn to_raft(&self) -> Vec<ConfChangeV2> {
        use ConfChangeType::{AddLearnerNode, AddNode, RemoveNode};
        let single =
            |change_type, node_id| ConfChangeSingle { change_type, node_id, ..Default::default() };
        let whole = |transition, changes: Vec<_>| ConfChangeV2 {
            transition,
            changes: changes.into(),
            ..ConfChangeV2::default()
        };
        match self {
            // One at a time, because Raft would enter joint consensus for several. It skips id 0.
            Self::Learners { add, remove } => {
                (add.iter().map(|&(id, _)| single(AddLearnerNode, id)))
                    .chain(remove.iter().map(|&id| single(RemoveNode, id)))
                    .chain([single(AddLearnerNode, raft::INVALID_ID)])
                    .map(|change| whole(ConfChangeTransition::Auto, vec![change]))
                    .collect()
            }
            Self::EnterJoint { promote, remove } => {
                let promoted = promote.iter().map(|&id| single(AddNode, id));
                let changes = promoted.chain(remove.iter().map(|&id| single(RemoveNode, id)));
                vec![whole(ConfChangeTransition::Explicit, changes.collect())]
            }
            Self::LeaveJoint => vec![ConfChangeV2::default()],
        }
    }
}
