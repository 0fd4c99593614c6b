//! What a storage process replicates: keys, their values and their deadlines.
//!
//! Each type of value has a file with its operations, such as `string.rs` and `collection/set.rs`; `key.rs` has those for
//! any type. `op.rs` has the one match that leads from an `Op` to them.

mod access;
mod cause;
mod collection;
mod dead;
mod draft;
mod expiring;
mod float;
mod framing;
mod history;
mod key;
mod ledger;
mod listing;
mod notifications;
mod op;
mod operation;
mod page;
mod rehearsal;
#[cfg(test)]
mod replay_tests;
mod request;
mod scan;
mod scripts;
mod sessions;
#[cfg(test)]
mod sessions_tests;
mod shipment;
mod split;
mod string;
mod tenure;
#[cfg(test)]
mod tests;
mod wait;
mod weight;

use std::iter::repeat;
use std::sync::Arc;

use bytes::Bytes;

use self::access::Access;
pub use self::dead::Dead;
pub use self::float::check as check_float;
pub use self::key::kind_in;
pub(crate) use self::ledger::locks_for;
pub(crate) use self::op::OP_OVERHEAD;
pub use self::page::contents_of;
pub(crate) use self::page::{read_page, read_records};
pub use self::rehearsal::{Rehearsal, Source};
pub(crate) use self::shipment::rows_after;
pub use self::string::parse_integer;
pub(crate) use self::wait::Supply;
pub(crate) use self::weight::Weight;
use crate::base::interval::Interval;
use crate::base::limits::LONG_SCAN_ROWS;
use crate::base::range::Order;
use crate::base::time::WallMillis;
use crate::format::codec::encode;
use crate::format::{
    Command, Conclusion, Enclosure, Entry, Keyspace, LARGE_VALUE_BYTES, NamedOp, Op, Outcome,
    Receipt, Refusal, RingMap, Row, RowKey, Rules, Tenure, Vote, rows,
};
use crate::storage::service::{Service, Stamp};
use crate::storage::table::Table;
use crate::{Fault, ProcessId};

#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    Outcomes(Vec<Outcome>),
    /// Every key belongs to another process, and this is the first. Nothing was done.
    Elsewhere(Bytes),
    /// Whether the parcel is accepted.
    Decided(bool),
    /// The write did not run, because it may be a repeat of one that was begun by this time.
    Forgotten(WallMillis),
    /// The write did not run, because there is no room for its receipt.
    Busy,
    /// The write did not run, because a prepared transaction has its keys.
    Locked,
    Vote(Vote),
    /// The row of a parcel after which its taker needs more, if it needs any.
    Staged(Option<Bytes>),
    Nothing,
}

impl From<Receipt> for Output {
    fn from(receipt: Receipt) -> Self {
        match receipt {
            Receipt::Outcomes(outcomes) => Self::Outcomes(outcomes),
            Receipt::Elsewhere(key) => Self::Elsewhere(key),
            Receipt::Vote(vote) => Self::Vote(vote),
        }
    }
}

