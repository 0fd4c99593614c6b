//! The only way to touch keys, so that the count and the deadlines stay in step with them.

mod elements;
mod recording;

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::mem::take;

use bytes::Bytes;
use itertools::Itertools;

use super::draft::Draft;
use super::operation::Step;
use super::{collection, scan};
use crate::Fault;
use crate::base::range::Order;
use crate::base::time::WallMillis;
use crate::format::codec::{encode, encode_on_stack};
use crate::format::rows::{self, Record, SWEEP_DUE};
use crate::format::{
    self, COLLECTION_RULES, Horizon, Keyspace, Refusal, RowKey, Rules, Seen, Tenure, Update,
    Version,
};
use crate::storage::changes::{Change, Value, length_of, owned};
use crate::storage::service::Stamp;
use crate::storage::table::Table;

/// A record with such a value is encoded on the stack.
const SMALL_VALUE_BYTES: usize = 256;

pub(super) struct Access<'a> {
    keyspace: &'a mut Keyspace,
    table: &'a mut Table,
    stamp: Stamp,
    /// Whether this is a log entry being applied. Nothing else may change the table.
    writing: bool,
    met_expired_key: bool,
    /// How things stood at [`Self::begin`], as far as they have changed since.
    undo: Option<Undo>,
    changed_bytes: usize,
    scanned_rows: Cell<u64>,
    /// The time by which a new deadline has passed, if that is not the present.
    deadlines_from: Option<WallMillis>,
    /// The record of the one key that is about to be read.
    known: Option<Record>,
    /// With one, writes go there and leave the table as it is.
    draft: Option<&'a mut Draft>,
    /// Whether to give up at a row that is not in memory.
    shuns_disk: bool,
    /// Whether changes of watched keys are recorded, and what the present ones are called.
    records: bool,
    cause: &'static str,
}

struct Undo {
    /// Without its history, which only grows meanwhile.
    keyspace: Keyspace,
    history_bytes: usize,
    rows: BTreeMap<RowKey, Option<Bytes>>,
}

fn record_in(row: Value<'_>) -> Result<Record, Fault> {
    match row {
        Value::Inline(row) => Record::copied_from(row),
        Value::Spilled(row) => Record::decode(row.clone()),
    }
}

impl<'a> Access<'a> {
    pub fn reading(keyspace: &'a mut Keyspace, table: &'a mut Table, stamp: Stamp) -> Self {
        let (writing, met_expired_key) = (false, false);
        Self {
            keyspace,
            table,
            stamp,
            writing,
            met_expired_key,
            undo: None,
            changed_bytes: 0,
            scanned_rows: Cell::new(0),
            deadlines_from: None,
            known: None,
            draft: None,
            shuns_disk: false,
            records: false,
            cause: "",
        }
    }

    pub fn writing(keyspace: &'a mut Keyspace, table: &'a mut Table, stamp: Stamp) -> Self {
        Self { writing: true, records: true, ..Self::reading(keyspace, table, stamp) }
    }

    pub fn drafting(
        keyspace: &'a mut Keyspace,
        table: &'a mut Table,
        stamp: Stamp,
        draft: &'a mut Draft,
    ) -> Self {
        Self {
            records: draft.is_for_vote,
            draft: Some(draft),
            ..Self::reading(keyspace, table, stamp)
        }
    }

    pub fn now(&self) -> WallMillis {
        self.stamp.wall
    }

    pub fn rules(&self) -> &Rules {
        &self.keyspace.rules
    }

    /// The version never falls.
    pub fn switch_rules(&mut self, version: Version) -> Result<(), Fault> {
        let unknown = || Fault(format!("its log switches to version {version}; upgrade ringkv"));
        let version = version.max(self.rules().version);
        if self.rules().version == Version::FIRST && version > Version::FIRST {
            self.keyspace.expiring = self.keyspace.count_expiring(self.table)?;
        }
        self.keyspace.rules = Rules::of(version).ok_or_else(unknown)?;
        Ok(())
    }

    pub fn keyspace(&self) -> &Keyspace {
        self.keyspace
    }

    pub fn set_tenure(&mut self, tenure: Tenure) {
        self.keyspace.tenure = Some(Box::new(tenure));
    }

    pub fn met_expired_key(&self) -> bool {
        self.met_expired_key
    }

