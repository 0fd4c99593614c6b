//! On an ordered ring, each process says which keys its answer is about, so that the root of a
//! wave can see that every key was counted exactly once.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::question::Tally;
use crate::ProcessId;
use crate::interval::{Interval, tile};
use crate::keyspace::{ParcelId, Sealed};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub process: ProcessId,
    pub interval: Option<Interval>,
    pub decided: ParcelId,
    /// What it has sealed, with that parcel's own answers.
    pub sealed: Option<(Sealed, Vec<Tally>)>,
}

/// The answers of the parcels that no taker has yet. `None` if, with those, the claims leave a gap
/// or overlap, as when a relaxed wave passes the two ends of a handover at different times.
pub(super) fn in_transit(claims: &[Claim]) -> Option<Vec<&[Tally]>> {
    let decided: BTreeMap<_, _> = claims.iter().map(|it| (it.process, it.decided)).collect();
    let is_undecided = |sealed: &Sealed| decided.get(&sealed.to).is_some_and(|&it| it < sealed.id);
    let parcels =
        claims.iter().filter_map(|it| it.sealed.as_ref()).filter(|it| is_undecided(&it.0));
    let owned = claims.iter().filter_map(|claim| claim.interval.as_ref());
    let is_whole = tile(owned.chain(parcels.clone().map(|(sealed, _)| &sealed.interval)));
    is_whole.then(|| parcels.map(|(_, tallies)| &tallies[..]).collect())
}
