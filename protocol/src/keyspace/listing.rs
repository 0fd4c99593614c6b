//! Finds keys that the caller cannot name.

use bytes::Bytes;

use super::access::Access;
use super::op::Page;
use super::rows::{self, Record};
use crate::Fault;
use crate::limits::{LISTING_BYTES, LISTING_KEYS};
use crate::table::Order;

/// How many forks between keys a random pick passes before it settles.
const PICK_DEPTH: usize = 32;

pub(super) fn page(
    access: &mut Access<'_>,
    prefix: &[u8],
    from: &[u8],
    most: usize,
) -> Result<Page, Fault> {
    let (mut page, mut found, mut bytes) = (Page::default(), Vec::new(), 0);
    for row in rows::keys(access.table(), prefix, from, Order::Ascending)? {
        let (key, record) = row?;
        if found.len() == most.clamp(1, LISTING_KEYS) || bytes >= LISTING_BYTES {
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
pub(super) fn pick(access: &mut Access<'_>, seed: u64) -> Result<Option<Bytes>, Fault> {
    let edge = |prefix: &[u8], from: &[u8], order| {
        let first = rows::keys(access.table(), prefix, from, order)?.next().transpose()?;
        Ok::<_, Fault>(first.map(|(key, _)| key))
    };
    let mut rng = fastrand::Rng::with_seed(seed);
    let Some(mut low) = edge(&[], &[], Order::Ascending)? else { return Ok(None) };
    let mut prefix = Bytes::new();
    for _ in 0..PICK_DEPTH {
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