    /// About how much memory the changes so far take. It is the same on every replica.
    pub fn changed_bytes(&self) -> usize {
        self.changed_bytes
    }

    /// Those of collections, so far.
    pub fn scanned_rows(&self) -> u64 {
        self.scanned_rows.get()
    }

    /// For one that serves a single transaction.
    pub fn exceeds_a_transaction(&self) -> bool {
        self.changed_bytes > self.rules().transaction_bytes
            || self.scanned_rows() > COLLECTION_RULES.transaction_rows
    }

    /// A script's time stands still, so what it writes does not expire before its end.
    pub fn with_deadlines_from<T>(
        &mut self,
        wall: Option<WallMillis>,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.deadlines_from = wall;
        let result = work(self);
        self.deadlines_from = None;
        result
    }

    /// For finding keys. Whether one is live, only [`Self::get`] can say.
    pub fn table(&self) -> &Table {
        self.table
    }

    pub fn get(&mut self, key: &[u8]) -> Result<Option<Record>, Fault> {
        if self.known.is_some() {
            return Ok(self.known.take());
        }
        if let Some(written) = self.draft.as_ref().and_then(|draft| draft.written(key)) {
            return Ok(written.clone());
        }
        let stored = self.stored(key)?;
        let live = self.if_live(key, stored)?;
        if let Some(draft) = &mut self.draft {
            draft.note_read(key, live.as_ref());
        }
        Ok(live)
    }

    /// Like [`Self::get`], and it refuses a collection.
    pub fn string(&mut self, key: &[u8]) -> Step<Option<Record>> {
        match self.get(key)? {
            Some(Record { holds: Some(_), .. }) => Err(Refusal::WrongType.into()),
            string => Ok(string),
        }
    }

    /// For a write that would not read the key otherwise.
    pub fn holds_collection(&mut self, key: &[u8]) -> Result<bool, Fault> {
        if let Some(written) = self.draft.as_ref().and_then(|draft| draft.written(key)) {
            return Ok(written.as_ref().is_some_and(|record| record.holds.is_some()));
        }
        let look = |row: Change<'_>| row.map(|it| Record::without_value(it.as_slice())).transpose();
        let may = self.rules().has_collections
            && self.table.look(&rows::key_row(key), look)??.is_some_and(|it| it.holds.is_some());
        Ok(may && self.get(key)?.is_some())
    }

    /// Says whether the record is live. If so, the next [`Self::get`] gives it, and must be for its
    /// key. From then on it reads no disk: it refuses with [`Refusal::Elsewhere`] instead.
    pub fn know(&mut self, key: &[u8], record: Record) -> Result<bool, Fault> {
        self.shuns_disk = true;
        self.known = self.if_live(key, Some(record))?;
        Ok(self.known.is_some())
    }

    /// What [`Self::get`] gives, for a record that has been read already.
    pub fn if_live(&mut self, key: &[u8], stored: Option<Record>) -> Result<Option<Record>, Fault> {
        match stored.filter(|record| !self.is_flushed(record)) {
            Some(record) if self.has_expired(&record) => {
                self.met_expired_key = true;
                if let Some(draft) = &mut self.draft {
                    draft.overdue.push(Bytes::copy_from_slice(key));
                } else if self.writing && self.keyspace.ledger.is_locked(key) {
                    // Only a listing gets here. The key lasts until its transaction has ended.
                    return Ok(Some(record));
                } else if self.writing {
                    self.remove(key)?;
                }
                Ok(None)
            }
            live => Ok(live),
        }
    }

    /// A number that changes whenever the key does. For a missing key it may change without that.
    pub fn version(&mut self, key: &[u8]) -> Result<u64, Fault> {
        self.seen(key).map(|seen| seen.version)
    }

    pub fn seen(&mut self, key: &[u8]) -> Result<Seen, Fault> {
        Ok(match self.get(key)? {
            Some(record) => Seen { version: record.version, is_present: true },
            None => {
                Seen { version: self.keyspace.missing_since(self.table, key)?, is_present: false }
            }
        })
    }

    /// Leaves expired keys out. The first version's rules miss those that one entry does not reap.
    pub fn count(&mut self) -> Result<u64, Fault> {
        let reaps = !self.rules().declares_expiry;
        if (reaps && self.keyspace.is_sweeping())
            || self.keyspace.has_undeclared_expiry(self.table, self.now())?
        {
            self.met_expired_key = true;
            if self.writing {
                if reaps { self.reap() } else { self.declare_expired() }?;
            }
        }
        self.keyspace.live_count(self.table)
    }

