//! What a process of an ordered ring owns, and how keys change hands.
//!
//! A handover moves one parcel after another, each in three log entries. The giver **seals** it:
//! its keys leave the table, and its interval is nobody's. The taker **decides**, once and for
//! good, and on accepting owns the interval. The giver then **settles**: it drops the parcel, or
//! after a refusal takes it back. So no instant has two owners, and no key is ever without a copy.

use std::sync::Arc;

use itertools::Itertools;

use super::access::Access;
use super::page::read_records;
use super::{Output, shipment};
use crate::base::interval::Interval;
use crate::base::range::Range;
use crate::format::codec::{decode, encode};
use crate::format::{
    Allowance, Enclosure, Entry, Giving, Handover, Keyspace, Parcel, ParcelId, Rest, Sealed, Side,
    Tenure, Update, rows,
};
use crate::storage::table::Table;
use crate::{Fault, ProcessId};

impl Tenure {
    pub fn owns(&self, key: &[u8]) -> bool {
        self.interval.as_ref().is_some_and(|interval| interval.contains(key))
    }

    /// The latest parcel that changed it. Of two copies that claim a key, the later one is right.
    pub(crate) fn changed_by(&self) -> ParcelId {
        self.decided.0.max((self.giving.order, self.giving.parcels))
    }

    fn joined(&self, more: &Interval) -> Option<Interval> {
        self.interval.as_ref().map_or(Some(more.clone()), |own| own.joined(more))
    }
}

impl Parcel {
    /// What the process has sealed, if anything.
    pub fn sealed_in(table: &Table) -> Result<Option<Self>, Fault> {
        Ok(table.get(rows::PARCEL_ROW)?.map(|bytes| decode(&bytes)).transpose()?)
    }

    /// Those of the sealed keys. There are none if they were sealed under the first version's rules.
    pub fn versions_in(table: &Table) -> Result<Vec<u64>, Fault> {
        Ok(table.get(rows::PARCEL_VERSIONS_ROW)?.map_or(Ok(Vec::new()), |bytes| decode(&bytes))?)
    }

    pub fn size(&self) -> usize {
        self.entries.iter().map(|entry| entry.key.len() + entry.value.len()).sum()
    }
}

impl Keyspace {
    /// For the parcel that it has sealed with this interval.
    pub(crate) fn enclosure(&self, table: &Table, sealed: &Interval) -> Result<Enclosure, Fault> {
        let spans = self.history.watched.overlapping(sealed);
        let watched = spans.filter_map(|(span, _)| span.shared_with(sealed)).collect_vec();
        let kept_bytes = if watched.is_empty() { 0 } else { self.history.kept_bytes };
        Ok(Enclosure { versions: Parcel::versions_in(table)?, watched, kept_bytes })
    }
}

/// Seals the order's next parcel, or notes that there is none. `from` is this process. It does
/// nothing while a transaction is prepared, whose keys, present or not, must stay until it ends.
pub(super) fn seal(
    access: &mut Access<'_>,
    from: ProcessId,
    order: &Handover,
) -> Result<(), Fault> {
    let tenure =
        access.keyspace().tenure().filter(|_| access.keyspace().ledger.prepared.is_empty());
    let Some(mut tenure) = tenure.cloned() else { return Ok(()) };
    if order.order > tenure.giving.order && tenure.sealed.is_none() {
        tenure.giving = Giving { order: order.order, ..Giving::default() };
    }
    if order.order != tenure.giving.order || tenure.giving.is_done || tenure.sealed.is_some() {
        return Ok(());
    }
    let spare = access.keyspace().count.saturating_sub(order.storage_factor.max(1));
    let most = order.keys.map_or(u64::MAX, |it| it.saturating_sub(tenure.giving.keys).min(spare));
    let Some(own) = tenure.interval.take_if(|_| most > 0) else {
        tenure.giving.is_done = true;
        access.set_tenure(tenure);
        return Ok(());
    };

    let range = if order.side == Side::Low { Range::all() } else { Range::all().reverse() };
    let allowance =
        Allowance { entries: most, bytes: access.rules().parcel_bytes, first_is_due: true };
    let page = read_records(access.table(), &range, allowance)?;
    let (interval, kept) = match (page.entries.last(), &page.rest, order.side) {
        (Some(last), Rest::StartsAt(next), Side::Low) => {
            let [given, kept] = own.split_between(&last.key, next);
            (given, Some(kept))
        }
        (Some(last), Rest::StartsAt(next), Side::High) => {
            let [kept, given] = own.split_between(next, &last.key);
            (given, Some(kept))
        }
        _ => (own, None),
    };
    let entries = page.entries;
    let versions: Vec<_> = entries.iter().map(|entry| access.release(entry)).try_collect()?;
    tenure.giving.parcels += 1;
    tenure.giving.keys += entries.len() as u64;
    let (id, is_last) =
        ((order.order, tenure.giving.parcels), kept.is_none() || entries.len() as u64 == most);
    let successor =
        if order.side == Side::Low && kept.is_some() { Some(from) } else { tenure.successor };
    let Handover { to, side, .. } = *order;
    tenure.sealed = Some(Sealed { id, to, interval: interval.clone(), side, is_last });
    tenure.interval = kept;
    access.set_tenure(tenure);
    let (version, most) = (access.keyspace().version, order.storage_factor.saturating_mul(2));
    // Their next owner's clock might show them again.
    let expired_through = access.keyspace().expired_through.0;
    let is_live = |it: &Entry| it.expires_at.is_none_or(|at| at > expired_through);
    for expired in entries.iter().filter(|it| !is_live(it)) {
        access.record_expiry(&expired.key);
        expired.generation().into_iter().try_for_each(|it| access.drop_rows(it))?;
    }
    let (entries, versions): (_, Vec<u64>) =
        entries.into_iter().zip(versions).filter(|(entry, _)| is_live(entry)).unzip();
    if access.rules().has_transactions {
        access.set_row(rows::PARCEL_VERSIONS_ROW.into(), Some(encode(&versions)))?;
    }
    let parcel = Parcel { id, from, interval, successor, version, most, entries };
    access.set_row(rows::PARCEL_ROW.into(), Some(encode(&parcel)))
}

