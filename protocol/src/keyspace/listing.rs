//! The operations on keys that the caller cannot name.

use bytes::Bytes;

use super::access::Access;
use super::operation::{Effect, Operation, Shape, flag, number};
use super::scan;
use crate::Fault;
use crate::base::range::Order;
use crate::format::rows::Record;
use crate::format::{KeyPage, Outcome};

pub(super) fn list<'a>(
    prefix: &'a Bytes,
    from: &'a Bytes,
    most: u32,
) -> Operation<'a, impl Effect> {
    let shape = Shape { place: Some(prefix.max(from)), ..Shape::default() };
    shape.carrying([Some(prefix), Some(from)]).with_effect(move |access| {
        Ok(Outcome::Page(Box::new(page(access, prefix, from, most as usize)?)))
    })
}

pub(super) fn pick<'a>(seed: u64) -> Operation<'a, impl Effect> {
    Shape::default().with_effect(move |access| Ok(Outcome::Value(random_key(access, seed)?)))
}

pub(super) fn count<'a>() -> Operation<'a, impl Effect> {
    Shape::default().with_effect(|access| Ok(number(access.count()?)))
}

pub(super) fn flush<'a>() -> Operation<'a, impl Effect> {
    let shape = Shape { writes: true, ..Shape::default() };
    shape.with_effect(|access| Ok(flag(access.flush().and_then(|()| access.sweep())?)))
}

pub(super) fn sweep<'a>() -> Operation<'a, impl Effect> {
    Shape { writes: true, ..Shape::default() }.with_effect(|access| Ok(flag(access.sweep()?)))
}

pub(super) fn clear(from: &Bytes) -> Operation<'_, impl Effect> {
    let shape = Shape { place: Some(from), writes: true, ..Shape::default() };
    shape.carrying([Some(from), None]).with_effect(|access| {
        let mut page = page(access, &[], from, usize::MAX)?;
        page.keys.drain(..).try_for_each(|key| access.remove(&key).map(drop))?;
        Ok(Outcome::Page(Box::new(page)))
    })
}

fn page(
    access: &mut Access<'_>,
    prefix: &[u8],
    from: &[u8],
    most: usize,
) -> Result<KeyPage, Fault> {
    let rules = *access.rules();
    let (mut page, mut found, mut bytes) = (KeyPage::default(), Vec::new(), 0);
    for row in scan::keys(access.table(), prefix, from, Order::Ascending)? {
        let (key, record) = row?;
        if found.len() == most.clamp(1, rules.listing_keys) || bytes >= rules.listing_bytes {
            page.next = Some(key);
            break;
        }
        bytes += key.len() + record.len();
        found.push((key, record));
    }
    // On an ordered ring the listing goes on in the next process.
    let end = access.keyspace().tenure().and_then(|it| it.interval.as_ref()?.end.clone());
    page.next = page.next.or(end.filter(|end| end.starts_with(prefix)));
    for (key, record) in found {
        if access.if_live(&key, Some(Record::decode(record)?))?.is_some() {
            page.keys.push(key);
        }
    }
    Ok(page)
}

/// Walks down the tree of the keys' prefixes, and takes a random branch at each fork.
fn random_key(access: &mut Access<'_>, seed: u64) -> Result<Option<Bytes>, Fault> {
    let edge = |prefix: &[u8], from: &[u8], order| {
        let first = scan::keys(access.table(), prefix, from, order)?.next().transpose()?;
        Ok::<_, Fault>(first.map(|(key, _)| key))
    };
    let mut rng = fastrand::Rng::with_seed(seed);
    let Some(mut low) = edge(&[], &[], Order::Ascending)? else { return Ok(None) };
    let mut prefix = Bytes::new();
    for _ in 0..access.rules().pick_depth {
        let Some(high) = edge(&prefix, &[], Order::Descending)? else { break };
        let fork = low.iter().zip(&high).take_while(|(a, b)| a == b).count();
        let Some(&highest) = high.get(fork) else { break };
        let branch = match low.get(fork) {
            Some(&lowest) => rng.u8(lowest..=highest),
            None if rng.u8(..4) == 0 => break,
            None => rng.u8(..=highest),
        };
        let from = [&high[..fork], &[branch]].concat();
        low = edge(&prefix, &from, Order::Ascending)?.unwrap_or(high);
        prefix = low.slice(..=fork);
    }
    Ok(access.get(&low)?.map(|_| low))
}
