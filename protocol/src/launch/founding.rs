//! What a new ring consists of.

use std::sync::Arc;

use crate::format::codec::encode;
use crate::format::{Checkpoint, Keyspace, RingMap, TableSize};
use crate::map::MapReplica;
use crate::storage::disk::DataWrite;
use crate::{GroupId, ReplicaId};

/// What the founder of a ring writes before it saves the map and starts.
pub(crate) fn founding_writes(map: &Arc<RingMap>) -> impl Iterator<Item = (ReplicaId, DataWrite)> {
    let seats = map.plans().flat_map(|(group, plan)| plan.seats.iter().map(move |it| (group, it)));
    seats.map(|(group, seat)| {
        let checkpoint = match group {
            GroupId::Map => MapReplica::founding_state(map, seat.replica),
            GroupId::Process(process) => {
                let keyspace = Keyspace::founding(map, process);
                Checkpoint::founding(seat.replica, seat.node, encode(&keyspace))
            }
        };
        (
            seat.replica,
            DataWrite::Checkpoint {
                checkpoint,
                changes: Arc::default(),
                size: TableSize::default(),
                is_awaited: true,
            },
        )
    })
}
