//! Decides the transactions that the surviving copies have prepared, as their deciders would have.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Completeness;
use crate::ProcessId;
use crate::format::{Conclusion, Ledger, Role, TransactionId};

/// Those of the processes that have a copy, as they were found.
#[derive(Default)]
pub(super) struct Ledgers(pub BTreeMap<ProcessId, (Arc<Ledger>, Completeness)>);

impl Ledgers {
    /// Also says whether that is certain. Without a sound copy of each part it may not be, and then the
    /// transaction is taken for committed: its caller may have been told so.
    pub fn conclusion(
        &self,
        id: TransactionId,
        process: ProcessId,
        role: &Role,
    ) -> (Conclusion, bool) {
        let decider = if let Role::Voter(decider) = *role { decider } else { process };
        let voters = self
            .0
            .get(&decider)
            .and_then(|(ledger, _)| ledger.prepared.get(&id))
            .map(|it| it.role.peers());
        if self.0.values().any(|(ledger, _)| ledger.committed.contains_key(&id)) {
            return (Conclusion::Commit, true);
        }
        let is_decider_whole = matches!(self.0.get(&decider), Some((_, Completeness::Whole)));
        let mut is_certain = true;
        for part in voters.unwrap_or_default().iter().chain([&decider]) {
            match self.0.get(part) {
                Some((ledger, _)) if ledger.prepared.contains_key(&id) => {}
                // A voter forgets a commit once the decider has logged it, as a stale copy may not show.
                Some((_, Completeness::Whole)) if is_decider_whole => {
                    return (Conclusion::Abort, true);
                }
                _ => is_certain = false,
            }
        }
        (Conclusion::Commit, is_certain)
    }
}

#[cfg(test)]
mod tests {
    use super::Completeness::{MayLackWrites, Whole};
    use super::*;
    use crate::format::{Effects, Prepared};

    const ID: TransactionId = TransactionId { session: 1, number: 1, begun_at: 0 };

    fn prepared(role: Role) -> Ledger {
        let effects = Effects::Here(Vec::new());
        let part = Prepared { role, locks: Vec::new(), effects, bytes: 0, first_deadline: None };
        Ledger { prepared: [(ID, part)].into(), ..Ledger::default() }
    }

    /// Process 0 is the decider, and has prepared.
    fn conclusion(
        decider: Completeness,
        voter: Option<(Ledger, Completeness)>,
    ) -> (Conclusion, bool) {
        let role = Role::Decider(vec![1]);
        let copies = [Some((prepared(role.clone()), decider)), voter].into_iter().flatten();
        let copies = copies.map(|(ledger, completeness)| (Arc::new(ledger), completeness));
        Ledgers((0..).zip(copies).collect()).conclusion(ID, 0, &role)
    }

    #[test]
    fn votes_and_commits_that_were_found_are_certain_even_in_stale_copies() {
        let committed = Ledger { committed: [(ID, Role::Voter(0))].into(), ..Ledger::default() };
        for voter in [prepared(Role::Voter(0)), committed] {
            let found = conclusion(MayLackWrites, Some((voter, MayLackWrites)));
            assert_eq!(found, (Conclusion::Commit, true));
        }
    }

    #[test]
    fn a_missing_vote_means_an_abort_only_if_both_copies_are_whole() {
        let absent = |completeness| Some((Ledger::default(), completeness));
        assert_eq!(conclusion(Whole, absent(Whole)), (Conclusion::Abort, true));
        for (decider, voter) in
            [(MayLackWrites, absent(Whole)), (Whole, absent(MayLackWrites)), (Whole, None)]
        {
            assert_eq!(conclusion(decider, voter), (Conclusion::Commit, false));
        }
    }
}
