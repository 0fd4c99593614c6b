//! What can be saved of a storage process whose majority is gone for good.

use std::collections::BTreeMap;

use bytes::Bytes;
use raft::eraftpb::EntryType;

use crate::codec::{decode, encode};
use crate::disk::{Checkpoint, DataWrite, Stored};
use crate::group::{continuing_entries, replay};
use crate::keyspace::Keyspace;
use crate::map::Seat;
use crate::table::Table;
use crate::{Fault, ReplicaId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Completeness {
    /// A majority of its voters survive, so it has every acknowledged write.
    Whole,
    /// The best copy may have lagged behind those that are gone.
    MayLackWrites,
    /// No copy survives.
    Lost,
}

pub struct Salvage {
    keyspace: Keyspace,
    table: Table,
    pub completeness: Completeness,
}

impl Salvage {
    /// Takes the copy that an election would, with its whole log: any entry at its end may have
    /// been acknowledged. `intact` says that no copy's disk is known to have lost writes.
    pub fn best_of(
        copies: BTreeMap<ReplicaId, Stored>,
        intact: bool,
    ) -> Result<Option<Self>, Fault> {
        let survivors: Vec<_> = copies.keys().copied().collect();
        let mut intact = intact;
        let candidates =
            copies.into_values().filter_map(|Stored { checkpoint, entries, store, .. }| {
                let checkpoint = checkpoint?;
                let entries =
                    continuing_entries(&checkpoint, entries).inspect_err(|_| intact = false);
                Some((checkpoint, entries.ok().flatten().unwrap_or_default(), store))
            });
        let best = candidates.max_by_key(|(checkpoint, entries, _)| {
            entries
                .last()
                .map_or((checkpoint.term, checkpoint.index), |last| (last.term, last.index))
        });
        let Some((checkpoint, entries, store)) = best else { return Ok(None) };

        let (mut keyspace, mut table) = (decode(&checkpoint.service)?, Table::new(store));
        let (commands, changes): (Vec<_>, Vec<_>) =
            entries.iter().partition(|entry| entry.entry_type == EntryType::EntryNormal);
        commands
            .into_iter()
            .try_for_each(|entry| replay(&mut keyspace, &mut table, entry, drop))?;
        // After a change of membership, this majority might not be the one that counts.
        let whole = intact
            && changes.is_empty()
            && checkpoint.membership.has_majority(|it| survivors.contains(&it));
        let completeness = if whole { Completeness::Whole } else { Completeness::MayLackWrites };
        Ok(Some(Self { keyspace, table, completeness }))
    }

    pub fn keys(&self) -> u64 {
        self.keyspace.count()
    }

    /// Writes that copy the rows after `after` to the sole replica of a new ring. It moves `after`
    /// on, and clears it with the last of them.
    pub fn next_writes(
        &self,
        seat: &Seat,
        after: &mut Option<Bytes>,
    ) -> Result<Vec<DataWrite>, Fault> {
        let first = after.is_none();
        let (rows, more) = self.table.chunk_after(after.as_deref())?;
        *after = rows.last().filter(|_| more).map(|(key, _)| key.clone());
        let checkpoint = || Checkpoint::founding(seat.replica, seat.node, encode(&self.keyspace));
        let install = (!more).then(|| DataWrite::Install(checkpoint()));
        Ok([DataWrite::Stage { copy: 0, first, rows }].into_iter().chain(install).collect())
    }
}