impl Keyspace {
    /// How a process starts in a new ring.
    pub(crate) fn founding(map: &RingMap, process: ProcessId) -> Self {
        let tenure =
            Tenure { interval: (process == 0).then(Interval::default), ..Tenure::default() };
        Self {
            tenure: map.settings.is_ordered().then(|| Box::new(tenure)),
            rules: Rules::of(map.version).unwrap_or_default(),
            ..Self::default()
        }
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn tenure(&self) -> Option<&Tenure> {
        self.tenure.as_deref()
    }

    /// The first key of a request, if none of its keys belongs to this process.
    pub(crate) fn foreign_key<'a>(&self, ops: &'a [Op]) -> Option<&'a Bytes> {
        let tenure = self.tenure()?;
        let mut places = ops.iter().filter_map(Op::place);
        places.clone().next().filter(|_| !places.any(|key| tenure.owns(key)))
    }

    fn owns_all(&self, ops: &[Op]) -> bool {
        self.tenure().is_none_or(|tenure| {
            let owns = |op: &Op| op.place().into_iter().chain(op.keys()).all(|it| tenure.owns(it));
            ops.iter().all(|op| owns(op) && *op != Op::Flush)
        })
    }

    /// Counts in keys that it does not have, and gives the rows that they need. Those for which
    /// `versions` is too short get a new one.
    pub(crate) fn rows_for(
        &mut self,
        entries: impl IntoIterator<Item = Entry>,
        versions: &[u64],
    ) -> Vec<Row> {
        self.version += 1;
        let (mut rows, new) = (Vec::new(), self.version);
        let versions = versions.iter().map(|&it| it.min(new)).chain(repeat(new));
        for (Entry { key, value, expires_at: deadline, collection }, version) in
            entries.into_iter().zip(versions)
        {
            self.count += 1;
            self.expiring.change(None, deadline);
            rows.extend(
                deadline.map(|at| (rows::deadline_row(at, &key).to_vec().into(), Bytes::new())),
            );
            let holds = collection.map(|listed| listed.holds);
            let record = encode(&rows::Record { value, deadline, version, holds });
            rows.push((rows::key_row(&key).to_vec().into(), record));
        }
        rows
    }

    /// Includes keys that have expired and are not yet reaped.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The first key in the given order that is not dead.
    pub fn edge_key(table: &Table, dead: Dead, order: Order) -> Result<Option<Bytes>, Fault> {
        for row in table.scan(rows::ALL_KEYS, order)?.take_while(|_| !dead.is_all) {
            let (row, record) = row?;
            if !dead.includes(&rows::Record::decode(record)?) {
                return Ok(Some(rows::key_of(&row)));
            }
        }
        Ok(None)
    }

    pub(crate) fn rows_of<'a>(ops: impl Iterator<Item = &'a Op>) -> impl Iterator<Item = RowKey> {
        ops.flat_map(Op::keys).map(|key| rows::key_row(key))
    }

    /// `None` if a transaction has their keys. That leaves no receipt, so a repeat may run.
    fn run(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        ops: &[Op],
    ) -> Result<Option<Receipt>, Fault> {
        if let Some(key) = self.foreign_key(ops) {
            return Ok(Some(Receipt::Elsewhere(key.clone())));
        }
        if self.ledger.shuts_out(ops) {
            return Ok(None);
        }
        let outcomes = request::run(ops, &mut Access::writing(self, table, stamp))?;
        Ok(Some(Receipt::Outcomes(outcomes)))
    }

    /// Runs operations that only read, without the log. The caller must have looked for locks.
    ///
    /// Gives `None` if one met a key past its deadline. They must then go through the log, which
    /// removes the key, so that no later leader with a slower clock can show it again.
    pub fn read(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        ops: &[Op],
    ) -> Result<Option<Vec<Outcome>>, Fault> {
        let mut access = Access::reading(self, table, stamp);
        let outcomes = request::run(ops, &mut access)?;
        Ok((!access.met_expired_key()).then_some(outcomes))
    }

    /// Like [`Self::read`], for one operation, and without the disk. It also gives `None` unless that
    /// reads one live key of this process, whose value is in memory, not large, and not about to change.
    pub(crate) fn read_small(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        op: &Op,
    ) -> Result<Option<Outcome>, Fault> {
        let shape = op.shape();
        let ([Some(key), None], false) = (shape.keys, shape.writes) else { return Ok(None) };
        if matches!(op, Op::OnNamed(_, _, NamedOp::Sample { .. }) | Op::Rehearsed(..)) {
            return Ok(None);
        }
        let is_own = self.tenure().is_none_or(|tenure| tenure.owns(key));
        let is_current = is_own && !self.ledger.may_change(key);
        let row = is_current.then(|| table.get_from_memory(&rows::key_row(key))).flatten();
        let Some(row) = row.filter(|row| row.len() < LARGE_VALUE_BYTES) else { return Ok(None) };
        let mut access = Access::reading(self, table, stamp);
        if !access.know(key, rows::Record::decode(row)?)? {
            return Ok(None);
        }
        let is_small = |it: &Outcome| it.size() < LARGE_VALUE_BYTES;
        let outcome = op.perform(&mut access)?;
        Ok(Some(outcome).filter(|it| *it != Outcome::Refused(Refusal::Elsewhere) && is_small(it)))
    }
}

