//! What can be saved of a storage process whose majority is gone for good.

use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;
use raft::eraftpb::{Entry, EntryType};

use super::transactions::Ledgers;
use crate::base::limits::COPY_CHUNK_BYTES;
use crate::base::range::Range;
use crate::format::codec::{decode, encode};
use crate::format::rows::element_row;
use crate::format::{Allowance, Checkpoint, Keyspace, Ledger, Parcel, Rest, RingMap, Row, Seat};
use crate::group::{continuing_entries, replay};
use crate::keyspace::{read_records, rows_after};
use crate::storage::disk::{DataWrite, Stored};
use crate::storage::service::Stamp;
use crate::storage::table::{Store, Table};
use crate::{Fault, ProcessId, ReplicaId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Completeness {
    /// A majority of its voters survive, so it has every acknowledged write.
    Whole,
    /// The best copy may have lagged behind those that are gone.
    MayLackWrites,
    /// No copy survives.
    Lost,
}

pub(super) struct Salvage {
    keyspace: Keyspace,
    table: Table,
    copied_through: Option<Bytes>,
    pub completeness: Completeness,
}

/// One replica's copy, with its whole log: any entry at its end may have been acknowledged.
pub(super) struct Candidate {
    checkpoint: Checkpoint,
    entries: Vec<Entry>,
    store: Box<dyn Store>,
    /// Whether entries are missing after its checkpoint, which makes the later ones useless.
    pub has_gap: bool,
}

impl Candidate {
    /// `None` for a replica that never got its data.
    pub fn new(Stored { checkpoint, entries, store, .. }: Stored) -> Option<Self> {
        let checkpoint = checkpoint?;
        let entries = continuing_entries(&checkpoint, entries);
        let has_gap = entries.is_err();
        Some(Self {
            checkpoint,
            entries: entries.ok().flatten().unwrap_or_default(),
            store,
            has_gap,
        })
    }

    /// Its term and index. An election would take the copy with the greatest.
    pub fn last_entry(&self) -> (u64, u64) {
        let Self { checkpoint, entries, .. } = self;
        entries.last().map_or((checkpoint.term, checkpoint.index), |last| (last.term, last.index))
    }
}

impl Salvage {
    /// `intact` says that none of the surviving replicas is known to have lost writes.
    pub fn new(best: Candidate, survivors: &[ReplicaId], intact: bool) -> Result<Self, Fault> {
        let Candidate { checkpoint, entries, store, .. } = best;
        let (mut keyspace, mut table) = (decode(&checkpoint.service)?, Table::new(store));
        let (commands, changes): (Vec<_>, Vec<_>) =
            entries.iter().partition(|entry| entry.entry_type == EntryType::EntryNormal);
        commands.into_iter().try_for_each(|entry| replay(&mut keyspace, &mut table, entry))?;
        // After a change of membership, this majority might not be the one that counts.
        let whole = intact
            && changes.is_empty()
            && checkpoint.membership.has_majority(|it| survivors.contains(&it));
        let completeness = if whole { Completeness::Whole } else { Completeness::MayLackWrites };
        Ok(Self { keyspace, table, copied_through: None, completeness })
    }

    /// Damage is found only as it is read.
    pub fn read_through(self) -> Result<Self, Fault> {
        let mut after = None::<Bytes>;
        while let (mut rows, true) = self.table.chunk_after(after.as_deref())? {
            after = rows.pop().map(|(key, _)| key);
        }
        Ok(self)
    }

    pub fn keys(&self) -> u64 {
        self.keyspace.count()
    }

    pub fn ledger(&self) -> Arc<Ledger> {
        self.keyspace.ledger.clone()
    }

    /// Ends its transactions. The new ring has none, so nobody there asks about a commit.
    pub fn conclude(&mut self, process: ProcessId, ledgers: &Ledgers) -> Result<(), Fault> {
        for (&id, prepared) in &self.ledger().prepared {
            let (conclusion, is_certain) = ledgers.conclusion(id, process, &prepared.role);
            // No deadline has passed at this time, so the new ring's clock decides.
            let stamp = Stamp { index: 0, wall: 0 };
            self.keyspace.conclude(&mut self.table, stamp, (id, conclusion))?;
            if !is_certain {
                self.completeness = Completeness::MayLackWrites;
            }
        }
        self.keyspace.ledger = Arc::default();
        Ok(())
    }

    /// Writes that copy more of it to the sole replica of a new ring. The last of them is an install.
    pub fn next_writes(&mut self, seat: &Seat) -> Result<Vec<DataWrite>, Fault> {
        let first = self.copied_through.is_none();
        let (rows, more) = self.table.chunk_after(self.copied_through.as_deref())?;
        self.copied_through = rows.last().map(|(key, _)| key.clone());
        Ok(writes(seat, first, rows, (!more).then_some(&self.keyspace)))
    }
}

/// An ordered ring's copies may be of different ages, so that their intervals overlap or leave
/// gaps. All their keys go to process 0 of the new ring, which then splits.
pub(super) struct Reunion {
    keyspace: Keyspace,
    tables: Vec<Table>,
    /// What is left to copy, each with its place in `tables`.
    pieces: Vec<(Range, usize)>,
    /// The collections whose rows are left to copy: each one's place in `tables`, its old and its new
    /// generation, and the last row that has been.
    collections: Vec<(usize, [u64; 2], Bytes)>,
    is_first: bool,
}

impl Reunion {
    pub fn new(map: &RingMap, salvages: Vec<Salvage>) -> Result<Self, Fault> {
        let (mut tables, mut claims) = (Vec::new(), Vec::new());
        for Salvage { keyspace, table, .. } in salvages {
            let Some(tenure) = keyspace.tenure() else { continue };
            if let Some(parcel) = Parcel::sealed_in(&table)? {
                claims.push(((parcel.id, false), parcel.interval.clone(), tables.len()));
                tables.push(parcel.to_table(&table)?);
            }
            let age = (tenure.changed_by(), true);
            claims.extend(tenure.interval.clone().map(|interval| (age, interval, tables.len())));
            tables.push(table);
        }
        let edges = claims.iter().flat_map(|(_, it, _)| it.end.iter().chain([&it.start]));
        let edges = edges.sorted().dedup().collect_vec();
        let latest_at = |(place, &start): (usize, &&Bytes)| {
            let claims = claims.iter().filter(|(_, interval, _)| interval.contains(start));
            let &(.., table) = claims.max_by_key(|(age, ..)| age)?;
            Some((
                edges.get(place + 1).into_iter().fold(Range::all().from(start), Range::to),
                table,
            ))
        };
        let pieces = edges.iter().enumerate().filter_map(latest_at).rev().collect();
        Ok(Self {
            keyspace: Keyspace::founding(map, 0),
            tables,
            pieces,
            collections: Vec::new(),
            is_first: true,
        })
    }

    /// How many have been copied so far.
    pub fn keys(&self) -> u64 {
        self.keyspace.count()
    }

    /// Writes that copy more of the pieces to the sole replica of a new ring. The last is an install.
    pub fn next_writes(&mut self, seat: &Seat) -> Result<Vec<DataWrite>, Fault> {
        let rows =
            if self.collections.is_empty() { self.next_keys() } else { self.next_elements() }?;
        let is_last = self.pieces.is_empty() && self.collections.is_empty();
        Ok(writes(
            seat,
            std::mem::take(&mut self.is_first),
            rows,
            is_last.then_some(&self.keyspace),
        ))
    }

    fn next_keys(&mut self) -> Result<Vec<Row>, Fault> {
        let Some((range, table)) = self.pieces.pop() else { return Ok(Vec::new()) };
        let allowance =
            Allowance { entries: u64::MAX, bytes: COPY_CHUNK_BYTES, first_is_due: true };
        let mut page = read_records(&self.tables[table], &range, allowance)?;
        if let Rest::StartsAt(key) = page.rest {
            self.pieces.push((range.from(key), table));
        }
        let listed = page.entries.iter_mut().filter_map(|entry| entry.collection.as_mut());
        for holds in listed.map(|it| &mut it.holds).filter(|it| it.generation > 0) {
            self.keyspace.version += 1;
            let old = std::mem::replace(&mut holds.generation, self.keyspace.version);
            self.collections.push((table, [old, holds.generation], Bytes::new()));
        }
        Ok(self.keyspace.rows_for(page.entries, &[]))
    }

    fn next_elements(&mut self) -> Result<Vec<Row>, Fault> {
        let (mut rows, mut bytes) = (Vec::new(), COPY_CHUNK_BYTES);
        while bytes > 0
            && let Some((table, [old, new], after)) = self.collections.pop()
        {
            let found = rows_after(&self.tables[table], old, &after, &mut bytes)?;
            let last = found.last().filter(|_| bytes == 0);
            self.collections.extend(last.map(|(row, _)| (table, [old, new], row.clone())));
            rows.extend(
                found
                    .into_iter()
                    .map(|(row, value)| (element_row(new, &row).to_vec().into(), value)),
            );
        }
        Ok(rows)
    }
}

/// With the keyspace, these are the last rows.
fn writes(seat: &Seat, first: bool, rows: Vec<Row>, keyspace: Option<&Keyspace>) -> Vec<DataWrite> {
    let install = keyspace.map(|it| Checkpoint::founding(seat.replica, seat.node, encode(it)));
    let stage = DataWrite::Stage { copy: 0, first, rows };
    [stage].into_iter().chain(install.map(DataWrite::Install)).collect()
}