    pub fn declare_expired(&mut self) -> Result<(), Fault> {
        if self.rules().declares_expiry
            && self.keyspace.has_undeclared_expiry(self.table, self.now())?
        {
            self.keyspace.expired_through = Horizon(self.keyspace.ledger.reaping_time(self.now()));
            // A watch that lists its keys now should not hear later that those have expired.
            if self.keyspace.history.is_on() {
                self.reap()?;
            }
        }
        Ok(())
    }

    /// Returns what the key held before. A deadline that has passed removes the key.
    pub fn put(
        &mut self,
        key: &[u8],
        value: &Bytes,
        deadline: Option<WallMillis>,
    ) -> Result<Option<Record>, Fault> {
        self.replace(key, self.record(value, deadline), true)
    }

    /// Like [`Self::put`], for those who would drop the old value.
    pub fn store(
        &mut self,
        key: &[u8],
        value: &Bytes,
        deadline: Option<WallMillis>,
    ) -> Result<(), Fault> {
        self.replace(key, self.record(value, deadline), false).map(drop)
    }

    /// Stores a value of any type under a new version. It stays even if its deadline has passed,
    /// so that a collection's rows always have a key that drops them.
    pub fn store_record(&mut self, key: &[u8], record: Record<&Bytes>) -> Result<(), Fault> {
        self.replace(key, Some(Record { version: self.keyspace.version + 1, ..record }), false)
            .map(drop)
    }

    /// Gives a live record of any type a new deadline. One that has passed removes the key.
    pub fn set_deadline(
        &mut self,
        key: &[u8],
        old: &Record,
        deadline: Option<WallMillis>,
    ) -> Result<(), Fault> {
        let new = self.record(&old.value, deadline).map(|it| Record { holds: old.holds, ..it });
        self.replace(key, new, false).map(drop)
    }