/// Says whether it accepted, now or when first offered, and nothing for a parcel of long ago.
pub(super) fn decide(
    access: &mut Access<'_>,
    parcel: Arc<Parcel>,
    enclosure: &Enclosure,
) -> Result<Output, Fault> {
    let Some(mut tenure) = access.keyspace().tenure().cloned() else { return Ok(Output::Nothing) };
    let id = parcel.id;
    if id > tenure.decided.0 {
        let total = access.keyspace().count + parcel.entries.len() as u64;
        let fits = (total <= parcel.most || parcel.entries.is_empty()) && tenure.sealed.is_none();
        let mut parcel = Arc::unwrap_or_clone(parcel);
        let joined = tenure.joined(&parcel.interval).filter(|_| fits);
        let has_rows = shipment::end_staging(access, &mut parcel, joined.is_some())?;
        let joined = joined.filter(|_| has_rows);
        tenure.decided = (id, joined.is_some());
        if let Some(joined) = joined {
            if joined.end == parcel.interval.end {
                tenure.successor = parcel.successor;
            }
            tenure.interval = Some(joined);
            tenure.arrived_at =
                access.adopt(parcel.version, parcel.entries, &enclosure.versions)?;
            enclosure
                .watched
                .iter()
                .for_each(|it| access.history().watch(it, enclosure.kept_bytes));
            access.history().note_arrival(id);
        }
        access.set_tenure(tenure.clone());
    }
    Ok(if tenure.decided.0 == id { Output::Decided(tenure.decided.1) } else { Output::Nothing })
}

pub(super) fn settle(access: &mut Access<'_>, id: ParcelId, accepted: bool) -> Result<(), Fault> {
    let Some(mut tenure) = access.keyspace().tenure().cloned() else { return Ok(()) };
    let Some(sealed) = tenure.sealed.take_if(|sealed| sealed.id == id) else { return Ok(()) };
    tenure.giving.is_done = sealed.is_last || !accepted;
    if accepted {
        if access.rules().has_collections {
            let given = Parcel::sealed_in(access.table())?.into_iter().flat_map(|it| it.entries);
            given.filter_map(|it| it.generation()).try_for_each(|it| access.drop_rows(it))?;
        }
        if access.history().watched.overlapping(&sealed.interval).next().is_some() {
            access.append(&Update::Left { interval: sealed.interval, to: sealed.to, parcel: id });
        }
        tenure.heir = Some(sealed.to);
        tenure.successor = match sealed.side {
            _ if tenure.interval.is_none() => None,
            Side::Low => tenure.successor,
            Side::High => Some(sealed.to),
        };
    } else {
        let lost = || Fault("a sealed parcel is missing, or does not fit its process".into());
        let parcel = Parcel::sealed_in(access.table())?.ok_or_else(lost)?;
        tenure.interval = Some(tenure.joined(&sealed.interval).ok_or_else(lost)?);
        let versions = Parcel::versions_in(access.table())?;
        let version = access.adopt(parcel.version, parcel.entries, &versions)?;
        // Expired keys were left out of the parcel, and whoever watches one must see a change.
        if access.rules().declares_expiry {
            tenure.arrived_at = version;
        }
    }
    access.set_tenure(tenure);
    if access.rules().has_transactions {
        access.set_row(rows::PARCEL_VERSIONS_ROW.into(), None)?;
    }
    access.set_row(rows::PARCEL_ROW.into(), None)
}
