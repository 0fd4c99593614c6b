//! On an ordered ring, each process says which keys its answer is about, so that the root of a
//! wave can see that every key was counted exactly once.

use std::collections::BTreeMap;

use crate::base::interval::tile;
use crate::format::{Coverage, Sealed, Tally};

/// The answers of the parcels that no taker has yet. `None` if, with those, the coverage leave a gap
/// or overlap, as when a relaxed wave passes the two ends of a handover at different times.
pub(super) fn in_transit(coverage: &[Coverage]) -> Option<Vec<&[Tally]>> {
    let decided: BTreeMap<_, _> = coverage.iter().map(|it| (it.process, it.decided)).collect();
    let is_undecided = |sealed: &Sealed| decided.get(&sealed.to).is_some_and(|&it| it < sealed.id);
    let parcels =
        coverage.iter().filter_map(|it| it.sealed.as_ref()).filter(|it| is_undecided(&it.0));
    let owned = coverage.iter().filter_map(|it| it.interval.as_ref());
    let is_whole = tile(owned.chain(parcels.clone().map(|(sealed, _)| &sealed.interval)));
    is_whole.then(|| parcels.map(|(_, tallies)| &tallies[..]).collect())
}