    fn record<'v>(
        &self,
        value: &'v Bytes,
        deadline: Option<WallMillis>,
    ) -> Option<Record<&'v Bytes>> {
        let record = Record { value, deadline, version: self.keyspace.version + 1, holds: None };
        Some(record).filter(|record| match self.deadlines_from {
            Some(wall) => deadline.is_none_or(|deadline| deadline > wall),
            None => !self.has_expired(record),
        })
    }

    /// Returns what the key held before.
    pub fn remove(&mut self, key: &[u8]) -> Result<Option<Record>, Fault> {
        self.replace(key, None, true)
    }

    /// Takes out a key that is going to another process, and gives its version.
    pub fn release(&mut self, entry: &format::Entry) -> Result<u64, Fault> {
        self.keyspace.count -= 1;
        self.keyspace.expiring.change(entry.expires_at, None);
        if let Some(deadline) = entry.expires_at {
            self.mark_deadline(deadline, &entry.key, false)?;
        }
        let look = |old: Change<'_>| old.map(|row| Record::without_value(row.as_slice()));
        let old = self.replace_row(rows::key_row(&entry.key), None, look)?.transpose()?;
        Ok(old.map_or(self.keyspace.version, |record| record.version))
    }

    /// Takes in keys from a process that was at this version, and gives its own after that. A key
    /// that comes without its version gets that one.
    pub fn adopt(
        &mut self,
        version: u64,
        entries: Vec<format::Entry>,
        versions: &[u64],
    ) -> Result<u64, Fault> {
        self.keyspace.version = self.keyspace.version.max(version);
        let rows = self.keyspace.rows_for(entries, versions);
        rows.into_iter().try_for_each(|(row, value)| self.set_row(row[..].into(), Some(value)))?;
        Ok(self.keyspace.version)
    }

    /// Removes every key at once. Their rows stay until [`Self::sweep`] gets to them.
    pub fn flush(&mut self) -> Result<(), Fault> {
        if self.keyspace.count == 0 {
            return Ok(());
        }
        let version = self.keyspace.version + 1;
        let (sweep_from, rules) = (Some(Bytes::new()), self.keyspace.rules);
        let (sessions, ledger) = (self.keyspace.sessions.clone(), self.keyspace.ledger.clone());
        *self.keyspace = Keyspace {
            version,
            flushed_at: version,
            sweep_from,
            rules,
            sessions,
            ledger,
            history: take(&mut self.keyspace.history),
            ..Keyspace::default()
        };
        if self.keyspace.history.is_on() {
            self.append(&Update::Flush);
        }
        self.set_row(rows::deadline_row(SWEEP_DUE, &[]), Some(Bytes::new()))
    }

    /// Deletes one page of flushed rows, and says whether more remain.
    pub fn sweep(&mut self) -> Result<bool, Fault> {
        let Some(from) = self.keyspace.sweep_from.take() else { return Ok(false) };
        let (mut flushed, mut bytes) = (Vec::new(), 0);
        for (seen, row) in scan::keys(self.table, &[], &from, Order::Ascending)?.enumerate() {
            let (key, record) = row?;
            if seen == self.rules().listing_keys || bytes >= self.rules().listing_bytes {
                self.keyspace.sweep_from = Some(key);
                break;
            }
            bytes += key.len() + record.len();
            if self.is_flushed(&Record::decode(record)?) {
                flushed.push(key);
            }
        }
        flushed.iter().try_for_each(|key| self.remove(key).map(drop))?;
        if self.keyspace.sweep_from.is_none() {
            self.set_row(rows::deadline_row(SWEEP_DUE, &[]), None)?;
        }
        Ok(self.keyspace.sweep_from.is_some())
    }

    pub fn reap(&mut self) -> Result<(), Fault> {
        self.sweep()?;
        collection::sweep::sweep(self)?;
        let declared = self.keyspace.expired_through.0;
        let now = self.keyspace.ledger.reaping_time(self.now()).max(declared);
        let due: Vec<_> = scan::deadlines(self.table)?
            .take(self.rules().reap_keys)
            .take_while(|row| !matches!(row, Ok((deadline, _)) if *deadline > now))
            .try_collect()?;
        self.table
            .prefetch(due.iter().flat_map(|(_, key)| [rows::key_row(key), rows::removal_row(key)]));
        due.iter().try_for_each(|(_, key)| self.remove(key).map(drop))?;
        // Otherwise a clock that was once far ahead would go on expiring new keys.
        if declared > 0
            && scan::deadlines(self.table)?.next().transpose()?.is_none_or(|it| it.0 > declared)
        {
            self.keyspace.expired_through = Horizon(0);
        }
        Ok(())
    }

    /// What follows can be taken back, until [`Self::commit`].
    pub fn begin(&mut self) {
        let history = take(&mut self.keyspace.history);
        let (keyspace, history_bytes) = (self.keyspace.clone(), history.tail.len());
        self.keyspace.history = history;
        self.undo = Some(Undo { keyspace, history_bytes, rows: BTreeMap::new() });
    }

    pub fn commit(&mut self) {
        self.undo = None;
    }

    pub fn roll_back(&mut self) -> Result<(), Fault> {
        let Some(Undo { keyspace, history_bytes, rows }) = self.undo.take() else { return Ok(()) };
        self.keyspace.history.tail.truncate(history_bytes);
        *self.keyspace = Keyspace { history: take(&mut self.keyspace.history), ..keyspace };
        rows.into_iter().try_for_each(|(row, value)| self.table.replace(row, value).map(drop))
    }

    fn stored(&self, key: &[u8]) -> Result<Option<Record>, Fault> {
        let row = rows::key_row(key);
        let look = |found: Change<'_>| found.map(record_in).transpose();
        if self.writing {
            self.table.look(&row, look)
        } else {
            self.table.look_and_keep(&row, look)
        }?
    }

    fn has_expired<V>(&self, record: &Record<V>) -> bool {
        record
            .deadline
            .is_some_and(|deadline| deadline <= self.now().max(self.keyspace.expired_through.0))
    }

    fn is_flushed(&self, record: &Record) -> bool {
        record.version < self.keyspace.flushed_at
    }

    /// Gives the record that was live, with an empty value unless `gives_value`.
    fn replace(
        &mut self,
        key: &[u8],
        new: Option<Record<&Bytes>>,
        gives_value: bool,
    ) -> Result<Option<Record>, Fault> {
        if self.draft.is_some() {
            return self.replace_in_draft(key, new, gives_value);
        }
        if new.is_none() && self.stored(key)?.is_none() {
            return Ok(None);
        }
        let look = |old: Change<'_>| {
            old.map(|row| match gives_value {
                true => record_in(row),
                false => Record::without_value(row.as_slice()),
            })
        };
        let (mut room, large) = ([0; SMALL_VALUE_BYTES + Record::MOST_OVERHEAD], OnceCell::new());
        let row = new.as_ref().map(|record| match record.value.len() {
            ..=SMALL_VALUE_BYTES => Value::Inline(encode_on_stack(record, &mut room)),
            _ => Value::Spilled(large.get_or_init(|| encode(record))),
        });
        let old = self.replace_row(rows::key_row(key), row, look)?.transpose()?;
        if let Some(deadline) = old.as_ref().and_then(|record| record.deadline) {
            self.mark_deadline(deadline, key, false)?;
        }
        if let Some(deadline) = new.as_ref().and_then(|record| record.deadline) {
            self.mark_deadline(deadline, key, true)?;
        }
        self.drop_replaced_rows(old.as_ref().and_then(Record::generation), new.as_ref())?;
        let old = old.filter(|record| !self.is_flushed(record));
        self.keyspace.version += 1;
        if old.is_some() && new.is_none() {
            self.set_row(rows::removal_row(key), Some(encode(&self.keyspace.version)))?;
        }
        self.keyspace.count += u64::from(new.is_some());
        self.keyspace.count -= u64::from(old.is_some());
        let deadlines =
            (old.as_ref().and_then(|it| it.deadline), new.as_ref().and_then(|it| it.deadline));
        self.keyspace.expiring.change(deadlines.0, deadlines.1);
        let has_expired = old.as_ref().is_some_and(|record| self.has_expired(record));
        if has_expired {
            self.record_expiry(key);
        }
        if self.records(key) {
            self.record_change(key, has_expired || old.is_none(), new.as_ref());
        }
        Ok(old.filter(|_| !has_expired))
    }

    fn replace_in_draft(
        &mut self,
        key: &[u8],
        new: Option<Record<&Bytes>>,
        gives_value: bool,
    ) -> Result<Option<Record>, Fault> {
        let records = self.records(key);
        let old = if gives_value || records { self.get(key)? } else { None };
        if records {
            self.record_change(key, old.is_none(), new.as_ref());
        }
        // The rows of a stored collection are dropped when the draft's effects are applied.
        let drafted = self.draft.as_ref().and_then(|it| it.written(key)?.as_ref()?.generation());
        self.drop_replaced_rows(drafted, new.as_ref())?;
        if let Some(draft) =
            self.draft.as_mut().filter(|_| !gives_value || new.is_some() || old.is_some())
        {
            self.changed_bytes = draft.write(key, new);
        }
        Ok(old)
    }

    fn mark_deadline(
        &mut self,
        deadline: WallMillis,
        key: &[u8],
        present: bool,
    ) -> Result<(), Fault> {
        let row = rows::deadline_row(deadline, key);
        if self.undo.is_some() || !self.writing {
            return self.set_row(row, present.then(Bytes::new));
        }
        self.table.mark(row, present);
        Ok(())
    }

    pub fn set_row(&mut self, row: RowKey, value: Option<Bytes>) -> Result<(), Fault> {
        self.replace_row(row, value.as_ref().map(Value::Spilled), |_| ())
    }

    fn replace_row<T>(
        &mut self,
        row: RowKey,
        value: Change<'_>,
        look: impl Fn(Change<'_>) -> T,
    ) -> Result<T, Fault> {
        assert!(self.writing, "an operation that writes was run as a read");
        let added = length_of(value).unwrap_or(0);
        let Some(Undo { rows: saved, .. }) = &mut self.undo else {
            self.changed_bytes += added;
            return self.table.replace_and_look(&row, value, look);
        };
        let old = self.table.replace_and_look(&row, value, owned)?;
        let old_bytes = old.as_ref().map_or(0, Bytes::len);
        let seen = look(old.as_ref().map(Value::Spilled));
        self.changed_bytes += match saved.entry(row) {
            Entry::Vacant(unsaved) => {
                unsaved.insert(old);
                old_bytes + added
            }
            Entry::Occupied(_) => added.saturating_sub(old_bytes),
        };
        Ok(seen)
    }
}