impl Command {
    pub(crate) fn ops(&self) -> &[Op] {
        match self {
            Self::Ops(ops) | Self::Once(_, ops) => ops,
            Self::Prepare(prepare) => &prepare.ops,
            _ => &[],
        }
    }
}

impl Service for Keyspace {
    type Command = Command;
    type Output = Output;

    fn weight(&self, table: &Table, command: &Command) -> Result<usize, Fault> {
        Ok(match command {
            Command::Prepare(prepare) => {
                self.weigh_part(table, &prepare.ops, prepare.allowed, 0)?.bytes
            }
            Command::Conclude(conclusions) => {
                let commits = conclusions.iter().filter(|it| it.1 == Conclusion::Commit);
                commits
                    .filter_map(|(id, _)| self.ledger.prepared.get(id))
                    .map(|it| it.bytes as usize)
                    .sum()
            }
            Command::Stage(shipment) => shipment.weight(),
            _ => self.weigh(table, command.ops(), 0)?.bytes,
        })
    }

    fn is_long(table: &Table, commands: &[Command]) -> Result<bool, Fault> {
        // A switch counts the keys that have a deadline.
        let switches = || commands.iter().any(|it| matches!(it, Command::SwitchRules(_)));
        Ok(table.size().rows > LONG_SCAN_ROWS && switches()
            || Self::may_scan_long(table, commands.iter().flat_map(Command::ops))?)
    }

    fn rows_read_by(commands: &[Command]) -> impl Iterator<Item = RowKey> {
        Self::rows_of(commands.iter().flat_map(Command::ops))
    }

    fn apply(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        command: Command,
    ) -> Result<Output, Fault> {
        let output = self.carry_out(table, stamp, command)?;
        self.history.settle(table).map(|()| output)
    }
}

impl Keyspace {
    fn carry_out(
        &mut self,
        table: &mut Table,
        stamp: Stamp,
        command: Command,
    ) -> Result<Output, Fault> {
        if matches!(command, Command::Reap) {
            Arc::make_mut(&mut self.sessions).lapse(table, stamp.wall);
        }
        let access = &mut Access::writing(self, table, stamp);
        match command {
            Command::Ops(ops) => {
                return Ok(self.run(table, stamp, &ops)?.map_or(Output::Locked, Output::from));
            }
            Command::Once(tag, ops) => {
                return self.run_once(table, stamp, tag, |it, table| it.run(table, stamp, &ops));
            }
            Command::Prepare(prepare) => {
                return self.run_once(table, stamp, prepare.tag, |it, table| {
                    Ok(Some(Receipt::Vote(it.vote(table, stamp, &prepare)?)))
                });
            }
            Command::Fence(id) => return self.fence(table, stamp, id),
            Command::Conclude(conclusions) => {
                conclusions.into_iter().try_for_each(|it| self.conclude(table, stamp, it))?
            }
            Command::RemoveExpired(keys, wall) => {
                return self.remove_expired(table, Stamp { wall, ..stamp }, &keys);
            }
            Command::Decide(parcel) => {
                return tenure::decide(access, parcel, &Enclosure::default());
            }
            Command::DecideWith(parcel, enclosure) => {
                return tenure::decide(access, parcel, &enclosure);
            }
            Command::Stage(shipment) => return shipment::stage(access, &shipment),
            Command::SwitchRules(version) => access.switch_rules(version)?,
            Command::Reap => access.reap()?,
            Command::DeclareExpired => access.declare_expired()?,
            Command::Seal(process, order) => tenure::seal(access, process, &order)?,
            Command::Settle { id, accepted } => tenure::settle(access, id, accepted)?,
            Command::Watch { interval, kept_bytes } => {
                // A watch that lists its one key must not find it past its deadline.
                if let Some(key) = interval.only_key() {
                    access.get(key)?;
                }
                self.history.watch(&interval, kept_bytes)
            }
            Command::Unwatch(starts) => self.history.unwatch(&starts),
        }
        Ok(Output::Nothing)
    }
}
